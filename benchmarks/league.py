"""`make league`: every estimator under GMV on six panels, against skfolio's best on each.

Panels whose files are absent are skipped.
"""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import common
import numpy as np
import pandas as pd
from skfolio.moments import DenoiseCovariance, GerberCovariance

from rollfolio import estimators as e
from rollfolio.datasets import DataError, read_returns
from rollfolio.engine import Result, backtest
from rollfolio.engine.results import statistics
from rollfolio.strategies import GMV, Strategy

FOLDER = Path(os.environ.get("ROLLFOLIO_DATA", common.SHARED_DATA))
COST_BPS = 10


@dataclass(frozen=True)
class Panel:
    name: str
    window: int = 252
    rebalance: int = 21
    reading: dict = field(default_factory=dict)

    def returns(self) -> pd.DataFrame:
        if self.name.startswith("sp500"):
            return read_returns(dataset=self.name, **self.reading)
        return read_returns(FOLDER / f"{self.name}.parquet", bad_returns="missing")


PANELS = [
    Panel("sp500-daily"),
    Panel("sp500-monthly", 120, 3, {"exclude": ["DXC", "ES", "WBA", "WELL"], "risk_free": 0}),
    Panel("us_large"),
    Panel("india"),
    Panel("industries", 60, 3),
    Panel("funds"),
]
NO_STOCKS = "funds"


class Quiet(e.Sklearn):
    """Gerber's matrix is repaired by skfolio, with a warning, at every rebalance."""

    def fit(self, returns: np.ndarray) -> e.Estimate:
        with warnings.catch_warnings(action="ignore"):
            return super().fit(returns)


AUTO = "auto, recipe 2"
SKFOLIO = [
    e.LedoitWolf(),
    Quiet(GerberCovariance(), label="skfolio's Gerber"),
    Quiet(DenoiseCovariance(), label="skfolio's denoised"),
]
CONTENDERS = [
    e.Auto(recipe=2, label=AUTO),
    e.Auto(label="auto, recipe 1"),
    *(e.FactorSpace(), e.DCC(), e.Space(), e.Poet(), e.QIS(), e.Factor(), e.EWMA()),
    *(e.Space(weighting="none"), e.Nodewise()),
    e.LedoitWolf(target="single-factor", label="ledoit-wolf, single-factor"),
    *SKFOLIO,
]


def run(panel: Panel) -> Result | None:
    try:
        returns = panel.returns()
    except DataError as error:
        print(f"{panel.name} is skipped: {error}")
        return None
    strategies = [Strategy(x, GMV(), x.display_name) for x in CONTENDERS]
    strategies += [Strategy(x, GMV(long_only=True), f"{x.display_name} long") for x in CONTENDERS]
    terms = {"window": panel.window, "rebalance": panel.rebalance, "cost_bps": COST_BPS}
    result = backtest(returns, strategies, jobs=2, **terms)
    serious = result.notices[result.notices["kind"].isin(["failure", "unconverged", "ruin"])]
    for (who, kind), count in serious.groupby(["strategy", "kind"]).size().items():
        print(f"{panel.name}: {who}: {kind}, {count} time(s)")
    return result


def summary_of(result: Result, suffix: str) -> pd.DataFrame:
    """By estimator. Long-only volatility is net of costs."""
    names = [estimator.display_name for estimator in CONTENDERS]
    summary = result.summary.set_index("strategy")
    rows = summary.loc[[*(name + suffix for name in names), "equal-weight"]]
    periods = result.manifest["data"]["periods_per_year"]
    volatility = np.sqrt(rows["net_variance" if suffix else "variance"] * periods)
    table = rows.assign(volatility=volatility).set_axis([*names, "equal-weight"])
    best = table["volatility"][[estimator.display_name for estimator in SKFOLIO]].idxmin()
    table.loc["skfolio's best"] = table.loc[best]
    table.attrs["best"] = best
    return table


def print_league(results: dict[str, Result], suffix: str, second: str) -> None:
    tables = {name: summary_of(result, suffix) for name, result in results.items()}
    stocks = [table for name, table in tables.items() if name != NO_STOCKS]

    def mean_ratio(name: str, figure: str) -> str:
        ratios = [table[figure][name] / table[figure]["skfolio's best"] for table in stocks]
        return f"{np.exp(np.mean(np.log(ratios))):.3f}"

    def row(name: str) -> list[str]:
        cells = [
            f"{100 * t['volatility'][name]:.2f}, {t[second][name]:.2f}" for t in tables.values()
        ]
        return [name, *cells, mean_ratio(name, "volatility"), mean_ratio(name, "turnover")]

    names = sorted(stocks[0].index, key=lambda name: mean_ratio(name, "volatility"))
    headings = ["estimator", *tables, "volatility ratio", "turnover ratio"]
    common.print_table(headings, map(row, names))


def paired(result: Result) -> str:
    wide, best = (
        result.returns_wide("gross") - result.returns_wide("rf"),
        summary_of(result, "").attrs["best"],
    )
    test = statistics.paired_test(*wide[[AUTO, best]].to_numpy().T, statistics.log_variance)
    ratio, low, high = np.exp(np.array([test.estimate, test.low, test.high]) / 2)
    return f"{ratio:.3f} ({low:.3f} to {high:.3f}), p = {test.p_value:.4f}"


def print_tests(results: dict[str, Result]) -> None:
    rows = [["recipe 2's volatility over skfolio's best", *map(paired, results.values())]]
    for name in (AUTO, "auto, recipe 1", "space-weighted", "ledoit-wolf"):
        figures = [summary_of(result, "").loc[name] for result in results.values()]
        cells = [
            f"{f['realised_over_predicted']:.2f}, {f['realised_over_forecast']:.2f}"
            for f in figures
        ]
        rows.append([f"{name}: realised over predicted, and over forecast", *cells])
    common.print_table(["", *results], rows)


if __name__ == "__main__":
    found = {panel.name: result for panel in PANELS if (result := run(panel)) is not None}
    if found.keys() - {NO_STOCKS}:
        print(
            "\nUnconstrained, before costs: annual volatility in percent, turnover per rebalance."
        )
        print_league(found, "", "turnover")
        print_tests(found)
        print(f"\nLong-only, net of {COST_BPS} bps: annual volatility in percent, Sharpe ratio.")
        print_league(found, " long", "annual_net_sharpe")
