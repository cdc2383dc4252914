"""Correlations from the days on which two assets both made a real move."""

from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.linalg.matrices import rescaled
from rollfolio.estimators.models.moments import mean_squares, volatilities
from rollfolio.estimators.twins import fit_near_twins
from rollfolio.twins import TWIN_CORRELATION


@register("gerber")
class Gerber(RollingEstimator):
    """The Gerber statistic (Gerber, Markowitz and others, 2022), times the sample volatilities.

    A return is a move if its size is at least `threshold` times the asset's volatility. A pair's
    correlation is the number of periods on which both moved the same way, less the number on which
    they moved opposite ways, over the number on which either moved. A crash counts as one move.
    Near twins are fitted as one only if a pair's moves are all but the same, which is singular.

    Settings:
        threshold: As a share of each asset's volatility, with divisor n.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.Gerber().fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.22, 0.26, 0.17]
    """

    threshold: float = Field(default=0.5, gt=0, lt=1, description="a share of the volatility")

    _fits_quickly: ClassVar[bool] = True

    def _estimate(self, returns: Array, memory: Memory, merges_twins: bool = True) -> Estimate:
        mean = returns.mean(axis=0)
        scale = volatilities(mean, mean_squares(returns - mean), memory)
        # Single precision counts exactly, in half the time.
        moved = (np.abs(returns) >= self.threshold * scale).astype(np.float32)
        directions = np.copysign(moved, returns, dtype=np.float32)
        counts = moved.sum(axis=0, dtype=np.float64)
        correlation = directions.T @ directions / (counts[:, None] + counts - moved.T @ moved)
        if merges_twins and np.count_nonzero(np.abs(correlation) > TWIN_CORRELATION) > len(mean):
            distinct = partial(self._estimate, merges_twins=False)
            return fit_near_twins(distinct, returns, memory, TWIN_CORRELATION)
        return Estimate(mean, rescaled(correlation, scale))
