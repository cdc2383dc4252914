"""A Newton method on the dual, for large programs in which many positions are not zero.

Split Σ into a diagonal D and a remainder R, both positive semidefinite. Given a price for R's risk
and a multiplier for each row, every asset's best weight has a closed form, whatever its costs and
bounds. Newton's method finds the prices at which those weights meet the rows. Each step solves one
system in the assets that are off their kinks, which for a factor model needs no p × p matrix.
"""

from dataclasses import dataclass

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.on_demand import Covariance
from rollfolio.strategies.optimiser.program import DUST, Program

MOST_STEPS, MOST_HALVINGS = 40, 30
TOLERANCE = DUST / 20
# Damping keeps a step finite where rows repeat each other, or no asset is free to move.
LEAST_DAMPING, MOST_DAMPING = 1e-11, 1e-3


@dataclass(frozen=True)
class _Point:
    guess: Array  # the weights that the remainder's risk is priced at
    risk_prices: Array  # 2 R guess
    multipliers: Array
    weights: Array
    totals: Array  # of the rows
    value: float  # of the dual function


def minimise_by_dual(covariance: Covariance, program: Program) -> Array | None:
    """Return the optimal weights; or None, if they are not found soon or there are none."""
    dual = _Dual(covariance, program)
    start = program.held if program.index is None or program.held.any() else program.index
    point = dual.at(start, dual.risk_prices(start), np.zeros(len(dual.least)))
    for _ in range(MOST_STEPS):
        error = dual.error(point)
        if error < TOLERANCE:
            return point.weights
        better = dual.step(point, min(max(error**2, LEAST_DAMPING), MOST_DAMPING))
        if better is None:
            return None
        point = better
    return None


class _Dual:
    """The rows are the program's own, scaled to entries up to 1, then leverage and turnover."""

    def __init__(self, covariance: Covariance, program: Program) -> None:
        self.covariance, self.program, self.costs = covariance, program, program.objective
        self.curvature = 2 * covariance.diagonal_floor()
        matrix = np.array([row.coefficients for row in program.rows])
        units = np.abs(matrix).max(axis=1)
        units[units == 0] = 1.0
        self.matrix = matrix / units[:, None]
        leverage = np.inf if program.max_leverage is None else program.max_leverage
        turnover = np.inf if program.max_turnover is None else program.max_turnover - program.sold
        self.least = np.append([row.least for row in program.rows] / units, [-np.inf, -np.inf])
        self.most = np.append([row.most for row in program.rows] / units, [leverage, turnover])
        self.has_impact = bool(np.count_nonzero(self.costs.impact))

    def risk_prices(self, guess: Array) -> Array:
        return 2 * (self.covariance @ guess) - self.curvature * guess

    def at(self, guess: Array, risk_prices: Array, multipliers: Array) -> _Point:
        costs, held, (on_size, on_trades) = self.costs, self.program.held, multipliers[-2:]
        pull = costs.reward - risk_prices - multipliers[:-2] @ self.matrix - self.curvature * held
        if_long = held + self._trades(pull - (costs.long + on_size), on_trades)
        if_short = held + self._trades(pull + (costs.short + on_size), on_trades)
        weights = np.maximum(if_long, 0.0) + np.minimum(if_short, 0.0)
        weights = np.minimum(np.maximum(weights, self.program.lower), self.program.upper)
        sizes = [np.abs(weights).sum(), np.abs(weights - held).sum()]
        totals = np.concatenate([self.matrix @ weights, sizes])
        risk = weights @ (self.curvature * weights) / 2 + risk_prices @ (weights - guess / 2)
        value = risk + costs.value(weights, held) + multipliers @ self._misses(totals, multipliers)
        return _Point(guess, risk_prices, multipliers, weights, totals, float(value))

    def _trades(self, pull: Array, on_trades: float) -> Array:
        """Trade each asset until its cost and its own risk use up the `pull`."""
        net = np.maximum(pull - (self.costs.buy + on_trades), 0.0)
        net += np.minimum(pull + (self.costs.sell + on_trades), 0.0)
        if not self.has_impact:
            return net / self.curvature
        size, slope = np.abs(net), 1.5 * self.costs.impact
        root = 2 * size / (slope + np.sqrt(slope**2 + 4 * self.curvature * size) + 1e-300)
        return np.asarray(np.copysign(root**2, net))

    def _misses(self, totals: Array, multipliers: Array) -> Array:
        """Return each row's distance from the end that it is pressed against, or is beyond."""
        ends = np.where(multipliers > 0, self.most, totals.clip(self.least, self.most))
        return np.asarray(totals - np.where(multipliers < 0, self.least, ends))

    def error(self, point: _Point) -> float:
        gaps = self._misses(point.totals, point.multipliers), point.weights - point.guess
        return float(max(np.abs(gap).max() for gap in gaps))

    def _free_assets(self, point: _Point) -> np.ndarray:
        weights, costs, program = point.weights, self.costs, self.program
        on_size, on_trades = point.multipliers[-2:]
        at_zero = (weights == 0) & (costs.long + costs.short + on_size > 0)
        unmoved = (weights == program.held) & (
            costs.buy + costs.sell + costs.impact + on_trades > 0
        )
        is_inside = (program.lower < weights) & (weights < program.upper)
        return np.flatnonzero(is_inside & ~at_zero & ~unmoved)

    def step(self, point: _Point, damping: float) -> _Point | None:
        weights, free = point.weights, self._free_assets(point)
        trades, extra = weights - self.program.held, None
        if self.has_impact:
            extra = (0.375 * self.costs.impact / np.sqrt(np.abs(trades) + 1e-300))[free]
        whole_rows = np.vstack([self.matrix, np.sign(weights), np.sign(trades)])
        whole_rows[np.isinf(self.least) & np.isinf(self.most)] = 0.0  # which spares a solve
        rows = whole_rows[:, free]
        mispricing = (self.risk_prices(weights) - point.risk_prices)[free]
        solved = self.covariance.solve_among(free, extra, np.vstack([mispricing, rows]).T) / 2
        coupling = rows @ solved[:, 1:]
        coupling[np.diag_indices_from(coupling)] += damping * (1 / self.curvature).mean()
        totals = point.totals - rows @ solved[:, 0] + coupling @ point.multipliers
        multipliers = self._best_multipliers(coupling, totals, point.multipliers)
        guess = weights.copy()
        guess[free] -= solved[:, 0] + solved[:, 1:] @ (multipliers - point.multipliers)
        return self._toward(point, guess, self.risk_prices(guess), multipliers)

    def _best_multipliers(self, coupling: Array, totals: Array, start: Array) -> Array:
        """Find m such that totals − coupling @ m is within the rows, and at an end where m ≠ 0."""
        is_equality, side = self.least == self.most, np.sign(start)
        for _ in range(10 * len(start)):  # Murty's rule: mend the first row that is wrong
            pressed, multipliers = is_equality | (side != 0), np.zeros(len(start))
            excess = (totals - np.where(side > 0, self.most, self.least))[pressed]
            multipliers[pressed] = np.linalg.solve(coupling[np.ix_(pressed, pressed)], excess)
            values = totals - coupling @ multipliers
            beyond = 1.0 * (values > self.most) - (values < self.least)
            wanted = np.where(pressed, side * (side * multipliers >= 0), beyond)
            if not len(wrong := np.flatnonzero((wanted != side) & ~is_equality)):
                break
            side[wrong[0]] = wanted[wrong[0]]
        return np.where(is_equality | (side * multipliers > 0), multipliers, 0.0)

    def _toward(
        self, point: _Point, guess: Array, risk_prices: Array, multipliers: Array
    ) -> _Point | None:
        """Go the whole way, or else shorten the step for as long as that raises the dual."""
        best = self.at(guess, risk_prices, multipliers)
        rounding = 1e-13 * (abs(point.value) + np.abs(point.risk_prices * point.weights).sum())
        if best.value >= point.value - rounding:
            return best
        for _ in range(MOST_HALVINGS):
            nearer = self.at(
                (point.guess + best.guess) / 2,
                (point.risk_prices + best.risk_prices) / 2,
                (point.multipliers + best.multipliers) / 2,
            )
            if nearer.value <= best.value:
                return best if best.value > point.value else None
            best = nearer
        return None
