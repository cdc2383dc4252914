"""Finding the columns of a window that are equal, or nearly so, at little cost beside a fit."""

from functools import lru_cache

import numpy as np

from rollfolio.assets import Array

TWIN_CORRELATION = 0.995
# A random sketch of this many rows overstates a squared distance by more than SKETCH_SLACK times
# less than once in 1e12.
SKETCH_ROWS, SKETCH_SLACK = 16, 6
SKETCH_SEED = 8_675_309_271  # one that no simulated returns are likely to share
TILE = 128


def identical_groups(returns: Array) -> list[np.ndarray]:
    """The columns of each series that is there more than once."""
    # A few rows tell nearly all columns apart.
    rows = returns[:: max(1, len(returns) // 8)]
    # Plain sums of rounded returns would often tie.
    sums = (np.cos(np.arange(len(rows)))[:, None] * rows).sum(axis=0)
    if len(set(sums.tolist())) == len(sums):
        return []
    _, kind, counts = np.unique(sums, return_inverse=True, return_counts=True)
    seen: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(counts[kind] > 1):
        seen.setdefault((returns[:, column] + 0.0).tobytes(), []).append(int(column))
    return [np.array(columns) for columns in seen.values() if len(columns) > 1]


def correlated_groups(returns: Array, least: float) -> list[np.ndarray]:
    """The columns that a chain of correlations of at least this size, of either sign, joins."""
    suspects = possible_twins(returns, least)
    if not suspects.size:
        return []
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    centred = returns[:, suspects] - returns[:, suspects].mean(axis=0)
    unit = centred / np.linalg.norm(centred, axis=0)
    count, labels = connected_components(csr_array(np.abs(unit.T @ unit) >= least), directed=False)
    return [suspects[labels == k] for k in np.flatnonzero(np.bincount(labels, minlength=count) > 1)]


def possible_twins(returns: Array, least: float) -> np.ndarray:
    """The columns that are close to another in a sketch, among which are all twins."""
    projected = _sketcher(len(returns)) @ returns
    squares = np.einsum("tj,tj->j", returns, returns)
    spread = squares - projected[0] ** 2
    moving = np.flatnonzero(spread > 1e-12 * squares)
    sketch = (projected[1:, moving] / np.sqrt(spread[moving])).T.astype(np.float32)
    # ‖a ∓ b‖² ≤ 2 (1 − least) · slack, written so that each pair costs one product.
    half_norms = np.vecdot(sketch, sketch) / 2 - np.float32(SKETCH_SLACK * (1 - least) / 2)
    is_suspect = np.zeros(len(moving), dtype=bool)
    for top in range(0, len(moving), TILE):
        # Each pair is looked at once, in the tile of its first column.
        rows = slice(top, top + TILE)
        closeness = sketch[rows] @ sketch[top:].T
        np.abs(closeness, out=closeness)
        closeness -= half_norms[top:]
        np.fill_diagonal(closeness, -np.inf)
        if (has_twin := closeness.max(axis=1) >= half_norms[rows]).any():
            is_suspect[rows] |= has_twin
            is_suspect[top:] |= (closeness >= half_norms[rows, None]).any(axis=0)
    return moving[is_suspect]


@lru_cache(maxsize=8)
def _sketcher(periods: int) -> Array:
    """A unit row that takes the mean, then random rows that ignore it."""
    rows = np.random.default_rng(SKETCH_SEED).standard_normal((SKETCH_ROWS, periods)) / np.sqrt(
        SKETCH_ROWS
    )
    return np.vstack([np.full(periods, periods**-0.5), rows - rows.mean(axis=1, keepdims=True)])
