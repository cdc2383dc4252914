"""A window's mean and covariance, updated by the rows that enter and leave."""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.context import Memory, once
from rollfolio.estimators.estimate import EstimationError

MAX_UPDATES = 64
# From here on, keeping a second p × p matrix costs more than the product that it saves.
NO_SUMS_FROM_ASSETS = 1500
# Subtracting an extreme row cancels digits. Sums are rebuilt before three of them are lost.
MAX_CANCELLATION = 1e3
# Added to a period's mean square, so that a holiday does not get an infinite weight.
LEAST_DISPERSION = 0.01


class _RollingSums:
    """Sums and cross-products about a fixed origin near the mean."""

    def __init__(self, window: Array, origin: Array, products: Array) -> None:
        self.window, self.origin, self.products = window, origin, products
        self.sums = np.zeros_like(self.origin)
        self.peak = self.products.diagonal().copy()
        self.updates = 0

    def advance(self, window: Array) -> bool:
        """Move to `window`. False means that the sums must be rebuilt."""
        from scipy.linalg.blas import dgemm

        dropped = _rows_dropped(self.window, window)
        if dropped is None or self.updates == MAX_UPDATES:
            return False
        rows = np.concatenate([self.window[:dropped], window[len(self.window) - dropped :]])
        rows -= self.origin
        signed = rows.copy()
        signed[:dropped] *= -1
        self.sums += signed.sum(axis=0)
        if len(rows):
            dgemm(1.0, signed.T, rows.T, beta=1.0, c=self.products.T, trans_b=1, overwrite_c=1)
        self.window = window
        self.updates += 1
        self.peak = np.maximum(self.peak, self.products.diagonal())
        spread = self.products.diagonal() - self.sums**2 / len(window)
        return bool((self.peak <= MAX_CANCELLATION * spread).all())


def _rows_dropped(old: Array, new: Array) -> int | None:
    """How many of `old`'s first rows `new` lacks, if it goes on from the rest."""
    if old.shape[1] != new.shape[1]:
        return None
    for dropped in np.flatnonzero(old[: len(old) // 4, 0] == new[0, 0]):
        if np.array_equal(old[dropped], new[0]):
            kept = old[dropped:]
            return int(dropped) if np.array_equal(kept, new[: len(kept)]) else None
    return None


def centred_products(returns: Array, memory: Memory) -> tuple[Array, Array]:
    """The mean, and a new array with the sums of the centred returns' products."""

    def multiply() -> tuple[Array, Array]:
        centred = returns - (mean := column_means(returns))
        return mean, centred.T @ centred

    # A matrix that is larger than its window is not worth keeping.
    if returns.shape[1] > len(returns):
        return multiply()
    mean, products = once(memory, returns, "products", multiply)
    return mean, products.copy()


def moments(returns: Array, memory: Memory) -> tuple[Array, Array]:
    """The mean and a new array with the centred covariance, with divisor n."""
    from scipy.linalg.blas import dger

    if returns.shape[1] >= NO_SUMS_FROM_ASSETS:
        mean, products = centred_products(returns, memory)
        return mean, np.divide(products, len(returns), out=products)
    # The sums refer to this window later, when a caller may have written over its own array.
    window = returns.copy() if returns.flags.writeable else returns
    sums: _RollingSums | None = memory.state.get("sums")
    if sums is None or not sums.advance(window):
        sums = memory.state["sums"] = _RollingSums(window, *centred_products(returns, memory))
    offset = sums.sums / len(window)
    covariance = sums.products * (1 / len(window))
    if sums.updates:
        dger(-1.0, offset, offset, a=covariance.T, overwrite_a=1)
    return sums.origin + offset, covariance


def correlations(returns: Array, memory: Memory) -> tuple[Array, Array, Array]:
    """The mean, a new array with the correlations, and the standard deviations, with divisor n."""
    mean, matrix = moments(returns, memory)
    deviations = volatilities(mean, matrix.diagonal(), memory)
    return mean, to_correlations(matrix, deviations), deviations


def to_correlations(covariance: Array, deviations: Array) -> Array:
    """Scale a covariance to correlations, in place."""
    covariance *= 1 / deviations
    covariance *= 1 / deviations[:, None]
    return covariance


def volatilities(mean: Array, variance: Array, memory: Memory) -> Array:
    """The variances' square roots, checked for estimators that divide by them."""
    constant = np.flatnonzero(variance <= (1e-12 * mean) ** 2)
    if constant.size:
        names = [memory.assets[i] if memory.assets else f"column {i}" for i in constant[:5]]
        raise EstimationError(f"constant returns in the window: {', '.join(names)}")
    return np.sqrt(variance)


def column_means(columns: Array) -> Array:
    """As `mean(axis=0)`, which is several times slower for few columns."""
    return np.asarray(np.ones(len(columns)) @ columns / len(columns))


def mean_squares(columns: Array) -> Array:
    return np.asarray(np.einsum("tj,tj->j", columns, columns) / len(columns))
