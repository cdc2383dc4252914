"""The full check of SPACE's problem: every pair's slope, and the pairs that should enter.

`pulls[t, i, c]` is node i's part in the slope of its pair with node t · TILE + c.
"""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import in_place
from rollfolio.estimators.kernels.lanes import TILE, mix_rows
from rollfolio.estimators.linalg.matrices import Indices


@in_place
def multiply(
    correlation: Array,
    sizes: Array,
    runs: Indices,
    far: Indices,
    coefficients: np.ndarray,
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
        for i in range(p):
            for c in range(TILE):
                pulls[number, i, c] = 0
        for band in range((len(runs) - 1) // p):
            top = band * height
            rows = min(height, p - top)
            # The matrix is symmetric, so its rows, which are in one piece, serve as its columns.
            for start in range(0, rows, TILE):
                for c in range(min(TILE, p - low)):
                    source, size = correlation[low + c, top:], sizes[low + c]
                    for i in range(np.uint64(start), np.uint64(min(start + TILE, rows))):
                        tile[i, c] = source[i] * size
            for i in range(p):
                at, run = (number * p + i) * TILE, band * p + i
                mix_rows(pulls, at, tile, far, coefficients, runs[run], runs[run + 1])


@in_place
def find_entrants(
    pulls: np.ndarray,
    weights: Array,
    diagonal: Array,
    least_slope: float,
    penalty: float,
    chosen: Indices,
    steps: Array,
) -> None:
    """For each node, fill in the others whose steps are largest, the largest first."""
    p, last = len(weights), chosen.shape[1] - 1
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
                    step = (slope - penalty) / (weights[i] * diagonal[j] + weights[j] * diagonal[i])
                    for _ in range(2):
                        if step > steps[i, last]:
                            rank = last
                            while rank > 0 and step > steps[i, rank - 1]:
                                steps[i, rank], chosen[i, rank] = (
                                    steps[i, rank - 1],
                                    chosen[i, rank - 1],
                                )
                                rank -= 1
                            steps[i, rank], chosen[i, rank] = step, j
                        i, j = j, i
