"""A tear-sheet's table: quantstats' rows, computed as the report computes its own figures.

Ratios of reward to risk use each bar's excess return. The rest describe net total returns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from rollfolio.engine.reports.templating import number
from rollfolio.engine.results.performance import Performance, Series
from rollfolio.engine.results.statistics import deflated_sharpe

PERCENT, RATIO, COUNT, DAY = ".2%", ".2f", ".0f", "%Y-%m-%d"
TAIL = 0.05
# A row's label, its value and its format.
Row = tuple[str, Any, str]


@dataclass(frozen=True)
class Line:
    label: str
    cells: list[str]  # the benchmark's, if there is one, then the strategy's


def metric_table(own: Performance, benchmark: Performance | None) -> list[list[Line]]:
    """The table's sections. A row that has no value for either side is left out."""
    sides = [own] if benchmark is None else [benchmark, own]
    sections = [
        [_line(*rows) for rows in zip(*map(section, sides), strict=True)]
        for section in (_record, _ratios, _risk, _bars, _trailing, _calendar)
    ]
    if benchmark is not None:
        sections.append([_line((row[0], None, ""), row) for row in _against(own, benchmark)])
    return [[line for line in lines if set(line.cells) != {"–"}] for lines in sections]


def _line(*rows: Row) -> Line:
    return Line(rows[0][0], [cell(value, spec) for _, value, spec in rows])


def cell(value: Any, spec: str) -> str:
    """With a plain minus, so that the table can be pasted into a spreadsheet."""
    if value is None:
        return "–"
    return format(value, spec) if spec == DAY else number(value, spec).replace("−", "-")


def _record(own: Performance) -> Iterator[Row]:
    yield "Risk-Free Rate", own.rf.mean() * own.periods_per_year, PERCENT
    yield "Cumulative Return", own.cumulative, PERCENT
    yield "CAGR", own.annual_return, PERCENT


def _ratios(own: Performance) -> Iterator[Row]:
    yield "Sharpe", own.sharpe, RATIO
    yield (
        "Prob. Sharpe Ratio",
        deflated_sharpe(np.asarray(own.excess), np.empty(0)),
        PERCENT,
    )
    yield "Smart Sharpe", own.sharpe / own.autocorrelation_penalty, RATIO
    for label, divisor in (("", 1), ("/√2", 2**0.5)):
        yield f"Sortino{label}", own.sortino / divisor, RATIO
        yield f"Smart Sortino{label}", own.sortino / own.autocorrelation_penalty / divisor, RATIO
    yield "Omega", _gains_over_losses(own.excess), RATIO


def _risk(own: Performance) -> Iterator[Row]:
    depth, worst = own.underwater.min(), next(iter(own.drawdowns), None)
    days = [float(each.days) for each in own.drawdowns] or [np.nan]
    yield "Max Drawdown", depth, PERCENT
    yield "Max DD Date", worst and worst.trough, DAY
    yield "Max DD Period Start", worst and worst.start, DAY
    yield "Max DD Period End", worst and worst.end, DAY
    yield "Longest DD Days", max(days), COUNT
    yield "Avg. Drawdown", np.mean([each.depth for each in own.drawdowns] or [np.nan]), PERCENT
    yield "Avg. Drawdown Days", np.mean(days), COUNT
    yield "Volatility (ann.)", own.excess.std() * own.root, PERCENT
    yield "Calmar", np.divide(own.annual_return, -depth), RATIO
    yield "Recovery Factor", np.divide(own.cumulative, -depth), RATIO
    yield "Ulcer Index", np.sqrt((own.underwater**2).sum() / np.float64(len(own.net) - 1)), RATIO
    yield "Skew", own.net.skew(), RATIO
    yield "Kurtosis", own.net.kurt(), RATIO


def _bars(own: Performance) -> Iterator[Row]:
    net, is_daily = own.net, own.periods_per_year > 100
    win, loss, wins = net[net > 0].mean(), net[net < 0].mean(), _share_won(net)
    payoff, profit_factor = np.divide(win, -loss), _gains_over_losses(net)
    tail_ratio = abs(np.divide(net.quantile(1 - TAIL), net.quantile(TAIL)))
    z = NormalDist().inv_cdf(TAIL)
    yield "Expected Daily" if is_daily else "Expected per Period", _geometric_mean(net), PERCENT
    yield "Best Day" if is_daily else "Best Period", net.max(), PERCENT
    yield "Worst Day" if is_daily else "Worst Period", net.min(), PERCENT
    yield "Win Days" if is_daily else "Winning Periods", wins, PERCENT
    at_risk = "Daily Value-at-Risk" if is_daily else "Value-at-Risk per Period"
    yield at_risk, net.mean() + z * net.std(), PERCENT
    yield "Expected Shortfall (cVaR)", net.mean() - NormalDist().pdf(z) / TAIL * net.std(), PERCENT
    yield "Avg. Return", net[net != 0].mean(), PERCENT
    yield "Avg. Win", win, PERCENT
    yield "Avg. Loss", loss, PERCENT
    yield "Max Consecutive Wins", _longest_run(net.to_numpy() > 0), COUNT
    yield "Max Consecutive Losses", _longest_run(net.to_numpy() < 0), COUNT
    yield "Payoff Ratio", payoff, RATIO
    yield "Profit Factor", profit_factor, RATIO
    yield "Gain/Pain Ratio", profit_factor - 1, RATIO
    yield "Kelly Criterion", wins - np.divide(1 - wins, payoff), PERCENT
    yield "Tail Ratio", tail_ratio, RATIO
    yield "Common Sense Ratio", profit_factor * tail_ratio, RATIO
    yield "CPC Index", profit_factor * wins * payoff, RATIO
    yield "Outlier Win Ratio", np.divide(net.quantile(0.99), net[net >= 0].mean()), RATIO
    yield "Outlier Loss Ratio", np.divide(net.quantile(0.01), loss), RATIO


def _trailing(own: Performance) -> Iterator[Row]:
    yield "MTD", own.by("M").iloc[-1] if own.periods_per_year >= 12 else None, PERCENT
    for label, months in (("3M", 3), ("6M", 6), ("1Y", 12)):
        span = own.last(months)
        yield label, span and span.cumulative, PERCENT
    yield "YTD", own.by("Y").iloc[-1], PERCENT
    for years in (3, 5, 10):
        span = own.last(12 * years)
        yield f"{years}Y (ann.)", span and span.annual_return, PERCENT
    yield "All-time (ann.)", own.annual_return, PERCENT


def _calendar(own: Performance) -> Iterator[Row]:
    years = own.by("Y")
    if own.periods_per_year >= 12:
        months = own.by("M")
        yield "Expected Monthly", _geometric_mean(months), PERCENT
        yield "Best Month", months.max(), PERCENT
        yield "Worst Month", months.min(), PERCENT
        yield "Avg. Up Month", months[months > 0].mean(), PERCENT
        yield "Avg. Down Month", months[months < 0].mean(), PERCENT
        yield "Gain/Pain (1M)", _gains_over_losses(months) - 1, RATIO
        yield "Win Month", _share_won(months), PERCENT
    if own.periods_per_year >= 4:
        yield "Win Quarter", _share_won(own.by("Q")), PERCENT
    yield "Best Year", years.max(), PERCENT
    yield "Worst Year", years.min(), PERCENT
    yield "Win Year", _share_won(years), PERCENT


def _against(own: Performance, benchmark: Performance) -> Iterator[Row]:
    correlation, beta = own.excess.corr(benchmark.excess), own.beta(benchmark)
    yield "Beta", beta, RATIO
    yield "Alpha", own.alpha(benchmark), PERCENT
    yield "Correlation", correlation, PERCENT
    yield "R^2", correlation**2, RATIO
    yield "Information Ratio", own.information_ratio(benchmark), RATIO
    yield "Treynor Ratio", np.divide(own.excess.mean() * own.periods_per_year, beta), PERCENT


def _gains_over_losses(returns: Series) -> float:
    return float(np.divide(returns[returns > 0].sum(), -returns[returns < 0].sum()))


def _share_won(returns: Series) -> float:
    return float(np.divide((returns > 0).sum(), (returns != 0).sum()))


def _geometric_mean(returns: Series) -> float:
    return float(np.expm1(np.log1p(returns.clip(lower=-1)).mean()))


def _longest_run(mask: np.ndarray) -> int:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return int(np.diff(edges)[::2].max(initial=0))
