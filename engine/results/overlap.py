"""The stretch of time that several runs share."""

from collections.abc import Mapping
from datetime import date
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.results.tables import RunTables
from rollfolio.errors import ConfigError
from rollfolio.frequency import is_daily


class Overlap:
    """Weekly and slower bars are matched by period, whichever day each run dates them by.

    Each run keeps all of its own bars from the first shared period to the last, so that its wealth
    skips none. `dates` are the shared periods, as the first run dates them.
    """

    def __init__(
        self,
        runs: Mapping[str, RunTables],
        periods_per_year: float,
        start: date | None = None,
        end: date | None = None,
    ) -> None:
        self._runs = runs
        self._own = {name: np.unique(run.returns["date"]) for name, run in runs.items()}
        periods = {name: _period_numbers(own, periods_per_year) for name, own in self._own.items()}
        if not all(np.diff(numbers).all() for numbers in periods.values()):
            periods = {name: _period_numbers(own, 365) for name, own in self._own.items()}
        shared = reduce(np.intersect1d, periods.values())
        if len(runs) > 1 and len(shared) < 2:
            covered = "; ".join(f"{name}: {_span(own)}" for name, own in self._own.items())
            raise ConfigError(f"the runs share no dates ({covered})")
        if start or end:
            first_own, first_periods = next(iter(self._own.values())), next(iter(periods.values()))
            after = first_own >= np.datetime64(start or date.min)
            shared = np.intersect1d(
                shared, first_periods[after & (first_own <= np.datetime64(end or date.max))]
            )
            if len(shared) < 2:
                raise ConfigError(
                    f"fewer than two periods of {_span(first_own)} are between start and end"
                )
        self._shared = {
            name: own[np.isin(periods[name], shared)] for name, own in self._own.items()
        }
        self.dates = pd.DatetimeIndex(next(iter(self._shared.values())))

    def _is_cut(self, name: str) -> bool:
        return len(self._own[name]) > len(self.dates)

    def _within(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if not self._is_cut(name):
            return table
        return table[table["date"].between(self._shared[name][0], self._shared[name][-1])]

    def returns(self, name: str) -> pd.DataFrame:
        """A run's returns, with `is_shared` on the bars that every run has."""
        table = self._within(name, self._runs[name].returns)
        return table.assign(is_shared=table["date"].isin(self._shared[name]))

    def rebalances(self, name: str) -> pd.DataFrame:
        rebalances, shared = self._runs[name].rebalances, self._shared[name]
        if not self._is_cut(name):
            return rebalances
        return rebalances_within(rebalances, shared[0], shared[-1])

    def endings(self, name: str) -> pd.DataFrame:
        """A run's notices, less the failures and ruin that came after its last shared bar."""
        notices = self._runs[name].notices
        return endings_until(notices, self._shared[name][-1]) if self._is_cut(name) else notices

    @property
    def description(self) -> str:
        text = f"{_span(self.dates.to_numpy())}, {len(self.dates):,} periods out of sample."
        if len({_span(own) for own in self._own.values()}) > 1 and any(
            map(self._is_cut, self._runs)
        ):
            text += " The runs cover different dates, and are compared on those they share."
        extra = {
            name: self.returns(name)["date"].nunique() - len(self.dates) for name in self._runs
        }
        if more := [f"{name} has {count:,}" for name, count in extra.items() if count]:
            text += (
                f" Between those, some have bars that others lack ({', '.join(more)}), which count"
                " in their own figures and charts, but not in the paired tests."
            )
        return text


def rebalances_within(rebalances: pd.DataFrame, first: Any, last: Any) -> pd.DataFrame:
    """Keep the earlier ones too, as their forecasts may be in force, but blank their figures."""
    kept: pd.DataFrame = rebalances[rebalances["date"] <= last].copy()
    kept.loc[kept["date"] < first, ["turnover", "leverage", "predicted_variance"]] = np.nan
    return kept


def endings_until(notices: pd.DataFrame, last: Any) -> pd.DataFrame:
    # A decision that fails on a bar comes after that bar has been earned.
    is_later = np.where(
        notices["kind"] == "failure", notices["date"] >= last, notices["date"] > last
    )
    return notices.loc[np.asarray(~is_later, dtype=bool)]


def _span(dates: np.ndarray) -> str:
    days = dates.astype("datetime64[D]")
    return f"{days[0]} to {days[-1]}" if len(days) else "no dates"


def _period_numbers(dates: np.ndarray, periods_per_year: float) -> np.ndarray:
    """For each date, the number of the day, week, month, quarter or year that it is in."""
    days, months = (dates.astype(f"datetime64[{unit}]").astype(int) for unit in "DM")
    if is_daily(periods_per_year):
        return days
    if periods_per_year > 13:
        return np.asarray((days + 3) // 7)  # day 0 is a Thursday
    return np.asarray(months // max(1, round(12 / periods_per_year)))
