"""Correlations from the days on which two assets both made a real move."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.linalg.matrices import rescaled
from rollfolio.estimators.models.moments import mean_squares, volatilities


@register("gerber")
class Gerber(RollingEstimator):
    """The Gerber statistic (Gerber, Markowitz and others, 2022), times the sample volatilities.

    A return is a move if its size is at least `threshold` times the asset's volatility. A pair's
    correlation is the number of periods on which both moved the same way, less the number on which
    they moved opposite ways, over the number on which either moved. A crash counts as one move.

    Settings:
        threshold: As a share of each asset's volatility, with divisor n.

    Example: `Gerber().fit(returns).covariance`
    """

    threshold: float = Field(default=0.5, gt=0, lt=1, description="a share of the volatility")

    _fits_quickly: ClassVar[bool] = True

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        mean = returns.mean(axis=0)
        scale = volatilities(mean, mean_squares(returns - mean), memory)
        # Single precision counts exactly, in half the time.
        moved = (np.abs(returns) >= self.threshold * scale).astype(np.float32)
        directions = np.copysign(moved, returns, dtype=np.float32)
        counts = moved.sum(axis=0, dtype=np.float64)
        either_moved = counts[:, None] + counts - moved.T @ moved
        return Estimate(mean, rescaled(directions.T @ directions / either_moved, scale))
