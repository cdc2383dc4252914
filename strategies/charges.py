"""The one place where rates become costs. All costs are shares of wealth."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.context import BY_ASSET, Rates

# A smaller change of weight is rounding, and no order.
SMALLEST_ORDER = 1e-12


class Charges:
    """What several costs charge together, from the checked rates of each."""

    def __init__(self, rates: Sequence[Rates]) -> None:
        fields = {name: sum((getattr(cost, name) for cost in rates), 0.0) for name in vars(Rates())}
        self.total = total = Rates(**fields)
        self._in_money = [cost for cost in rates if cost.per_order or cost.minimum]
        is_flat = isinstance(total.buy + total.sell, float) and total.buy == total.sell
        # The cost of a unit of turnover, if `trading` comes to no more than that.
        self.flat_rate: float | None = total.buy if is_flat and not self._in_money else None
        self.has_impact = bool(np.count_nonzero(total.impact))
        self.has_order_fees = bool(self._in_money)
        self._charges_longs = bool(np.count_nonzero(total.long))
        self._charges_shorts = bool(np.count_nonzero(total.short))

    def rates_of(self, columns: np.ndarray, is_free: bool) -> Rates:
        """Return the summed rates of some assets. A free purchase pays only for its holdings."""
        rates = self.total
        if is_free:
            rates = replace(rates, buy=0.0, sell=0.0, impact=0.0, per_order=0.0, minimum=0.0)
        arrays = {name: rate for name in BY_ASSET if np.ndim(rate := getattr(rates, name))}
        return replace(rates, **{name: rate[columns] for name, rate in arrays.items()})

    def trading(self, trades: Array, wealth: float | None) -> Array:
        """Return what each asset's change of weight costs, apart from its impact."""
        costs = _proportional(self.total, trades)
        return costs + self.order_fees(trades, wealth) if self._in_money else costs

    def impact(self, trades: Array) -> Array:
        return _impact(self.total, trades)

    def of_trades(self, trades: Array, wealth: float | None) -> Array:
        """Return the whole cost of each asset's change of weight."""
        return self.trading(trades, wealth) + self.impact(trades)

    def order_fees(self, trades: Array, wealth: float | None, multiple: Any = 1.0) -> Array:
        """Return each order's fixed fee and what its minimum adds, at a `multiple` of `wealth`.

        A column of multiples gives a row of fees for each.
        """
        fees, money = np.zeros(len(trades)), (wealth or 0.0) * multiple
        for rates in self._in_money if (wealth or 0.0) > 0 else ():
            fees = fees + rates.per_order / money
            if rates.minimum:
                charged = _proportional(rates, trades) + _impact(rates, trades) * multiple**0.5
                fees = fees + np.maximum((rates.minimum - rates.per_order) / money - charged, 0.0)
        return np.where(np.abs(trades) > SMALLEST_ORDER, fees, 0.0)

    def holding(self, weights: Array) -> float:
        """Return what these positions cost a year."""
        total = self.total
        cost = total.fee
        if self._charges_shorts:
            cost -= float((total.short * np.minimum(weights, 0.0)).sum())
        if self._charges_longs:
            cost += float((total.long * np.maximum(weights, 0.0)).sum())
        if total.borrowing:
            cost += total.borrowing * max(float(weights.sum()) - 1, 0.0)
        return cost


def _proportional(rates: Rates, trades: Array) -> Array:
    return np.asarray(np.where(trades > 0, rates.buy, -rates.sell) * trades)


def _impact(rates: Rates, trades: Array) -> Array:
    return np.asarray(rates.impact * np.abs(trades) ** 1.5)
