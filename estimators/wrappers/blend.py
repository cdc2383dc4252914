"""Averages of estimators."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, ValidationInfo, field_validator, model_validator

from rollfolio.assets import Array, along, labels_of
from rollfolio.estimators.base import InnerEstimator, RollingEstimator, inner_fit, register
from rollfolio.estimators.context import Memory, sharing
from rollfolio.estimators.estimate import Estimate, definite, inverse_of
from rollfolio.estimators.linalg.matrices import LowRank, dense, with_entries
from rollfolio.notices import ROUTINE, prefixed


@register("blend")
class Blend(RollingEstimator):
    """A weighted average of estimators' covariances, precisions or GMV portfolios.

    For "portfolios", each precision is weighted by its own least variance, 1 / 1′Ω1. The blend's
    GMV portfolio, and the variance predicted for it, are then the averages of the parts'.

    Settings:
        estimators: The parts, or their names.
        weights: Each part's share, in any unit, in order or by the parts' names; equal by default.
        combine: "covariances", "precisions" or "portfolios".

    Example:
    >>> import rollfolio as rf
    >>> blend = rf.Blend(estimators=[rf.Space(), rf.QIS()], combine="portfolios")
    >>> strategy = rf.Strategy(blend, "gmv")
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.24, 0.38, 0.16, 0.22]
    """

    estimators: tuple[InnerEstimator, ...] = Field(min_length=1)
    weights: tuple[PositiveFloat, ...] | None = Field(default=None, description="equal by default")
    combine: Literal["covariances", "precisions", "portfolios"] = "covariances"

    @field_validator("weights", mode="before")
    @classmethod
    def _weights_by_name(cls, weights: Any, info: ValidationInfo) -> Any:
        if labels_of(weights) is None or "estimators" not in info.data:
            return weights
        names = [estimator.display_name for estimator in info.data["estimators"]]
        return along(weights, names, "it").tolist()

    @model_validator(mode="after")
    def _one_weight_each(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.estimators):
            raise ValueError("`weights` needs one entry for each of `estimators`")
        return self

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        p = returns.shape[1]
        shares = np.array(self.weights or [1.0] * len(self.estimators))
        shares /= shares.sum()
        mean, total, used = np.zeros(p), None, 0.0
        kind = "covariance" if self.combine == "covariances" else "precision"
        are_symmetric = True
        converged, repairs = True, []
        memory = sharing(memory, precision=kind == "precision")
        for number, (estimator, share) in enumerate(zip(self.estimators, shares, strict=True)):
            part = inner_fit(estimator, returns, memory.part(str(number)))
            mean += share * part.mean
            if self.combine == "portfolios":
                share /= part.solve(np.ones(p)).sum()
            matrix = part.matrix if part.kind == kind else inverse_of(part)
            total = _sum(total, _times(share, matrix))
            are_symmetric &= part.symmetric
            used += share
            converged &= bool(part.diagnostics.get("converged", True))
            source = f"part {number + 1}, {estimator.display_name}: "
            repairs += [prefixed(source, repair, ROUTINE) for repair in part.repairs]
        build = definite if are_symmetric and used > 0 else Estimate
        parts: dict[str, Any] = {kind: _times(1 / used, total)}
        estimate = build(mean, diagnostics={"converged": converged}, **parts)
        estimate.repairs[:0] = repairs
        return estimate


def _times(factor: float, matrix: Any) -> Any:
    if not isinstance(matrix, LowRank):
        return factor * matrix
    sign = matrix.sign if factor > 0 else -matrix.sign
    specific = with_entries(matrix.specific, factor * matrix.specific.data)
    return LowRank(abs(factor) ** 0.5 * matrix.loadings, specific, sign)


def _sum(total: Any, matrix: Any) -> Any:
    """Factor models of one sign stay one, so that no p × p matrix is formed."""
    if total is None:
        return matrix
    if isinstance(total, LowRank) and isinstance(matrix, LowRank) and total.sign == matrix.sign:
        loadings = np.hstack([total.loadings, matrix.loadings])
        if loadings.shape[1] < len(loadings) / 2:
            return LowRank(loadings, total.specific + matrix.specific, total.sign)
    whole = dense(total)
    whole += dense(matrix)
    return whole
