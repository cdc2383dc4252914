"""Why each strategy earned what it did, and why that differs from the baseline: for the report."""

from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.factors import Groups
from rollfolio.engine.results.attribution import (
    contributions,
    contributions_of_cash,
    money_by_year,
    obstacle,
    viewed,
)
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.groups import groups_of_run

MOST_ASSETS, MOST_GROUPS = 10, 30
OTHER_FACTORS = (
    "The runs of {} and {} differ in their data, dates, eligible assets, groups or exposures. So "
    "their factors' returns may differ too, and their difference is not split by factor."
)


def attribution_views(comparison: Compared) -> dict[str, Any]:
    """`strategies` has each one's tables, alone and against the baseline, or why there are none."""
    first, last = _whole_months(comparison)
    columns, baseline = ["all", *range(first.year, last.year + 1)], comparison.baseline_label
    problems = {name: _problem(comparison, name, first < last) for name in comparison.entries}
    earned, accounts, models, groups = {}, {}, {}, dict[str, Groups]()
    for run_name, run in comparison.runs.items():
        labels = {s: comparison.name_of(run_name, s) for s in run.manifest["strategies"]}
        if labels := {s: name for s, name in labels.items() if not problems[name]}:
            money = money_by_year(run, list(labels), first, last)
            groups |= {labels[s]: each for s, each in groups_of_run(run, labels).items()}
            for strategy, name in labels.items():
                accounts[name] = run.returns[run.returns["strategy"] == strategy]
                models[name] = run.manifest["attribution"]
                earned[name] = contributions(money[strategy], accounts[name], first)

    views: dict[str, dict[str, Any]] = {}
    for name in comparison.entries:
        views[name] = {"note": problems[name] or (problems.get(baseline) or "")}
        if name not in earned:
            continue
        ours, theirs = earned[name], earned.get(baseline)
        if comparison.is_against_cash:
            theirs = contributions_of_cash(accounts[name], first, last)
        ours = ours.reindex(columns=columns, fill_value=0.0)
        terms = groups[name], models[name]["factors"]
        views[name]["alone"] = _tables(ours, *terms) | {"returns": [_row(name, _total(ours))]}
        if theirs is not None and name != baseline:
            theirs = theirs.reindex(columns=columns, fill_value=0.0)
            sides = [_row(name, _total(ours)), _row(baseline, _total(theirs))]
            difference = _tables(ours.sub(theirs, fill_value=0.0), *terms)
            views[name]["against"] = difference | {"returns": sides}
            if baseline in earned and models[name] != models[baseline]:
                views[name]["against"]["factors"] = []
                views[name]["note"] = OTHER_FACTORS.format(name, baseline)
    span = f"{first:%Y-%m} to {last:%Y-%m}" if first < last else ""
    return {"span": span, "years": columns[1:], "strategies": views}


def _problem(comparison: Compared, name: str, has_months: bool) -> str | None:
    entry = comparison.entries[name]
    if comparison.summary["status"][name] == "failed":
        return f"{name} failed, so its return is not attributed"
    if not has_months:
        return "The compared dates hold no whole month"
    return obstacle(entry.run, entry.strategy, name)


def _whole_months(comparison: Compared) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Leave out a first or last month in which a run has bars that are not compared."""
    starts, ends = [], []
    for run in comparison.runs.values():
        names = (name for name in comparison.returns if comparison.entries[name].run is run)
        compared = pd.concat(comparison.returns[name]["date"] for name in names)
        first, last, dates = compared.min(), compared.max(), run.returns["date"]
        start, end = first.to_period("M"), last.to_period("M")
        starts.append(start + int(dates.between(start.start_time, first, "left").any()))
        ends.append(end - int(dates.between(last, end.end_time, "right").any()))
    return max(starts).start_time, min(ends).end_time.normalize()


def _total(earned: pd.DataFrame) -> Any:
    """The factors split up again what the assets made."""
    return earned[earned.index.get_level_values("kind") != "factor"].sum()


def _row(label: object, values: Any) -> list[Any]:
    return [label, *(round(float(v), 5) + 0.0 if np.isfinite(v) else None for v in values)]


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    return list(map(_row, table.index, table.to_numpy()))


def _with_few_rows(table: pd.DataFrame, most: int, kept_last: int, kind: str) -> pd.DataFrame:
    """Add up the smallest rows, where there are too many. The last few always stay."""
    rows, tail = table[:-kept_last], table[-kept_last:]
    if len(rows) <= most + 1:
        return table
    is_large = rows.abs().sum(axis=1).rank(ascending=False, method="first") <= most
    others = rows[~is_large].sum().to_frame(f"{len(rows) - most} other {kind}").T
    return pd.concat([rows[is_large], others, tail])


def _tables(earned: pd.DataFrame, groups: Groups, factors: list[str]) -> dict[str, Any]:
    assets = viewed(earned, "asset", groups, factors)[:-2]
    names, helped, hurt = assets.index.to_numpy(), [], []
    for values in assets.to_numpy().T:
        order = np.argsort(values, kind="stable")
        helped.append(
            [_row(names[k], [values[k]]) for k in order[::-1][:MOST_ASSETS] if values[k] > 0]
        )
        hurt.append([_row(names[k], [values[k]]) for k in order[:MOST_ASSETS] if values[k] < 0])
    by_group = viewed(earned, "group", groups, factors) if groups else earned[:0]
    by_factor = viewed(earned, "factor", groups, factors)
    return {
        "total": _row("Total", _total(earned)),
        "groups": _rows(_with_few_rows(by_group, MOST_GROUPS, 2, "groups")),
        "factors": _rows(_with_few_rows(by_factor, MOST_GROUPS, 3, "factors")),
        "helped": helped,
        "hurt": hurt,
    }
