"""Variances alone."""

from typing import ClassVar

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate, definite
from rollfolio.estimators.linalg.matrices import diagonal_matrix
from rollfolio.estimators.models.moments import mean_squares, volatilities


@register("diagonal")
class Diagonal(RollingEstimator):
    """The sample variances, with divisor n, and no covariances.

    `Factor(residuals=Diagonal())` is a strict factor model.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.Diagonal().fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.0, 0.0, 0.0]
    """

    _fits_quickly: ClassVar[bool] = True

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        mean = returns.mean(axis=0)
        variances = volatilities(mean, mean_squares(returns - mean), memory) ** 2
        return definite(mean, covariance=diagonal_matrix(variances))
