"""Coordinate descent over a working set of SPACE's edges, with Anderson acceleration.

Moving one edge changes the slopes of the edges that share a node with it. Each node has a run of
*slots*, one per edge, that collect those changes. The two Gram rows that an edge adds to its
nodes' runs are packed in sweep order, so a sweep reads memory straight through. They are single
precision, since they only carry changes: each full check recomputes the slopes in double.
"""

import numpy as np
from numpy.typing import NDArray

from rollfolio.estimators.kernels.jit import kernel
from rollfolio.estimators.kernels.lanes import LANES, add_scaled
from rollfolio.estimators.matrices import Array, Indices

Singles = NDArray[np.float32]
Layout = tuple[Indices, Indices, Indices, Indices, Singles]

# A market factor makes full steps overshoot in turn; shorter ones extrapolate much better.
RELAXATION = 0.6
HISTORY = 6


@kernel
def shrink(value: float, threshold: float) -> float:
    return max(value - threshold, 0.0) + min(value + threshold, 0.0)


@kernel
def lay_out(p: int, first: Indices, second: Indices) -> tuple[Indices, Indices, Indices]:
    """Where each node's run starts, each edge's two slots, and the node at each slot's far end.

    Runs are padded to whole vector lanes with slots that point at the node itself.
    """
    degree = np.zeros(p, np.int64)
    for edge in range(len(first)):
        degree[first[edge]] += 1
        degree[second[edge]] += 1
    runs = np.zeros(p + 1, np.int64)
    for i in range(p):
        runs[i + 1] = runs[i] + (degree[i] + LANES - 1) // LANES * LANES
    far = np.empty(runs[p], np.int64)
    for i in range(p):
        far[runs[i] : runs[i + 1]] = i
    free = runs.copy()
    slots = np.empty((len(first), 2), np.int64)
    for edge in range(len(first)):
        i, j = first[edge], second[edge]
        slots[edge, 0], slots[edge, 1] = free[i], free[j]
        far[free[i]], far[free[j]] = j, i
        free[i] += 1
        free[j] += 1
    return runs, slots, far


@kernel
def pack(gram: Array, weights: Array, far: Indices, layout: Layout) -> None:
    """Fill the layout's rows. Edge (i, j) has wᵢ A[j, i's neighbours], then wⱼ A[i, j's]."""
    first, second, runs, slots, rows = layout
    starts, at = np.full(len(far), -1), 0
    for edge in range(len(first)):
        for side, node in ((1, first[edge]), (0, second[edge])):
            starts[slots[edge, side]] = at
            at += runs[node + 1] - runs[node]
    columns = far.astype(np.uint32)  # unsigned, to spare the check for negative indices
    # By row of A, which then stays in cache for all that is gathered from it.
    for j in range(len(gram)):
        source = gram[j]
        for slot in range(runs[j], runs[j + 1]):
            if starts[slot] >= 0:
                i = far[slot]
                picks, weight = columns[runs[i] : runs[i + 1]], weights[i]
                target = rows[starts[slot] : starts[slot] + len(picks)]
                for k in range(len(picks)):
                    target[k] = weight * source[picks[k]]


@kernel
def _sweep(layout: Layout, rho: Array, slope: Array, curvature: Array, penalty: float) -> float:
    """Update every edge once, keep `slope` current, and return the largest step left."""
    first, second, runs, slots, rows = layout
    changes = np.zeros(runs[-1], np.float32)
    at = 0
    for edge in range(len(rho)):
        i, j = first[edge], second[edge]
        width_i, width_j = runs[i + 1] - runs[i], runs[j + 1] - runs[j]
        rate = RELAXATION / curvature[edge]
        pull = slope[edge] + changes[slots[edge, 0]] + changes[slots[edge, 1]]
        moved = shrink(rho[edge] + rate * pull, rate * penalty)
        step = moved - rho[edge]
        if step != 0:
            rho[edge] = moved
            add_scaled(changes, runs[i], -step, rows, at, width_i)
            add_scaled(changes, runs[j], -step, rows, at + width_i, width_j)
        at += width_i + width_j
    for edge in range(len(rho)):
        slope[edge] += changes[slots[edge, 0]] + changes[slots[edge, 1]]
    largest = 0.0
    for edge in range(len(rho)):
        moved = shrink(rho[edge] * curvature[edge] + slope[edge], penalty) / curvature[edge]
        largest = max(largest, abs(moved - rho[edge]))
    return largest


@kernel
def descend(
    layout: Layout,
    rho: Array,
    slope: Array,
    curvature: Array,
    penalty: float,
    goal: float,
    max_sweeps: int,
) -> int:
    """Sweep until no step exceeds `goal`, changing `rho` in place. Returns the sweeps made."""
    size = len(rho)
    rhos, slopes = np.empty((HISTORY, size)), np.empty((HISTORY, size))
    moves = np.empty((HISTORY, size))
    overlaps = np.zeros((HISTORY, HISTORY))
    metric = np.sqrt(curvature)
    for sweep in range(max_sweeps):
        newest, kept = sweep % HISTORY, min(sweep + 1, HISTORY)
        for edge in range(size):
            moves[newest, edge] = rho[edge]
        if _sweep(layout, rho, slope, curvature, penalty) <= goal or sweep + 1 == max_sweeps:
            return sweep + 1
        for edge in range(size):
            rhos[newest, edge], slopes[newest, edge] = rho[edge], slope[edge]
            moves[newest, edge] = (rho[edge] - moves[newest, edge]) * metric[edge]
        for k, overlap in enumerate(moves[:kept] @ moves[newest]):
            overlaps[newest, k] = overlaps[k, newest] = overlap
        mix = _least_move(overlaps[:kept, :kept].copy())
        # Slopes are linear in ρ, so the same mix gives the extrapolated point's slopes.
        _accept_if_lower(rho, slope, mix @ rhos[:kept], mix @ slopes[:kept], penalty)
    return 0


@kernel
def _least_move(overlaps: Array) -> Array:
    """Coefficients that sum to 1 and make the mix of past moves shortest. Destroys `overlaps`."""
    size = len(overlaps)
    mix = np.ones(size)
    for k in range(size):
        overlaps[k, k] *= 1 + 1e-9
    for k in range(size):
        for row in range(size):
            if row != k:
                ratio = overlaps[row, k] / overlaps[k, k]
                mix[row] -= ratio * mix[k]
                for column in range(size):
                    overlaps[row, column] -= ratio * overlaps[k, column]
    for k in range(size):
        mix[k] /= overlaps[k, k]
    normalised: Array = mix / mix.sum()
    return normalised


@kernel
def _accept_if_lower(
    rho: Array, slope: Array, new_rho: Array, new_slope: Array, penalty: float
) -> None:
    """Move to the new point only if the objective falls, so that descent is guaranteed."""
    change = 0.0
    for edge in range(len(rho)):
        change += penalty * (abs(new_rho[edge]) - abs(rho[edge]))
        change -= (new_rho[edge] - rho[edge]) * (new_slope[edge] + slope[edge]) / 2
    if change < 0:
        for edge in range(len(rho)):
            rho[edge], slope[edge] = new_rho[edge], new_slope[edge]
