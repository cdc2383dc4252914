"""The full check of SPACE's problem: every pair's slope, and the pairs that should enter.

`pulls[t, i, c]` is node i's part in the slope of its pair with node t · TILE + c.
"""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import in_place
from rollfolio.estimators.kernels.lanes import TILE, mix_rows
from rollfolio.estimators.linalg.matrices import Indices

SIDE = np.uint64(TILE)  # unsigned numbers divide by a shift


@in_place
def sort_terms(
    own: Indices,
    other: Indices,
    values: Array,
    weights: Array,
    sizes: Array,
    height: int,
    runs: Indices,
    far: np.ndarray,
    coefficients: Array,
) -> None:
    """Lay out diag(weights) @ sparse values @ diag(sizes) for `multiply`. `runs` start as zeros."""
    p, rows = len(sizes), np.uint32(height)
    for term in range(len(own)):
        runs[np.uint32(other[term]) // rows * p + own[term] + 2] += 1
    for run in range(2, len(runs)):
        runs[run] += runs[run - 1]
    for term in range(len(own)):
        i, j, band = own[term], other[term], np.uint32(other[term]) // rows
        place = runs[band * p + i + 1]
        runs[band * p + i + 1] += 1
        far[place], coefficients[place] = j - band * rows, values[term] * weights[i] * sizes[j]


@in_place
def multiply(
    correlation: Array,
    sizes: Array,
    runs: Indices,
    far: np.ndarray,
    coefficients: Array,
    tile: np.ndarray,
    pulls: np.ndarray,
) -> None:
    """pulls = sparse coefficients @ correlation @ diag(sizes), a cache-sized `tile` at a time.

    The coefficients' columns are cut into bands as tall as the tile. Each band has a run for each
    node, and `far` counts from the band's top.
    """
    p, height = len(correlation), len(tile)
    for number in range(len(pulls)):
        low = number * TILE
        width = np.uint64(min(TILE, p - low))
        for top in range(0, p, height):
            for i in range(top, min(top + height, p)):
                source, scales = correlation[i, low:], sizes[low:]
                for c in range(width):
                    tile[i - top, c] = source[c] * scales[c]
            for i in range(p):
                at, run = (number * p + i) * TILE, top // height * p + i
                mix_rows(pulls, at, top > 0, tile, far, coefficients, runs[run], runs[run + 1])


@in_place
def take_slopes(
    pulls: np.ndarray, first: Indices, second: Indices, rho: Array, slope: Array, left: Array
) -> None:
    """Fill in these pairs' slopes, and what is `left` of each node's own pull, less ρ times theirs.

    Their pulls are then cleared, so that they do not enter again.
    """
    for node in range(len(left)):
        left[node] = pulls[node // TILE, node, node % TILE]
    for pair in range(len(first)):
        i, j = np.uint64(first[pair]), np.uint64(second[pair])
        forward, backward = (j // SIDE, i, j % SIDE), (i // SIDE, j, i % SIDE)
        ours, theirs = np.float64(pulls[forward]), np.float64(pulls[backward])
        slope[pair], pulls[forward], pulls[backward] = ours + theirs, 0, 0
        left[i] -= rho[pair] * ours
        left[j] -= rho[pair] * theirs


@in_place
def largest_step(
    first: Indices,
    second: Indices,
    rho: Array,
    slope: Array,
    weights: Array,
    sizes: Array,
    penalty: float,
    edges: int,
) -> tuple[float, int]:
    """Return the largest step, and how many of the pairs after the first `edges` would move."""
    largest, entering = 0.0, 0
    for pair in range(len(rho)):
        i, j = np.uint64(first[pair]), np.uint64(second[pair])
        curvature = weights[i] * sizes[j] * sizes[j] + weights[j] * sizes[i] * sizes[i]
        pulled = rho[pair] * curvature + slope[pair]
        step = abs((pulled - min(max(pulled, -penalty), penalty)) / curvature - rho[pair])
        largest = max(largest, step)
        entering += (pair >= edges) & (step > 0)
    return largest, entering


@in_place
def find_entrants(
    pulls: np.ndarray,
    weights: Array,
    sizes: Array,
    least_slope: float,
    penalty: float,
    counts: Indices,
    pairs: Indices,
    steps: Array,
) -> None:
    """For each node, rank the `pairs` whose steps are largest, each as first · p + second.

    A row's last place is spare. `counts` start as zeros.
    """
    p, most = len(weights), pairs.shape[1] - 1
    for top in range(len(pulls)):
        for side in range(top, len(pulls)):
            ours, theirs = pulls[side, top * TILE :], pulls[top, side * TILE :]
            width = min(TILE, p - side * TILE)
            for row in range(min(TILE, p - top * TILE)):
                for column in range(np.uint64(row + 1 if side == top else 0), np.uint64(width)):
                    slope = abs(ours[row, column] + theirs[column, row])
                    if slope <= least_slope:
                        continue
                    i, j = top * TILE + row, side * TILE + int(np.int64(column))
                    curvature = weights[i] * sizes[j] * sizes[j] + weights[j] * sizes[i] * sizes[i]
                    step = (slope - penalty) / curvature
                    for node in (i, j):
                        rank = counts[node]
                        counts[node] = min(rank + 1, most)
                        while rank > 0 and step > steps[node, rank - 1]:
                            steps[node, rank] = steps[node, rank - 1]
                            pairs[node, rank] = pairs[node, rank - 1]
                            rank -= 1
                        steps[node, rank], pairs[node, rank] = step, i * p + j
