"""Factor models, with any estimator for what the factors leave."""

from typing import Any

import numpy as np
from pydantic import Field, NonNegativeInt

from rollfolio.estimators.base import InnerEstimator, Memory, RollingEstimator, inner_fit, register
from rollfolio.estimators.components import principal_components
from rollfolio.estimators.estimate import Array, Estimate, EstimationError, derived
from rollfolio.estimators.ledoit_wolf import LedoitWolf
from rollfolio.estimators.matrices import LowRank, dense, inverse_diagonal, rescaled
from rollfolio.estimators.moments import volatilities

# An asset that the factors explain exactly would have infinite precision.
SMALLEST_RESIDUAL_SHARE = 1e-8


@register("factor")
class Factor(RollingEstimator):
    """Σ = B Σ_f B′ + Σ_u: common factors, and any estimator of what they leave.

    An approximate factor model (Chamberlain and Rothschild, 1983). `residuals` is fitted on the
    standardised window less its factors, and its covariance is rescaled to those residuals' own
    variances. A sparse precision matrix stays sparse, by Woodbury's identity.

    Settings:
        factors: The number of principal components of the standardised window.
        residuals: Any estimator, or its name; Ledoit–Wolf by default.

    Example: `Factor(factors=5, residuals=Nodewise()).fit(returns)`
    """

    factors: NonNegativeInt = Field(default=3, description="principal components")
    residuals: InnerEstimator = LedoitWolf()

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        mean = returns.mean(axis=0)
        standardised = returns - mean
        scale = volatilities(mean, (standardised**2).mean(axis=0), memory)
        standardised /= scale
        loadings, left = self._split(standardised)
        left.flags.writeable = False
        variances = (left**2).mean(axis=0)
        if variances.min() < SMALLEST_RESIDUAL_SHARE:
            column = int(variances.argmin())
            name = memory.assets[column] if memory.assets else f"column {column}"
            raise EstimationError(f"the factors explain {name} exactly, and leave it no residual")
        inner = inner_fit(self.residuals, left, memory.part("residuals"))
        if not inner.symmetric:
            raise EstimationError("`residuals` must give a symmetric estimate")
        spread = scale * np.sqrt(variances / _variances(inner))
        estimate = derived(inner, mean, **_with_factors(inner, spread, loadings * scale[:, None]))
        estimate.diagnostics["factors"] = loadings.shape[1]
        return estimate

    def _split(self, standardised: Array) -> tuple[Array, Array]:
        """The loadings on factors of unit variance, and the residuals."""
        n, p = standardised.shape
        if self.factors > (most := min(n - 1, p) - 1):
            raise EstimationError(
                f"factors = {self.factors} leaves no residual with {p} assets and {n} periods: "
                f"use at most {most}"
            )
        values, vectors = principal_components(standardised, self.factors)
        return vectors * np.sqrt(values), standardised - standardised @ vectors @ vectors.T


def _variances(estimate: Estimate) -> Array:
    if estimate.kind == "covariance":
        return np.asarray(estimate.matrix.diagonal())
    matrix = estimate.matrix
    return inverse_diagonal(matrix.copy() if isinstance(matrix, np.ndarray) else dense(matrix))


def _with_factors(residual: Estimate, spread: Array, loadings: Array) -> dict[str, Any]:
    """loadings @ loadings.T + the residual covariance scaled by `spread`, in its cheapest form."""
    is_covariance = residual.kind == "covariance"
    matrix = rescaled(residual.matrix, spread if is_covariance else 1 / spread)
    if is_covariance:
        sign = 1
    else:
        solved = matrix @ loadings
        core = np.linalg.cholesky(np.eye(loadings.shape[1]) + loadings.T @ solved)
        loadings, sign = np.linalg.solve(core, solved.T).T, -1
    if isinstance(matrix, LowRank) and matrix.sign == sign:
        loadings, matrix = np.hstack([loadings, matrix.loadings]), matrix.specific
    if isinstance(matrix, LowRank | np.ndarray):
        return {residual.kind: dense(matrix) + sign * (loadings @ loadings.T)}
    return {residual.kind: LowRank(loadings, matrix, sign)}
