"""Orders: decisions on their way to being traded, while prices move."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.decision import Decision
from rollfolio.strategies.optimiser.solving import nearest_within, scaled_around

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
    decision: Decision
    forecast_variance: float
    is_trade_list: bool = False  # it means the changes from `held`, not the target itself
    turnover_left: float | None = None  # under a cap
    max_trade: Array | None = None  # under a limit on participation
    is_free: bool = False

    def ineligible(self) -> np.ndarray:
        mask = np.ones(len(self.held), dtype=bool)
        mask[self.columns] = False
        return mask

    def keep_trading_rules(self, is_delayed: bool) -> None:
        """Make the decision's limits on trading hold on the trades too, however prices move."""
        limits, held, target = self.decision.limits, self.held, self.target
        assert target is not None
        if limits is not None and limits.max_turnover is not None:
            self.turnover_left = max(limits.max_turnover, float(np.abs(target - held).sum()))
        if limits is not None and limits.max_trade is not None:
            self.max_trade = np.full(len(held), np.inf)
            self.max_trade[self.columns] = limits.max_trade
        # Moving to a stale target would trade what the allocator chose to leave alone.
        leaves_some_alone = bool(((target == held) & (held != 0)).any())
        has_cap = self.turnover_left is not None or self.max_trade is not None
        self.is_trade_list = is_delayed and (has_cap or leaves_some_alone)

    def within_participation(self, weights: Array, wanted: Array, forced: np.ndarray) -> Array:
        if self.max_trade is None:
            return wanted
        limited = wanted.clip(weights - self.max_trade, weights + self.max_trade)
        return np.where(forced, wanted, limited)

    def breaches(self, weights: Array, budget: float | None = None) -> dict[str, float]:
        """Return each limit that a book breaks, and by how much. `budget` replaces its own."""
        limits, found = self.decision.limits, {}
        if limits is not None:
            found = limits.beside(weights[self.ineligible()]).breaches(weights[self.columns])
            if budget is not None:
                found.pop(limits.budget.name, None)
        if budget is not None:
            found["its budget"] = abs(float(weights.sum()) - budget)
        return found

    def around_frozen(
        self, weights: Array, wanted: Array, closed: np.ndarray, gone: np.ndarray
    ) -> Array:
        """Keep the closed assets' weights, and stay as near to `wanted` as the limits allow."""
        kept, limits, columns = (
            np.where(closed, weights, wanted),
            self.decision.limits,
            self.columns,
        )
        if self.target is None:
            return kept
        scaled = scaled_around(wanted, weights, closed)
        if limits is None or not (self.is_trade_list or self.breaches(scaled)):
            return scaled
        outside = self.ineligible()
        program = replace(
            limits.beside(kept[outside]).pinning(gone[columns], 0.0),
            held=np.where(gone, 0.0, weights)[columns],
            sold=float(np.abs(kept - weights)[outside | gone].sum()),
            max_turnover=self.turnover_left,
            max_trade=None if self.max_trade is None else self.max_trade[columns],
            no_trade_band=None,
            max_active_variance=None,
        )
        frozen = closed | gone | (self.is_trade_list & (wanted == weights))
        nearest = nearest_within(program, wanted[columns], frozen[columns])
        if nearest is not None:
            kept[columns] = nearest
        return kept

    def applied_to(self, weights: Array) -> Array:
        """Return the weights that the order leads to from these."""
        if self.target is None:
            # Even a strategy that holds must sell what is no longer eligible.
            return np.where(self.ineligible(), 0.0, weights)
        if self.is_trade_list:
            return _after_changes(weights, self.target - self.held, self.target)
        return self.target


def _after_changes(weights: Array, changes: Array, target: Array) -> Array:
    """Apply the changes, closing exits fully and crossing no zero. Purchases absorb the rest."""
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
