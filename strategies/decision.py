"""A decision: what the backtest asks of an allocator, and what that answers or why it cannot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Diagnostics, Estimate
from rollfolio.notices import ROUTINE, SERIOUS, Notice, Severity

if TYPE_CHECKING:
    from rollfolio.strategies.optimiser.program import Program

Edge = tuple[str, str, float]

# The least and the most that a volatility target may scale by.
Scales = tuple[float, float]

SMALLEST_SCALE = 1e-6
VOLATILITY_TOLERANCE = 1e-8
MOST_LEAPS = 8
# A volatility target that is missed by these shares of itself is recorded, and is a warning.
NOTED_MISS, SERIOUS_MISS = 0.001, 0.05

# With less net exposure than this share of their gross, scaling by the net would add leverage.
NEARLY_NEUTRAL = 0.25


class AllocationError(ValueError):
    """No weights can be made from this estimate."""


class InfeasibleError(AllocationError):
    """No portfolio meets the allocator's requirements on this date. It is an `AllocationError`."""


class NoOptimumError(InfeasibleError):
    """The limits can be kept, but no portfolio within them is the best."""


class NeedsCapitalError(AllocationError):
    """A plugin works in money, and the backtest has no `capital`."""


@dataclass(frozen=True)
class VolatilityTarget:
    """`volatility` is per period, and in the estimate's own terms: the correction is taken out."""

    volatility: float
    max_scale: float

    @property
    def scales(self) -> Scales:
        return min(SMALLEST_SCALE, self.max_scale), self.max_scale

    def scale_for(self, volatility_at: Callable[[float], float], scales: Scales) -> float:
        """Return the scale within `scales` whose portfolio comes nearest to the target.

        Volatility is in proportion to the scale unless a limit binds, so one step is often exact.
        """
        misses: dict[float, float] = {}

        def miss(scale: float) -> float:
            if scale not in misses:
                misses[scale] = volatility_at(scale) / self.volatility - 1
            return 0.0 if abs(misses[scale]) < VOLATILITY_TOLERANCE else misses[scale]

        def allowed(scale: float) -> float:
            return min(max(scale, scales[0]), scales[1])

        scale = allowed(1.0)
        for leap in range(MOST_LEAPS):
            if miss(scale) in (0, -1):
                break
            further = allowed(scale / min(max(1 + miss(scale), 1e-6), 1e6) ** 3 ** min(leap, 3))
            if further == scale:
                break
            if miss(further) * miss(scale) < 0:
                from scipy.optimize import brentq

                brentq(
                    miss, scale, further, xtol=VOLATILITY_TOLERANCE / 100, maxiter=40, disp=False
                )
                break
            scale = further
        return min(misses, key=lambda scale: round(abs(misses[scale]), 9))

    def missed(self, variance: float, scale: float, is_limited: bool) -> list[Notice]:
        """Return a notice if weights of this predicted `variance` and `scale` miss the target."""
        ratio = abs(variance) ** 0.5 / self.volatility
        if abs(ratio - 1) <= NOTED_MISS:
            return []
        cause = "the limits allow" if is_limited else "the weights have"
        if scale >= self.max_scale * (1 - 1e-9):
            cause = f"max_scale = {self.max_scale:g} {f'and {cause}' if is_limited else 'allows'}"
        severity: Severity = SERIOUS if abs(ratio - 1) > SERIOUS_MISS else ROUTINE
        text = f"{cause} {ratio:.1%} of target_volatility"
        return [Notice(text, "volatility-missed", severity, subject="target_volatility")]


@dataclass
class Mandate:
    """What the backtest asks of one decision, beyond the allocator's own settings."""

    target: VolatilityTarget | None = None
    frozen: np.ndarray | None = None  # marks the eligible assets that must keep their weight
    held: Array | None = None  # the eligible assets' weights, if any is frozen
    outside: Mapping[str, float] = field(default_factory=dict)  # frozen, and not eligible
    # Gives realised over predicted variance, against the index.
    active_correction: Callable[[], float] = lambda: 1.0
    # Checks weights that come in order or by name, and puts them in the assets' order.
    _as_array: Callable[[Any], Array] = np.asarray
    # The scale and limits of the weights that meet it, by their bytes. An allocator may ask
    # several optimisers, and only the answer that it returns counts.
    _answers: dict[bytes, tuple[float, "Program | None"]] = field(default_factory=dict)
    _solved: "Program | None" = None  # by an optimiser, whose frontier has the same limits

    @property
    def changes_weights(self) -> bool:
        return self.target is not None or self.frozen is not None

    def met_by(self, weights: Any, scale: float, _limits: "Program | None" = None) -> Array:
        """Declare that these `weights` meet the mandate, with the budget multiplied by `scale`."""
        if not 0 <= scale < np.inf:
            raise AllocationError(f"the mandate's scale must be finite and not negative: {scale}")
        array = self._as_array(weights)
        self._answers.setdefault(array.tobytes(), (float(scale) or SMALLEST_SCALE, _limits))
        return array

    def scaled(self, weights: Any, estimate: Estimate | None) -> Array:
        """Meet the mandate by multiplying `weights` that were chosen without it."""
        if not self.changes_weights:
            return self.met_by(weights, 1.0)
        unscaled, scale = self._as_array(weights), 1.0

        def weights_at(scale: float) -> Array:
            if self.frozen is None or self.held is None:
                return scale * unscaled
            outside = np.array(list(self.outside.values()))
            wanted = np.append(scale * unscaled, np.zeros(len(outside)))
            frozen = np.append(self.frozen, np.ones(len(outside), dtype=bool))
            return scaled_around(wanted, np.append(self.held, outside), frozen)[: len(unscaled)]

        if self.target is not None and estimate is not None:
            scale = self.target.scale_for(
                lambda scale: estimate.variance(weights_at(scale)) ** 0.5, self.target.scales
            )
        return self.met_by(weights_at(scale), scale)


def scaled_around(target: Array, held: Array, frozen: np.ndarray) -> Array:
    """Keep the frozen assets' weights, and scale the other targets to what is left.

    In a nearly neutral portfolio, the long and the short side are each scaled on their own.
    """
    kept, free = np.where(frozen, held, 0.0), np.where(frozen, 0.0, target)
    if abs(free.sum()) > NEARLY_NEUTRAL * np.abs(free).sum() and free.sum() * target.sum() > 0:
        return kept + free * max(float((target.sum() - kept.sum()) / free.sum()), 0.0)
    for side in (1.0, -1.0):
        whole, taken, rest = (np.maximum(side * part, 0.0) for part in (target, kept, free))
        if rest.any():
            free = np.where(rest > 0, free * max(whole.sum() - taken.sum(), 0.0) / rest.sum(), free)
    return kept + free


@dataclass(frozen=True)
class Fit:
    """The record of one estimator's fit on one window.

    `diagnostics` and `repairs` are the estimate's, and `seconds` is the time that it took. `edges`
    has the strongest partial correlations as (asset, asset, value), at the last rebalance only.
    `tables` names those that it read.
    """

    diagnostics: Diagnostics
    repairs: list[Notice]
    seconds: float
    edges: list[Edge] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Decision:
    """What one strategy made of one fit.

    `target` has a weight for each eligible asset. It is None to hold, and on a failure, which
    `failure` and `traceback` then describe. `predicted_variance` is per period. `errors` holds e_v,
    e_v_inverse, e_w and e_r where the market's truth is known, as is `variance_loss`. `notes` has
    the allocator's remarks, and `tables` names those that it or the trigger read.

    `fired` is False if the strategy's trigger did not fire. Under a volatility target, `scale` is
    what the budget was multiplied by, and `correction` what the predicted variance was. With
    `relative_to`, `active_variance` is the predicted variance against the index.
    `variance_by_asset` has each eligible asset's part of the predicted variance.
    `limits` has the stated limits, in a form that is private. So are the `scores` of a race or a
    study, which a listener never gets.
    """

    target: Array | None = None
    fit: Fit | None = None
    predicted_variance: float = float("nan")
    errors: list[float] | None = None
    notes: list[Notice] = field(default_factory=list)
    failure: str | None = None
    traceback: str = ""
    tables: list[str] = field(default_factory=list)
    fired: bool = True
    scale: float = 1.0
    correction: float | None = None
    active_variance: float = float("nan")
    limits: "Program | None" = field(default=None, repr=False)
    scores: list[list[float]] | None = field(default=None, repr=False)
    variance_loss: float = float("nan")
    variance_by_asset: Array | None = field(default=None, repr=False)

    @property
    def weights(self) -> Array:
        """The `target` of a decision that has one."""
        if self.target is None:
            raise AttributeError("this decision holds or has failed, so it has no weights")
        return self.target
