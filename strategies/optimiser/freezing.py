"""Fitting target weights around assets that are closed, where there is no time to optimise."""

from dataclasses import dataclass, replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.errors import AllocationError
from rollfolio.strategies.optimiser.program import Objective, Program
from rollfolio.strategies.optimiser.solving import Optimiser

# With less net exposure than this share of their gross, scaling by the net would add leverage.
NEARLY_NEUTRAL = 0.25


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


def nearest_within(limits: Program, target: Array, frozen: np.ndarray) -> Array | None:
    """Return the weights nearest to `target` that keep the limits, as far as any can.

    `limits.held` has the weights before the trade. None means that the limits conflict.
    """
    if limits.max_assets is not None or limits.min_position is not None:
        limits = limits.pinning((target == 0) & ~frozen, 0.0)
    program = replace(limits, objective=Objective(reward=2 * target), frozen=frozen)
    try:
        return Optimiser(_Identity(len(target)), notes=[]).solve(program).weights
    except AllocationError:
        return None


@dataclass(frozen=True)
class _Identity:
    """The covariance under which variance is the squared distance."""

    size: int

    def __matmul__(self, weights: Array) -> Array:
        return weights

    def solve(self, operand: Array) -> Array:
        return operand

    def has_costly_blocks(self) -> bool:
        return False

    def typical_variance(self) -> float:
        return 1.0

    def among(self, assets: np.ndarray) -> Array:
        return np.asarray(np.equal.outer(assets, assets), np.float64)

    def diagonal_floor(self) -> Array:
        return np.ones(self.size)

    def solve_among(self, assets: np.ndarray, extra: Array | None, operand: Array) -> Array:
        return operand if extra is None else operand / (1 + extra[:, None])
