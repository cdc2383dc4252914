"""Return, risk and drawdown of one record, for the summary and the tear-sheets."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.noise import (
    NOISE,
    correlation,
    denoised,
    ratio,
    rolling_spread,
    varies,
)

if TYPE_CHECKING:
    Series = pd.Series[float]
else:
    Series = pd.Series

# The first bar earns from a few days before its date: a weekend, and a holiday.
DAYS_BEFORE_A_DAILY_BAR = 4
FEWEST_HORIZONS = 12
FEWEST_PERIODS = 24  # for a test or a probability


def moments(excess: Array) -> tuple[float, float, float]:
    """Mean, variance with divisor T − 1, and Sharpe ratio, per period."""
    mean, variance = float(excess.mean()), float(excess.var(ddof=1)) if len(excess) > 1 else np.nan
    variance = 0.0 if variance <= NOISE**2 else variance
    return mean, variance, mean / variance**0.5 if varies(excess) else np.nan


def horizon_returns(excess: Array, horizon: int) -> Array:
    """Overlapping sums of so many log returns. There are none in a short record, or after ruin."""
    if len(excess) < FEWEST_HORIZONS * horizon or excess.min() <= -1:
        return np.empty(0)
    totals = np.append(0.0, np.log1p(excess).cumsum())
    return np.asarray(totals[horizon:] - totals[:-horizon])


def horizon_volatility(excess: Array, horizon: int, periods_per_year: float) -> float:
    sums = horizon_returns(denoised(excess), horizon)
    return (moments(sums)[1] * periods_per_year / horizon) ** 0.5 if len(sums) else np.nan


def wealth(net: Array) -> Array:
    """The value of 1 invested. What has been lost in full stays lost."""
    return (1 + net).clip(min=0.0).cumprod()


def annual_return(net: Array, periods_per_year: float) -> float:
    return float(wealth(net)[-1] ** (periods_per_year / len(net)) - 1)


def drawdown(path: Array) -> Array:
    return np.asarray(denoised(path / np.maximum.accumulate(np.maximum(path, 1.0)) - 1))


def deflated_sharpe(excess: Array, trials: Array) -> float:
    """The probability that the true Sharpe ratio is above the best that luck would give.

    Bailey and López de Prado (2014). `trials` holds the Sharpe ratio per period of every variant.
    """
    from scipy.special import ndtr, ndtri

    if len(excess) < FEWEST_PERIODS or not varies(excess):
        return float("nan")
    count, luck = len(trials), 0.0
    if count > 1:
        quantiles = ndtri([1 - 1 / count, 1 - 1 / (count * math.e)])
        luck = trials.std(ddof=1) * (quantiles @ [1 - np.euler_gamma, np.euler_gamma])
    ratio = excess.mean() / excess.std(ddof=1)
    standard = (excess - excess.mean()) / excess.std()
    variance = 1 - (standard**3).mean() * ratio + ((standard**4).mean() - 1) / 4 * ratio**2
    return float(ndtr((ratio - luck) * np.sqrt((len(excess) - 1) / variance)))


class Relative(NamedTuple):
    """Annual figures against a baseline."""

    tracking_error: float = np.nan
    information_ratio: float = np.nan
    beta: float = np.nan
    alpha: float = np.nan  # Jensen's


def against(ours: Array, theirs: Array, periods_per_year: float) -> Relative:
    """Compare the excess returns of the same periods."""
    if len(ours) < 2:
        return Relative()
    _, active_variance, information = moments(ours - theirs)
    centred, beta = theirs - theirs.mean(), np.nan
    if varies(theirs):
        beta = float(centred @ (ours - ours.mean()) / (centred @ centred))
        beta = beta if denoised(beta * centred.std()) else 0.0
    explained = beta * theirs.mean() if denoised(theirs).any() else 0.0
    alpha = (ours.mean() - explained) * periods_per_year
    tracking_error = (active_variance * periods_per_year) ** 0.5
    return Relative(tracking_error, information * periods_per_year**0.5, beta, alpha)


@dataclass(frozen=True)
class Drawdown:
    """From the first bar below a peak to the last."""

    start: pd.Timestamp
    trough: pd.Timestamp
    end: pd.Timestamp
    depth: float

    @property
    def days(self) -> int:
        return (self.end - self.start).days + 1


@dataclass(frozen=True)
class Performance:
    """Net total returns and the risk-free rate, by date."""

    net: Series
    rf: Series
    periods_per_year: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "net", denoised(self.net))  # noise is neither a win nor a loss

    @cached_property
    def excess(self) -> Series:
        excess: Series = denoised(self.net - self.rf)
        return excess

    @property
    def root(self) -> float:
        """What makes a volatility or a ratio annual."""
        return float(self.periods_per_year**0.5)

    @property
    def cumulative(self) -> float:
        return float(wealth(np.asarray(self.net))[-1] - 1)

    @property
    def annual_return(self) -> float:
        return annual_return(np.asarray(self.net), self.periods_per_year)

    @property
    def sharpe(self) -> float:
        return self.root * moments(np.asarray(self.excess))[2]

    @property
    def volatility(self) -> float:
        return float(self.root * moments(np.asarray(self.excess))[1] ** 0.5)

    @property
    def probabilistic_sharpe(self) -> float:
        return deflated_sharpe(np.asarray(self.excess), np.empty(0))

    @property
    def sortino(self) -> float:
        downside = np.sqrt((self.excess.clip(upper=0) ** 2).mean())
        return self.root * ratio(self.excess.mean(), downside)

    @property
    def autocorrelation_penalty(self) -> float:
        """What quantstats' "smart" ratios divide by, after Lo (2002)."""
        values, lags = self.excess.to_numpy(), np.arange(1, len(self.net))
        size = abs(correlation(values[:-1], values[1:]))
        return float(np.sqrt(1 + 2 * ((1 - lags / len(values)) * size**lags).sum()))

    @cached_property
    def underwater(self) -> Series:
        return pd.Series(drawdown(wealth(np.asarray(self.net))), self.net.index)

    @cached_property
    def drawdowns(self) -> list[Drawdown]:
        """The deepest first."""
        depths, dates = self.underwater.to_numpy(), pd.DatetimeIndex(self.net.index)
        edges = np.flatnonzero(np.diff(depths < 0, prepend=False, append=False))
        firsts, stops = edges.reshape(-1, 2).T
        troughs = [a + depths[a:b].argmin() for a, b in zip(firsts, stops, strict=True)]
        found = map(Drawdown, dates[firsts], dates[troughs], dates[stops - 1], depths[troughs])
        return sorted(found, key=lambda each: each.depth)

    def by(self, period: str) -> Series:
        """Compound each week, month, quarter or year ("W", "M", "Q" or "Y") that has a bar."""
        if period not in self._compounded:
            periods = pd.DatetimeIndex(self.net.index).to_period(period)
            growth = (1 + self.net).clip(lower=0).groupby(periods).prod()
            self._compounded[period] = denoised(growth - 1)
        return self._compounded[period]

    @cached_property
    def _compounded(self) -> dict[str, Series]:
        return {}

    def last(self, months: int) -> "Performance | None":
        """The bars of the last so many months. None if the record, or a bar, does not fit them."""
        dates = pd.DatetimeIndex(self.net.index)
        if self.periods_per_year <= 12:
            # A monthly bar is its month, whichever day it is dated by.
            month, months_a_bar = dates.year * 12 + dates.month, round(12 / self.periods_per_year)
            inside = month > month[-1] - months
            fits = months % months_a_bar == 0 and month[0] - months_a_bar <= month[-1] - months
        else:
            start = dates[-1] - pd.DateOffset(months=months)
            days_a_bar = max(DAYS_BEFORE_A_DAILY_BAR, round(365 / self.periods_per_year))
            inside, fits = dates > start, dates[0] - pd.Timedelta(days=days_a_bar) <= start
        return (
            Performance(self.net[inside], self.rf[inside], self.periods_per_year) if fits else None
        )

    def against(self, baseline: "Performance") -> Relative:
        return against(np.asarray(self.excess), np.asarray(baseline.excess), self.periods_per_year)

    def rolling(self, bars: int, benchmark: "Performance | None") -> dict[str, Series]:
        """Annual figures over each run of so many bars, dated by its last."""
        windows = self.excess.rolling(bars)
        downside = (self.excess.clip(upper=0) ** 2).rolling(bars).mean() ** 0.5
        figures = {
            "Volatility": self.root * windows.std(),
            "Sharpe": self.root * windows.mean() / rolling_spread(windows),
            "Sortino": self.root * windows.mean() / downside.where(windows.min() < 0),
        }
        if benchmark is not None:
            theirs = rolling_spread(benchmark.excess.rolling(bars))
            figures["Beta"] = windows.cov(benchmark.excess) / theirs**2
        return {name: values.where(np.isfinite(values)) for name, values in figures.items()}
