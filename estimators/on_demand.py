"""An estimate's covariance for a solver, which needs products and blocks but seldom all of it."""

from functools import cached_property

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.linalg.matrices import (
    LowRank,
    block_of,
    dense,
    is_positive_diagonal,
    submatrix,
)
from rollfolio.estimators.linalg.solvers import factorise, is_iterative

# Below this many assets, inverting the whole precision matrix is quicker than solving for columns.
ON_DEMAND_FROM = 600
SAMPLED_VARIANCES = 16
# The power method comes up to the largest eigenvalue from below, so only a share of it is trusted.
POWER_STEPS, TRUSTED_SHARE = 8, 0.7


class Covariance:
    """What the solvers need of Σ, in whichever form the estimate has it."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._size = estimate, len(estimate.mean)
        self._columns: dict[int, Array] = {}
        self._is_given = estimate.kind == "covariance"
        self._is_whole = self._size < ON_DEMAND_FROM or not estimate.symmetric

    def __matmul__(self, weights: Array) -> Array:
        if self._is_whole and not self._is_given:
            return self._estimate.covariance @ weights
        return self._estimate._apply("covariance", weights)

    def has_costly_blocks(self) -> bool:
        """Whether `among` would need a factorisation that products and solves can do without."""
        return not (self._is_given or self._is_whole) and is_iterative(self._estimate._inverse)

    def solve(self, operand: Array) -> Array:
        return self._estimate.solve(operand)

    def typical_variance(self) -> float:
        if self._is_given:
            return float(np.median(self._estimate.variances))
        if self._is_whole:
            return float(np.median(self._estimate.covariance.diagonal()))
        sample = np.linspace(0, self._size - 1, SAMPLED_VARIANCES).astype(int)
        return float(np.median(self.among(sample).diagonal()))

    def among(self, assets: np.ndarray) -> Array:
        """Return the covariances of these assets with each other. One may be there twice."""
        if self._is_given and not self._is_whole:
            return block_of(self._estimate.matrix, assets)
        if self._is_whole or 4 * len(assets) > self._size:
            return block_of(self._estimate.covariance, assets)
        new = sorted(set(assets.tolist()) - self._columns.keys())
        if new:
            units = np.zeros((self._size, len(new)))
            units[new, np.arange(len(new))] = 1.0
            self._columns |= dict(zip(new, (self @ units).T, strict=True))
        block = np.array([self._columns[asset][assets] for asset in assets.tolist()])
        return np.asarray((block + block.T) / 2)

    @cached_property
    def _strict_factors(self) -> tuple[Array, Array] | None:
        """The loadings and the specific variances, if that is all there is to the covariance."""
        matrix = self._estimate.matrix
        is_factored = self._is_given and isinstance(matrix, LowRank) and matrix.sign > 0
        if is_factored and is_positive_diagonal(matrix.specific):
            return matrix.loadings, matrix.specific.diagonal()
        return None

    @cached_property
    def _floor(self) -> Array:
        if self._strict_factors is not None:
            return self._strict_factors[1]
        root = self._estimate.matrix.diagonal() ** (0.5 if self._is_given else -0.5)
        vector = np.cos(np.arange(self._size) ** 2.0)
        for _ in range(POWER_STEPS):
            vector = root * self.solve(root * vector / np.linalg.norm(vector))
        return np.asarray(TRUSTED_SHARE * root**2 / np.linalg.norm(vector))

    def diagonal_floor(self) -> Array:
        """Return a positive diagonal that can be taken from Σ, and leave it semidefinite."""
        return self._floor

    def solve_among(self, assets: np.ndarray, extra: Array | None, operand: Array) -> Array:
        """Divide by these assets' covariance, with any `extra` added to its diagonal."""
        if not len(assets):
            return operand
        if self._strict_factors is not None:  # by Woodbury's identity
            loadings, specific = (part[assets] for part in self._strict_factors)
            inverse = 1 / (specific if extra is None else specific + extra)[:, None]
            scaled = inverse * loadings
            core = np.eye(loadings.shape[1]) + loadings.T @ scaled
            return np.asarray(
                inverse * operand - scaled @ np.linalg.solve(core, scaled.T @ operand)
            )
        is_most = 2 * len(assets) > self._size
        if extra is None and not self._is_given and (is_most or self.has_costly_blocks()):
            return self._solve_by_the_others(assets, operand)
        block = self.among(assets)
        block.flat[:: len(block) + 1] += 0.0 if extra is None else extra
        return _divided(block, operand)

    def _solve_by_the_others(self, assets: np.ndarray, operand: Array) -> Array:
        """Use the precision's Schur complement, which is the smaller system here."""
        whole, others = np.zeros((self._size, operand.shape[1])), np.ones(self._size, dtype=bool)
        whole[assets], others[assets] = operand, False
        if others.any():
            block = submatrix(self._estimate.matrix, np.flatnonzero(others))
            pulled = self.solve(whole)[others]
            solver = factorise(block) if self.has_costly_blocks() else None
            whole[others] = -(solver(pulled) if solver else _divided(dense(block), pulled))
        return self.solve(whole).take(assets, axis=0)


def _divided(block: Array, operand: Array) -> Array:
    from scipy.linalg.lapack import dposv

    return np.asarray(dposv(block.T, operand, lower=1, overwrite_a=1)[1])
