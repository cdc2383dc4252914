"""SPACE's inner problem, on a Gram matrix A with node weights w:

    minimise ½ Σᵢ wᵢ (eᵢ − ρᵢ)′ A (eᵢ − ρᵢ) + λ Σ_{i<j} |ρᵢⱼ|   over symmetric ρ.

With M = (I − ρ) A, the slope that pulls ρᵢⱼ up is wᵢ Mᵢⱼ + wⱼ Mⱼᵢ, and the curvature along it is
wᵢ Aⱼⱼ + wⱼ Aᵢᵢ. A pair's *step* is how far one exact coordinate update would move it. The solver
checks every pair, sweeps over a working set, and repeats until no step exceeds the tolerance.
"""

from typing import NamedTuple

import numpy as np

from rollfolio.estimators.kernels.jit import kernel
from rollfolio.estimators.kernels.sweeps import descend, lay_out, pack, shrink
from rollfolio.estimators.matrices import Array, Indices

ENTRANTS_PER_NODE = 12
# Pairs this close to entering join the working set, which usually saves a full check.
NEARLY_ACTIVE = 0.98
MAX_CHECKS = 60
MAX_PACKED_ENTRIES = 150_000_000
# Columns of A per pass, as a count of entries that stays in the processor's cache.
TILE_ENTRIES = 1_000_000


class Edges(NamedTuple):
    """Pairs with first < second, and their values of ρ."""

    first: Indices
    second: Indices
    rho: Array


class Solution(NamedTuple):
    edges: Edges
    residuals: Array  # (eᵢ − ρᵢ)′ A (eᵢ − ρᵢ)
    violation: float  # the largest step left
    sweeps: int


def no_edges() -> Edges:
    return Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def solve(
    gram: Array, weights: Array, penalty: float, start: Edges, tolerance: float, max_sweeps: int
) -> Solution:
    """Minimise from `start`. If the work runs out, `violation` is above the tolerance."""
    p = len(gram)
    products = np.empty_like(gram)
    edges, sweeps = start, 0
    for check in range(MAX_CHECKS + 1):
        _multiply(gram, *edges, products)
        first, second, rho, slope, violation, entering = _screen(
            gram, products, weights, penalty, *edges
        )
        if violation <= tolerance or sweeps >= max_sweeps or check == MAX_CHECKS:
            break
        runs, slots, far = lay_out(p, first, second)
        widths = np.diff(runs)
        if (entries := widths[first].sum() + widths[second].sum()) > MAX_PACKED_ENTRIES:
            break
        # While many pairs are entering, more will follow, and full accuracy would be wasted.
        unsettled = entering > 0.003 * len(rho)
        goal = max(0.9 * tolerance, 0.02 * violation if unsettled else 0.0)
        layout = (first, second, runs, slots, np.empty(entries, np.float32))
        pack(gram, weights, far, layout)
        curvature = weights[first] * gram[second, second] + weights[second] * gram[first, first]
        sweeps += descend(layout, rho, slope, curvature, penalty, goal, max_sweeps - sweeps)
        del layout  # before the next one is made
        kept = rho != 0
        edges = Edges(first[kept], second[kept], rho[kept])
    first, second, rho = edges
    explained = np.bincount(first, rho * products[first, second], p)
    explained = explained + np.bincount(second, rho * products[second, first], p)
    return Solution(edges, products.diagonal() - explained, violation, sweeps)


@kernel
def _multiply(gram: Array, first: Indices, second: Indices, rho: Array, products: Array) -> None:
    """products = (I − ρ) @ gram."""
    p = len(gram)
    runs, slots, far = lay_out(p, first, second)
    values = np.zeros(len(far))
    for edge in range(len(rho)):
        values[slots[edge, 0]] = values[slots[edge, 1]] = rho[edge]
    width = max(64, TILE_ENTRIES // p)
    for low in range(0, p, width):
        high = min(p, low + width)
        for i in range(p):
            row, own = products[i, low:high], gram[i, low:high]
            for k in range(high - low):
                row[k] = own[k]
            # Four neighbours at a time, so that the row is stored a quarter as often.
            for slot in range(runs[i], runs[i + 1], 4):
                a, b, c, d = values[slot], values[slot + 1], values[slot + 2], values[slot + 3]
                if far[slot] == i:
                    break
                u, v = gram[far[slot], low:high], gram[far[slot + 1], low:high]
                x, y = gram[far[slot + 2], low:high], gram[far[slot + 3], low:high]
                for k in range(high - low):
                    row[k] -= a * u[k] + b * v[k] + c * x[k] + d * y[k]


@kernel
def _screen(
    gram: Array,
    products: Array,
    weights: Array,
    penalty: float,
    first: Indices,
    second: Indices,
    rho: Array,
) -> tuple[Indices, Indices, Array, Array, float, int]:
    """Check every pair, and choose the working set: the edges and each node's worst violators.

    Returns the set's pairs, ρ and slopes, the largest step, and how many new pairs must move.
    """
    p = len(gram)
    diagonal = np.diag(gram).copy()
    taken = np.zeros((p, p), np.bool_)
    for edge in range(len(rho)):
        taken[first[edge], second[edge]] = True
    entrants = _entrants(diagonal, products, weights, penalty, taken)

    size = len(rho)
    pairs = np.empty((2, size + entrants.size), np.int64)
    values = np.zeros(size + entrants.size)
    for edge in range(size):
        pairs[0, edge], pairs[1, edge], values[edge] = first[edge], second[edge], rho[edge]
    for node in range(p):
        for other in entrants[node]:
            i, j = min(node, other), max(node, other)
            if other >= 0 and not taken[i, j]:
                taken[i, j] = True
                pairs[0, size], pairs[1, size] = i, j
                size += 1

    slope = np.empty(size)
    violation, entering = 0.0, 0
    for edge in range(size):
        i, j = pairs[0, edge], pairs[1, edge]
        slope[edge] = weights[i] * products[i, j] + weights[j] * products[j, i]
        curvature = weights[i] * diagonal[j] + weights[j] * diagonal[i]
        moved = shrink(values[edge] * curvature + slope[edge], penalty) / curvature
        violation = max(violation, abs(moved - values[edge]))
        entering += values[edge] == 0 and moved != 0
    return pairs[0, :size], pairs[1, :size], values[:size], slope, violation, entering


@kernel
def _entrants(
    diagonal: Array, products: Array, weights: Array, penalty: float, taken: np.ndarray
) -> Indices:
    """For each node, the others not `taken` with it whose steps are largest; -1 fills up."""
    p = len(diagonal)
    chosen = np.full((p, ENTRANTS_PER_NODE), -1, np.int64)
    steps = np.full((p, ENTRANTS_PER_NODE), -np.inf)
    # Strips of rows, so that the transposed reads use whole cache lines.
    for top in range(0, p, 16):
        for j in range(top + 1, p):
            for i in range(top, min(top + 16, j)):
                slope = abs(weights[i] * products[i, j] + weights[j] * products[j, i])
                if slope > NEARLY_ACTIVE * penalty and not taken[i, j]:
                    step = (slope - penalty) / (weights[i] * diagonal[j] + weights[j] * diagonal[i])
                    for node, other in ((i, j), (j, i)):
                        rank = ENTRANTS_PER_NODE - 1
                        if step > steps[node, rank]:
                            while rank > 0 and step > steps[node, rank - 1]:
                                steps[node, rank] = steps[node, rank - 1]
                                chosen[node, rank] = chosen[node, rank - 1]
                                rank -= 1
                            steps[node, rank], chosen[node, rank] = step, other
    return chosen
