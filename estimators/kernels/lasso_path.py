"""Nodewise regressions by following each lasso path exactly, on the correlation matrix.

Between knots, the coefficients and every asset's covariance with the residual are linear in λ,
so the models on the grid are read off without iterating. `basis` holds the active assets'
columns, orthogonalised: row k is column k of the Cholesky factor, extended over all assets.
"""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import in_place, inner
from rollfolio.estimators.linalg.matrices import Indices

GRID_POINTS = 100
SPARE_ROWS = 16  # of `basis`, for models that pass the largest size between two points of the grid
# An asset whose variance the active ones explain up to this share cannot enter.
COLLINEAR = 1e-10


def workspace(p: int, max_size: int) -> tuple[Array, Array, Array, Array, Indices]:
    """For `follow`: the basis, the active block's Cholesky factor, and its vectors."""
    rows = max_size + SPARE_ROWS
    vectors = np.empty((4, p)), np.empty((3, rows)), np.empty((2, rows), np.int64)
    return np.empty((rows, p)), np.empty((rows, rows)), *vectors


@in_place
def follow(
    correlation: Array,
    target: int,
    depth: float,
    max_size: int,
    cost: float,
    patience: float,
    work: tuple[Array, Array, Array, Array, Indices],
    best_beta: Array,
) -> tuple[float, float, bool]:
    """Fill `best_beta`, and give its RSS / n, its λ, and whether the path was finished.

    The grid goes down to `depth` times its top. The criterion is log(RSS / n) + `cost` per
    coefficient, and the path is left once that stands `patience` coefficients above its best.
    """
    basis, factor, by_asset, by_entrant, entrants = work
    p, capacity = len(correlation), len(basis)
    covariance = by_asset[0]  # of each asset with the residual
    fall = by_asset[1]  # how fast that shrinks as λ falls
    free = by_asset[2]  # 1 for assets that may enter
    waits, level, best_size = by_asset[3], 0.0, 0
    for i in range(p):
        covariance[i], fall[i], free[i] = correlation[target, i], 0.0, i != target
        level = max(level, abs(covariance[i]) * free[i])
    active, best_active = entrants[0], entrants[1]
    beta, direction, signs = by_entrant[0], by_entrant[1], by_entrant[2]
    best, best_variance, best_level = 0.0, 1.0, level
    if level < 1e-14:
        return best_variance, best_level, True
    ratio = depth ** (1 / (GRID_POINTS - 1))
    point, grid_level, variance = 1, level * ratio, 1.0
    size = int(np.int64(0))  # from a literal 0, numba would compile each helper twice

    for _ in range(20 * capacity):
        _back_substitute(factor, signs, size, direction)
        entrant = _next_entrant(covariance, fall, free, level, waits)
        distance, leaver = min(waits[entrant], level), int(np.int64(-1))  # no literal, as above
        for k in range(size):
            if beta[k] * direction[k] < 0 and -beta[k] / direction[k] < distance:
                distance, leaver = -beta[k] / direction[k], k
        gain = 0.0  # RSS / n falls by this, times the fall in λ²
        for k in range(size):
            gain += signs[k] ** 2

        while grid_level >= level - distance:
            if size > max_size:
                return best_variance, best_level, True
            here = max(variance - gain * (level**2 - grid_level**2), 1e-14)
            criterion = np.log(here) + size * cost
            if criterion < best:
                best, best_variance, best_level = criterion, here, grid_level
                for k in range(best_size):
                    best_beta[best_active[k]] = 0
                best_size = size
                for k in range(size):
                    best_active[k] = active[k]
                    best_beta[active[k]] = beta[k] + (level - grid_level) * direction[k]
            point, grid_level = point + 1, grid_level * ratio
            if point == GRID_POINTS or criterion > best + patience * cost:
                return best_variance, best_level, True

        variance -= gain * (level**2 - (level - distance) ** 2)
        level -= distance
        for k in range(size):
            beta[k] += distance * direction[k]
        for i in range(p):
            covariance[i] -= distance * fall[i]
        if leaver >= 0:
            free[active[leaver]] = 1
            size -= 1
            _remove(basis, factor, active, beta, signs, fall, leaver, size)
        elif size == capacity:
            return best_variance, best_level, True
        else:
            free[entrant] = 0
            if _append(correlation, basis, factor, entrant, size):
                signs[size] = (np.sign(covariance[entrant]) - fall[entrant]) / factor[size, size]
                for i in range(p):
                    fall[i] += signs[size] * basis[size, i]
                active[size], beta[size] = entrant, 0.0
                size += 1
    return best_variance, best_level, False


@inner
def _back_substitute(factor: Array, signs: Array, size: int, direction: Array) -> None:
    """direction = L′⁻¹ signs, where `signs` already holds L⁻¹ times the coefficients' signs."""
    for k in range(size):
        direction[k] = signs[k]
    for k in range(size - 1, -1, -1):
        solved = direction[k] = direction[k] / factor[k, k]
        for m in range(k):
            direction[m] -= solved * factor[k, m]


@inner
def _next_entrant(covariance: Array, fall: Array, free: Array, level: float, waits: Array) -> int:
    """Fill `waits` with how far λ must fall for each asset to enter, and return the first."""
    for i in range(len(waits)):
        # Its covariance reaches +λ if its line through λ = 0 is above zero there, and else −λ.
        side = 1.0 if covariance[i] > level * fall[i] else -1.0
        gap, closing = max(level - side * covariance[i], 0.0), 1 - side * fall[i]
        waits[i] = abs(gap / closing) if closing * free[i] > 1e-12 else np.inf
    # Floats that are not negative sort as their bits do, and only integers' minima vectorise.
    bits = waits.view(np.int64)
    least, first = bits[0], len(bits)
    for i in range(len(bits)):
        least = min(least, bits[i])
    for i in range(len(bits)):
        first = min(first, i if bits[i] == least else len(bits))
    return first


@inner
def _append(correlation: Array, basis: Array, factor: Array, entrant: int, size: int) -> bool:
    """Orthogonalise the entrant against the active assets, unless they explain it."""
    pivot = 1.0
    for k in range(size):
        factor[size, k] = basis[k, entrant]
        pivot -= basis[k, entrant] ** 2
    if pivot < COLLINEAR:
        return False
    factor[size, size] = np.sqrt(pivot)
    row, own, scale = basis[size], correlation[entrant], 1 / np.sqrt(pivot)
    for i in range(len(row)):
        row[i] = own[i] * scale
    # Four rows at a time, so that this one is stored a quarter as often.
    for k in range(0, size - 3, 4):
        a, b = factor[size, k] * scale, factor[size, k + 1] * scale
        c, d = factor[size, k + 2] * scale, factor[size, k + 3] * scale
        u, v, x, y = basis[k], basis[k + 1], basis[k + 2], basis[k + 3]
        for i in range(len(row)):
            row[i] -= a * u[i] + b * v[i] + c * x[i] + d * y[i]
    for k in range(size - size % 4, size):
        a, u = factor[size, k] * scale, basis[k]
        for i in range(len(row)):
            row[i] -= a * u[i]
    return True


@inner
def _remove(
    basis: Array,
    factor: Array,
    active: Indices,
    beta: Array,
    signs: Array,
    fall: Array,
    leaver: int,
    size: int,
) -> None:
    """Take an asset out, by rotations that move its direction to row `size` of the basis."""
    for k in range(leaver, size):
        active[k], beta[k] = active[k + 1], beta[k + 1]
        upper, lower = basis[k], basis[k + 1]
        length = np.hypot(upper[active[k]], lower[active[k]])
        cos, sin = upper[active[k]] / length, lower[active[k]] / length
        for i in range(len(upper)):
            upper[i], lower[i] = cos * upper[i] + sin * lower[i], cos * lower[i] - sin * upper[i]
        old, following = signs[k], signs[k + 1]
        signs[k], signs[k + 1] = cos * old + sin * following, cos * following - sin * old
        for m in range(k + 1):
            factor[k, m] = basis[m, active[k]]
    for i in range(len(fall)):
        fall[i] -= signs[size] * basis[size, i]
