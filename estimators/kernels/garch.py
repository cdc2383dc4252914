"""GARCH(1,1) by quasi-likelihood: hₜ = ω + α xₜ₋₁² + β hₜ₋₁, for series with a mean square of 1.

A *point* is (ω, α, γ) with β = γ (1 − α), so that α + β ≤ 1 is a box. The likelihood can have
several peaks. Damped Newton steps therefore climb from each of a few fixed starts.
"""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import kernel

LOWEST = np.array([1e-8, 0.0, 0.0])
HIGHEST = np.array([10.0, 1 - 1e-6, 1.0])
STARTS = np.array([[0.1, 0.1, 0.89], [0.01, 0.02, 0.99], [0.6, 0.15, 0.3]])
MAX_STEPS = 200
SMALLEST_GAIN = 1e-13
# A climb that comes this near a known peak, relative to ω, α and 1 − γ, would end on it.
SAME_PEAK = 0.05


@kernel
def fit_each(squares: Array, backcasts: Array, remembered: Array) -> tuple[Array, int]:
    """The best point for each row of `squares`, and the number of climbs that did not end.

    A `remembered` point, unless it is NaN, shortens the climbs that lead to its peak. A peak that
    no fixed start leads to is not used, so that the result does not depend on it.
    """
    points, unfinished = np.empty((len(squares), 3)), 0
    for asset in range(len(squares)):
        series, backcast = squares[asset], backcasts[asset]
        known, known_loss = np.full(3, -1.0), np.inf
        if remembered[asset, 0] > 0:
            known, known_loss, _ = _climb(series, backcast, remembered[asset], known, known_loss)
        least = np.inf
        for start in range(len(STARTS)):
            first = STARTS[start].copy()
            point, loss, has_ended = _climb(series, backcast, first, known, known_loss)
            unfinished += not has_ended
            if loss < least:
                least = loss
                for k in range(3):
                    points[asset, k] = point[k]
            if loss < known_loss:
                known, known_loss = point, loss
    return points, unfinished


@kernel
def _climb(
    squares: Array, backcast: float, start: Array, known: Array, known_loss: float
) -> tuple[Array, float, bool]:
    """A peak, its loss, and whether it was reached within the bound on work."""
    point, trial = start.copy(), np.empty(3)
    shape, trial_shape = np.empty((5, 3)), np.empty((5, 3))
    loss, damping = _evaluate(squares, backcast, point, shape), 0.0
    for _ in range(MAX_STEPS):
        if loss >= known_loss and _is_near(point, known):
            return known, known_loss, True
        gain = _step(point, shape, damping, trial)
        if 0 <= gain < SMALLEST_GAIN:
            return point, loss, True
        trial_loss = _evaluate(squares, backcast, trial, trial_shape) if gain > 0 else np.inf
        if trial_loss < loss:
            point, trial, shape, trial_shape = trial, point, trial_shape, shape
            loss, damping = trial_loss, damping / 8
        else:
            damping = max(4 * damping, 1e-4)
    return point, loss, False


@kernel
def _is_near(point: Array, peak: Array) -> bool:
    return bool(
        abs(point[0] - peak[0]) <= SAME_PEAK * peak[0]
        and abs(point[1] - peak[1]) <= SAME_PEAK * peak[1]
        and abs(point[2] - peak[2]) <= SAME_PEAK * (1 - peak[2])
    )


@kernel
def _step(point: Array, shape: Array, damping: float, trial: Array) -> float:
    """Put the damped Newton step's end in `trial`. Returns its gain, or -1 if it leads uphill."""
    system = np.zeros((3, 4))
    is_free = np.empty(3, np.bool_)
    for i in range(3):
        is_blocked = point[i] <= LOWEST[i] if shape[3, i] > 0 else point[i] >= HIGHEST[i]
        is_free[i] = not is_blocked
    for i in range(3):
        for j in range(3):
            system[i, j] = shape[i, j] if is_free[i] and is_free[j] else 0.0
        system[i, i] += (damping + 1e-12) * shape[4, i] if is_free[i] else 1.0
        system[i, 3] = -shape[3, i] if is_free[i] else 0.0
    for pivot in range(3):
        if system[pivot, pivot] <= 0:
            return -1.0
        for i in range(3):
            factor = system[i, pivot] / system[pivot, pivot] if i != pivot else 0.0
            for j in range(4):
                system[i, j] -= factor * system[pivot, j]
    gain = 0.0
    for i in range(3):
        move = system[i, 3] / system[i, i]
        trial[i] = min(max(point[i] + move, LOWEST[i]), HIGHEST[i])
        gain -= move * shape[3, i]
    return gain


@kernel
def _evaluate(squares: Array, backcast: float, point: Array, shape: Array) -> float:
    """The mean of log h + x²/h. `shape` gets its Hessian, its gradient, and scales for damping."""
    omega, alpha, gamma = point[0], point[1], point[2]
    beta = gamma * (1 - alpha)
    variance = square = backcast
    # h's derivatives by ω, α and β, and theirs by β.
    w = a = b = wb = ab = bb = 0.0
    g_w = g_a = g_b = h_ww = h_wa = h_wb = h_aa = h_ab = h_bb = s_w = s_a = s_b = 0.0
    loss, product = 0.0, 1.0
    for t in range(len(squares)):
        wb, ab, bb = w + beta * wb, a + beta * ab, 2 * b + beta * bb
        w, a, b = 1 + beta * w, square + beta * a, variance + beta * b
        variance, square = omega + alpha * square + beta * variance, squares[t]
        inverse = 1 / variance
        ratio, information = square * inverse, inverse * inverse
        slope, curve = (1 - ratio) * inverse, (2 * ratio - 1) * information
        g_w, g_a, g_b = g_w + slope * w, g_a + slope * a, g_b + slope * b
        h_ww, h_wa, h_aa = h_ww + curve * w * w, h_wa + curve * w * a, h_aa + curve * a * a
        h_wb += curve * w * b + slope * wb
        h_ab += curve * a * b + slope * ab
        h_bb += curve * b * b + slope * bb
        s_w, s_a, s_b = (
            s_w + information * w * w,
            s_a + information * a * a,
            s_b + information * b * b,
        )
        # One logarithm serves many periods.
        loss, product = loss + ratio, product * variance
        if t % 16 == 15:
            loss, product = loss + np.log(product), 1.0
    rest, n = 1 - alpha, len(squares)
    shape[0, 0], shape[2, 2] = h_ww / n, rest * rest * h_bb / n
    shape[1, 1] = (h_aa - 2 * gamma * h_ab + gamma * gamma * h_bb) / n
    shape[0, 1] = shape[1, 0] = (h_wa - gamma * h_wb) / n
    shape[0, 2] = shape[2, 0] = rest * h_wb / n
    shape[1, 2] = shape[2, 1] = (rest * (h_ab - gamma * h_bb) - g_b) / n
    shape[3, 0], shape[3, 1], shape[3, 2] = g_w / n, (g_a - gamma * g_b) / n, rest * g_b / n
    shape[4, 0], shape[4, 1], shape[4, 2] = s_w / n, (s_a + s_b) / n, s_b / n
    return float((loss + np.log(product)) / n)
