"""An exponentially weighted covariance."""

from collections.abc import Iterator
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.models.moments import volatilities
from rollfolio.settings import Slip

SMALLEST_SHRINKAGE = 1e-3


@register("ewma")
class EWMA(RollingEstimator):
    """Recent periods count more, and correlations are shrunk toward zero.

    Weights halve every `halflife` periods. The automatic shrinkage is the summed sampling variance
    of the weighted correlations over their summed squares, which keeps the matrix invertible.

    Settings:
        halflife: In periods; half the window by default.
        shrinkage: The share taken off each correlation, above 0 and at most 1; or "auto", after
            Schäfer and Strimmer (2005).

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.EWMA(halflife=63).fit(returns)
    >>> ((252 * estimate.variances) ** 0.5).round(3).tolist()
    [0.284, 0.292, 0.292, 0.303]
    """

    halflife: PositiveFloat | None = Field(default=None, description="half the window by default")
    shrinkage: Literal["auto"] | float = Field(default="auto", description="above 0, at most 1")

    _fits_quickly: ClassVar[bool] = True

    @model_validator(mode="after")
    def _shrinkage_is_a_share(self) -> Self:
        if self.shrinkage != "auto" and not 0 < self.shrinkage <= 1:
            raise ValueError('shrinkage must be "auto", or above 0 and at most 1')
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return halflife_slips(self.halflife)

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        weights = 0.5 ** (np.arange(n)[::-1] / (self.halflife or n / 2))
        weights /= weights.sum()
        mean = returns.mean(axis=0)
        centred = returns - weights @ returns
        rooted = centred * np.sqrt(weights)[:, None]
        covariance = rooted.T @ rooted
        scale = volatilities(mean, covariance.diagonal(), memory)
        if self.shrinkage == "auto":
            size = ((covariance / scale / scale[:, None]) ** 2).sum() - p
            squares = (centred / scale) ** 2
            products = squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)
            noise = (weights @ weights) * (weights @ products - size)
            shrinkage = float(np.clip(noise / max(size, 1e-12), SMALLEST_SHRINKAGE, 1))
        else:
            shrinkage = self.shrinkage
        covariance *= 1 - shrinkage
        np.fill_diagonal(covariance, scale**2)
        return Estimate(mean, covariance, diagnostics={"shrinkage": shrinkage})


def halflife_slips(halflife: float | None) -> Iterator[Slip]:
    """A half-life below one period is most likely a decay factor, such as RiskMetrics' 0.94."""
    if halflife is not None and halflife < 1:
        decay = max(halflife, 1 - halflife)
        meant = f"halflife = {np.log(0.5) / np.log(decay):.3g}, for a decay of {decay:g} a period"
        yield Slip("halflife", halflife, "less than one period", meant)
