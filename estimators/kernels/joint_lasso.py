"""SPACE's inner problem, on a Gram matrix A with node weights w:

    minimise ½ Σᵢ wᵢ (eᵢ − ρᵢ)′ A (eᵢ − ρᵢ) + λ Σ_{i<j} |ρᵢⱼ|   over symmetric ρ.

With M = (I − ρ) A, the slope that pulls ρᵢⱼ up is wᵢ Mᵢⱼ + wⱼ Mⱼᵢ, and the curvature along it is
wᵢ Aⱼⱼ + wⱼ Aᵢᵢ. A pair's *step* is how far one exact coordinate update would move it. The solver
checks every pair, sweeps over a working set, and repeats until no step exceeds the tolerance.
"""

from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels import screening
from rollfolio.estimators.kernels.lanes import TILE, aligned
from rollfolio.estimators.kernels.working_set import Edges as Edges
from rollfolio.estimators.kernels.working_set import Sweeper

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
        self._tile_space = aligned(min(self.p * TILE * 8, TILE_BYTES + TILE * 8), np.uint8)
        self._nodes, self._ones = np.arange(self.p), np.ones(self.p)
        self._diagonal = self._nodes // TILE, self._nodes, self._nodes % TILE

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
            steps = np.empty(len(slope))
            screening.fill_steps(*working, slope, weights, sizes, penalty, steps)
            violation = float(steps.max(initial=0.0))
            if is_rough and max(violation, tolerance) < SINGLE_PRECISION_STEP:
                goal = 0.0  # only double precision can tell
                continue
            if violation <= tolerance or done >= max_sweeps or check >= MAX_CHECKS - 1:
                break
            is_unsettled = np.count_nonzero(steps[len(edges.rho) :]) > UNSETTLED_SHARE * len(steps)
            goal = violation * (UNSETTLED_GOAL if is_unsettled else ROUNDED_GOAL)
            goal = max(goal, FINAL_GOAL * tolerance)
            swept = self._sweeper.descend(
                working, slope, sizes, weights, penalty, goal, max_sweeps - done
            )
            if swept is None:
                break
            edges, done = swept[0], done + swept[1]
        return Solution(edges, residuals, violation, done)

    def _pulls(self, edges: Edges, sizes: Array, weights: Array, kind: np.dtype) -> np.ndarray:
        """wᵢ Mᵢⱼ, in tiles."""
        p, (first, second, rho) = self.p, edges
        own = np.concatenate([first, second, self._nodes])
        other = np.concatenate([second, first, self._nodes])
        values = np.concatenate([-rho, -rho, self._ones])
        bands = -(-p * TILE * kind.itemsize // TILE_BYTES)
        height = -(-p // bands)
        terms = np.zeros(bands * p + 2, np.int64), np.empty(len(own), np.int32), np.empty(len(own))
        screening.sort_terms(own, other, values, weights, sizes, height, *terms)
        pulls: np.ndarray = self._space.view(kind)[: len(self._space)].reshape(-1, p, TILE)
        tile = self._tile_space[: height * TILE * kind.itemsize].view(kind).reshape(height, TILE)
        tile.fill(0)
        screening.multiply(self.correlation, sizes, *terms, tile, pulls)
        return pulls

    def _check(
        self, edges: Edges, sizes: Array, weights: Array, penalty: float, is_rough: bool
    ) -> tuple[Edges, Array, Array]:
        """The working set (the edges and each node's worst violators), its slopes, and RSS."""
        pulls = self._pulls(edges, sizes, weights, np.dtype("f4" if is_rough else "f8"))
        slope, explained = np.empty(len(edges.rho)), np.zeros(self.p)
        screening.take_slopes(pulls, *edges, slope, explained)
        residuals = (pulls[self._diagonal] - explained) / weights
        entrants = _entrants(pulls, sizes, weights, penalty)
        entering = np.empty(len(entrants.rho))
        screening.take_slopes(pulls, *entrants, entering, explained)
        working = Edges(*map(np.concatenate, zip(edges, entrants, strict=True)))
        return working, np.concatenate([slope, entering]), residuals


def _entrants(pulls: np.ndarray, sizes: Array, weights: Array, penalty: float) -> Edges:
    p, found = len(sizes), np.empty(TILE * TILE + 1, np.uint16)
    pairs, steps = np.empty((p, ENTRANTS_PER_NODE), np.int64), np.empty((p, ENTRANTS_PER_NODE))
    steps.fill(-np.inf)
    least_slope = NEARLY_ACTIVE * penalty
    screening.find_entrants(pulls, weights, sizes**2, least_slope, penalty, found, pairs, steps)
    pairs = pairs[steps > -np.inf]
    pairs.sort()
    # A pair that both of its nodes chose is there twice.
    pairs = np.concatenate([pairs[:1], pairs[1:].compress(pairs[1:] != pairs[:-1])])
    first = pairs // p
    return Edges(first, pairs - first * p, np.zeros(len(pairs)))
