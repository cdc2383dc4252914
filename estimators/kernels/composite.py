"""DCC's composite likelihood over neighbouring pairs (Pakel, Shephard, Sheppard and Engle)."""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import kernel


@kernel
def composite_loss(
    shocks: Array, neighbours: Array, a: float, b: float
) -> tuple[float, float, float]:
    """The mean of −2 log likelihood, less a constant, and its derivatives by a and by b.

    `neighbours[i]` is the target's correlation of columns i and i + 1. Qₜ = C + a Dₜ, where
    Dₜ = sₜ₋₁ sₜ₋₁′ − C + b Dₜ₋₁. Below, `own` is D's diagonal and `cross` the entries beside it.
    """
    n, p = shocks.shape
    own, own_by_b, cross, cross_by_b = np.zeros(p), np.zeros(p), np.zeros(p), np.zeros(p)
    inverse, products = np.empty(p), np.ones(p)
    loss = by_a = by_b = 0.0
    for t in range(n):
        s = shocks[t]
        for i in range(p):
            inverse[i] = 1 / (1 + a * own[i])
        for i in range(p - 1):
            j = i + 1
            scale = np.sqrt(inverse[i] * inverse[j])
            rho = (neighbours[i] + a * cross[i]) * scale
            unexplained = max(1 - rho * rho, 1e-12)
            distance = (s[i] * s[i] + s[j] * s[j] - 2 * rho * s[i] * s[j]) / unexplained
            by_rho = 2 * (rho * distance - rho - s[i] * s[j]) / unexplained
            loss += distance
            products[i] *= unexplained
            by_a += by_rho * (
                cross[i] * scale - rho / 2 * (own[i] * inverse[i] + own[j] * inverse[j])
            )
            moved = own_by_b[i] * inverse[i] + own_by_b[j] * inverse[j]
            by_b += by_rho * a * (cross_by_b[i] * scale - rho / 2 * moved)
        for i in range(p):
            own_by_b[i] = own[i] + b * own_by_b[i]
            own[i] = s[i] * s[i] - 1 + b * own[i]
        for i in range(p - 1):
            cross_by_b[i] = cross[i] + b * cross_by_b[i]
            cross[i] = s[i] * s[i + 1] - neighbours[i] + b * cross[i]
        # One logarithm serves many periods.
        if t % 16 == 15 or t == n - 1:
            for i in range(p - 1):
                loss += np.log(products[i])
                products[i] = 1.0
    terms = n * (p - 1)
    return loss / terms, by_a / terms, by_b / terms
