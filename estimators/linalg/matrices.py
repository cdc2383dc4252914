"""Symmetric matrices in the forms that estimators produce."""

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
    """

    loadings: Array
    specific: Any
    sign: int = 1
    assets: Names | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from scipy.sparse import csr_array, diags_array

        assets, specific = labels_of(self.loadings), self.specific
        if assets is not None and (labels := labels_of(specific)) is not None:
            order = np.argsort(positions(labels, assets, "the specific variance"))
            specific = np.asarray(specific)[np.ix_(*[order] * np.ndim(specific))]
        matrix = diags_array(np.asarray(specific)) if np.ndim(specific) == 1 else specific
        object.__setattr__(self, "assets", assets)
        object.__setattr__(self, "loadings", np.asarray(self.loadings))
        object.__setattr__(self, "specific", csr_array(matrix))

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
        whole, entries = self.loadings @ self.loadings.T, self.specific.tocoo()
        if self.sign < 0:
            np.negative(whole, out=whole)
        whole = whole.astype(np.float64, copy=False)
        np.add.at(whole, (entries.row, entries.col), entries.data)
        return whole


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
        return matrix * scale * scale[:, None]
    scaled = matrix.tocsr().astype(np.float64)
    scaled.data *= scale[scaled.indices]
    scaled.data *= scale.repeat(np.diff(scaled.indptr))
    return scaled


def add_product(matrix: Array, left: Array, right: Array) -> None:
    """matrix += left @ right.T, without a temporary of the matrix's size."""
    from scipy.linalg.blas import dgemm

    if left.shape[1]:
        dgemm(1.0, right, left, beta=1.0, c=matrix.T, trans_b=1, overwrite_c=1)
