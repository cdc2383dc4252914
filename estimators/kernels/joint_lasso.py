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
        self._views: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        self._nodes, self._ones = np.arange(self.p), np.ones(self.p)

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
            violation, entering = screening.largest_step(
                *working, slope, weights, sizes, penalty, len(edges.rho)
            )
            if is_rough and max(violation, tolerance) < SINGLE_PRECISION_STEP:
                goal = 0.0  # only double precision can tell
                continue
            if violation <= tolerance or done >= max_sweeps or check >= MAX_CHECKS - 1:
                break
            is_unsettled = entering > UNSETTLED_SHARE * len(slope)
            goal = violation * (UNSETTLED_GOAL if is_unsettled else ROUNDED_GOAL)
            goal = max(goal, FINAL_GOAL * tolerance)
            swept = self._sweeper.descend(
                working, slope, sizes, weights, penalty, goal, max_sweeps - done
            )
            if swept is None:
                break
            edges, done = swept[0], done + swept[1]
        return Solution(edges, residuals, violation, done)

    def _room_for_pulls(self, is_rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """The pulls and one tile of the correlations, in single or double precision."""
        if is_rough not in self._views:
            p, kind = self.p, np.float32 if is_rough else np.float64
            bands = -(-p * TILE * kind().itemsize // TILE_BYTES)
            pulls = self._space.view(kind)[: len(self._space)].reshape(-1, p, TILE)
            tile = aligned(-(-p // bands) * TILE, kind).reshape(-1, TILE)
            tile.fill(0)
            self._views[is_rough] = pulls, tile
        return self._views[is_rough]

    def _pulls(self, edges: Edges, sizes: Array, weights: Array, is_rough: bool) -> np.ndarray:
        """wᵢ Mᵢⱼ, in tiles."""
        p, (first, second, rho), (pulls, tile) = self.p, edges, self._room_for_pulls(is_rough)
        own = np.concatenate([first, second, self._nodes])
        other = np.concatenate([second, first, self._nodes])
        values = np.concatenate([negated := -rho, negated, self._ones])
        runs = np.zeros(-(-p // len(tile)) * p + 2, np.int64)
        terms = runs, np.empty(len(own), np.int32), np.empty(len(own))
        screening.sort_terms(own, other, values, weights, sizes, len(tile), *terms)
        screening.multiply(self.correlation, sizes, *terms, tile, pulls)
        return pulls

    def _check(
        self, edges: Edges, sizes: Array, weights: Array, penalty: float, is_rough: bool
    ) -> tuple[Edges, Array, Array]:
        """The working set (the edges and each node's worst violators), its slopes, and RSS."""
        pulls = self._pulls(edges, sizes, weights, is_rough)
        slope, left = np.empty(len(edges.rho)), np.empty(self.p)
        screening.take_slopes(pulls, *edges, slope, left)
        residuals, entrants = left / weights, _entrants(pulls, sizes, weights, penalty)
        if entrants is None:
            return edges, slope, residuals
        entering = np.empty(len(entrants.rho))
        screening.take_slopes(pulls, *entrants, entering, left)
        both: Any = zip((*edges, slope), (*entrants, entering), strict=True)
        first, second, rho, slope = map(np.concatenate, both)
        return Edges(first, second, rho), slope, residuals


def _entrants(pulls: np.ndarray, sizes: Array, weights: Array, penalty: float) -> Edges | None:
    p, shape = len(sizes), (len(sizes), ENTRANTS_PER_NODE + 1)
    counts, ranked, steps = np.zeros(p, np.int64), np.zeros(shape, np.int64), np.empty(shape)
    least_slope = NEARLY_ACTIVE * penalty
    screening.find_entrants(pulls, weights, sizes, least_slope, penalty, counts, ranked, steps)
    ranked[:, -1] = 0
    if not len(pairs := ranked[ranked > 0]):
        return None
    pairs.sort()
    # A pair that both of its nodes chose is there twice.
    pairs = np.concatenate([pairs[:1], pairs[1:][pairs[1:] != pairs[:-1]]])
    first, second = np.divmod(pairs, p)
    return Edges(first, second, np.zeros(len(pairs)))
