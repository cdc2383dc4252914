"""Whether a matrix is positive definite, and how one that is not is repaired."""

from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.linalg.matrices import SPARSE_FROM, LowRank, dense, rescaled

# Repairs leave no eigenvalue of the unit-diagonal matrix below this.
SMALLEST_EIGENVALUE = 1e-4
LANCZOS_COUNTS, LANCZOS_RESTARTS = (6, 24, 96), 300


def made_positive_definite(matrix: Any) -> tuple[Any, str]:
    """The repaired matrix, and what was done to it.

    The work is on the unit-diagonal matrix, so that units do not matter. Negative eigenvalues
    change sign: raised only to zero, they would give a portfolio no risk, or infinite risk.
    """
    root = np.sqrt(matrix.diagonal())
    lowest = _all_too_small(rescaled(matrix, 1 / root)) if _is_large_and_sparse(matrix) else None
    if lowest is None:
        values, vectors = np.linalg.eigh(dense(matrix) / root / root[:, None])
        half = vectors * np.sqrt(np.maximum(np.abs(values), SMALLEST_EIGENVALUE)) * root[:, None]
        repaired = half @ half.T
    else:
        values, vectors = lowest
        rises = np.maximum(np.abs(values), SMALLEST_EIGENVALUE) - values
        repaired = LowRank(vectors * np.sqrt(rises) * root[:, None], matrix).toarray()
    raised = np.count_nonzero(values < SMALLEST_EIGENVALUE)
    return repaired, f"{raised} eigenvalue(s) raised, the least from {values[0]:.3g}"


def is_clearly_indefinite(matrix: Any) -> bool:
    """A quick search of a large sparse matrix for a negative variance. False is no proof."""
    if not _is_large_and_sparse(matrix):
        return False
    lowest = _lowest_eigenpairs(rescaled(matrix, matrix.diagonal() ** -0.5), 1, tolerance=1e-2)
    return lowest is not None and lowest[0][0] < 0


def is_clearly_definite(matrix: Any) -> bool:
    """Find a large sparse matrix's least eigenvalue. False means that it is small, or not found."""
    if not (matrix.diagonal() > 0).all():
        return False
    lowest = _lowest_eigenpairs(rescaled(matrix, matrix.diagonal() ** -0.5), 1, tolerance=1e-5)
    return lowest is not None and lowest[0][0] > 10 * SMALLEST_EIGENVALUE


def _is_large_and_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "nnz") and matrix.shape[0] >= SPARSE_FROM


def _all_too_small(unit: Any) -> tuple[Array, Array] | None:
    """The lowest eigenpairs, if a few reach past SMALLEST_EIGENVALUE."""
    for count in LANCZOS_COUNTS:
        lowest = _lowest_eigenpairs(unit, count, tolerance=1e-12)
        if lowest is None or lowest[0][-1] >= SMALLEST_EIGENVALUE:
            return lowest
    return None


def _lowest_eigenpairs(unit: Any, count: int, tolerance: float) -> tuple[Array, Array] | None:
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import ArpackError, eigsh

    p = unit.shape[0]
    start = np.random.default_rng(0).standard_normal(p)
    # ARPACK's tolerance is relative to the eigenvalue, so those near 0 are moved to 1.
    flipped = eye_array(p, format="csr") - unit
    try:
        values, vectors = eigsh(
            flipped, count, which="LA", v0=start, tol=tolerance, maxiter=LANCZOS_RESTARTS
        )
    except ArpackError:
        return None
    return 1 - values[::-1], vectors[:, ::-1]
