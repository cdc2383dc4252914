"""Averages of estimators."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, ValidationInfo, field_validator, model_validator

from rollfolio.estimators.base import (
    InnerEstimator,
    Memory,
    RollingEstimator,
    inner_fit,
    register,
)
from rollfolio.estimators.estimate import Array, Estimate
from rollfolio.estimators.labels import along, labels_of


@register("blend")
class Blend(RollingEstimator):
    """A weighted average of estimators' covariances, precisions or GMV portfolios.

    For "portfolios", each precision is weighted by its own least variance, 1 / 1′Ω1. The blend's
    GMV portfolio, and the variance predicted for it, are then the averages of the parts'.

    Settings:
        estimators: The parts, or their names.
        weights: Each part's share, in any unit, in order or by the parts' names; equal by default.
        combine: "covariances", "precisions" or "portfolios".

    Example: `Blend(estimators=[Space(), QIS()], combine="portfolios").fit(returns)`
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
        mean, total, used = np.zeros(p), np.zeros((p, p)), 0.0
        converged, repairs = True, []
        for number, (estimator, share) in enumerate(zip(self.estimators, shares, strict=True)):
            part = inner_fit(estimator, returns, memory.part(str(number)))
            mean += share * part.mean
            if self.combine == "portfolios":
                share /= part.solve(np.ones(p)).sum()
            total += share * (part.covariance if self.combine == "covariances" else part.precision)
            used += share
            converged &= bool(part.diagnostics.get("converged", True))
            repairs += [
                f"part {number + 1}, {estimator.display_name}: {repair}" for repair in part.repairs
            ]
        total /= used
        matrices = (total, None) if self.combine == "covariances" else (None, total)
        estimate = Estimate(mean, *matrices, diagnostics={"converged": converged})
        estimate.repairs[:0] = repairs
        return estimate
