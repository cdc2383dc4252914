"""Quadratic-inverse shrinkage of the sample eigenvalues."""

from typing import ClassVar

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.base import TwinAware, register
from rollfolio.estimators.context import Memory, wants_precision
from rollfolio.estimators.estimate import Estimate, EstimationError, definite
from rollfolio.estimators.linalg.cholesky import SMALLEST_PIVOT
from rollfolio.estimators.linalg.components import eigenpairs
from rollfolio.estimators.linalg.matrices import LowRank
from rollfolio.estimators.models.moments import centred_products, column_means, mean_squares
from rollfolio.notices import ROUTINE, Notice
from rollfolio.twins import identical_groups

# A period whose variance across assets is below this share of the median saw next to no trading.
IDLE_SHARE = 0.03
# Among fewer assets, so quiet a period can be chance.
IDLE_FROM_ASSETS = 30
# Within so many assets of p = n − 1, or this share of n, the least sample eigenvalues are near 0.
NEAR_ASSETS, NEAR_SHARE = 3, 0.03
LEAST_EIGENVALUE_SHARE = 100 * SMALLEST_PIVOT


@register("qis")
class QIS(TwinAware):
    """Nonlinear shrinkage of each eigenvalue (Ledoit and Wolf, 2022).

    Keeps the sample eigenvectors. With x = 1/λ and c = p / (n − 1), each x becomes
    (1 − c)² x + 2c (1 − c) x θ(x) + c² x A²(x), where θ is the smoothed Stein shrinker and A its
    amplitude. Above c = 1 it becomes x A²(x), and the null space gets one common value. The trace
    is that of the sample covariance, with divisor n − 1. Above c = 1, a period in which next to
    nothing moved, such as a holiday, is left out: its eigenvalue would swamp the null space's.

    Near c = 1 the formula fails for the least eigenvalues, and gives a portfolio almost no risk.
    They are then raised to the median of the lowest few, and this is recorded.

    Settings:
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.QIS().fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.32, 0.4, 0.3]
    """

    _fits_quickly: ClassVar[bool] = True

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        mean, (n, p) = column_means(returns), returns.shape
        data = returns - mean
        is_idle = _idle_periods(data)
        if p < n:
            products = centred_products(returns, memory)[1]
            return self._shrink(mean, data, products, n - 1, int(is_idle.sum()), memory)
        if is_idle.any():
            data = data[~is_idle] - data[~is_idle].mean(axis=0)
        estimate = self._shrink(mean, data, data @ data.T, n - 1, 0, memory)
        if is_idle.any():
            text = f"{is_idle.sum()} period(s) with next to no move left out"
            estimate.repairs.append(Notice(text, "idle-periods", ROUTINE))
        return estimate

    def _shrink(
        self, mean: Array, data: Array, products: Array, divisor: int, idle: int, memory: Memory
    ) -> Estimate:
        """With X the centred `data`, `products` is the smaller of X′X and XX′."""
        p, freedom = data.shape[1], len(data) - 1
        values, vectors = eigenpairs(products)
        positive = values > 1e-12 * values[-1]
        if not positive.any():
            raise EstimationError("constant returns in the window")
        values, vectors = values[positive], vectors[:, positive.argmax() :]
        if p > freedom:
            vectors = data.T @ (vectors / np.sqrt(values))
        usable = freedom if len(values) == p else len(values)
        shrunk, null = _shrunk(values / divisor, p, p / usable)
        near, floor = round(max(NEAR_ASSETS, NEAR_SHARE * freedom)), 0.0
        repeated = sum(len(periods) - 1 for periods in identical_groups(data.T))
        # Periods that are idle, or repeat another, do not count.
        if freedom - max(idle, repeated) - near <= p <= freedom + near:
            floor = float(np.median(shrunk[: 4 * near]))
        raised = np.count_nonzero(shrunk < floor) + (p - len(values)) * (null < floor)
        shrunk, null = shrunk.clip(min=floor), max(null, floor)
        # A matrix that may be singular to within rounding must be checked, and repaired, at once.
        is_definite = shrunk.min() > LEAST_EIGENVALUE_SHARE * shrunk.max()
        if len(values) == p and is_definite and wants_precision(memory):
            vectors /= np.sqrt(shrunk)
            estimate = definite(mean, precision=vectors @ vectors.T)
        elif len(values) == p:
            vectors *= np.sqrt(shrunk)
            estimate = Estimate(mean, vectors @ vectors.T)
        elif (shrunk >= null).all():
            vectors *= np.sqrt(shrunk - null)
            build = definite if null > LEAST_EIGENVALUE_SHARE * shrunk.max() else Estimate
            estimate = build(mean, covariance=LowRank(vectors, np.full(p, null)))
        else:
            estimate = Estimate(mean, (vectors * (shrunk - null)) @ vectors.T + null * np.eye(p))
        if raised:
            text = f"about as many assets as periods: the {raised} least eigenvalue(s) were raised"
            estimate.repairs.append(Notice(text, "eigenvalues-raised", ROUTINE))
        if len(values) < min(p, freedom):
            text = "assets or periods are exact combinations of others: n − 1 taken as"
            estimate.repairs.append(Notice(f"{text} {len(values)}", "rank-deficient", ROUTINE))
        return estimate


def _idle_periods(centred: Array) -> np.ndarray:
    n, p = centred.shape
    if p < max(n / 2, IDLE_FROM_ASSETS):
        return np.zeros(n, dtype=bool)
    squares = mean_squares(centred)
    inverse = 1 / np.where(squares > 0, squares, 1.0)
    dispersions = np.square(centred) @ inverse / p - (centred @ np.sqrt(inverse) / p) ** 2
    return np.asarray(dispersions < IDLE_SHARE * np.median(dispersions))


def _shrunk(values: Array, p: int, ratio: float) -> tuple[Array, float]:
    """The shrunk positive eigenvalues, and the one value for the null space."""
    inverse = 1 / values
    smoothing = min(ratio**2, ratio**-2) ** 0.35 / p**0.35
    gaps = inverse[:, None] - inverse
    kernel = np.square(gaps)
    kernel += (smoothing * inverse[:, None]) ** 2
    np.divide(inverse[:, None] / len(values), kernel, out=kernel)
    stein = np.einsum("ij,ij->j", kernel, gaps)
    amplitude = stein**2 + (smoothing * inverse @ kernel) ** 2
    if ratio <= 1:
        mix = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * stein + ratio**2 * amplitude
        shrunk, null = values / mix, 0.0
    else:
        shrunk, null = values / amplitude, 1 / ((ratio - 1) * float(inverse.mean()))
    rescale = float(values.sum() / (shrunk.sum() + (p - len(values)) * null))
    return shrunk * rescale, null * rescale
