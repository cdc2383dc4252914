"""Any estimator, for people who hold for longer than some assets take to react to news."""

import numpy as np
from pydantic import Field

from rollfolio.assets import Array
from rollfolio.estimators.base import (
    InnerEstimator,
    RollingEstimator,
    filled_mask,
    inner_fit,
    register,
)
from rollfolio.estimators.context import Memory, apart, unchanged_window, wants_precision
from rollfolio.estimators.estimate import Estimate, derived
from rollfolio.estimators.models.ledoit_wolf import LedoitWolf
from rollfolio.estimators.models.moments import (
    LEAST_DISPERSION,
    column_means,
    mean_squares,
    volatilities,
)
from rollfolio.notices import Notice
from rollfolio.settings import tables_read


@register("lead-lag")
class LeadLag(RollingEstimator):
    """Fits `estimator` on centred returns in which late reactions are brought forward.

    An asset that trades little, or whose market closes earlier, reacts a day or more late. By the
    day it looks like a hedge, and over a month it is none. This estimate is still per period: h
    times it is the covariance of returns over h bars, for h beyond a week of daily bars.

    1. Each asset is regressed on the market f, and on g, an exponential average of the market's
       earlier returns (Dimson, 1979). Its loading ℓ on g is shrunk toward the mean loading, and
       its return x becomes x + ℓ (f − g).
    2. Those are smoothed, as yₜ = φ yₜ₋₁ + √(1 − φ²) xₜ, which catches delays between any two.

    Settings:
        estimator: Any estimator, or its name; Ledoit–Wolf by default.
        market_decay: θ in gₜ = θ gₜ₋₁ + (1 − θ) fₜ₋₁. 0 turns step 1 off.
        smoothing: φ. 0 turns step 2 off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.LeadLag(estimator=rf.QIS(), smoothing=0.3).fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.3, 0.41, 0.3]
    """

    estimator: InnerEstimator = LedoitWolf()
    market_decay: float = Field(default=0.6, ge=0, lt=1, description="0 turns it off")
    smoothing: float = Field(default=0.0, ge=0, lt=1, description="0 turns it off")

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        mean = column_means(returns)
        changed = returns - mean
        scale = volatilities(mean, mean_squares(changed), memory)
        if self.market_decay:
            changed += scale * _late_response(
                changed / scale, self.market_decay, filled_mask(memory)
            )
        if self.smoothing:
            changed = (1 - self.smoothing**2) ** 0.5 * _decaying_sums(changed, self.smoothing)
        changed.flags.writeable = False
        part = apart(memory.part("inner"), wants_precision(memory))  # no other has this window
        part.unchanged = unchanged_window(returns, memory)
        inner = inner_fit(self.estimator, changed, part)
        estimate = derived(inner, mean, **{inner.kind: inner.matrix})
        if any(use.role == "factors" for use in tables_read(self.estimator)):
            text = "lead-lag cannot change a table of factors, so the shared risk may be too low"
            estimate.repairs.append(Notice(text, "factors-unchanged"))
        return estimate


def _decaying_sums(values: Array, decay: float) -> Array:
    """Return sₜ = decay · sₜ₋₁ + valuesₜ, down the rows."""
    from rollfolio.estimators.kernels.decaying import accumulate

    sums = values.copy()
    accumulate(sums.reshape(len(sums), -1), decay)
    return sums


def _late_response(standardised: Array, decay: float, filled: np.ndarray | None) -> Array:
    """Return ℓ (f − g), periods by assets. Returns that were `filled` in say nothing about ℓ."""
    market = standardised.mean(axis=1)
    if market.std() < 1e-8:  # the assets cancel, as a fund and its inverse do
        return np.zeros_like(standardised)
    market /= market.std()
    earlier = (1 - decay) * _decaying_sums(np.append(0.0, market[:-1]), decay)
    design = np.column_stack([market, earlier])
    # A weighted regression for each asset, so that a crash does not decide the loadings.
    is_real = np.ones(standardised.shape, bool) if filled is None else ~filled
    weights = is_real / np.sqrt(mean_squares(standardised.T) + LEAST_DISPERSION)[:, None]
    products = (design[:, :, None] * design[:, None, :]).reshape(-1, 4)
    inverses = np.linalg.pinv((weights.T @ products).reshape(-1, 2, 2))
    loadings = np.einsum("jkl,lj->jk", inverses, design.T @ (weights * standardised))
    residuals = standardised - design @ loadings.T
    variances = np.einsum("tj,tj,tj->j", weights, residuals, residuals) / is_real.sum(axis=0)
    late, noise = loadings[:, 1], variances * inverses[:, 1, 1]
    signal = late.var() - noise.mean()
    trust = signal / (signal + noise) if signal > 0 else 0.0
    return np.outer(market - earlier, late.mean() + trust * (late - late.mean()))
