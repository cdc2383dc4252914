"""POET's adaptive thresholding."""

import numpy as np

from rollfolio.estimators.kernels.jit import kernel
from rollfolio.estimators.matrices import Array

SCAD_A = 3.7


@kernel
def to_deviations(fourth: Array, remainder: Array, n: int) -> None:
    """Turn the sums of (Uᵢ·Uⱼ)² into standard deviations of Uᵢ·Uⱼ, in place."""
    for i in range(len(fourth)):
        for j in range(len(fourth)):
            fourth[i, j] = np.sqrt(max(fourth[i, j] - n * remainder[i, j] ** 2, 0.0) / (n - 1))


@kernel
def threshold(
    remainder: Array, deviations: Array, level: float, hard: bool, scad: bool, out: Array
) -> None:
    """Shrink each off-diagonal entry at `level` times its deviation; softly, unless told."""
    for i in range(len(remainder)):
        for j in range(len(remainder)):
            size, cut = abs(remainder[i, j]), level * deviations[i, j]
            shrunk = max(size - cut, 0.0)
            if hard and size >= cut:
                shrunk = size
            if scad and size >= 2 * cut:
                shrunk = min(size, ((SCAD_A - 1) * size - SCAD_A * cut) / (SCAD_A - 2))
            out[i, j] = shrunk if remainder[i, j] > 0 else -shrunk
        out[i, i] = remainder[i, i]
