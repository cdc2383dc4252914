"""Factor models, with any estimator for what the factors leave."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeInt

from rollfolio.estimators.base import (
    InnerEstimator,
    Memory,
    RollingEstimator,
    inner_fit,
    register,
    required_context,
)
from rollfolio.estimators.components import principal_components
from rollfolio.estimators.estimate import Array, Estimate, EstimationError, derived
from rollfolio.estimators.ledoit_wolf import LedoitWolf
from rollfolio.estimators.matrices import LowRank, add_product, dense, rescaled
from rollfolio.estimators.moments import volatilities
from rollfolio.estimators.settings import TableUse

# An asset that the factors explain exactly would have infinite precision.
SMALLEST_RESIDUAL_SHARE = 1e-8
MOST_MISSING = 0.2

Factors = NonNegativeInt | str


@register("factor")
class Factor(RollingEstimator):
    """Σ = B Σ_f B′ + Σ_u: common factors, and any estimator of what they leave.

    An approximate factor model (Chamberlain and Rothschild, 1983). `residuals` is fitted on the
    standardised window less its factors, and its covariance is rescaled to those residuals' own
    variances. A sparse precision matrix stays sparse, by Woodbury's identity.

    Settings:
        factors: The number of principal components of the standardised window. Or the name of a
            table of factor returns, on which each asset is regressed with an intercept.
        residuals: Any estimator, or its name; Ledoit–Wolf by default.

    Example: `Factor(factors=5, residuals=Nodewise()).fit(returns)`
    """

    factors: Factors = Field(default=3, description="principal components, or a table's name")
    residuals: InnerEstimator = LedoitWolf()

    def _tables_read(self) -> Iterator[TableUse]:
        if isinstance(self.factors, str):
            yield TableUse("factors", self.factors, "factors")

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        mean = returns.mean(axis=0)
        standardised = returns - mean
        scale = volatilities(
            mean, np.einsum("tj,tj->j", standardised, standardised) / len(returns), memory
        )
        standardised /= scale
        if isinstance(self.factors, str):
            observed, repairs = _observed_factors(self.factors, memory)
            loadings, left = _regression(standardised, observed)
        else:
            (loadings, left), repairs = _components(standardised, self.factors), []
        left.flags.writeable = False
        variances = np.einsum("tj,tj->j", left, left) / len(left)
        if variances.min() < SMALLEST_RESIDUAL_SHARE:
            column = int(variances.argmin())
            name = memory.assets[column] if memory.assets else f"column {column}"
            raise EstimationError(f"the factors explain {name} exactly, and leave it no residual")
        inner = inner_fit(self.residuals, left, memory.part("residuals"))
        if not inner.symmetric:
            raise EstimationError("`residuals` must give a symmetric estimate")
        spread = scale * np.sqrt(variances / inner.variances)
        estimate = derived(inner, mean, **_with_factors(inner, spread, loadings * scale[:, None]))
        estimate.diagnostics["factors"] = loadings.shape[1]
        estimate.repairs += repairs
        return estimate


def _components(standardised: Array, count: int) -> tuple[Array, Array]:
    """The loadings on factors of unit variance, and the residuals, which replace the input."""
    n, p = standardised.shape
    if count > (most := min(n - 1, p) - 1):
        raise EstimationError(
            f"factors = {count} leaves no residual with {p} assets and {n} periods: "
            f"use at most {most}"
        )
    values, vectors = principal_components(standardised, count)
    add_product(standardised, -(standardised @ vectors), vectors)
    return vectors * np.sqrt(values), standardised


def _regression(standardised: Array, factors: Array) -> tuple[Array, Array]:
    """The same, from an orthonormal basis of the centred factors, which may repeat each other."""
    basis, sizes, _ = np.linalg.svd(factors - factors.mean(axis=0), full_matrices=False)
    basis = basis[:, sizes > 1e-10 * sizes[0]]
    explained = basis.T @ standardised
    return explained.T / np.sqrt(len(basis)), standardised - basis @ explained


def _observed_factors(table: str, memory: Memory) -> tuple[Array, list[str]]:
    """The factors' returns over the window, and what was done about their gaps."""
    history = required_context(memory).history(table)
    missing = history.isna()
    if missing.mean().max() > MOST_MISSING:
        name = missing.mean().idxmax()
        raise EstimationError(
            f"table {table!r} lacks {name} on {missing[name].sum()} of the window's "
            f"{len(history)} bars"
        )
    count = int(missing.sum().sum())
    repairs = [f"{count} missing return(s) in table {table!r} taken as 0"] if count else []
    return history.fillna(0.0).to_numpy(np.float64), repairs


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
