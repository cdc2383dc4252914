"""Nodewise regression: one lasso per asset."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from rollfolio.assets import Array
from rollfolio.estimators.base import TwinAware, register, sample_returns
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Diagnostics, Estimate, EstimationError
from rollfolio.estimators.models.moments import correlations


@register("nodewise")
class Nodewise(TwinAware):
    """A lasso of each asset on the others (Callot, Caner, Önder and Ulaşan, 2021).

    Each λ minimises log(RSS/n) + df · log p · log log n / n over a grid. With
    τⱼ² = RSS/n + λ Σₖ √Sₖₖ |βₖ|, row j of the precision is (1, −β) / τⱼ², and the matrix is
    averaged with its transpose. `published=True` follows the authors' code instead:
    τⱼ² = RSS/n + ½ λ Σₖ |βₖ|, which depends on the unit of the returns, and no averaging.

    Settings:
        published: Follow the authors' code, for replication. It serves only closed-form allocators.
        patience: A path is left once the criterion is this many coefficients above its best.
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=30))
    >>> rf.Nodewise().fit(returns).diagnostics["edges"]
    200
    """

    published: bool = Field(default=False, description="as the authors' code; for replication")
    patience: int = Field(
        default=15,
        ge=1,
        description="leave a path when the criterion is this many coefficients above its best",
    )

    _scored_on_sample_covariance: ClassVar[bool] = True

    def _compile_kernels(self) -> None:
        Nodewise().fit(sample_returns(200, 12))

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        from scipy.sparse import csr_array

        from rollfolio.estimators.kernels.lasso_path import follow, workspace

        n, p = returns.shape
        if n < 4:
            raise EstimationError(f"nodewise needs at least 4 periods; the window has {n}")
        mean, correlation, scale = correlations(returns, memory)
        depth = 0.01 if n < p - 1 else 0.0001
        cost = np.log(p) * np.log(np.log(n)) / n
        work, rows = workspace(p, min(n // 2, p)), np.zeros((p, p))
        fits = [
            follow(correlation, j, depth, min(n // 2, p), cost, float(self.patience), work, rows[j])
            for j in range(p)
        ]
        residual, penalties, finished = np.array(fits).T
        row, column = np.divmod(np.flatnonzero(rows != 0), p)
        beta, nodes = rows[row, column], np.arange(p)
        # The coefficients are those of standardised returns, and so is τ².
        norms = np.bincount(row, np.abs(beta) * (0.5 / scale[column] if self.published else 1), p)
        tau_squared = residual + penalties * norms
        row, column = np.append(row, nodes), np.append(column, nodes)
        entries = np.append(-beta, np.ones(p)) / scale[column] / (tau_squared * scale)[row]
        precision = csr_array((entries, (row, column)), (p, p))
        averaged = (precision + precision.T) / 2
        diagnostics: Diagnostics = {
            "penalty": float(np.median(penalties)),
            "edges": (averaged.nnz - p) // 2,
            "converged": bool(finished.all()),
        }
        return Estimate(
            mean,
            precision=precision if self.published else averaged,
            diagnostics=diagnostics,
            symmetric=not self.published,
        )
