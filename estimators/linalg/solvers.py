"""The cheapest way to divide by each form of matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.linalg.cholesky import Cholesky, Solver, cholesky
from rollfolio.estimators.linalg.definiteness import is_clearly_definite
from rollfolio.estimators.linalg.matrices import SPARSE_FROM, LowRank, dense, is_positive_diagonal
from rollfolio.estimators.linalg.sparse_solvers import ConjugateGradients, by_diagonal, eliminate

ITERATIVE_FROM = 5000
# With a greater share of entries, too few rows can be eliminated to pay for it.
MOST_DENSITY = 0.015
# Where the rest must be factorised whole, solving for more factors costs more than adding them.
MOST_FACTORS_SHARE = 0.04
# Rows with at most this many entries, such as those of twins, are eliminated at next to no cost.
SHORT_ROW = 8


def factorise(matrix: Any, *, for_one_solve: bool = False) -> Solver | None:
    """Return a function b -> matrix⁻¹ b, or None if the matrix is not positive definite.

    With `for_one_solve` it must be known to be, and a large sparse one is solved iteratively.
    """
    if isinstance(matrix, LowRank):
        if _is_worth_keeping_apart(matrix) and (solver := _woodbury(matrix, for_one_solve)):
            return solver
    elif not isinstance(matrix, np.ndarray):
        matrix = matrix.tocsr().astype(np.float64, copy=False)
        if is_positive_diagonal(matrix):
            return by_diagonal(matrix.diagonal())
        if for_one_solve and matrix.shape[0] >= SPARSE_FROM:
            return ConjugateGradients(matrix)
        if matrix.shape[0] >= ITERATIVE_FROM and is_clearly_definite(matrix):
            return ConjugateGradients(matrix)
        if matrix.shape[0] >= SPARSE_FROM and matrix.nnz <= MOST_DENSITY * matrix.shape[0] ** 2:
            return eliminate(matrix, np.abs(matrix.diagonal()))
    array = dense(matrix)
    return cholesky(array, array.diagonal().copy(), overwrite=array is not matrix)


def is_iterative(solver: Solver) -> bool:
    inner = solver.specific if isinstance(solver, Woodbury) else solver
    return isinstance(inner, ConjugateGradients)


@dataclass(frozen=True)
class Woodbury:
    """Divides by a `LowRank`. Its inverse is the specific part's, less sign · half @ half.T."""

    specific: Solver
    half: Array
    sign: int
    core_log_determinant: float

    def __call__(self, b: Array) -> Array:
        return np.asarray(self.specific(b) - self.half @ (self.sign * (self.half.T @ b)))

    def log_determinant(self) -> float:
        return self.specific.log_determinant() + self.core_log_determinant

    def inverse(self) -> Array:
        inverse = self.specific.inverse()
        inverse -= self.sign * (self.half @ self.half.T)
        return inverse

    def inverse_diagonal(self) -> Array:
        shared = np.vecdot(self.half, self.half)
        return np.asarray(self.specific.inverse_diagonal() - self.sign * shared)


def _is_worth_keeping_apart(matrix: LowRank) -> bool:
    """Whether it has few factors, or at least half of its specific part's rows are short."""
    (p, factors), starts = matrix.loadings.shape, matrix.specific.indptr
    short_rows = np.count_nonzero(starts[1:] - starts[:-1] <= SHORT_ROW)
    return bool(factors <= MOST_FACTORS_SHARE * p or 2 * short_rows >= p)


def _woodbury(matrix: LowRank, for_one_solve: bool) -> Solver | None:
    from scipy.linalg.blas import dtrsm

    loadings, outer = matrix.loadings, factorise(matrix.specific, for_one_solve=for_one_solve)
    if outer is None or not loadings.shape[1]:
        return outer
    solved = outer(loadings)
    inner = factorise(matrix.sign * (loadings.T @ solved) + np.eye(loadings.shape[1]))
    if not isinstance(inner, Cholesky):
        return None
    half = dtrsm(1.0, inner.factor, solved, side=1, lower=1, trans_a=1)
    return Woodbury(outer, half, matrix.sign, inner.log_determinant())


@dataclass(frozen=True)
class Asymmetric:
    """Divides by a matrix that need be neither symmetric nor definite."""

    matrix: Any

    def __call__(self, b: Array) -> Array:
        return np.asarray(np.linalg.solve(dense(self.matrix), b), dtype=np.float64)

    def log_determinant(self) -> float:
        sign, size = np.linalg.slogdet(dense(self.matrix))
        return float(size) if sign > 0 else np.nan

    def inverse(self) -> Array:
        return self(np.eye(self.matrix.shape[0]))

    def inverse_diagonal(self) -> Array:
        return self.inverse().diagonal()
