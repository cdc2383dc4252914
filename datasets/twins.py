"""The data check's search for near twins: share classes, or two funds on one index."""

from functools import lru_cache

import numpy as np

from rollfolio.datasets.panel import BLOCK_ROWS, Array, Panel

TWIN_CORRELATION = 0.995
FEWEST_PERIODS = 24
# Twins are at least this alike in a random sketch of so many rows, all but once in a billion.
SKETCH_ROWS, SKETCH_COSINE = 16, 0.95
SKETCH_SEED = 8_675_309_271  # one that no simulated returns are likely to share
TILE = 512
MOST_PAIRS = 1000

Pair = tuple[int, int]


def near_twins(panel: Panel) -> dict[Pair, float]:
    """The pairs of columns that are twins over some stretch of dates, with their correlation.

    A gap is a return of zero, as it is for an estimator.
    """
    found: dict[Pair, float] = {}
    rows = len(panel.dates)
    for stop in (*range(BLOCK_ROWS, rows, BLOCK_ROWS), rows):
        block = panel.rows(max(stop - BLOCK_ROWS, 0), stop)
        # Shorter stretches find the twins that list, or end, within a block.
        has_gaps = np.isnan(block.min())
        for stretch in (block, *(np.array_split(block, len(block) // 60 + 1) if has_gaps else ())):
            if len(stretch) >= FEWEST_PERIODS and len(found) < MOST_PAIRS:
                found = _twins_in(_filled(stretch) if has_gaps else stretch) | found
    return found


def _filled(returns: Array) -> Array:
    """With zeros in the gaps, and throughout the columns that are mostly gaps."""
    known = np.isfinite(returns)
    return np.where(known & (known.mean(axis=0) >= 0.5), returns, 0.0)


def _twins_in(returns: Array) -> dict[Pair, float]:
    with np.errstate(all="ignore"):
        sketch = _sketcher(len(returns)) @ returns
        size = np.linalg.norm(sketch, axis=0)
    moving = np.flatnonzero(np.isfinite(size) & (size > 1e-12))
    unit = (sketch[:, moving] / size[moving]).T.astype(np.float32)
    is_suspect = np.zeros(len(moving), dtype=bool)
    for top in range(0, len(moving), TILE):
        cosines = unit[top : top + TILE] @ unit.T
        np.fill_diagonal(cosines[:, top:], 0.0)
        is_suspect[top : top + TILE] = np.abs(cosines, out=cosines).max(axis=1) >= SKETCH_COSINE
    suspects = moving[is_suspect][: 2 * MOST_PAIRS].tolist()
    if len(suspects) < 2:
        return {}
    correlations = np.triu(np.corrcoef(returns[:, suspects], rowvar=False), 1)
    pairs = np.argwhere(np.abs(correlations) >= TWIN_CORRELATION)[:MOST_PAIRS]
    return {(suspects[i], suspects[j]): float(correlations[i, j]) for i, j in pairs}


@lru_cache(maxsize=8)
def _sketcher(periods: int) -> Array:
    rows = np.random.default_rng(SKETCH_SEED).standard_normal((SKETCH_ROWS, periods))
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))
