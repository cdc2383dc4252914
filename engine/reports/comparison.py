"""report.html for a run or a comparison of runs: one file that works offline."""

import os
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.alignment import paired_rows
from rollfolio.engine.analysis.books import NEUTRAL, contested
from rollfolio.engine.analysis.metrics import SHEET_SECTIONS
from rollfolio.engine.analysis.performance import Performance
from rollfolio.engine.files import export, refuse_overwriting
from rollfolio.engine.reports.attribution import attribution_views
from rollfolio.engine.reports.charts import (
    COLOURS,
    comparison_figures,
    for_notebook,
    strongest_chords,
    styles,
    universe_figure,
)
from rollfolio.engine.reports.holdings import holdings_views
from rollfolio.engine.reports.latex import study_latex
from rollfolio.engine.reports.pages import about_runs, room_beside, write_page
from rollfolio.engine.reports.portfolios import correlation_figure, histories, returns_by_year
from rollfolio.engine.reports.study import error_figures, study_summary, write_study
from rollfolio.engine.reports.tearsheets import cell, sheet_path
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.folder import result_files
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.verdict import answer, details
from rollfolio.engine.results.warnings import warnings_of
from rollfolio.frequency import is_daily
from rollfolio.notices import Notice, prefixed

# More lines than this start switched off, the least Sharpe ratio first.
MOST_SHOWN = 12
MOST_CHORD_DIAGRAMS = 6

# The tear-sheets' other rows are folded away.
MAIN_METRICS = {
    *("Cumulative Return", "CAGR", "Sharpe", "Sortino", "Volatility (ann.)", "Max Drawdown"),
    *(
        "Longest DD Days",
        "Worst Period",
        "Expected Shortfall (cVaR)",
        "Worst Year",
        "Beta",
        "Information Ratio",
    ),
}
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
    "horizon_volatility": False,
    "annual_net_return": True,
    "max_drawdown": True,
}


def write_report(result: Result, comparison: Compared | None) -> None:
    """Write a run's own page. A study has no `comparison`."""
    assert result.folder is not None
    page = result.folder / "report.html"
    if comparison is None:
        write_study(result, page)
    else:
        write_comparison(comparison, page, sheets_follow=True)


def export_result(result: Result, path: Path) -> None:
    if result.manifest["kind"] != "study":
        Compared([result]).save(path)
        return
    if result.folder is not None:
        refuse_overwriting([path], [result.folder / name for name in result_files(result.folder)])
    page, latex = partial(write_study, result), partial(study_latex, result)
    export(path, page, latex, partial(study_summary, result))


def figure_for_notebook(result: Result, chart: str) -> Any:
    if result.manifest["kind"] == "study":
        figures = {key: f for group in error_figures(result).values() for key, f in group.items()}
        chart = next(iter(figures), chart) if chart == "wealth" else chart
    else:
        figures = comparison_figures(Compared([result]))
    return for_notebook(figures, chart, result.manifest["data"]["synthetic"])


def write_comparison(comparison: Compared, page: Path, sheets_follow: bool = False) -> None:
    summary = _ranked(comparison)
    shown = {*summary.index[:MOST_SHOWN], comparison.baseline_label}
    links = {}
    for name, entry in comparison.entries.items():
        sheet = entry.run.folder and entry.run.folder / sheet_path(entry.strategy)
        will_exist = sheets_follow and comparison.summary["status"][name] != "failed"
        if sheet and (will_exist or sheet.exists()):
            relative = Path(os.path.relpath(sheet, page.resolve().parent))
            links[name] = quote(relative.as_posix(), safe="/+=")
    figures = comparison_figures(comparison) | {"universe": universe_figure(comparison)}
    if len(figures["forecast"]["data"]) == 1:  # only the diagonal: no strategy forecasts its risk
        del figures["forecast"]
    correlations = correlation_figure(comparison, summary.index)
    diagrams = [
        (comparison.prefixes[name] + str(estimator), edges)
        for name, run in comparison.runs.items()
        if not run.manifest["data"]["synthetic"]
        for estimator, edges in run.edges.groupby("estimator", sort=False)
    ]
    figures |= {} if correlations is None else {"correlations": correlations}
    images = [_chord_diagram(*diagram) for diagram in diagrams[:MOST_CHORD_DIAGRAMS]]
    history, attribution = histories(comparison), attribution_views(comparison)
    holdings = holdings_views(comparison, room_beside(figures, images, history, attribution))
    lines = styles(comparison.entries, comparison.baseline_label)
    write_page(
        page,
        "comparison.html",
        figures,
        **about_runs(comparison.runs),
        comparison=comparison,
        answer=answer(comparison),
        details=details(comparison),
        warnings=_warnings(comparison),
        neutral=list(comparison.books.index[comparison.books == NEUTRAL]),
        best=_best_figures(comparison),
        costs=_cost_breakdown(comparison),
        costs_unsplit=any("holding_cost" not in run.returns for run in comparison.runs.values()),
        drawdowns=_through_drawdowns(comparison),
        metrics=_metrics_side_by_side(comparison),
        loadings=_loadings_by_strategy(comparison),
        signals=_signal_rows(comparison),
        portfolios={
            name: {
                "history": history[name],
                "holdings": holdings[name],
                "attribution": attribution["strategies"][name],
            }
            for name in summary.index
            if name in history and name in holdings
        },
        attribution=attribution,
        years=returns_by_year(comparison, summary.index),
        colours=COLOURS,
        summary=summary.to_dict("index"),
        tests=comparison.tests.to_dict("index"),
        links=links,
        lines={name: lines[name] for name in summary.index},
        shown=shown,
        images=images,
        undrawn=[name for name, _ in diagrams[MOST_CHORD_DIAGRAMS:]],
    )


def _chord_diagram(name: str, edges: pd.DataFrame) -> dict[str, str]:
    strongest = (
        f"{e.first}–{e.second} {e.partial_correlation:.2f}" for e in edges[:3].itertuples()
    )
    caption = f"Window to {edges['date'].iloc[0]:%Y-%m-%d}. Strongest: {', '.join(strongest)}"
    return {"title": name, "caption": caption, "source": strongest_chords(edges)}


def _ranked(comparison: Compared) -> pd.DataFrame:
    """Sort the summary by net Sharpe ratio, with the strategies that did not finish last."""
    summary = comparison.summary.sort_values("net_sharpe", ascending=False, kind="stable")
    return summary.sort_values("status", key=lambda status: status != "ok", kind="stable")


def _best_figures(comparison: Compared) -> dict[str, dict[str, float]]:
    """For each strategy that is ranked, the best figures among the books of its kind."""
    best: dict[str, dict[str, float]] = {}
    for names in contested(comparison.books):
        field = comparison.summary.loc[names]
        figures = {k: field[k].max() if more else field[k].min() for k, more in BEST_MARKED.items()}
        best |= dict.fromkeys(names, figures)
    return best


def _warnings(comparison: Compared) -> list[Notice]:
    """The comparison's, and then each run's. A metric that fails in both is named once."""
    return comparison.warnings + [
        prefixed(comparison.prefixes[name], notice)
        for name, run in comparison.runs.items()
        for notice in warnings_of(run, short_labels=True)
        if notice not in comparison.warnings
    ]


def _cost_breakdown(comparison: Compared) -> pd.DataFrame:
    """Return the steps from gross to net, which add up. A cost that none paid is left out."""
    rows = {}
    for name, row in _ranked(comparison).query("status == 'ok'").iterrows():
        # A run that was stored before costs were split has them all as trading costs.
        kinds = comparison.returns[str(name)].reindex(columns=["impact", "holding_cost"])
        impact, holding = kinds.fillna(0.0).mean() * comparison.periods_per_year
        gross, cost, net = row[["annual_gross_return", "annual_cost", "annual_net_return"]]
        steps = [impact + holding - cost, -impact, -holding, net - gross + cost]
        rows[str(name)] = [gross, *(round(step, 12) + 0.0 for step in steps), net]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=COST_STEPS)
    return table.drop(columns=[step for step in COST_STEPS[2:-1] if not table[step].any()])


def _performance(comparison: Compared, name: str, shared: bool = False) -> Performance:
    account = comparison.returns[name].set_index("date")
    if shared:  # dated as the first run dates them
        account = account[account["is_shared"]]
        account = account.set_axis(comparison.dates[: len(account)])
    return Performance(account["net"], account["rf"], comparison.periods_per_year)


def _through_drawdowns(comparison: Compared) -> dict[str, Any] | None:
    """Compound each strategy's net returns through the baseline's worst falls, peak to trough.

    Cash never falls, so equal weights or the benchmark stand in for it.
    """
    market = (name for name in comparison.finished if name in comparison.benchmarks)
    leader = (
        comparison.baseline_label
        if comparison.baseline_label in comparison.finished
        else next(market, "")
    )
    falls = _performance(comparison, leader).drawdowns[:WORST_DRAWDOWNS] if leader else []
    if not falls:
        return None

    def through(name: str, first: pd.Timestamp, last: pd.Timestamp) -> float:
        account, theirs = comparison.returns[name], comparison.returns[leader]
        if comparison.entries[name].run is not comparison.entries[leader].run:
            # Runs may date the same periods by different days.
            rows, their_rows = paired_rows(account, theirs)
            inside = account["date"].iloc[
                rows[theirs["date"].iloc[their_rows].between(first, last)]
            ]
            first, last = inside.min(), inside.max()
        net = account["net"][account["date"].between(first, last)]
        return float(np.prod((1 + net).clip(lower=0).to_numpy()) - 1) if len(net) else np.nan

    names = _ranked(comparison).query("status != 'failed'").index
    rows = {name: [through(name, fall.start, fall.trough) for fall in falls] for name in names}
    return {"leader": leader, "falls": falls, "rows": rows}


def _metrics_side_by_side(comparison: Compared) -> dict[str, Any]:
    """Return the tear-sheets' rows, with a cell for each strategy."""
    names = list(_ranked(comparison).query("status != 'failed'").index)
    records = {name: _performance(comparison, name) for name in names}
    paired = {}
    if comparison.baseline_label in comparison.finished:
        rivals = [name for name in comparison.finished if name != comparison.baseline_label]
        baseline = _performance(comparison, comparison.baseline_label, shared=True)
        paired = {name: (_performance(comparison, name, shared=True), baseline) for name in rivals}
    main, others = list[Any](), list[Any]()
    for figure in (figure for section in SHEET_SECTIONS for figure in section):
        sides = (
            paired if figure.is_relative else {n: (record, None) for n, record in records.items()}
        )
        cells = [cell(figure.value(*sides[n]) if n in sides else None, figure.spec) for n in names]
        label = figure.daily_label if is_daily(comparison.periods_per_year) else None
        if set(cells) - {"–"}:
            (main if figure.label in MAIN_METRICS else others).append(
                (label or figure.label, cells)
            )
    return {"names": names, "main": main, "others": others}


def _loadings_by_strategy(comparison: Compared) -> dict[str, Any] | None:
    loadings = comparison.loadings
    if loadings.empty:
        return None
    groups = loadings.groupby("strategy", sort=False)
    rows = {
        name: {row["factor"]: row for row in table.to_dict("records")} for name, table in groups
    }
    return {"factors": list(loadings["factor"].unique()), "rows": rows}


def _signal_rows(comparison: Compared) -> list[dict[Any, Any]]:
    return [
        row | {"table": comparison.prefixes[name] + row["table"]}
        for name, run in comparison.runs.items()
        for row in run.signals.to_dict("records")
    ]
