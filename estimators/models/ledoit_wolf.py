"""Linear shrinkage of the sample covariance."""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from rollfolio.assets import Array
from rollfolio.estimators.base import RollingEstimator, register
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate, definite, factorised
from rollfolio.estimators.linalg.matrices import LowRank
from rollfolio.estimators.models.moments import moments, volatilities

# From this many assets per period, n × n work beats a p × p factorisation.
LOW_RANK_FROM = 2.5


@register("ledoit-wolf")
class LedoitWolf(RollingEstimator):
    """Shrinks the sample covariance S toward a target F (Ledoit and Wolf, 2003 and 2004).

    The estimate is (1 − δ) S + δ F with δ = (π − ρ) / (n ‖S − F‖²), where π sums the variances of
    S's entries and ρ their covariances with F's. F is a multiple of the identity, the
    constant-correlation matrix, or a one-factor model on the equal-weighted market.

    Settings:
        target: F. "identity", "constant-correlation" or "single-factor".
        center: Whether S is taken about the mean. Only "identity" allows False.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.LedoitWolf(target="single-factor").fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.32, 0.4, 0.31]
    """

    target: Literal["identity", "constant-correlation", "single-factor"] = "identity"
    center: bool = True

    _fits_quickly: ClassVar[bool] = True

    @model_validator(mode="after")
    def _center_structured_targets(self) -> Self:
        if not self.center and self.target != "identity":
            raise ValueError('center = false needs target = "identity"')
        return self

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        if self.target != "identity":
            return self._toward_structure(returns, memory)
        if p >= LOW_RANK_FROM * n:
            mean = returns.mean(axis=0)
            data = returns - mean if self.center else returns
            gram = data @ data.T / n
            shrinkage, level = _toward_identity(gram, n * gram.diagonal(), p)
            low_rank = LowRank(data.T * np.sqrt((1 - shrinkage) / n), np.full(p, shrinkage * level))
            return Estimate(mean, low_rank, diagnostics={"shrinkage": shrinkage})

        mean, covariance = moments(returns, memory)
        norms = np.vecdot(returns, returns)
        if self.center:
            norms += mean @ mean - 2 * (returns @ mean)
        else:
            covariance += np.outer(mean, mean)
        shrinkage, level = _toward_identity(covariance, norms, p)
        covariance *= 1 - shrinkage
        covariance.flat[:: p + 1] += shrinkage * level
        return factorised(definite(mean, covariance, diagnostics={"shrinkage": shrinkage}))

    def _toward_structure(self, returns: Array, memory: Memory) -> Estimate:
        n = len(returns)
        mean, sample = moments(returns, memory)
        scale = volatilities(mean, sample.diagonal(), memory)
        data = returns - mean
        if self.target == "single-factor":
            target, shared = _single_factor(data, sample)
        else:
            target, shared = _constant_correlation(data, sample, scale)
        np.fill_diagonal(target, sample.diagonal())
        squares = data**2
        noise = (squares.sum(axis=1) ** 2).mean() - np.vdot(sample, sample)
        on_diagonal = squares.var(axis=0).sum()
        gap = target - sample
        shrinkage = _intensity((noise - on_diagonal - shared) / n, float(np.vdot(gap, gap)))
        return Estimate(mean, sample + shrinkage * gap, diagnostics={"shrinkage": shrinkage})


def _intensity(noise: float, distance: float) -> float:
    return float(min(max(noise / distance, 0), 1)) if distance > 0 else 0.0


def _toward_identity(gram: Array, row_norms: Array, p: int) -> tuple[float, float]:
    """δ and the mean variance. `gram` is S, or X X′ / n, which has the same trace and norm."""
    level = float(gram.trace()) / p
    size = float(np.vdot(gram, gram))
    noise = ((row_norms**2).mean() - size) / len(row_norms)
    return _intensity(noise, size - p * level**2), level


def _constant_correlation(data: Array, sample: Array, scale: Array) -> tuple[Array, float]:
    """The target, and the off-diagonal part of ρ."""
    p = len(sample)
    average = ((1 / scale) @ sample @ (1 / scale) - p) / max(p * (p - 1), 1)
    # Σ_{i≠j} (sⱼ/sᵢ) cov(xᵢ², xᵢxⱼ), summed over j first so that no p × p product is needed.
    others = (data @ scale)[:, None] - data * scale
    terms = (data**2 - scale**2) * data * others
    return average * np.outer(scale, scale), float(average * (terms.mean(axis=0) / scale).sum())


def _single_factor(data: Array, sample: Array) -> tuple[Array, float]:
    """The target, and the off-diagonal part of ρ."""
    market = data.mean(axis=1)
    variance = market @ market / len(data)
    beta = market @ data / len(data) / variance
    # Fᵢⱼ moves by βⱼ xᵢ m + βᵢ xⱼ m − βᵢ βⱼ m² with each period; ρ pairs that with xᵢxⱼ − Sᵢⱼ.
    off_diagonal = sample - np.diag(sample.diagonal())
    weighted = data * beta
    others = weighted.sum(axis=1, keepdims=True) - weighted
    cross = (data * (data * others - off_diagonal @ beta)).sum(axis=1) @ market
    common = ((weighted * others).sum(axis=1) - beta @ off_diagonal @ beta) @ market**2
    return variance * np.outer(beta, beta), float((2 * cross - common) / len(data))
