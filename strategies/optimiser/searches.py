"""Convex programs that take a search over one multiplier: caps on a variance, and the best ratio.

Each step is a program for `minimise`. The multiplier is Lagrange's, so the result is exact.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.decision import NoOptimumError
from rollfolio.strategies.optimiser.program import Program, VarianceCap
from rollfolio.strategies.optimiser.risks import Variance
from rollfolio.strategies.optimiser.solver import minimise

# The search for the best ratio ends where the reward is so many times a typical asset's variance.
LARGEST_REWARD = 1e7


def solve_convex(program: Program) -> Array:
    """Solve all but the limits on the number and the size of positions and trades.

    A cap on a variance that cannot be kept is missed by the least.
    """
    if program.sharpe_means is not None:
        return _highest_sharpe(replace(program, sharpe_means=None), program.sharpe_means)
    return _within_caps(program, program.variance_caps)


def over_cap(weights: Array, cap: VarianceCap, program: Program) -> float:
    """Return the volatility that a cap bounds, as a multiple of the most that it allows."""
    assert program.risk is not None
    return float(
        np.sqrt(abs(Variance(program.risk.covariance).value(weights - cap.centre)) / cap.most)
    )


def _within_caps(program: Program, caps: Sequence[VarianceCap]) -> Array:
    """Move the objective toward the first cap's variance, until that holds or nothing is left."""
    if not caps:
        return minimise(program)
    (cap, *others), risk = caps, program.risk
    assert risk is not None
    to_centre = Variance(risk.covariance).slopes(cap.centre)

    @cache
    def weights_at(share: float) -> Array:
        objective = program.objective.times(share)
        objective = replace(objective, reward=objective.reward + (1 - share) * to_centre)
        blended = replace(program, objective=objective, risk=risk.with_variance(1 - share))
        return _within_caps(program if share == 1 else blended, others)

    def excess(share: float) -> float:
        try:
            above = over_cap(weights_at(share), cap, program) - 1
        except NoOptimumError:  # only the cap keeps the weights finite
            return 1.0
        return 0.0 if abs(above) < 1e-8 else above

    if excess(1.0) <= 1e-7:
        return weights_at(1.0)
    from scipy.optimize import brentq

    return weights_at(0.0 if excess(0.0) >= 0 else brentq(excess, 0.0, 1.0, disp=False))


def _highest_sharpe(program: Program, means: Array) -> Array:
    """Along the frontier w(t) that minimises w′Σw − t μ′w, the ratio peaks where t μ′w = 2 w′Σw."""
    from scipy.optimize import brentq

    risk = program.risk
    assert risk is not None

    @cache
    def weights_at(reward: float) -> Array:
        return solve_convex(
            replace(program, objective=replace(program.objective, reward=reward * means))
        )

    def beyond_peak(reward: float) -> float:
        """It is linear for as long as the same limits bind, so the search is short."""
        weights = weights_at(reward)
        beyond = (reward * (means @ weights) - 2 * risk.value(weights)) / least_risk
        return 0.0 if abs(beyond) < 1e-9 else float(beyond)

    least_risk = risk.value(weights_at(0.0))
    unit = np.abs(means).max() or 1.0
    low, high = 0.0, 2 * least_risk / unit
    while 0 < high * unit < LARGEST_REWARD * max(risk.covariance.typical_variance(), least_risk):
        if beyond_peak(high) >= 0:
            return weights_at(brentq(beyond_peak, low, high, xtol=1e-12 * high, disp=False))
        low, high = high, 4 * high
    if means @ weights_at(low) <= 0:
        raise NoOptimumError("no portfolio within the limits has a positive mean excess return")
    raise NoOptimumError(
        "no portfolio within the limits has the highest Sharpe ratio, as more leverage always "
        "raises it. Set long_only, bounds on the weights, or max_leverage"
    )
