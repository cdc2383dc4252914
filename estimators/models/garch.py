"""Each asset's GARCH(1,1) variance."""

from dataclasses import dataclass

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.context import Memory

# The variance before the window is a decaying mean of its first squares, as in the arch package.
BACKCAST_PERIODS, BACKCAST_DECAY = 75, 0.94


@dataclass(frozen=True)
class Garch:
    """hₜ = ω + α xₜ₋₁² + β hₜ₋₁. `variances` has a row for each period, and one for the next."""

    omega: Array
    alpha: Array
    beta: Array
    variances: Array
    converged: bool

    def forecasts(self, horizon: int) -> Array:
        """The expected variances of the next so many periods."""
        expected = [self.variances[-1]]
        while len(expected) < horizon:
            expected.append(self.omega + (self.alpha + self.beta) * expected[-1])
        return np.array(expected)


def fit_garch(standardised: Array, memory: Memory) -> Garch:
    """By Gaussian quasi-likelihood, for centred columns with a mean square of 1."""
    from rollfolio.estimators.kernels.garch import fit_each

    squares, (n, p) = standardised**2, standardised.shape
    decay = BACKCAST_DECAY ** np.arange(min(n, BACKCAST_PERIODS))
    backcasts = decay @ squares[: len(decay)] / decay.sum()
    earlier, unknown = memory.state.get("garch", {}), np.full(3, np.nan)
    remembered = np.array([earlier.get(asset, unknown) for asset in memory.assets or range(p)])
    points, unfinished = fit_each(np.ascontiguousarray(squares.T), backcasts, remembered)
    memory.state["garch"] = dict(zip(memory.assets, points, strict=False))

    omega, alpha, beta = points[:, 0], points[:, 1], points[:, 2] * (1 - points[:, 1])
    variances = omega + alpha * np.vstack([backcasts, squares])
    variances[0] += beta * backcasts
    for period in range(n):
        variances[period + 1] += beta * variances[period]
    return Garch(omega, alpha, beta, variances, converged=unfinished == 0)
