"""Any estimator, on returns divided by their recent volatility."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field, PositiveFloat

from rollfolio.estimators.base import (
    InnerEstimator,
    Memory,
    RollingEstimator,
    inner_fit,
    register,
)
from rollfolio.estimators.estimate import Array, Estimate, derived
from rollfolio.estimators.ewma import halflife_slips
from rollfolio.estimators.ledoit_wolf import LedoitWolf
from rollfolio.estimators.matrices import rescaled
from rollfolio.estimators.moments import volatilities
from rollfolio.estimators.settings import Slip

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

    Example: `VolScaled(estimator=QIS(), halflife=63).fit(returns)`
    """

    estimator: InnerEstimator = LedoitWolf()
    halflife: PositiveFloat | None = Field(default=None, description="half the window by default")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return halflife_slips(self.halflife)

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        mean = returns.mean(axis=0)
        centred = returns - mean
        squares = centred**2
        decay = 0.5 ** (1 / (self.halflife or n / 2))
        forecasts = np.empty((n + 1, p))
        forecasts[0] = volatilities(mean, squares.mean(axis=0), memory) ** 2
        for period in range(n):
            forecasts[period + 1] = decay * forecasts[period] + (1 - decay) * squares[period]
        forecasts = np.sqrt(np.maximum(forecasts, SMALLEST_VARIANCE_SHARE * forecasts[0]))
        scaled = centred / forecasts[:-1]
        scaled.flags.writeable = False
        inner = inner_fit(self.estimator, scaled, memory.part("inner"))
        scale = forecasts[-1] if inner.kind == "covariance" else 1 / forecasts[-1]
        return derived(inner, mean, **{inner.kind: rescaled(inner.matrix, scale)})
