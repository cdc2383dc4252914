"""A run's notices as a few lines, each of which stands for the repeats of one notice."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rollfolio.engine.spec.sweeps import short_label
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE, SERIOUS, Notice, Severity

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result

Row = dict[Any, Any]
ENDINGS = ("failure", "ruin")
# A notice that was stored without a code is serious, unless it is of one of these kinds.
ROUTINE_KINDS = ("repair", "closed", "delay", "trigger")
# These codes say little: the text is a plugin's, or an error's. So only equal texts are repeats.
FREE_TEXT = ("", "held-after-error", "infeasible")
# A plugin that words its note anew on each date would fill the page. Past this, it gets one line.
MOST_WORDINGS = 3
OCCASION = ("date", "market", "n", "p", "replication")


def typed_notices(stored: pd.DataFrame) -> pd.DataFrame:
    """The table as a file has it, with the columns that one stored without codes lacks."""
    if "code" in stored:
        return stored.assign(assets=stored["assets"].map(tuple).astype(object))
    severity = np.where(stored["kind"].isin(ROUTINE_KINDS), ROUTINE, SERIOUS)
    no_assets = pd.Series([()] * len(stored), stored.index, object)
    return stored.assign(code="", severity=severity, subject="", assets=no_assets)


def warnings_of(result: "Result", short_labels: bool = False) -> list[Notice]:
    """What is suspect in the data; then failures and ruin; then the other notices."""
    manifest, topics = result.manifest, dict[tuple[Any, ...], list[Row]]()
    seen, places = Counter[Any](), dict[Any, int]()
    rows = result.notices.to_dict("records") if len(result.notices) else []
    for row in sorted(rows, key=lambda row: row["kind"] not in ENDINGS):
        topic = row["strategy"], row["kind"], row["code"], row["subject"]
        place = 0
        if row["code"] in FREE_TEXT:  # a decision's first note is likely like another's first
            occasion = topic, *map(row.get, OCCASION)
            place = places.setdefault((topic, row["message"]), seen[occasion])
            seen[occasion] += 1
        topics.setdefault((*topic, place), []).append(row)

    lines, sweeps = [], manifest.get("sweeps", {}) if short_labels else {}
    for rows in topics.values():
        by_text: dict[str, list[Row]] = {}
        for row in rows if rows[0]["code"] in FREE_TEXT else ():
            by_text.setdefault(row["message"], []).append(row)
        groups = by_text.values() if 0 < len(by_text) <= MOST_WORDINGS else [rows]
        lines += [_folded(group, short_label(rows[0]["strategy"], sweeps)) for group in groups]
    return [*manifest["data"]["warnings"], *manifest.get("warnings", []), *lines]


def _folded(rows: list[Row], who: str) -> Notice:
    kind, code = rows[0]["kind"], rows[0]["code"]
    shown = rows[-1 if kind == "concentration" else 0]  # the last has the largest weight
    # Several parts of a blend may make the same repair on one date.
    times = len({tuple(map(row.get, OCCASION)) for row in rows}) if kind == "repair" else len(rows)
    where = f"on {shown['date']:%Y-%m-%d}"
    if "replication" in shown:
        where = "in {market}, n = {n}, p = {p}, replication {replication}".format(**shown)
    more = f" and {times - 1} more time(s)" if times > 1 else ""
    text, subject = f"{who}: {kind} {where}{more}: {shown['message']}", shown["subject"]

    assets = list(dict.fromkeys(asset for row in rows for asset in row["assets"]))
    wordings = len({row["message"] for row in rows})
    if len(assets) > len(shown["assets"]):
        text += f" (over all dates, {len(assets)} assets: {listed(assets)})"
    elif code in FREE_TEXT and wordings > 1:
        text += f" (in {wordings} wordings, which the table of notices has)"
    elif code in FREE_TEXT:
        subject = shown["message"]
    severity: Severity = SERIOUS if any(row["severity"] == SERIOUS for row in rows) else ROUTINE
    return Notice(text, code, severity, assets, f"{shown['strategy']}: {kind}: {subject}")
