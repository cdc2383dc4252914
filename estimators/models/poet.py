"""POET: principal components plus a thresholded remainder."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Diagnostics, Estimate, EstimationError
from rollfolio.estimators.linalg.components import principal_components
from rollfolio.estimators.linalg.definiteness import is_clearly_indefinite
from rollfolio.estimators.linalg.matrices import (
    SPARSE_FROM,
    LowRank,
    add_product,
)
from rollfolio.estimators.linalg.solvers import factorise
from rollfolio.estimators.models.moments import mean_squares, moments, volatilities
from rollfolio.estimators.models.thresholding import Remainder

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

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=30))
    >>> rf.Poet().fit(returns).diagnostics["factors"]
    1
    """

    factors: NonNegativeInt | Literal["auto"] = Field(
        default="auto", description="principal components kept"
    )
    threshold: NonNegativeFloat | Literal["auto"] = Field(
        default="auto", description="the constant C"
    )
    rule: Literal["soft", "hard", "scad"] = "soft"

    _fits_quickly: ClassVar[bool] = True

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        mean = returns.mean(axis=0)
        residuals = returns - mean
        variances = mean_squares(residuals)
        volatilities(mean, variances, memory)
        # With more assets than periods, the covariance is only ever seen a strip at a time.
        covariance = moments(returns, memory)[1] if p <= n else None
        values, vectors = self._components(residuals, covariance, float(variances.sum()))
        loadings = vectors * np.sqrt(values)
        add_product(residuals, -(residuals @ vectors), vectors)
        if covariance is not None:
            add_product(covariance, -loadings, loadings)

        rate = np.sqrt(np.log(p) / n) + (1 / np.sqrt(p) if len(values) else 0.0)
        constants = AUTO_THRESHOLDS if self.threshold == "auto" else (self.threshold,)
        remainder = Remainder(residuals, covariance, constants[0] * rate)
        converged = True
        for constant in constants:
            kept = remainder.thresholded(constant * rate, self.rule)
            if self.threshold != "auto" or (not is_clearly_indefinite(kept) and factorise(kept)):
                break
        else:
            converged = False
        diagnostics: Diagnostics = {
            "penalty": constant,
            "factors": len(values),
            "edges": (kept.nnz - p) // 2,
            "converged": converged,
        }
        whole = LowRank(loadings, kept)
        matrix = whole if p >= SPARSE_FROM else whole.toarray()
        return Estimate(mean, matrix, diagnostics=diagnostics)

    def _components(
        self, centred: Array, covariance: Array | None, total: float
    ) -> tuple[Array, Array]:
        leading = partial(principal_components, centred, covariance=covariance)
        n, p = centred.shape
        # At least one direction must be left for the remainder.
        most = min(n - 1, p) - 1
        if self.factors != "auto":
            if self.factors > most:
                raise EstimationError(
                    f"factors = {self.factors} leaves no remainder with {p} assets and "
                    f"{n} periods: use at most {most}"
                )
            return leading(self.factors)
        values, vectors = leading(min(MAX_AUTO_FACTORS, most))
        rest = total - np.concatenate([[0.0], np.cumsum(values)])
        rest = rest[rest > 1e-12 * total]
        cost = (n + p) / (n * p) * np.log(n * p / (n + p))
        count = int(np.argmin(np.log(rest / p) + cost * np.arange(len(rest))))
        return values[:count], vectors[:, :count]
