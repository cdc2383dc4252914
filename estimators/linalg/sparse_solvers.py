"""Two ways to divide by a large sparse matrix: elimination, and conjugate gradients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.linalg.cholesky import SMALLEST_PIVOT, Cholesky, cholesky
from rollfolio.estimators.linalg.matrices import Indices, submatrix

# Eliminating a row fills in among its neighbours, which pays while it has few for the size.
ROWS_PER_NEIGHBOUR = 40
LEAST_SHARE_ELIMINATED, SMALLEST_CORE = 0.03, 200
MOST_ITERATED_COLUMNS = 16
RESIDUAL, MOST_ITERATIONS = 1e-14, 500


@dataclass(frozen=True)
class Elimination:
    """The `first` rows, which have no entries with each other, and a solver for what they leave."""

    first: Indices
    rest: Indices
    pivots: Array
    shares: Any  # the sparse block (rest, first) over the pivots
    core: "Elimination | Cholesky | None"

    def __call__(self, b: Array) -> Array:
        if self.core is None:
            return np.asarray((b.T / self.pivots).T)
        head, solved = b[self.first], np.empty(b.shape)
        solved[self.rest] = tail = self.core(b[self.rest] - self.shares @ head)
        solved[self.first] = (head.T / self.pivots).T - self.shares.T @ tail
        return solved

    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum()) + (self.core.log_determinant() if self.core else 0)

    def inverse(self) -> Array:
        if self.core is None:
            return np.diag(1 / self.pivots)
        core = self.core.inverse()
        side = -(self.shares.T @ core)
        corner = -(self.shares.T @ side.T)
        corner = (corner + corner.T) / 2 + np.diag(1 / self.pivots)
        order = np.argsort(np.concatenate([self.first, self.rest]))
        return np.asarray(submatrix(np.block([[corner, side], [side.T, core]]), order))

    def inverse_diagonal(self, basis: Any = None) -> Array:
        """Return the diagonal of the inverse, or of basis′ @ inverse @ basis for a sparse basis."""
        from scipy.sparse import eye_array

        if basis is None:
            basis = eye_array(len(self.first) + len(self.rest), format="csr")
        head = basis[self.first]
        diagonal: Array = head.power(2).T @ (1 / self.pivots)
        if self.core is not None:
            diagonal += self.core.inverse_diagonal(basis[self.rest] - self.shares @ head)
        return diagonal


def by_diagonal(pivots: Array) -> Elimination:
    return Elimination(np.arange(len(pivots)), np.arange(0), pivots, None, None)


def eliminate(matrix: Any, diagonal: Array) -> Elimination | Cholesky | None:
    """Take out the rows with few entries, and factorise the dense core. None if not definite."""
    size, pivots = len(diagonal), matrix.diagonal()
    if not (pivots > SMALLEST_PIVOT * diagonal).all():
        return None
    if matrix.nnz == size:
        return by_diagonal(pivots)
    is_first = _unlinked_short_rows(matrix)
    if size < SMALLEST_CORE or is_first.mean() < LEAST_SHARE_ELIMINATED:
        return cholesky(matrix.toarray(), diagonal, overwrite=True)
    first, rest = np.flatnonzero(is_first), np.flatnonzero(~is_first)
    rows = matrix[rest]
    shares = (links := rows[:, first]).copy()
    shares.data /= pivots[first][shares.indices]
    core = eliminate((rows[:, rest] - shares @ links.T).tocsr(), diagonal[rest])
    return core and Elimination(first, rest, pivots[first], shares, core)


def _unlinked_short_rows(matrix: Any) -> np.ndarray:
    """Mark rows that have no entries with each other, taking the shortest first."""
    starts, lengths = matrix.indptr, np.diff(matrix.indptr)
    is_chosen = np.zeros(len(lengths), dtype=bool)
    is_open = lengths <= len(lengths) / ROWS_PER_NEIGHBOUR
    for row in np.argsort(lengths, kind="stable")[: np.count_nonzero(is_open)].tolist():
        if is_open[row]:
            is_chosen[row], is_open[matrix.indices[starts[row] : starts[row + 1]]] = True, False
    return is_chosen


@dataclass(frozen=True)
class ConjugateGradients:
    """Iterates on a few columns at a time, and factorises only when more is asked of it.

    The matrix must be known to be positive definite.
    """

    matrix: Any

    @cached_property
    def _direct(self) -> Elimination | Cholesky:
        if (solver := eliminate(self.matrix, self.matrix.diagonal())) is None:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return solver

    def __call__(self, b: Array) -> Array:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import cg

        columns = b.reshape(len(b), -1).T
        if len(columns) > MOST_ITERATED_COLUMNS:
            return self._direct(b)
        jacobi, solved = diags_array(1 / self.matrix.diagonal()), np.empty(columns.shape)
        for place, column in enumerate(columns):
            solved[place], failed = cg(
                self.matrix, column, rtol=RESIDUAL, maxiter=MOST_ITERATIONS, M=jacobi
            )
            if failed:
                return self._direct(b)
        return solved.T.reshape(b.shape)

    def log_determinant(self) -> float:
        return self._direct.log_determinant()

    def inverse(self) -> Array:
        return self._direct.inverse()

    def inverse_diagonal(self) -> Array:
        return self._direct.inverse_diagonal()
