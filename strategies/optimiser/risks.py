"""The risk that a program minimises: the variance, or a tail risk of the window's returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.on_demand import Covariance

Measure = Literal["cvar", "semivariance", "cdar"]

SAMPLED_ASSETS = 32


@dataclass(frozen=True)
class Variance:
    """w′Σw."""

    covariance: Covariance

    def value(self, weights: Array) -> float:
        return float(weights @ (self.covariance @ weights))

    def slopes(self, weights: Array) -> Array:
        return 2 * (self.covariance @ weights)

    def typical_size(self) -> float:
        """In units of this, the slopes are near 1, which is what the solvers' tolerances assume."""
        return self.covariance.typical_variance() / 10

    def at_scale(self, factor: float) -> "Variance":
        return self

    def with_variance(self, share: float) -> "Variance":
        return self


@dataclass(frozen=True)
class TailRisk:
    """rate · measure(w − centre) + variance_share · w′Σw, where `rate` makes the first a variance.

    The second term is there only while a cap on volatility or tracking error binds.
    """

    covariance: Covariance
    measure: Measure
    returns: Array  # periods by assets, and centred for the semivariance
    level: float
    rate: float
    centre: Array | float = 0.0
    variance_share: float = 0.0
    mild_periods: int = 0  # of the window: left out of `returns`, as they are not in the tail

    def losses(self, weights: Array) -> Array:
        """Return what the weights lose in each period, beyond what the centre does."""
        return np.asarray(self.returns @ (self.centre - weights))

    def value(self, weights: Array) -> float:
        losses = self.losses(weights)
        measured = self._prices(losses) @ losses / (2 if self.measure == "semivariance" else 1)
        return float(self.rate * measured + weights @ self.variance_slopes(weights) / 2)

    def slopes(self, weights: Array) -> Array:
        """Return the slopes; at a kink, those of one side."""
        prices = self._prices(self.losses(weights))
        return np.asarray(self.variance_slopes(weights) - self.rate * prices @ self.returns)

    def variance_slopes(self, weights: Array) -> Array:
        if not self.variance_share:
            return np.zeros(len(weights))
        return 2 * self.variance_share * (self.covariance @ weights)

    def _prices(self, losses: Array) -> Array:
        """Return the measure's slope in each period's loss."""
        n = len(losses)
        if self.measure == "semivariance":
            return np.asarray(2 * losses.clip(min=0.0) / n)
        if self.measure == "cvar":
            return self._shares_of_tail(losses)
        lost = np.concatenate([[0.0], losses.cumsum()])
        drawdowns = lost - np.minimum.accumulate(lost)
        peaks = np.maximum.accumulate(np.where(drawdowns == 0, np.arange(n + 1), 0))
        # A drawdown is the sum of the losses since its peak.
        shares = self._shares_of_tail(drawdowns[1:])
        return np.asarray(
            (np.bincount(peaks[1:], shares, n + 1) - np.append(0, shares)).cumsum()[:-1]
        )

    def _shares_of_tail(self, outcomes: Array) -> Array:
        count, ranks = len(outcomes) * (1 - self.level), np.argsort(np.argsort(-outcomes))
        return np.asarray(np.clip(count - ranks, 0.0, 1.0) / count)

    @cached_property
    def typical_return(self) -> float:
        sample = self.returns[:, :: max(self.returns.shape[1] // SAMPLED_ASSETS, 1)]
        return float(np.median(sample.std(axis=0))) or 1.0

    def typical_size(self) -> float:
        variance = self.typical_return**2 / 10
        measured = variance / 2 if self.measure == "semivariance" else self.typical_return
        return self.rate * measured + self.variance_share * variance

    def at_scale(self, factor: float) -> "TailRisk":
        """Keep pace with the costs and the variance, as a volatility target scales the weights."""
        return self if self.measure == "semivariance" else replace(self, rate=self.rate * factor)

    def with_variance(self, share: float) -> "Variance | TailRisk":
        """Return the mean of this risk and the variance, which has this `share`."""
        if share == 1:
            return Variance(self.covariance)
        rate, variance = (1 - share) * self.rate, (1 - share) * self.variance_share + share
        return replace(self, rate=rate, variance_share=variance)

    def on_periods(self, kept: np.ndarray) -> "TailRisk":
        """Return the CVaR's relaxation, which is exact where only the `kept` are in the tail."""
        part = replace(self, returns=self.returns[kept], mild_periods=int((~kept).sum()))
        vars(part)["typical_return"] = self.typical_return  # so that the units stay the same
        return part

    @cached_property
    def scenarios(self) -> "Scenarios":
        from scipy.sparse import block_array, eye_array

        n, size = len(self.returns), self.rate * self.typical_return
        one, ones, zeros = eye_array(n), np.ones(n), np.zeros(n)
        in_tail = ones * size / ((n + self.mild_periods) * (1 - self.level))
        if self.measure == "semivariance":  # loss = excess − slack
            curvature = np.append(ones * 2 * size * self.typical_return / n, zeros)
            matrix, floor = block_array([[-one, one]]), np.append(-np.inf * ones, zeros)
            return Scenarios(matrix.tocsr(), floor, np.zeros(2 * n), curvature, zeros, 0.0)
        if self.measure == "cvar":  # loss − threshold = excess − slack
            matrix, costs = block_array([[-one, one]]), np.append(in_tail, zeros)
            return Scenarios(matrix.tocsr(), 0 * costs, costs, 0 * costs, -ones, size)
        # loss + the last drawdown = drawdown − gain;  drawdown − threshold = excess − slack
        matrix = block_array([[eye_array(n, k=-1) - one, one, None, None], [one, None, -one, one]])
        costs = np.concatenate([zeros, zeros, in_tail, zeros])
        by_period = np.arange(2 * n).reshape(2, n).T.ravel()
        threshold = np.append(zeros, -ones)[by_period]
        return Scenarios(matrix.tocsr()[by_period], 0 * costs, costs, 0 * costs, threshold, size)


@dataclass(frozen=True)
class Scenarios:
    """A tail risk as the least cost of further variables v ≥ floor, and of a threshold a.

    That is threshold_cost · a + costs′v + ½ curvature′v², where losses + threshold · a + matrix @ v
    is 0 (Rockafellar and Uryasev, 2000). Losses are in typical returns. Each period has the same
    number of rows, and its loss is in the first. A variable is only in rows that are neighbours.
    """

    matrix: Any
    floor: Array
    costs: Array
    curvature: Array
    threshold: Array
    threshold_cost: float


Risk = Variance | TailRisk
