"""The report's tables of costs, drawdowns, metrics, loadings and signals, as plain data."""

from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.reports.tearsheets import cell
from rollfolio.engine.results.comparison import Comparison
from rollfolio.engine.results.figures import FIGURES
from rollfolio.engine.results.names import with_short_label
from rollfolio.engine.results.performance import Performance
from rollfolio.engine.results.tables import remarks_of
from rollfolio.frequency import is_daily

WORST_DRAWDOWNS = 5
COST_STEPS = [
    "Gross return",
    "Trading costs",
    "Market impact",
    "Holding costs",
    "Compounding",
    "Net return",
]
# By column of the summary: whether more is better.
BEST_MARKED = {
    "annual_net_sharpe": True,
    "annual_volatility": False,
    "annual_net_return": True,
    "max_drawdown": True,
}


def ranked(comparison: Comparison) -> pd.DataFrame:
    """Sort the summary by net Sharpe ratio, with the strategies that did not finish last."""
    summary = comparison.summary.assign(is_out=lambda own: own["status"] != "ok")
    return summary.sort_values(["is_out", "net_sharpe"], ascending=[True, False], kind="stable")


def best_figures(comparison: Comparison) -> dict[str, float]:
    finished = comparison.summary.loc[comparison.finished]
    finished = finished[finished["annual_volatility"] > 1e-12]
    return {k: finished[k].max() if more else finished[k].min() for k, more in BEST_MARKED.items()}


def warnings_by_weight(comparison: Comparison) -> tuple[list[str], list[str]]:
    """Return the warnings that change the figures, and then the others."""
    weighty, others = list[str](comparison.warnings), list[str]()
    for name, run in comparison.runs.items():
        for remark in remarks_of(run):
            text = with_short_label(remark.text, run.manifest.get("sweeps", {}))
            is_known = any(known in text for known in comparison.warnings)
            if not is_known:
                (weighty if remark.changes_figures else others).append(
                    comparison.prefixes[name] + text
                )
    return weighty, others


def cost_breakdown(comparison: Comparison) -> pd.DataFrame:
    """Return the steps from gross to net, which add up. A cost that none paid is left out."""
    rows = {}
    for name, row in ranked(comparison).query("status == 'ok'").iterrows():
        # A run that was stored before costs were split has them all as trading costs.
        kinds = comparison.returns[str(name)].reindex(columns=["impact", "holding_cost"])
        impact, holding = kinds.fillna(0.0).mean() * comparison.periods_per_year
        gross, cost, net = row[["annual_gross_return", "annual_cost", "annual_net_return"]]
        steps = [impact + holding - cost, -impact, -holding, net - gross + cost]
        rows[str(name)] = [gross, *(round(step, 12) + 0.0 for step in steps), net]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=COST_STEPS)
    return table.drop(columns=[step for step in COST_STEPS[2:-1] if not table[step].any()])


def _performance(comparison: Comparison, name: str, shared: bool = False) -> Performance:
    own = comparison.returns[name].set_index("date")
    if shared:  # dated as the first run dates them
        own = own[own["is_shared"]]
        own = own.set_axis(comparison.dates[: len(own)])
    return Performance(own["net"], own["rf"], comparison.periods_per_year)


def through_drawdowns(comparison: Comparison) -> dict[str, Any] | None:
    """Compound each strategy's net returns through the baseline's worst falls, peak to trough.

    Cash never falls, so equal weights or the benchmark stand in for it.
    """
    market = (name for name in comparison.finished if comparison.entries[name].is_benchmark)
    leader = comparison.baseline if comparison.baseline in comparison.finished else next(market, "")
    falls = _performance(comparison, leader).drawdowns[:WORST_DRAWDOWNS] if leader else []
    if not falls:
        return None

    def through(name: str, first: pd.Timestamp, last: pd.Timestamp) -> float:
        own, theirs = comparison.returns[name], comparison.returns[leader]
        if comparison.entries[name].run is not comparison.entries[leader].run:
            # Runs may date the same periods by different days.
            ours, shared = (side["date"][side["is_shared"]] for side in (own, theirs))
            inside = ours[shared.between(first, last).to_numpy()[: len(ours)]]
            first, last = inside.min(), inside.max()
        net = own["net"][own["date"].between(first, last)]
        return float(np.prod((1 + net).clip(lower=0).to_numpy()) - 1) if len(net) else np.nan

    names = ranked(comparison).query("status != 'failed'").index
    rows = {name: [through(name, fall.start, fall.trough) for fall in falls] for name in names}
    return {"leader": leader, "falls": falls, "rows": rows}


def metrics_side_by_side(comparison: Comparison) -> dict[str, Any]:
    """Return the tear-sheets' rows, with a cell for each strategy."""
    names = list(ranked(comparison).query("status != 'failed'").index)
    records = {name: _performance(comparison, name) for name in names}
    paired = {}
    if comparison.baseline in comparison.finished:
        others = [name for name in comparison.finished if name != comparison.baseline]
        baseline = _performance(comparison, comparison.baseline, shared=True)
        paired = {name: (_performance(comparison, name, shared=True), baseline) for name in others}
    rows = []
    for figure in (figure for section in FIGURES for figure in section):
        sides = paired if figure.is_relative else {n: (own, None) for n, own in records.items()}
        cells = [cell(figure.value(*sides[n]) if n in sides else None, figure.spec) for n in names]
        label = figure.daily_label if is_daily(comparison.periods_per_year) else None
        if set(cells) - {"–"}:
            rows.append((label or figure.label, cells))
    return {"names": names, "rows": rows}


def loadings_by_strategy(comparison: Comparison) -> dict[str, Any] | None:
    loadings = comparison.loadings
    if loadings.empty:
        return None
    groups = loadings.groupby("strategy", sort=False)
    rows = {name: {row["factor"]: row for row in own.to_dict("records")} for name, own in groups}
    return {"factors": list(loadings["factor"].unique()), "rows": rows}


def signal_rows(comparison: Comparison) -> list[dict[Any, Any]]:
    return [
        row | {"table": comparison.prefixes[name] + row["table"]}
        for name, run in comparison.runs.items()
        for row in run.signals.to_dict("records")
    ]
