"""One strategy's weights and costs. Whatever is not invested earns the risk-free rate."""

import numpy as np

from rollfolio.engine.simulation.costs import Costs
from rollfolio.estimators.estimate import Array


class Ledger:
    def __init__(self, costs: Costs) -> None:
        self.costs = costs
        self.weights = np.zeros(len(costs.proportional))
        self._ones = np.ones(len(self.weights))  # a dot product is numpy's quickest short sum
        self.invested = False
        self.gross = 0.0
        self.gains = np.zeros(len(self.weights))  # each asset's part in the gross returns so far
        self.impact = 0.0  # the part of the last payment that was market impact
        self._wealth = 0.0 if costs.impact is None else costs.impact.capital
        self._unpaid_impact = 0.0
        self._borrow_fee = 0.0
        self._turnover = 0.0
        self._kept = 1.0  # the share of wealth left after the trades not yet paid for

    def earn(self, returns: Array, rf: float) -> None:
        """Earn a bar's returns, which have no gaps, and let the weights drift."""
        weights = self.weights
        self.gross = float(weights.dot(returns)) + (1 - float(weights.dot(self._ones))) * rf
        if self.costs.borrow:
            self._borrow_fee = self.costs.of_holding(weights)
        self.gains += weights * returns
        growth = 1 + self.gross
        self.weights = weights * (1 + returns) / growth if growth else np.zeros_like(weights)

    def trade(self, target: Array, free: bool, row: int) -> float | None:
        """Move to `target`. Returns the turnover, or None if the trade is free."""
        traded = np.abs(target - self.weights)
        self.weights, self.invested = target, self.invested or bool(target.any())
        if free:
            return None
        turnover = float(traded.dot(self._ones))
        self._turnover += turnover
        cost = self.costs.of_trading(traded)
        if self.costs.impact is not None and turnover:
            wealth = self._wealth * (1 + self.gross) * self._kept
            impact = self.costs.impact.liquidity(row).impact(traded, wealth)
            self._unpaid_impact += self._kept * impact
            cost += impact
        self._kept *= 1 - cost
        return turnover

    def pay(self) -> tuple[float, float]:
        """The turnover and the cost since the last payment, in wealth at the bar's start."""
        bill = self._turnover, (1 + self.gross) * (1 - self._kept) + self._borrow_fee
        if self.costs.impact is not None:
            self.impact, self._unpaid_impact = (1 + self.gross) * self._unpaid_impact, 0.0
            self._wealth *= 1 + self.gross - bill[1]
        self._turnover, self._kept = 0.0, 1.0
        return bill
