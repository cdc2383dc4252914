"""A run's notices as a few lines, each of which stands for the repeats of one notice."""

import json
from collections.abc import Container
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rollfolio.datasets.markets import asset_names
from rollfolio.engine.spec.strategies import short_label
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE, SERIOUS, Notice, as_notices

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result

NoticeRow = dict[Any, Any]
ENDINGS = ("failure", "ruin")
# A notice that was stored without a code is serious, unless it is of one of these kinds.
ROUTINE_KINDS = ("repair", "closed", "delay", "trigger")
# These codes say little: the text is a plugin's, or an error's. So its wording tells them apart.
FREE_TEXT = ("", "held-after-error", "infeasible")
OCCASION = ("date", "market", "n", "p", "replication")


def typed_notices(stored: pd.DataFrame) -> pd.DataFrame:
    """The table as a file has it, with the columns that one stored without codes lacks."""
    if "code" in stored:
        return stored
    severity = np.where(stored["kind"].isin(ROUTINE_KINDS), ROUTINE, SERIOUS)
    return stored.assign(code="", severity=severity, subject="", assets="[]")


def warnings_of(result: "Result", short_labels: bool = False) -> list[Notice]:
    """What is suspect in the data; then failures and ruin; then the other notices."""
    manifest, topics = result.manifest, dict[tuple[str, ...], list[NoticeRow]]()
    rows = _rows_of(result) if len(result.notices) else []
    names = _words_in_asset_names(result) if any(r["code"] in FREE_TEXT for r in rows) else set()
    for row in sorted(rows, key=lambda row: row["kind"] not in ENDINGS):
        if row["code"] in FREE_TEXT:
            row["subject"] += wording_of(row["message"], names)
        topic = tuple(row[key] for key in ("strategy", "kind", "code", "severity", "subject"))
        topics.setdefault(topic, []).append(row)
    sweeps = manifest.get("sweeps", {}) if short_labels else {}
    lines = [_folded(rows, short_label(rows[0]["strategy"], sweeps)) for rows in topics.values()]
    return as_notices(manifest["data"]["warnings"] + manifest.get("warnings", []), manifest) + lines


def _rows_of(result: "Result") -> list[NoticeRow]:
    rows = []
    for row in result.notices.to_dict("records"):
        # A run that was stored without codes has all of a fit's repairs in one row.
        is_joined = row["kind"] == "repair" and "notice_types" not in result.manifest
        for message in row["message"].split("; ") if is_joined else [row["message"]]:
            rows.append(row | {"message": message, "assets": json.loads(row["assets"])})
    return rows


def wording_of(text: str, names: Container[str] = ()) -> str:
    """What repeats of an untyped text share: its words, without figures, dates and `names`."""
    kept = " ".join(word for word in _words(text) if word not in names and not word[0].isdigit())
    return kept.removesuffix(" and more")  # which is left of a list that was cut short


def _words(text: str) -> list[str]:
    return "".join(mark if mark.isalnum() else " " for mark in text).split()


def _words_in_asset_names(result: "Result") -> set[str]:
    if result.manifest["kind"] == "study":
        return set(asset_names(int(result.notices["p"].max())))
    return {word for names in result.universe["entered"] for word in _words(" ".join(names))}


def _folded(rows: list[NoticeRow], who: str) -> Notice:
    kind, code = rows[0]["kind"], rows[0]["code"]
    shown = rows[-1 if kind == "concentration" else 0]  # the last has the largest weight
    # Several parts of a blend may make the same repair on one date.
    times = len({tuple(map(row.get, OCCASION)) for row in rows}) if kind == "repair" else len(rows)
    where = f"on {shown['date']:%Y-%m-%d}"
    if "replication" in shown:
        where = "in {market}, n = {n}, p = {p}, replication {replication}".format(**shown)
    more = f" and {times - 1} more time(s)" if times > 1 else ""
    text = f"{who}: {kind} {where}{more}: {shown['message']}"

    assets = list(dict.fromkeys(asset for row in rows for asset in row["assets"]))
    if len(assets) > len(shown["assets"]):
        text += f" (over all dates, {len(assets)} assets: {listed(assets)})"
    elif code in FREE_TEXT and any(row["message"] != shown["message"] for row in rows):
        text += " (the message differs between dates)"
    subject = f"{shown['strategy']}: {kind}: {shown['subject']}"
    return Notice(text, code, shown["severity"], assets, subject)
