"""Lining up dates: the periods that runs share, a stretch of a run, and two strategies' bars."""

from collections.abc import Mapping
from datetime import date
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rollfolio.assets import Dates
from rollfolio.errors import ConfigError
from rollfolio.frequency import is_daily


class Stretch(NamedTuple):
    """The tables that a summary is made from."""

    returns: pd.DataFrame
    rebalances: pd.DataFrame
    notices: pd.DataFrame

    def between(self, first: Any, last: Any) -> "Stretch":
        """Cut them to the bars from `first` to `last`."""
        returns, rebalances, notices = self
        # Earlier rebalances stay, as their forecasts may be in force, but without their figures.
        trades = rebalances[rebalances["date"] <= last].copy()
        # What was sold before `first` may still be in cash after it.
        trades["earlier_turnover"] = trades["turnover"].where(trades["date"] < first)
        trades.loc[trades["date"] < first, ["turnover", "leverage", "predicted_variance"]] = np.nan
        if last < returns["date"].max():
            # A decision that fails on a bar comes after that bar has been earned.
            is_failure = notices["kind"] == "failure"
            notices = notices[(notices["date"] < last) | (~is_failure & (notices["date"] == last))]
        return Stretch(returns[returns["date"].between(first, last)], trades, notices)


def shared_dates(
    dates: Mapping[str, Dates], periods_per_year: float, start: date | None, end: date | None
) -> dict[str, Dates]:
    """Return the periods that all runs have, as each one dates them.

    Weekly and slower bars are matched by period, whichever day each run dates them by.
    """
    periods = {name: _period_numbers(days, periods_per_year) for name, days in dates.items()}
    if not all(np.diff(numbers).all() for numbers in periods.values()):
        periods = {name: _period_numbers(days, 365) for name, days in dates.items()}
    shared = reduce(np.intersect1d, periods.values())
    if len(dates) > 1 and len(shared) < 2:
        covered = "; ".join(f"{name}: {span_of(days)}" for name, days in dates.items())
        raise ConfigError(f"the runs share no dates ({covered})")
    if start or end:
        days, numbers = next(iter(dates.values())), next(iter(periods.values()))
        inside = (days >= np.datetime64(start or date.min)) & (
            days <= np.datetime64(end or date.max)
        )
        if len(shared := np.intersect1d(shared, numbers[inside])) < 2:
            raise ConfigError(
                f"fewer than two periods of {span_of(days)} are between start and end"
            )
    return {name: days[np.isin(periods[name], shared)] for name, days in dates.items()}


def paired_rows(one: Any, other: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows of two strategies' returns that are the same periods, as far as both go.

    Where runs are compared, `is_shared` marks the rows that all have. A ruined one ends early.
    """
    ours, theirs = (
        np.flatnonzero(side["is_shared"]) if "is_shared" in side else np.arange(len(side["net"]))
        for side in (one, other)
    )
    return ours[: len(theirs)], theirs[: len(ours)]


def span_of(dates: np.ndarray) -> str:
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
