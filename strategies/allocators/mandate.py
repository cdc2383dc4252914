"""Any allocator under a strategy's volatility target, and around frozen assets.

An optimiser takes both into its program. Another allocator's weights are scaled afterward.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.on_demand import CovarianceOnDemand
from rollfolio.strategies.allocators.covariance import covariance_for_solver
from rollfolio.strategies.allocators.optimising import OptimisingAllocator
from rollfolio.strategies.base import Allocator, checked_weights
from rollfolio.strategies.context import Context
from rollfolio.strategies.optimiser.freezing import scaled_around
from rollfolio.strategies.optimiser.program import Objective, Program
from rollfolio.strategies.optimiser.scaling import VolatilityTarget
from rollfolio.strategies.optimiser.solving import Optimiser

# A volatility target that limits keep further away than this is recorded.
NOTED_MISS = 0.05


@dataclass(frozen=True)
class Mandate:
    """What the backtest asks of a decision, beyond the allocator's own settings."""

    target: VolatilityTarget | None = None
    # Gives realised over predicted variance, against the index.
    active_correction: Callable[[], float] = lambda: 1.0
    frozen: np.ndarray | None = None  # marks the eligible assets that must keep their weight
    held: Array = field(default_factory=lambda: np.empty(0))  # the eligible assets' weights
    outside: Mapping[str, float] = field(default_factory=dict)  # frozen, and not eligible

    @property
    def scales(self) -> bool:
        return self.target is not None or self.frozen is not None


NO_MANDATE = Mandate()


class Allocation(NamedTuple):
    """`weights` is None to hold. `limits` has those that the allocator stated, if any."""

    weights: Array | None
    scale: float = 1.0
    limits: Program | None = None


def optimises(allocator: Allocator) -> bool:
    """Whether its weights are its program's solution. A subclass may change them afterward."""
    return type(allocator).allocate is OptimisingAllocator.allocate


def allocate_under(
    mandate: Mandate, allocator: Allocator, estimate: Estimate | None, context: Context
) -> Allocation:
    """Ask an allocator for the weights to trade. It has no `estimate` only if it reads none."""
    program = None
    if estimate is not None and isinstance(allocator, OptimisingAllocator):
        if optimises(allocator):
            return _optimised(mandate, allocator, estimate, context)
        program = allocator._program(estimate, context, mandate.outside)
    weights = allocator.allocate(estimate, context)  # type: ignore[arg-type]
    if weights is None:
        return Allocation(None)
    allocation = _scaled(mandate, checked_weights(weights, context), estimate)
    if program is None or allocation.weights is None:
        return allocation
    limits = _limits_of(program, allocation.scale)
    for name, excess in limits.breaches(allocation.weights).items() if mandate.scales else ():
        context.notes.append(
            f"{name} is missed by {excess:.2%} of wealth: an allocator with its own `allocate` "
            "has its weights scaled after it has solved"
        )
    return Allocation(allocation.weights, allocation.scale, limits)


def _optimised(
    mandate: Mandate, allocator: OptimisingAllocator, estimate: Estimate, context: Context
) -> Allocation:
    stated = allocator._program(estimate, context, mandate.outside)
    if stated is not None:
        covariance = covariance_for_solver(estimate)
    elif mandate.frozen is not None:
        covariance = CovarianceOnDemand(estimate)
    else:
        weights = checked_weights(allocator._closed_form(estimate, context), context)
        return _scaled(mandate, weights, estimate)
    program = stated or allocator._unlimited_program(estimate, context, Objective())
    if program.max_active_variance is not None:
        corrected = program.max_active_variance / mandate.active_correction()
        program = replace(program, max_active_variance=corrected)
    if mandate.frozen is not None:
        program = replace(program, frozen=mandate.frozen, held=mandate.held)
        program = program.beside(np.array(list(mandate.outside.values())))
    solution = Optimiser(covariance, context.notes, mandate.target).solve(program)
    weights = checked_weights(solution.weights, context)
    _note_breaches(program.at_scale(solution.scale), weights, context)
    if mandate.target is not None and _is_held_back(program, solution.scale, mandate.target):
        _note_missed_target(estimate.variance(weights) ** 0.5 / mandate.target.volatility, context)
    return Allocation(weights, solution.scale, stated and _limits_of(stated, solution.scale))


def _scaled(mandate: Mandate, unscaled: Array, estimate: Estimate | None) -> Allocation:
    if not mandate.scales:
        return Allocation(unscaled)

    def weights_at(scale: float) -> Array:
        if mandate.frozen is None:
            return scale * unscaled
        outside = np.array(list(mandate.outside.values()))
        target = np.append(scale * unscaled, np.zeros(len(outside)))
        frozen = np.append(mandate.frozen, np.ones(len(outside), dtype=bool))
        return scaled_around(target, np.append(mandate.held, outside), frozen)[: len(unscaled)]

    target, scale = mandate.target, 1.0
    if target is not None and estimate is not None:
        scale = target.scale_for(lambda s: estimate.variance(weights_at(s)) ** 0.5, target.scales)
    return Allocation(weights_at(scale), scale)


def _limits_of(program: Program, scale: float) -> Program:
    """Keep only what the ledger checks when it trades."""
    program = program.at_scale(scale)
    return replace(program, objective=Objective(), held=np.zeros(len(program.held)), sold=0.0)


def _note_breaches(program: Program, weights: Array, context: Context) -> None:
    causes = {
        'frozen assets (on_closed = "freeze")': program.frozen,
        "max_participation": program.max_trade,
        "no_trade_band": program.no_trade_band,
    }
    cause = " and ".join(name for name, limit in causes.items() if limit is not None)
    breaches = program.breaches(weights)
    if program.max_turnover is not None and program.restricts_assets:
        excess = program.sold + np.abs(weights - program.held).sum() - program.max_turnover
        is_said = any(note.startswith("max_turnover") for note in context.notes)
        breaches |= {"max_turnover": float(excess)} if excess > 1e-7 and not is_said else {}
    for name, excess in breaches.items():
        context.notes.append(f"{name} gave way by {excess:.2%} of wealth, to {cause}")
    if program.max_trade is not None and program.sold:
        context.notes.append(
            f"{program.sold:.2%} in assets that are no longer eligible is sold at once, whatever "
            "max_participation allows"
        )


def _is_held_back(program: Program, scale: float, target: VolatilityTarget) -> bool:
    """Whether something other than `max_scale` may be what keeps the volatility off its target."""
    ends = np.abs([program.lower, program.upper])
    has_caps = program.max_leverage is not None or ((ends > 0) & (ends < np.inf)).any()
    return bool(scale < target.max_scale or has_caps or program.depends_on_holdings)


def _note_missed_target(ratio: float, context: Context) -> None:
    if abs(ratio - 1) > NOTED_MISS:
        context.notes.append(f"the limits allow {ratio:.0%} of target_volatility")
