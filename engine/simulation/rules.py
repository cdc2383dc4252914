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
