"""The sample covariance."""

from typing import ClassVar

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate, EstimationError
from rollfolio.estimators.models.moments import moments


@register("sample")
class Sample(RollingEstimator):
    """The centred sample covariance, with divisor n.

    It needs more periods than assets. Example: `Sample().fit(returns).covariance`
    """

    _fits_quickly: ClassVar[bool] = True

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        if p >= n:
            raise EstimationError(
                f"the sample covariance is singular with {p} assets and {n} periods: it needs "
                "more periods than assets. Lengthen the window, or use ledoit-wolf"
            )
        return Estimate(*moments(returns, memory))
