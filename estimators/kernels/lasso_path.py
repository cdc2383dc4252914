"""Nodewise regressions by following each lasso path exactly, on the correlation matrix.

Between knots, the coefficients and every asset's covariance with the residual are linear in λ,
so the models on the grid are read off without iterating. `basis` holds the active assets'
columns, orthogonalised: row k is column k of the Cholesky factor, extended over all assets.
"""

import numpy as np

from rollfolio.estimators.kernels.jit import kernel
from rollfolio.estimators.matrices import Array, Indices

GRID_POINTS = 100
# An asset whose variance the active ones explain up to this share cannot enter.
COLLINEAR = 1e-10


@kernel
def regress_each(
    correlation: Array, depth: float, max_size: int, cost: float, patience: float
) -> tuple[Array, Array, Array, int]:
    """Row j of the coefficients, RSS / n and λ for each asset j; and the paths left unfinished.

    The grid goes down to `depth` times its top. The criterion is log(RSS / n) + `cost` per
    coefficient, and a path is left once that stands `patience` coefficients above its best.
    """
    p = len(correlation)
    coefficients, variances, penalties = np.zeros((p, p)), np.ones(p), np.zeros(p)
    basis = np.empty((max_size + 16, p))
    unfinished = 0
    for j in range(p):
        variances[j], penalties[j], finished = _follow(
            correlation, j, depth, max_size, cost, patience, basis, coefficients[j]
        )
        unfinished += not finished
    return coefficients, variances, penalties, unfinished


@kernel
def _follow(
    correlation: Array,
    target: int,
    depth: float,
    max_size: int,
    cost: float,
    patience: float,
    basis: Array,
    best_beta: Array,
) -> tuple[float, float, bool]:
    p, capacity = len(correlation), len(basis)
    covariance = correlation[target].copy()  # of each asset with the residual
    fall = np.zeros(p)  # how fast that shrinks as λ falls
    free = np.ones(p)  # 1 for assets that may enter
    waits = np.empty(p)
    active = np.empty(capacity, np.int64)
    beta, direction, signs = np.zeros(capacity), np.zeros(capacity), np.zeros(capacity)
    factor = np.empty((capacity, capacity))  # the Cholesky factor of the active block
    free[target] = 0
    level = np.abs(covariance * free).max()
    best, best_variance, best_level = 0.0, 1.0, level
    if level < 1e-14:
        return best_variance, best_level, True
    ratio = depth ** (1 / (GRID_POINTS - 1))
    point, grid_level, size, variance = 1, level * ratio, 0, 1.0

    for _ in range(20 * capacity):
        _back_substitute(factor, signs, size, direction)
        entrant = _next_entrant(covariance, fall, free, level, waits)
        distance, leaver = min(waits[entrant], level), -1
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
                best_beta[:] = 0
                for k in range(size):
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


@kernel
def _back_substitute(factor: Array, signs: Array, size: int, direction: Array) -> None:
    """direction = L′⁻¹ signs, where `signs` already holds L⁻¹ times the coefficients' signs."""
    for k in range(size):
        direction[k] = signs[k]
    for k in range(size - 1, -1, -1):
        solved = direction[k] = direction[k] / factor[k, k]
        for m in range(k):
            direction[m] -= solved * factor[k, m]


@kernel
def _next_entrant(covariance: Array, fall: Array, free: Array, level: float, waits: Array) -> int:
    """Fill `waits` with how far λ must fall for each asset to enter, and return the first."""
    for i in range(len(waits)):
        # Its covariance reaches +λ if its line through λ = 0 is above zero there, and else −λ.
        side = 1.0 if covariance[i] > level * fall[i] else -1.0
        gap, closing = max(level - side * covariance[i], 0.0), 1 - side * fall[i]
        waits[i] = gap / closing if closing * free[i] > 1e-12 else np.inf
    first, least = 0, np.inf
    for i in range(len(waits)):
        if waits[i] < least:
            first, least = i, waits[i]
    return first


@kernel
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
    row[:] = 0
    if size:
        np.dot(factor[size, :size], basis[:size], row)
    for i in range(len(row)):
        row[i] = (own[i] - row[i]) * scale
    return True


@kernel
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
