"""Any estimator, with the risk that all assets share restored."""

from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat

from rollfolio.assets import Array
from rollfolio.estimators.base import InnerEstimator, RollingEstimator, inner_fit, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import (
    Estimate,
    EstimationError,
    derived,
    one_off_variance,
)
from rollfolio.estimators.linalg.matrices import LowRank, dense
from rollfolio.estimators.models.ledoit_wolf import LedoitWolf
from rollfolio.estimators.models.moments import column_means


@register("calibrated")
class Calibrated(RollingEstimator):
    """Adds the shared risk that shrinkage leaves out, so that predicted risk can be believed.

    The equal-weighted portfolio's variance is forecast as half its variance in the window, and half
    an exponential average. If `estimator` gives it less, by b, then b is added to every entry of Σ.
    b stays below the calmest asset's variance, and is `shared_variance` in the diagnostics.
    With a fixed budget, this changes no minimum-variance or mean-variance weight.

    Settings:
        estimator: Any estimator, or its name; Ledoit–Wolf by default.
        halflife: Of the exponential average, in periods.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=30))
    >>> plain, calibrated = rf.Space(), rf.Calibrated(estimator=rf.Space())
    >>> for estimator in (plain, calibrated):
    ...     print(f"{(252 * estimator.fit(returns).variance([1 / 30] * 30)) ** 0.5:.1%}")
    11.4%
    15.6%
    """

    estimator: InnerEstimator = LedoitWolf()
    halflife: PositiveFloat = Field(default=25.0, description="periods")

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        inner, (n, p) = inner_fit(self.estimator, returns, memory.part("inner")), returns.shape
        if not inner.symmetric:
            raise EstimationError("`estimator` must give a symmetric estimate")
        equal, recent = np.full(p, 1 / p), np.exp2(np.arange(1.0 - n, 1) / self.halflife)
        shares, centred = (1 / n + recent / recent.sum()) / 2, returns - column_means(returns)
        market = shares @ (centred @ equal) ** 2
        least = (shares @ np.square(centred, out=centred)).min()
        # An asset that is far calmer than the market, such as a bond fund, does not share its risk.
        most = least * min(0.5 + least / market, 0.85) if market else 0.0
        shared = float(np.clip(market - one_off_variance(inner, equal), 0.0, most))
        estimate = inner
        if shared:
            estimate = derived(inner, inner.mean, **{inner.kind: _with_shared_risk(inner, shared)})
        estimate.diagnostics["shared_variance"] = shared
        return estimate


def _with_shared_risk(estimate: Estimate, variance: float) -> Any:
    """Return the matrix of Σ + variance · 11′, in the form that it has."""
    matrix, ones = estimate.matrix, np.ones(len(estimate.mean))
    column, sign = variance**0.5 * ones, 1
    if estimate.kind == "precision":  # by Sherman and Morrison's formula
        solved = estimate.solve(ones)
        column, sign = solved * (variance / (1 + variance * solved.sum())) ** 0.5, -1
    if isinstance(matrix, LowRank) and matrix.sign == sign:
        return LowRank(np.column_stack([matrix.loadings, column]), matrix.specific, sign)
    if isinstance(matrix, LowRank | np.ndarray):
        return dense(matrix) + sign * np.outer(column, column)
    return LowRank(column[:, None], matrix, sign)
