"""Any estimator, on returns divided by their recent volatility."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field, PositiveFloat

from rollfolio.assets import Array
from rollfolio.estimators.base import InnerEstimator, RollingEstimator, inner_fit, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate, derived
from rollfolio.estimators.linalg.matrices import rescaled
from rollfolio.estimators.models.ewma import halflife_slips
from rollfolio.estimators.models.ledoit_wolf import LedoitWolf
from rollfolio.estimators.models.moments import mean_squares, volatilities
from rollfolio.settings import Slip

# After a long run of stale prices, one real move must not dominate the fit.
SMALLEST_VARIANCE_SHARE = 0.01


@register("vol-scaled")
class VolScaled(RollingEstimator):
    """Fits `estimator` on centred returns over their volatility forecast, and scales back.

    Each asset's forecast is an exponential average of its earlier squared returns, started at the
    window's variance. The result is scaled by the forecast for the next period.

    Settings:
        estimator: Any estimator, or its name; Ledoit–Wolf by default.
        halflife: Of the average, in periods; half the window by default.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.VolScaled(estimator=rf.QIS(), halflife=63).fit(returns)
    >>> ((252 * estimate.variances) ** 0.5).round(3).tolist()
    [0.293, 0.298, 0.298, 0.307]
    """

    estimator: InnerEstimator = LedoitWolf()
    halflife: PositiveFloat | None = Field(default=None, description="half the window by default")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return halflife_slips(self.halflife)

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        from rollfolio.estimators.kernels.decaying import by_recent_variance

        n, mean = len(returns), returns.mean(axis=0)
        scaled = returns - mean
        variances = volatilities(mean, mean_squares(scaled), memory) ** 2
        floor = SMALLEST_VARIANCE_SHARE * variances
        by_recent_variance(scaled, variances, floor, 0.5 ** (1 / (self.halflife or n / 2)))
        forecast = np.sqrt(np.maximum(variances, floor))
        scaled.flags.writeable = False
        inner = inner_fit(self.estimator, scaled, memory.part("inner"))
        scale = forecast if inner.kind == "covariance" else 1 / forecast
        return derived(inner, mean, **{inner.kind: rescaled(inner.matrix, scale)})
