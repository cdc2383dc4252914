"""Orders: decisions on their way to being traded, while prices move."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from rollfolio.estimators.estimate import Array

# The solver keeps a turnover cap to this precision.
CAP_TOLERANCE = 1e-8


@dataclass(slots=True)
class Order:
    """`held` and `target` have a weight for every asset. Without a target, the order holds."""

    decided: date
    due_row: int
    columns: np.ndarray  # the eligible assets
    held: Array
    target: Array | None
    predicted_variance: float
    forecast_variance: float
    is_trade_list: bool = False  # it means the changes from `held`, not the target itself
    turnover_left: float | None = None  # under a cap
    is_free: bool = False

    def ineligible(self) -> np.ndarray:
        mask = np.ones(len(self.held), dtype=bool)
        mask[self.columns] = False
        return mask

    def applied_to(self, weights: Array) -> Array:
        """The weights that the order leads to from these."""
        if self.target is None:
            # Even a strategy that holds must sell what is no longer eligible.
            return np.where(self.ineligible(), 0.0, weights)
        if self.is_trade_list:
            return _after_changes(weights, self.target - self.held, self.target)
        return self.target


def _after_changes(weights: Array, changes: Array, target: Array) -> Array:
    """An exit is whole, and no position overshoots zero. Purchases make up the difference."""
    moved = weights + changes
    moved[(target == 0) | ((changes != 0) & (moved * target < 0))] = 0.0
    purchases = np.where(moved != 0, changes.clip(min=0.0), 0.0)
    if purchases.any():
        overspent = moved.sum() - weights.sum() - changes.sum()
        moved -= purchases * min(overspent / purchases.sum(), 1.0)
    return moved


def within_cap(weights: Array, wanted: Array, forced: np.ndarray, cap: float) -> Array:
    """`wanted`, less equal amounts of its purchases and its free sales, until it meets `cap`.

    The `forced` trades stay, and so does their reinvestment: they alone may pass the cap.
    """
    trades = np.where(forced, 0.0, wanted - weights)
    excess = np.abs(wanted - weights).sum() - cap
    if excess <= 0:
        return wanted
    purchases, sales = trades.clip(min=0.0), -trades.clip(max=0.0)
    cut = min(excess / 2, purchases.sum(), sales.sum())
    return wanted - _part_of(purchases, cut, wanted) + _part_of(sales, cut, wanted)


def _part_of(trades: Array, amount: float, wanted: Array) -> Array:
    """`amount` of these trades. Exits are taken last, since cutting them leaves dust."""
    part = np.zeros(len(trades))
    for group in (np.where(wanted != 0, trades, 0.0), np.where(wanted == 0, trades, 0.0)):
        taken = min(amount, group.sum())
        if taken > 0:
            part += group * (taken / group.sum())
            amount -= taken
    return part


def fill_within_cap(weights: Array, wanted: Array, forced: np.ndarray, cap: float) -> Array:
    """As far toward `wanted` as `cap` allows, once the `forced` trades are made."""
    sizes = np.abs(wanted - weights)
    room, needed = max(cap - sizes[forced].sum(), 0.0), sizes[~forced].sum()
    if needed <= room:
        return wanted
    return np.where(forced, wanted, weights + (wanted - weights) * (room / needed))
