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

    It needs more periods than assets.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.Sample().fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.32, 0.4, 0.3]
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
