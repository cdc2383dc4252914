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
    pulls: np.ndarray, first: Indices, second: Indices, rho: Array, slope: Array, explained: Array
) -> None:
    """Fill in these pairs' slopes, and add ρ times its pull to what is `explained` of each node.

    Their pulls are then cleared, so that they do not enter again.
    """
    for pair in range(len(first)):
        i, j = np.uint64(first[pair]), np.uint64(second[pair])
        forward, backward = (j // SIDE, i, j % SIDE), (i // SIDE, j, i % SIDE)
        ours, theirs = np.float64(pulls[forward]), np.float64(pulls[backward])
        slope[pair], pulls[forward], pulls[backward] = ours + theirs, 0, 0
        explained[i] += rho[pair] * ours
        explained[j] += rho[pair] * theirs


@in_place
def fill_steps(
    first: Indices,
    second: Indices,
    rho: Array,
    slope: Array,
    weights: Array,
    sizes: Array,
    penalty: float,
    steps: Array,
) -> None:
    """Fill in the size of each pair's step."""
    for pair in range(len(rho)):
        i, j = first[pair], second[pair]
        curvature = weights[i] * sizes[j] * sizes[j] + weights[j] * sizes[i] * sizes[i]
        pulled = rho[pair] * curvature + slope[pair]
        steps[pair] = abs((pulled - min(max(pulled, -penalty), penalty)) / curvature - rho[pair])


@in_place
def find_entrants(
    pulls: np.ndarray,
    weights: Array,
    diagonal: Array,
    least_slope: float,
    penalty: float,
    found: np.ndarray,
    pairs: Indices,
    steps: Array,
) -> None:
    """For each node, fill in the `pairs` whose steps are largest, as first · p + second.

    `found` is room for a square of a tile.
    """
    p, last = len(weights), pairs.shape[1] - 1
    for top in range(len(pulls)):
        for side in range(top, len(pulls)):
            ours, theirs, count = pulls[side, top * TILE :], pulls[top, side * TILE :], np.uint64(0)
            # Without a branch, which could not be predicted.
            for row in range(np.uint64(min(TILE, len(ours)))):
                for column in range(np.uint64(min(TILE, len(theirs)))):
                    found[count] = row * SIDE + column
                    count += np.uint64(abs(ours[row, column] + theirs[column, row]) > least_slope)
            for k in range(count):
                row, column = found[k] // SIDE, found[k] % SIDE
                i, j = top * TILE + np.int64(row), side * TILE + np.int64(column)
                if i >= j:
                    continue
                step = abs(ours[row, column] + theirs[column, row]) - penalty
                step /= weights[i] * diagonal[j] + weights[j] * diagonal[i]
                for node in (i, j):
                    if step > steps[node, last]:
                        rank = last
                        while rank > 0 and step > steps[node, rank - 1]:
                            steps[node, rank] = steps[node, rank - 1]
                            pairs[node, rank] = pairs[node, rank - 1]
                            rank -= 1
                        steps[node, rank], pairs[node, rank] = step, i * p + j
