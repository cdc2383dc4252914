"""The one way to a decision: any allocator, under a volatility target and around frozen assets.

An allocator that takes the mandate may keep both itself. Any other weights are scaled afterward.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.notices import Notice, as_notice
from rollfolio.strategies.base import Allocator, checked_weights, declares_mandate
from rollfolio.strategies.context import Context
from rollfolio.strategies.decision import Decision
from rollfolio.strategies.optimiser.program import Program
from rollfolio.strategies.optimiser.solving import VolatilityTarget, scaled_around


@dataclass
class Mandate:
    """What the backtest asks of one decision, beyond the allocator's own settings."""

    target: VolatilityTarget | None = None
    frozen: np.ndarray | None = None  # marks the eligible assets that must keep their weight
    held: Array | None = None  # the eligible assets' weights, if any is frozen
    outside: Mapping[str, float] = field(default_factory=dict)  # frozen, and not eligible
    # Gives realised over predicted variance, against the index.
    active_correction: Callable[[], float] = lambda: 1.0
    # Whoever keeps the mandate fills these in:
    scale: float | None = None  # what the budget was multiplied by
    limits: Program | None = None  # which the account then keeps when it trades

    @property
    def changes_weights(self) -> bool:
        return self.target is not None or self.frozen is not None

    def scaled(self, unscaled: Array, estimate: Estimate | None) -> Array:
        """Keep the mandate by multiplying weights that were chosen without it."""
        self.scale = 1.0
        if not self.changes_weights:
            return unscaled

        def weights_at(scale: float) -> Array:
            if self.frozen is None or self.held is None:
                return scale * unscaled
            outside = np.array(list(self.outside.values()))
            wanted = np.append(scale * unscaled, np.zeros(len(outside)))
            frozen = np.append(self.frozen, np.ones(len(outside), dtype=bool))
            return scaled_around(wanted, np.append(self.held, outside), frozen)[: len(unscaled)]

        if self.target is not None and estimate is not None:
            self.scale = self.target.scale_for(
                lambda scale: estimate.variance(weights_at(scale)) ** 0.5, self.target.scales
            )
        return weights_at(self.scale)


def decide(
    allocator: Allocator, estimate: Estimate | None, context: Context, mandate: Mandate
) -> Decision:
    """Ask an allocator for the weights to trade. It has no `estimate` only if it reads none."""
    keeps_it, stated = declares_mandate(allocator), None
    if not keeps_it and estimate is not None:
        stated = allocator._stated_program(estimate, context, mandate.outside)
    context.mandate = mandate if keeps_it else None
    answer = allocator.allocate(estimate, context)  # type: ignore[arg-type]
    context.mandate = None
    if answer is None:
        return Decision(notes=list(map(as_notice, context.notes)))

    weights = checked_weights(answer, context)
    if mandate.scale is None:  # it has not been kept
        weights = mandate.scaled(weights, estimate)
    assert mandate.scale is not None
    if stated is not None:
        mandate.limits = stated.limits_at(mandate.scale)
        for name, by in mandate.limits.breaches(weights).items() if mandate.changes_weights else ():
            text = (
                f"{name} is missed by {by:.2%} of wealth: an allocator with its own `allocate` "
                "has its weights scaled after it has solved"
            )
            context.notes.append(Notice(text, "limit-missed", subject=name))

    limits, predicted, active = mandate.limits, math.nan, math.nan
    if estimate is not None:
        predicted = float(estimate.variance(weights))
        if limits and limits.index is not None and limits.max_active_variance is not None:
            active = float(estimate.variance(weights - limits.index))
    return Decision(
        weights,
        predicted_variance=predicted,
        notes=list(map(as_notice, context.notes)),
        scale=mandate.scale,
        active_variance=active,
        limits=limits,
    )
