"""SPACE's inner problem, on a Gram matrix A with node weights w:

    minimise ½ Σᵢ wᵢ (eᵢ − ρᵢ)′ A (eᵢ − ρᵢ) + λ Σ_{i<j} |ρᵢⱼ|   over symmetric ρ.

With M = (I − ρ) A, the slope that pulls ρᵢⱼ up is wᵢ Mᵢⱼ + wⱼ Mⱼᵢ, and the curvature along it is
wᵢ Aⱼⱼ + wⱼ Aᵢᵢ. A pair's *step* is how far one exact coordinate update would move it. The solver
checks every pair, sweeps over a working set, and repeats until no step exceeds the tolerance.
"""

from typing import Any, NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels import screening
from rollfolio.estimators.kernels.lanes import TILE, aligned
from rollfolio.estimators.kernels.working_set import Edges as Edges
from rollfolio.estimators.kernels.working_set import Sweeper, grouped
from rollfolio.estimators.linalg.matrices import Indices

ENTRANTS_PER_NODE = 24
# A tile is read at random, so it must fit in a core's own cache.
TILE_BYTES = 200_000
# Pairs this close to entering join the working set, which usually saves a full check.
NEARLY_ACTIVE = 0.95
MAX_CHECKS = 60
# While more than this share of the set is entering, more will follow, and accuracy would be wasted.
UNSETTLED_SHARE, UNSETTLED_GOAL = 0.003, 0.05
# The rounded correlations can take a violation down to this share of itself.
ROUNDED_GOAL = 1e-4
# Sweeps go past the tolerance, since with momentum a small step says less of the distance left.
FINAL_GOAL = 0.45
# Single precision can tell steps down to this size.
SINGLE_PRECISION_STEP = 1.5e-6


class Solution(NamedTuple):
    edges: Edges
    residuals: Array  # (eᵢ − ρᵢ)′ A (eᵢ − ρᵢ)
    violation: float  # the largest step left
    sweeps: int


def no_edges() -> Edges:
    return Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class JointLasso:
    """A = diag(sizes) C diag(sizes), for one correlation matrix C and any sizes."""

    def __init__(self, correlation: Array) -> None:
        self.correlation, self.p = correlation, len(correlation)
        self._sweeper = Sweeper(correlation)
        self._space = aligned(-(-self.p // TILE) * self.p * TILE, np.float64)

    def solve(
        self,
        sizes: Array,
        weights: Array,
        penalty: float,
        start: Edges,
        tolerance: float,
        max_sweeps: int,
    ) -> Solution:
        """Minimise from `start`. If the work runs out, `violation` is above the tolerance."""
        edges, done, goal = start, 0, np.inf
        for check in range(MAX_CHECKS + 1):
            is_rough = goal >= SINGLE_PRECISION_STEP
            working, slope, residuals = self._check(edges, sizes, weights, penalty, is_rough)
            first, second, rho = working
            curvature = weights[first] * sizes[second] ** 2 + weights[second] * sizes[first] ** 2
            pulled = rho * curvature + slope
            steps = (pulled - pulled.clip(-penalty, penalty)) / curvature - rho
            violation = float(np.abs(steps).max(initial=0.0))
            if is_rough and max(violation, tolerance) < SINGLE_PRECISION_STEP:
                goal = 0.0  # only double precision can tell
                continue
            if violation <= tolerance or done >= max_sweeps or check >= MAX_CHECKS - 1:
                break
            is_unsettled = np.count_nonzero(steps[len(edges.rho) :]) > UNSETTLED_SHARE * len(rho)
            goal = violation * (UNSETTLED_GOAL if is_unsettled else ROUNDED_GOAL)
            goal = max(goal, FINAL_GOAL * tolerance)
            if not self._sweeper.lay_out(working, sizes, weights, curvature):
                break
            edges, sweeps = self._sweeper.descend(working, slope, penalty, goal, max_sweeps - done)
            done += sweeps
        return Solution(edges, residuals, violation, done)

    def _place(self, node: Indices, other: Indices) -> Indices:
        """Where the flat pulls have a node's part in its slope with another."""
        nodes = np.arange(self.p)
        return np.asarray((nodes // TILE * self.p * TILE + nodes % TILE)[other] + node * TILE)

    def _pulls(self, edges: Edges, sizes: Array, weights: Array, kind: Any) -> np.ndarray:
        """wᵢ Mᵢⱼ, in tiles."""
        p, (first, second, rho) = self.p, edges
        nodes = np.arange(p)
        own, far = np.concatenate([first, second, nodes]), np.concatenate([second, first, nodes])
        coefficients = np.concatenate([-rho, -rho, np.ones(p)]) * weights[own] * sizes[far]
        bands = -(-p * TILE * np.dtype(kind).itemsize // TILE_BYTES)
        height = -(-p // bands)
        runs, order = grouped(far // height * p + own, bands * p)
        pulls: np.ndarray = self._space.view(kind)[: len(self._space)].reshape(-1, p, TILE)
        tile = aligned(height * TILE, kind).reshape(height, TILE)
        tile[:] = 0
        far, coefficients = (far % height).astype(np.int32)[order], coefficients.astype(kind)[order]
        screening.multiply(self.correlation, sizes, runs, far, coefficients, tile, pulls)
        return pulls

    def _check(
        self, edges: Edges, sizes: Array, weights: Array, penalty: float, is_rough: bool
    ) -> tuple[Edges, Array, Array]:
        """The working set (the edges and each node's worst violators), its slopes, and RSS."""
        p, (first, second, rho) = self.p, edges
        pulls = self._pulls(edges, sizes, weights, np.float32 if is_rough else np.float64)
        flat, nodes = pulls.reshape(-1), np.arange(p)
        forward, backward = self._place(first, second), self._place(second, first)
        ours, theirs = flat[forward].astype(np.float64), flat[backward]
        explained = np.bincount(first, rho * ours, p) + np.bincount(second, rho * theirs, p)
        residuals = (flat[self._place(nodes, nodes)] - explained) / weights
        flat[forward] = flat[backward] = 0  # so that no edge enters again
        low, high = _entrants(pulls, sizes, weights, penalty)
        entering = flat[self._place(low, high)].astype(np.float64) + flat[self._place(high, low)]
        values = np.append(rho, np.zeros(len(low)))
        working = Edges(np.append(first, low), np.append(second, high), values)
        return working, np.append(ours + theirs, entering), residuals


def _entrants(
    pulls: np.ndarray, sizes: Array, weights: Array, penalty: float
) -> tuple[Indices, Indices]:
    p = len(sizes)
    chosen = np.empty((p, ENTRANTS_PER_NODE), np.int64)
    steps = np.full(chosen.shape, -np.inf)
    least_slope = NEARLY_ACTIVE * penalty
    screening.find_entrants(pulls, weights, sizes**2, least_slope, penalty, chosen, steps)
    found = np.flatnonzero(steps > -np.inf)
    node, other = found // ENTRANTS_PER_NODE, chosen.reshape(-1)[found]
    pairs = np.sort(np.minimum(node, other) * p + np.maximum(node, other))
    low, high = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], p)
    return low, high
