"""The terms of a backtest, as the loop uses them."""

from dataclasses import dataclass

import numpy as np

from rollfolio.datasets.panel import Array, Dates


@dataclass(frozen=True)
class Membership:
    """Spells in an index: a column of the panel, and its first and last date."""

    columns: np.ndarray
    first: Dates
    last: Dates

    def on(self, date: np.datetime64, width: int) -> np.ndarray:
        members = np.zeros(width, dtype=bool)
        members[self.columns[(self.first <= date) & (date <= self.last)]] = True
        return members


@dataclass(frozen=True)
class Rules:
    window: int
    expanding: bool
    min_coverage: float
    membership: Membership | None
    rebalance_rows: np.ndarray
    delay: int
    delisting_return: float | None
    costs: Array  # per unit traded, by asset
    borrow: float  # per period, per unit short
    charge_first_trade: bool
    stop_on_ruin: bool


def rebalance_rows(dates: Dates, window: int, rebalance: int | str) -> np.ndarray:
    """Bar number `window`, then every N bars or the last bar of each calendar period."""
    first = window - 1
    if isinstance(rebalance, int):
        return np.arange(first, len(dates), rebalance)
    months = dates.astype("datetime64[M]").astype(int)
    periods = {
        "weekly": (dates.astype(int) + 3) // 7,  # day 0 is a Thursday; weeks begin on Monday
        "monthly": months,
        "quarterly": months // 3,
        "yearly": months // 12,
    }[rebalance]
    ends = np.flatnonzero(np.diff(periods))
    return np.concatenate([[first], ends[ends > first]])
