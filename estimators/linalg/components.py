"""Leading eigenvalues and principal components."""

from functools import partial

import numpy as np

from rollfolio.assets import Array

# Below this size a direct method beats Lanczos.
LANCZOS_FROM = 150


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Overwrite a symmetric matrix. Return its eigenvalues, the least first, and their vectors."""
    from scipy.linalg.lapack import dsyevd

    # The transpose is the same matrix in LAPACK's order, which saves two slow strided copies.
    values, vectors, failed = dsyevd(matrix.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def leading_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a positive semidefinite matrix, and their vectors."""
    from scipy.linalg import eigh
    from scipy.linalg.blas import dsymv
    from scipy.sparse.linalg import LinearOperator, eigsh

    p = len(matrix)
    if count == 0:
        return np.empty(0), np.empty((p, 0))
    if count > p // 10:
        values, vectors = eigenpairs(matrix.copy())
    elif p < LANCZOS_FROM:
        values, vectors = eigh(matrix.T, subset_by_index=(p - count, p - 1), check_finite=False)
    else:
        start = np.random.default_rng(0).standard_normal(p)
        # ARPACK's stopping rule has an absolute floor, so the matrix is given unit scale.
        scale = matrix.trace() / p
        product = LinearOperator((p, p), partial(dsymv, 1 / scale, matrix.T), dtype=np.float64)
        room = max(20, 3 * count)  # its own choice restarts too often
        values, vectors = eigsh(product, count, which="LA", v0=start, ncv=room, tol=1e-12)
        values = values * scale
    order = np.argsort(-values)[:count]
    return np.maximum(values[order], 0.0), vectors[:, order]


def principal_components(
    centred: Array, count: int, covariance: Array | None = None
) -> tuple[Array, Array]:
    """Find the leading eigenpairs of a window's `covariance`, or else on its shorter side."""
    n, p = centred.shape
    if covariance is not None:
        return leading_eigenpairs(covariance, count)
    if p <= n:
        values, vectors = leading_eigenpairs(centred.T @ centred, count)
        return values / n, vectors
    values, left = leading_eigenpairs(centred @ centred.T, count)
    vectors = (left.T @ centred).T
    return values / n, vectors / np.linalg.norm(vectors, axis=0).clip(min=np.finfo(float).tiny)
