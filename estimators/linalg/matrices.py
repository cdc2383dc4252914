"""Symmetric matrices in the forms that estimators produce."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollfolio.assets import Array, Names, labels_of, positions

Indices = NDArray[np.int64]

STRIP = 128
SPARSE_FROM = 800


@dataclass(frozen=True)
class LowRank:
    """The p × p matrix specific + sign · loadings @ loadings.T, never formed unless asked for.

    `specific` is a scipy sparse matrix, or the vector of a diagonal one.
    `sign` is 1, or -1 as in a factor model's precision.
    If `loadings` has labels, they are the `assets`.

    Example:
    >>> import numpy as np
    >>> import rollfolio as rf
    >>> rf.LowRank(np.array([[1.0], [2.0]]), np.array([0.5, 0.5])).toarray().tolist()
    [[1.5, 2.0], [2.0, 4.5]]
    """

    loadings: Array
    specific: Any
    sign: int = 1
    assets: Names | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from scipy.sparse import csr_array

        assets, specific = labels_of(self.loadings), self.specific
        if assets is not None and (labels := labels_of(specific)) is not None:
            order = np.argsort(positions(labels, assets, "the specific variance"))
            specific = np.asarray(specific)[np.ix_(*[order] * np.ndim(specific))]
        matrix = diagonal_matrix(np.array(specific, float)) if np.ndim(specific) == 1 else specific
        matrix = matrix if type(matrix) is csr_array else csr_array(matrix)
        object.__setattr__(self, "assets", assets)
        object.__setattr__(self, "loadings", np.asarray(self.loadings))
        object.__setattr__(self, "specific", matrix)

    @property
    def shape(self) -> tuple[int, int]:
        """(p, p)."""
        return len(self.loadings), self.specific.shape[1]

    def __matmul__(self, b: Array) -> Array:
        return np.asarray(self.loadings @ (self.sign * (self.loadings.T @ b)) + self.specific @ b)

    def diagonal(self) -> Array:
        """The matrix's diagonal, without forming the matrix."""
        return np.asarray(
            self.sign * np.vecdot(self.loadings, self.loadings) + self.specific.diagonal()
        )

    def toarray(self) -> Array:
        """The whole matrix, as an array."""
        whole, specific = self.loadings @ self.loadings.T, self.specific
        if self.sign < 0:
            np.negative(whole, out=whole)
        whole = whole.astype(np.float64, copy=False)
        places = _by_entry(specific, np.arange(len(whole)) * len(whole)) + specific.indices
        np.add.at(whole.reshape(-1), places, specific.data)
        return whole


def diagonal_matrix(entries: Array) -> Any:
    from scipy.sparse import csr_array

    places = np.arange(len(entries) + 1)
    return csr_array((entries, places[:-1].copy(), places), shape=(len(entries),) * 2)


def sparse_matrix(entries: Array, row: Indices, column: Indices, size: int) -> Any:
    """Build a CSR matrix from entries in distinct places, sooner than scipy would sort them."""
    from scipy.sparse import csr_array

    narrow, starts = np.min_scalar_type(size), np.zeros(size + 1, np.int64)
    order = np.lexsort((column.astype(narrow), row.astype(narrow)))  # a radix sort, in 16 bits
    np.bincount(row, minlength=size).cumsum(out=starts[1:])
    return csr_array((entries[order], column[order], starts), shape=(size, size))


def _by_entry(sparse: Any, by_row: np.ndarray) -> np.ndarray:
    return np.asarray(by_row.repeat(sparse.indptr[1:] - sparse.indptr[:-1]))


def is_positive_diagonal(sparse: Any) -> bool:
    return bool(sparse.nnz == sparse.shape[0] and (sparse.diagonal() > 0).all())


def dense(matrix: Any) -> Array:
    """An array, a scipy sparse matrix or a `LowRank`, as an array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def submatrix(matrix: Any, chosen: np.ndarray) -> Any:
    """Return a copy of the `chosen` rows and columns, in the matrix's own form."""
    if isinstance(matrix, LowRank):
        return LowRank(matrix.loadings[chosen], submatrix(matrix.specific, chosen), matrix.sign)
    if isinstance(matrix, np.ndarray):
        return matrix.take(chosen, axis=0).take(chosen, axis=1)
    return matrix[chosen][:, chosen]


def block_of(matrix: Any, chosen: np.ndarray) -> Array:
    """Return a new array of the `chosen` rows and columns, without forming the others."""
    return dense(submatrix(matrix, chosen))


def rescaled(matrix: Any, scale: Array) -> Any:
    """diag(scale) @ matrix @ diag(scale), in the matrix's own form."""
    if isinstance(matrix, LowRank):
        return LowRank(
            matrix.loadings * scale[:, None], rescaled(matrix.specific, scale), matrix.sign
        )
    if isinstance(matrix, np.ndarray):
        scaled = matrix * scale
        scaled *= scale[:, None]
        return scaled
    sparse = matrix.tocsr()
    return with_entries(sparse, sparse.data * scale[sparse.indices] * _by_entry(sparse, scale))


def with_entries(sparse: Any, entries: Array) -> Any:
    """Return a CSR matrix with other entries in the same places, without scipy's slow checks."""
    changed = copy.copy(sparse)
    changed.data = entries
    changed.indices, changed.indptr = sparse.indices.copy(), sparse.indptr.copy()
    return changed


def add_product(matrix: Array, left: Array, right: Array) -> None:
    """matrix += left @ right.T, without a temporary of the matrix's size."""
    from scipy.linalg.blas import dgemm

    if left.shape[1]:
        dgemm(1.0, right, left, beta=1.0, c=matrix.T, trans_b=1, overwrite_c=1)
