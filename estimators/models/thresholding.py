"""POET's adaptive thresholding, on the entries that its lowest threshold leaves."""

from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.linalg.matrices import STRIP

SCAD_A = 3.7


class Remainder:
    """The residuals' covariances above the diagonal that pass `least_level` times their deviation.

    An entry's deviation is that of Uᵢ·Uⱼ. `covariance` is the whole matrix, if it is at hand.
    """

    def __init__(self, residuals: Array, covariance: Array | None, least_level: float) -> None:
        (n, p), squares = residuals.shape, residuals**2
        self.variances = (
            squares.mean(axis=0) if covariance is None else covariance.diagonal().copy()
        )
        # |r| ≥ level · √((Σ Uᵢ²Uⱼ² − n r²) / (n − 1)), solved for r² so that no root is taken.
        bound = least_level**2 / (n - 1 + n * least_level**2)
        parts = []
        for top in range(0, p, STRIP):
            strip = slice(top, top + STRIP)
            fourth = squares[:, strip].T @ squares[:, top:]
            if covariance is None:
                block = (residuals[:, strip] / n).T @ residuals[:, top:]
            else:
                block = covariance[strip, top:]
            rows, columns = np.divmod(np.flatnonzero(block * block >= bound * fourth), p - top)
            rows, columns = rows[rows < columns], columns[rows < columns]
            parts.append((rows + top, columns + top, block[rows, columns], fourth[rows, columns]))
        self.rows, self.columns, self.values, sums = map(np.concatenate, zip(*parts, strict=True))
        self.deviations = np.sqrt(np.maximum(sums - n * self.values**2, 0.0) / (n - 1))

    def thresholded(self, level: float, rule: str) -> Any:
        """The sparse matrix, with each off-diagonal entry shrunk at `level` times its deviation."""
        from scipy.sparse import csr_array

        sizes, cuts = np.abs(self.values), level * self.deviations
        kept = np.flatnonzero(sizes >= cuts)
        sizes, cuts = sizes[kept], cuts[kept]
        shrunk = sizes if rule == "hard" else sizes - cuts
        if rule == "scad":
            eased = np.minimum(sizes, ((SCAD_A - 1) * sizes - SCAD_A * cuts) / (SCAD_A - 2))
            shrunk = np.where(sizes >= 2 * cuts, eased, shrunk)
        kept, shrunk = kept[shrunk > 0], shrunk[shrunk > 0]
        entries, nodes = np.copysign(shrunk, self.values[kept]), np.arange(len(self.variances))
        rows, columns = self.rows[kept], self.columns[kept]
        where = np.concatenate([columns, nodes, rows]), np.concatenate([rows, nodes, columns])
        return csr_array(
            (np.concatenate([entries, self.variances, entries]), where), (len(nodes),) * 2
        )
