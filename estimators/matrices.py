"""Symmetric matrices in the forms that estimators produce, each with its cheapest solve."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# A pivot this small, relative to its diagonal entry, is rounding error in a singular matrix.
SMALLEST_PIVOT = 1e-11
# Repairs leave no eigenvalue of the unit-diagonal matrix below this.
SMALLEST_EIGENVALUE = 1e-4


class Solver(Protocol):
    def __call__(self, b: Array, /) -> Array: ...


@dataclass(frozen=True)
class LowRank:
    """The p × p matrix loadings @ loadings.T + diag(specific), never formed unless asked for."""

    loadings: Array
    specific: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.loadings), len(self.specific)

    def __matmul__(self, b: Array) -> Array:
        product: Array = self.loadings @ (self.loadings.T @ b) + (self.specific * b.T).T
        return product

    def diagonal(self) -> Array:
        common: Array = np.einsum("ik,ik->i", self.loadings, self.loadings)
        return common + self.specific

    def toarray(self) -> Array:
        matrix = self.loadings @ self.loadings.T
        matrix[np.diag_indices_from(matrix)] += self.specific
        return matrix


def dense(matrix: Any) -> Array:
    """An array, a scipy sparse matrix or a `LowRank`, as an array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def rescaled(matrix: Any, scale: Array) -> Any:
    """diag(scale) @ matrix @ diag(scale), in the matrix's own form."""
    if isinstance(matrix, LowRank):
        return LowRank(matrix.loadings * scale[:, None], matrix.specific * scale**2)
    if isinstance(matrix, np.ndarray):
        return matrix * scale * scale[:, None]
    return matrix.multiply(scale).multiply(scale[:, None])


def factorise(matrix: Any) -> Solver | None:
    """A function b -> matrix⁻¹ b, or None if the matrix is not positive definite."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    if isinstance(matrix, LowRank) and (matrix.specific > 0).all():
        return _woodbury(matrix)
    array = dense(matrix)
    diagonal = array.diagonal().copy()
    # The transpose is the same matrix in LAPACK's order, which saves a slow strided copy.
    factor, failed = dpotrf(array.T, lower=1, clean=0, overwrite_a=array is not matrix)
    if failed or not (factor.diagonal() ** 2 > SMALLEST_PIVOT * diagonal).all():
        return None
    return lambda b: np.asarray(dpotrs(factor, b, lower=1)[0])


def _woodbury(matrix: LowRank) -> Solver | None:
    root = np.sqrt(matrix.specific)
    scaled = matrix.loadings / root[:, None]
    inner = factorise(scaled.T @ scaled + np.eye(scaled.shape[1]))
    if inner is None:
        return None

    def solve(b: Array) -> Array:
        whitened = (b.T / root).T
        solution: Array = ((whitened - scaled @ inner(scaled.T @ whitened)).T / root).T
        return solution

    return solve


def made_positive_definite(matrix: Array) -> tuple[Array, str]:
    """The repaired matrix, and what was done to it.

    The work is on the unit-diagonal matrix, so that units do not matter. Negative eigenvalues
    change sign: raised only to zero, they would give a portfolio no risk, or infinite risk.
    """
    root = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / root / root[:, None])
    half = vectors * np.sqrt(np.maximum(np.abs(values), SMALLEST_EIGENVALUE)) * root[:, None]
    raised = np.count_nonzero(values < SMALLEST_EIGENVALUE)
    return half @ half.T, f"{raised} eigenvalue(s) raised, the least from {values[0]:.3g}"
