"""One strategy's weights, wealth and costs. Whatever is not invested earns the risk-free rate."""

from datetime import date
from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.analysis.capacity import WEALTH_MULTIPLES
from rollfolio.strategies.costs import Charges


class Bill(NamedTuple):
    """One bar's turnover, and its costs as shares of the wealth at the bar's start."""

    turnover: float
    cost: float
    impact: float
    trading_cost: float
    holding_cost: float


NO_BILL = Bill(0.0, 0.0, 0.0, 0.0, 0.0)


class Ledger:
    def __init__(self, assets: int, capital: float | None) -> None:
        self.weights = np.zeros(assets)
        self._ones = np.ones(assets)  # a dot product is numpy's quickest short sum
        self.invested = False
        self.gross = 0.0
        self.holding_cost = 0.0  # of this bar
        # The weights that earned this bar, and each asset's part in its gross return:
        self.opening_weights = self.gains = self.weights
        self.order_fees: dict[date, Array] = {}  # at each of WEALTH_MULTIPLES
        self._opening_wealth = capital
        # The trades that are not yet paid for:
        self._turnover = self._impact = 0.0
        self._kept = 1.0  # the share of wealth that they leave
        self._order_fees: Array | None = None

    @property
    def wealth(self) -> float | None:
        """In money, after this bar's returns and its trades so far."""
        if self._opening_wealth is None:
            return None
        return self._opening_wealth * (1 + self.gross) * self._kept

    def earn(self, returns: Array, rf: float) -> None:
        """Earn a bar's returns, which have no gaps, and let the weights drift."""
        weights = self.opening_weights = self.weights
        cash = 1 - float(weights.dot(self._ones)) if rf else 0.0
        self.gross = float(weights.dot(returns)) + cash * rf
        self.gains, growth = weights * returns, 1 + self.gross
        self.weights = self.gains + weights if growth else np.zeros_like(weights)
        self.weights /= growth or 1.0

    def trade(self, target: Array, charges: Charges | None) -> float | None:
        """Move to `target`. Return the turnover, or None if there are no `charges`: it is free."""
        trades = target - self.weights
        self.weights, self.invested = target, self.invested or bool(target.any())
        if charges is None:
            return None
        turnover, wealth = float(np.abs(trades).dot(self._ones)), self.wealth
        self._turnover += turnover
        if charges.flat_rate is None:
            cost = float(charges.trading(trades, wealth).dot(self._ones))
        else:
            cost = charges.flat_rate * turnover
        if charges.has_impact:
            impact = float(charges.impact(trades).dot(self._ones))
            self._impact += self._kept * impact
            cost += impact
        if charges.has_order_fees and turnover:
            fees = charges.order_fees(trades, wealth, WEALTH_MULTIPLES[:, None]).sum(axis=-1)
            earlier = 0.0 if self._order_fees is None else self._order_fees
            self._order_fees = earlier + self._kept * fees + np.zeros(len(WEALTH_MULTIPLES))
        self._kept *= 1 - cost
        return turnover

    def pay(self, day: date) -> Bill:
        """Pay for the bar's holdings, and for the trades since the last payment."""
        if (
            self._kept == 1
            and self._opening_wealth is None
            and not (self._turnover or self.holding_cost)
        ):
            return NO_BILL  # as on most bars
        growth = 1 + self.gross
        of_trades, impact = growth * (1 - self._kept), growth * self._impact
        cost = of_trades + self.holding_cost
        bill = Bill(self._turnover, cost, impact, of_trades - impact, self.holding_cost)
        if self._opening_wealth is not None:
            self._opening_wealth *= growth - cost
        if self._order_fees is not None:
            self.order_fees[day], self._order_fees = growth * self._order_fees, None
        self._turnover, self._impact, self._kept = 0.0, 0.0, 1.0
        return bill
