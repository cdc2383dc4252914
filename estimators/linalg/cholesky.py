"""What a factorised matrix can do, and the dense factorisation."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.linalg.matrices import STRIP

# A pivot this small, relative to its diagonal entry, is rounding error in a singular matrix.
SMALLEST_PIVOT = 1e-11


class Solver(Protocol):
    """A factorised matrix: calling it divides by the matrix."""

    def __call__(self, b: Array) -> Array: ...

    def log_determinant(self) -> float: ...

    def inverse(self) -> Array: ...

    def inverse_diagonal(self) -> Array: ...


@dataclass(frozen=True)
class Cholesky:
    """Only the lower triangle of `factor` means anything."""

    factor: Array

    def __call__(self, b: Array) -> Array:
        from scipy.linalg.blas import dtrsv
        from scipy.linalg.lapack import dpotrs

        if b.ndim == 1:  # several times quicker than the routine for matrices
            return np.asarray(dtrsv(self.factor, dtrsv(self.factor, b, lower=1), lower=1, trans=1))
        return np.asarray(dpotrs(self.factor, b, lower=1)[0])

    def log_determinant(self) -> float:
        return float(2 * np.log(self.factor.diagonal()).sum())

    def inverse(self) -> Array:
        from scipy.linalg.lapack import dpotri

        inverse: Array = dpotri(self.factor, lower=1)[0].T
        for top in range(0, len(inverse), STRIP):
            rows = slice(top, top + STRIP)
            corner = np.triu(inverse[rows, rows])
            inverse[rows, rows] = corner + np.triu(corner, 1).T
            inverse[top + STRIP :, rows] = inverse[rows, top + STRIP :].T
        return inverse

    def inverse_diagonal(self, basis: Any = None) -> Array:
        """Return the diagonal of the inverse, or of basis′ @ inverse @ basis for a sparse basis."""
        from scipy.linalg.lapack import dtrtri

        upper = dtrtri(self.factor, lower=1)[0].T
        for top in range(0, len(upper), STRIP):
            strip = upper[top : top + STRIP]
            strip[:, :top], strip[:, top : top + STRIP] = 0.0, np.triu(strip[:, top : top + STRIP])
        if basis is None:
            return np.asarray(np.vecdot(upper, upper))
        rows = basis.T.tocsr()
        strips = (rows[top : top + STRIP] @ upper for top in range(0, rows.shape[0], STRIP))
        return np.concatenate([np.vecdot(strip, strip) for strip in strips])


def cholesky(array: Array, diagonal: Array, overwrite: bool = False) -> Cholesky | None:
    """Factorise, or return None if a pivot is too small beside its entry of `diagonal`."""
    from scipy.linalg.lapack import dpotrf

    # The transpose is the same matrix in LAPACK's order, which saves a slow strided copy.
    factor, failed = dpotrf(array.T, lower=1, clean=0, overwrite_a=overwrite)
    if failed or not (factor.diagonal() ** 2 > SMALLEST_PIVOT * diagonal).all():
        return None
    return Cholesky(factor)
