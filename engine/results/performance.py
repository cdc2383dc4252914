"""One strategy's record in depth: what its tear-sheet shows. Returns are decimals."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rollfolio.engine.results.summary import annual_return, drawdown, wealth

if TYPE_CHECKING:
    Series = pd.Series[float]
else:
    Series = pd.Series

# The first bar earns from a few days before its date: a weekend, and a holiday.
DAYS_BEFORE_A_DAILY_BAR = 4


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

    @cached_property
    def excess(self) -> Series:
        return self.net - self.rf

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
        return float(self.root * np.divide(self.excess.mean(), self.excess.std()))

    @property
    def sortino(self) -> float:
        downside = np.sqrt((self.excess.clip(upper=0) ** 2).mean())
        return float(self.root * np.divide(self.excess.mean(), downside))

    @property
    def autocorrelation_penalty(self) -> float:
        """What quantstats' "smart" ratios divide by, after Lo (2002)."""
        values, lags = self.excess.to_numpy(), np.arange(1, len(self.net))
        size = abs(np.corrcoef(values[:-1], values[1:])[0, 1])
        return float(np.sqrt(1 + 2 * ((1 - lags / len(values)) * size**lags).sum()))

    @cached_property
    def underwater(self) -> Series:
        return pd.Series(drawdown(wealth(np.asarray(self.net))), self.net.index)

    @cached_property
    def drawdowns(self) -> list[Drawdown]:
        """The deepest first."""
        depths, dates = self.underwater.to_numpy(), pd.DatetimeIndex(self.net.index)
        edges = np.flatnonzero(np.diff(depths < 0, prepend=False, append=False))
        found = []
        for first, stop in edges.reshape(-1, 2):
            trough = first + depths[first:stop].argmin()
            found.append(Drawdown(dates[first], dates[trough], dates[stop - 1], depths[trough]))
        return sorted(found, key=lambda each: each.depth)

    def by(self, period: str) -> Series:
        """The compound return of each month ("M"), quarter ("Q") or year ("Y") that has a bar."""
        periods = pd.DatetimeIndex(self.net.index).to_period(period)
        return (1 + self.net).clip(lower=0).groupby(periods).prod() - 1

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

    def beta(self, benchmark: "Performance") -> float:
        return float(np.divide(self.excess.cov(benchmark.excess), benchmark.excess.var()))

    def alpha(self, benchmark: "Performance") -> float:
        """Jensen's, a year."""
        unexplained = self.excess.mean() - self.beta(benchmark) * benchmark.excess.mean()
        return float(unexplained * self.periods_per_year)

    def information_ratio(self, benchmark: "Performance") -> float:
        active = self.net - benchmark.net
        return float(self.root * np.divide(active.mean(), active.std()))

    def rolling(self, bars: int, benchmark: "Performance | None") -> dict[str, Series]:
        """Annual figures over each run of so many bars, dated by its last."""
        windows = self.excess.rolling(bars)
        downside = (self.excess.clip(upper=0) ** 2).rolling(bars).mean() ** 0.5
        figures = {
            "Volatility": self.root * windows.std(),
            "Sharpe": self.root * windows.mean() / windows.std(),
            "Sortino": self.root * windows.mean() / downside.where(windows.min() < 0),
        }
        if benchmark is not None:
            figures["Beta"] = windows.cov(benchmark.excess) / benchmark.excess.rolling(bars).var()
        return {name: values.where(np.isfinite(values)) for name, values in figures.items()}
