"""Dynamic conditional correlations, for many assets."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveInt

from rollfolio.assets import Array
from rollfolio.estimators.base import InnerEstimator, TwinAware, inner_fit, register, sample_returns
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.models.garch import fit_garch
from rollfolio.estimators.models.moments import volatilities
from rollfolio.estimators.models.qis import QIS

# A point is (a, γ) with b = γ (1 − a), so that a + b < 1 is a box.
BOUNDS = ((0.0, 0.5), (0.0, 0.9999))
STARTS = ((0.01, 0.3), (0.01, 0.8), (0.01, 0.95), (0.003, 0.95), (0.01, 0.99), (0.003, 0.99))
# The optimiser works on a point divided by this, along which the loss curves about equally.
UNIT = np.array([0.01, 0.05])
# After a long run of stale prices, one real move must not dominate the fit.
SMALLEST_VARIANCE_SHARE = 0.01


@dataclass(frozen=True)
class _Dynamics:
    a: float
    b: float
    converged: bool


@register("dcc")
class DCC(TwinAware):
    """GARCH volatilities and dynamic correlations, about a shrunk target (DCC-NL).

    Engle, Ledoit and Wolf (2019). With s the residuals of each asset's GARCH(1,1), and C their
    correlation matrix under `target`, Qₜ = (1 − a − b) C + a sₜ₋₁ sₜ₋₁′ + b Qₜ₋₁. a and b maximise
    the composite likelihood of neighbouring assets, and are in the diagnostics. The estimate is the
    mean of the forecasts over the horizon (De Nard, Ledoit and Wolf, 2021).

    Settings:
        horizon: The number of periods to forecast. Set it to the time between rebalances.
        target: Any estimator, or its name; QIS by default.
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.DCC(horizon=5).fit(returns)
    >>> ((252 * estimate.variances) ** 0.5).round(3).tolist()
    [0.289, 0.255, 0.29, 0.31]
    """

    horizon: PositiveInt = Field(default=21, le=10_000, description="periods to forecast")
    target: InnerEstimator = QIS()

    def _compile_kernels(self) -> None:
        DCC().fit(sample_returns(200, 12))

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        mean = returns.mean(axis=0)
        standardised = returns - mean
        scale = volatilities(mean, (standardised**2).mean(axis=0), memory)
        standardised /= scale
        garch = fit_garch(standardised, memory)
        shocks = standardised / np.sqrt(garch.variances[:-1].clip(min=SMALLEST_VARIANCE_SHARE))
        shocks.flags.writeable = False
        target = inner_fit(self.target, shocks, memory.part("target"))
        long_run = _correlation(target.covariance)
        dynamics = _fit_dynamics(shocks, long_run.diagonal(1).copy(), memory)

        next_correlation = _correlation(_next_q(shocks, long_run, dynamics))
        spreads = scale * np.sqrt(garch.forecasts(self.horizon).clip(min=SMALLEST_VARIANCE_SHARE))
        kept = (dynamics.a + dynamics.b) ** np.arange(self.horizon)[:, None]
        covariance = next_correlation * (spreads.T @ (kept * spreads))
        covariance += long_run * (spreads.T @ ((1 - kept) * spreads))
        converged = (
            garch.converged and dynamics.converged and target.diagnostics.get("converged", True)
        )
        diagnostics = {
            "a": dynamics.a,
            "b": dynamics.b,
            "garch_alpha": np.median(garch.alpha),
            "garch_beta": np.median(garch.beta),
            "converged": bool(converged),
        }
        estimate = Estimate(mean, covariance / self.horizon, diagnostics=diagnostics)
        estimate.repairs[:0] = target.repairs
        return estimate


def _correlation(covariance: Array) -> Array:
    root = np.sqrt(covariance.diagonal())
    return np.asarray(covariance / root / root[:, None])


def _next_q(shocks: Array, long_run: Array, dynamics: _Dynamics) -> Array:
    """The recursion from Q₀ = C, unrolled into one weighted Gram product."""
    weights = dynamics.a * dynamics.b ** np.arange(len(shocks))[::-1]
    rooted = shocks * np.sqrt(weights)[:, None]
    return np.asarray((1 - weights.sum()) * long_run + rooted.T @ rooted)


def _fit_dynamics(shocks: Array, neighbours: Array, memory: Memory) -> _Dynamics:
    from scipy.optimize import minimize

    from rollfolio.estimators.kernels.composite import composite_loss

    def loss(scaled: Array) -> tuple[float, Array]:
        a, gamma = scaled * UNIT
        value, by_a, by_b = composite_loss(shocks, neighbours, a, gamma * (1 - a))
        return 1e3 * value, 1e3 * UNIT * np.array([by_a - gamma * by_b, (1 - a) * by_b])

    if not len(neighbours):
        return _Dynamics(0.0, 0.0, converged=True)
    losses = [loss(start / UNIT)[0] for start in STARTS]
    best = int(np.argmin(losses))
    # The last window's optimum is a shortcut only from the same start, and only where it has one.
    earlier = memory.state.get("dynamics", {}).get(best)
    start = STARTS[best] / UNIT if earlier is None or loss(earlier)[0] > losses[best] else earlier
    options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 100}
    bounds = BOUNDS / UNIT[:, None]
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    a, gamma = map(float, found.x * UNIT)
    memory.state["dynamics"] = {best: found.x} if a > 0 and gamma > 0 else {}
    return _Dynamics(a, gamma * (1 - a) if a else 0.0, converged=found.nit < options["maxiter"])
