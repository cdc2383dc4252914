"""POET: principal components plus a thresholded remainder."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from rollfolio.estimators.base import Memory, RollingEstimator, register, sample_returns
from rollfolio.estimators.components import leading_eigenpairs
from rollfolio.estimators.estimate import Array, Diagnostics, Estimate, EstimationError
from rollfolio.estimators.matrices import LowRank, factorise, is_very_sparse
from rollfolio.estimators.moments import moments, volatilities

MAX_AUTO_FACTORS = 8
AUTO_THRESHOLDS = tuple(tenths / 10 for tenths in range(5, 105))


@register("poet")
class Poet(RollingEstimator):
    """Principal orthogonal complement thresholding (Fan, Liao and Mincheva, 2013).

    The K leading principal components of S, plus the remainder R with each off-diagonal entry
    thresholded at C · w · sd(Uᵢ·Uⱼ), where U are the residuals and w = √(log p / n) + 1/√p.

    Settings:
        factors: K, or "auto" for the best of 0 to 8 by Bai and Ng's information criterion.
        threshold: C, or "auto" for the least from 0.5 up that leaves R positive definite.
        rule: "soft", "hard" or "scad" thresholding.

    Example: `Poet(factors=3).fit(returns).covariance`
    """

    factors: NonNegativeInt | Literal["auto"] = Field(
        default="auto", description="principal components kept"
    )
    threshold: NonNegativeFloat | Literal["auto"] = Field(
        default="auto", description="the constant C"
    )
    rule: Literal["soft", "hard", "scad"] = "soft"

    _fits_quickly: ClassVar[bool] = True

    def _compile_kernels(self) -> None:
        Poet().fit(sample_returns(200, 12))

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        from scipy.sparse import csr_array

        from rollfolio.estimators.kernels import thresholds

        n, p = returns.shape
        mean, remainder = moments(returns, memory)
        volatilities(mean, remainder.diagonal(), memory)
        values, vectors = self._components(remainder, n)
        loadings = vectors * np.sqrt(values)
        _add_product(remainder, -loadings, loadings)
        residuals = returns - mean
        _add_product(residuals, -(residuals @ vectors), vectors)
        residuals *= residuals
        deviations = residuals.T @ residuals
        thresholds.to_deviations(deviations, remainder, n)

        rate = np.sqrt(np.log(p) / n) + (1 / np.sqrt(p) if len(values) else 0.0)
        covariance = np.empty_like(remainder)
        converged = True
        for constant in AUTO_THRESHOLDS if self.threshold == "auto" else (self.threshold,):
            hard, scad = self.rule == "hard", self.rule == "scad"
            thresholds.threshold(remainder, deviations, constant * rate, hard, scad, covariance)
            entries = int(np.count_nonzero(covariance))
            kept = csr_array(covariance) if is_very_sparse(entries, p) else covariance
            if self.threshold != "auto" or factorise(kept) is not None:
                break
        else:
            converged = False
        diagnostics: Diagnostics = {
            "penalty": constant,
            "factors": len(values),
            "edges": (entries - p) // 2,
            "converged": converged,
        }
        if kept is not covariance:
            return Estimate(mean, LowRank(loadings, kept), diagnostics=diagnostics)
        _add_product(covariance, loadings, loadings)
        return Estimate(mean, covariance, diagnostics=diagnostics)

    def _components(self, covariance: Array, n: int) -> tuple[Array, Array]:
        p = len(covariance)
        # At least one direction must be left for the remainder.
        most = min(n - 1, p) - 1
        if self.factors != "auto":
            if self.factors > most:
                raise EstimationError(
                    f"factors = {self.factors} leaves no remainder with {p} assets and "
                    f"{n} periods: use at most {most}"
                )
            return leading_eigenpairs(covariance, self.factors)
        values, vectors = leading_eigenpairs(covariance, min(MAX_AUTO_FACTORS, most))
        total = covariance.trace()
        rest = total - np.concatenate([[0.0], np.cumsum(values)])
        rest = rest[rest > 1e-12 * total]
        cost = (n + p) / (n * p) * np.log(n * p / (n + p))
        count = int(np.argmin(np.log(rest / p) + cost * np.arange(len(rest))))
        return values[:count], vectors[:, :count]


def _add_product(matrix: Array, left: Array, right: Array) -> None:
    """matrix += left @ right.T, without a temporary of the matrix's size."""
    from scipy.linalg.blas import dgemm

    if left.shape[1]:
        dgemm(1.0, right, left, beta=1.0, c=matrix.T, trans_b=1, overwrite_c=1)
