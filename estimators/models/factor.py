"""Factor models, with any estimator for what the factors leave."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from rollfolio.assets import Array, read_only
from rollfolio.estimators.base import (
    InnerEstimator,
    RollingEstimator,
    TwinAware,
    inner_fit,
    register,
)
from rollfolio.estimators.context import Memory, apart, required_context
from rollfolio.estimators.estimate import Estimate, EstimationError, definite, derived, factorised
from rollfolio.estimators.linalg.components import principal_components
from rollfolio.estimators.linalg.matrices import LowRank, add_product, dense, rescaled
from rollfolio.estimators.models.diagonal import Diagonal
from rollfolio.estimators.models.ledoit_wolf import LedoitWolf
from rollfolio.estimators.models.moments import (
    column_means,
    correlations,
    mean_squares,
    to_correlations,
    volatilities,
)
from rollfolio.estimators.models.space import Space
from rollfolio.notices import ROUTINE, Notice
from rollfolio.settings import TableUse, tables_read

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

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy(rf.Factor(factors=1, residuals=rf.Diagonal()), "gmv")
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.23, 0.44, 0.13, 0.19]
    """

    factors: Factors = Field(default=3, description="principal components, or a table's name")
    residuals: InnerEstimator = LedoitWolf()

    def _tables_read(self) -> Iterator[TableUse]:
        if isinstance(self.factors, str):
            yield TableUse("factors", self.factors, "factors")

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        part, residuals = apart(memory.part("residuals")), self.residuals
        if isinstance(self.factors, str):
            mean, scale, standardised = _standardised(returns, memory)
            observed, repairs = _observed_factors(self.factors, memory)
            loadings, left = _regression(standardised, observed)
            variances = _checked_residuals(mean_squares(left), memory)
            inner = inner_fit(residuals, read_only(left), part)
        else:
            found = _Components(returns, memory, self.factors)
            mean, scale, loadings, repairs = found.mean, found.scale, found.loadings, []
            variances = _checked_residuals(1 - np.vecdot(loadings, loadings), memory)
            # Two estimators need no window of residuals, but only their variances or correlations.
            if type(residuals) is Diagonal:
                strict = LowRank(loadings * scale[:, None], variances * scale**2)
                return definite(mean, strict, diagnostics={"factors": self.factors})
            if type(residuals) is Space and residuals.twin_correlation == 1 and not found.is_wide:
                moments = found.residual_moments()
                inner = factorised(residuals._of_moments(*moments, len(returns), part))
            else:
                inner = inner_fit(residuals, read_only(found.residuals()), part)
        if not inner.symmetric:
            raise EstimationError("`residuals` must give a symmetric estimate")
        spread = scale * np.sqrt(variances / inner.variances)
        estimate = derived(inner, mean, **_with_factors(inner, spread, loadings * scale[:, None]))
        estimate.diagnostics["factors"] = loadings.shape[1]
        estimate.repairs += repairs
        return estimate


def _standardised(returns: Array, memory: Memory) -> tuple[Array, Array, Array]:
    """Return the mean, the volatilities, and a new window with means of 0 and variances of 1."""
    centred = returns - (mean := column_means(returns))
    scale = volatilities(mean, mean_squares(centred), memory)
    return mean, scale, np.multiply(centred, 1 / scale, out=centred)


def _checked_residuals(variances: Array, memory: Memory) -> Array:
    if variances.min() < SMALLEST_RESIDUAL_SHARE:
        column = int((variances < SMALLEST_RESIDUAL_SHARE).argmax())
        name = memory.assets[column] if memory.assets else f"column {column}"
        raise EstimationError(f"the factors explain {name} exactly, and leave it no residual")
    return variances


class _Components:
    """A standardised window's principal components, with `loadings` on factors of unit variance."""

    def __init__(self, returns: Array, memory: Memory, count: int) -> None:
        (n, p), self._window, self._correlation = returns.shape, returns, None
        self.is_wide = p > n
        if self.is_wide:
            self.mean, self.scale, self._window = _standardised(returns, memory)
        else:
            self.mean, self._correlation, self.scale = correlations(returns, memory)
        if count > (most := min(n - 1, p) - 1):
            raise EstimationError(
                f"factors = {count} leaves no residual with {p} assets and {n} periods: "
                f"use at most {most}"
            )
        values, self._vectors = principal_components(self._window, count, self._correlation)
        self.loadings = self._vectors * np.sqrt(values)

    def residuals(self) -> Array:
        """Return what they leave of the standardised window. Call it only once."""
        left = self._window
        if not self.is_wide:
            left = left - self.mean
            left *= 1 / self.scale
        add_product(left, -(left @ self._vectors), self._vectors)
        return left

    def residual_moments(self) -> tuple[Array, Array, Array]:
        """Return the residuals' mean, correlations and deviations, from the window's own."""
        matrix = self._correlation
        assert matrix is not None
        add_product(matrix, -self.loadings, self.loadings)
        deviations = np.sqrt(matrix.diagonal())
        return np.zeros(len(matrix)), to_correlations(matrix, deviations), deviations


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
    text = f"{count} missing return(s) in table {table!r} taken as 0"
    repairs: list[str] = [Notice(text, "factor-gaps", ROUTINE, subject=table)] if count else []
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


# With more assets per period than this, a fixed penalty would let the graph fill in.
CROWDED_FROM, CROWDING_EXPONENT = 2.5, 0.4


@register("factor-space")
class FactorSpace(TwinAware):
    """`Factor`, with weighted SPACE on the residuals. Unlike SPACE, it knows the market's own risk.

    Settings:
        factors: The number of principal components, or the name of a table of factor returns.
        penalty: SPACE's. Above 2.5 assets per period it is multiplied by (p / 2.5n)^0.4.
        ridge: This share of the residuals' Gram diagonal is added to it, since they have lost a
            dimension for each factor.
        iterations, tolerance: SPACE's rounds, and its largest coordinate step that may be left.
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=30))
    >>> rf.FactorSpace(factors=1).fit(returns).diagnostics["edges"]
    388
    """

    factors: Factors = Field(default=3, description="principal components, or a table's name")
    penalty: PositiveFloat = Field(default=0.7, description="SPACE's; it rises with p/n")
    ridge: NonNegativeFloat = Field(default=0.05, description="a share of the diagonal")
    iterations: int = Field(default=3, ge=1, le=100, description="SPACE's")
    tolerance: PositiveFloat = Field(default=4e-7, description="SPACE's")

    def _tables_read(self) -> Iterator[TableUse]:
        return tables_read(Factor(factors=self.factors))

    def _compile_kernels(self) -> None:
        Space()._compile_kernels()

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        crowding = max(1.0, p / (CROWDED_FROM * n)) ** CROWDING_EXPONENT
        residuals = Space(
            penalty=self.penalty * crowding,
            ridge=self.ridge,
            iterations=self.iterations,
            tolerance=self.tolerance,
            twin_correlation=1,
        )
        most = max(min(n - 1, p) - 2, 0)
        factors = self.factors if isinstance(self.factors, str) else min(self.factors, most)
        estimate = Factor(factors=factors, residuals=residuals).refit(returns, memory)
        if factors != self.factors:
            estimate.repairs.append(
                Notice(
                    f"{p} assets and {n} periods allow only {most} factor(s)",
                    "fewer-factors",
                    ROUTINE,
                )
            )
        return estimate
