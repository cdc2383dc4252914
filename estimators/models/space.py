"""SPACE: sparse partial correlations by joint regression."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from rollfolio.assets import Array
from rollfolio.estimators.base import TwinAware, register, sample_returns
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Diagnostics, Estimate, definite, factorised
from rollfolio.estimators.linalg.matrices import sparse_matrix
from rollfolio.estimators.models.moments import correlations
from rollfolio.notices import ROUTINE, Notice
from rollfolio.settings import LARGEST_COUNT

if TYPE_CHECKING:
    from rollfolio.estimators.kernels.joint_lasso import JointLasso
    from rollfolio.estimators.kernels.working_set import Edges

Weighting = Literal["none", "variance", "degree"]

EDGE_THRESHOLD = 1e-6
BIC_STEP, BIC_LEAST_PENALTY = 0.85, 0.1
BIC_PATIENCE = 3
# Earlier rounds pass on only σ. With variance weights the last ρ barely feels an error in it.
EARLY_ROUND_SLACK = 10
# An asset that others explain exactly would have infinite precision.
SMALLEST_RESIDUAL_SHARE = 1e-8


@dataclass(frozen=True)
class _Problem:
    solver: "JointLasso"
    norms: Array  # of Z's columns
    periods: int
    offset: Array | None


@dataclass(frozen=True)
class _Fit:
    penalty: float
    rounds: list["Edges"]
    sigma: Array
    degrees: Array
    violation: float
    sweeps: int
    floored: int


@register("space-weighted")
class Space(TwinAware):
    """Sparse partial correlations by a joint lasso (Peng, Wang, Zhou and Zhu, 2009).

    Each round minimises ½ Σᵢ ηᵢ ‖Zᵢ − Σⱼ ρᵢⱼ √(σⱼ/σᵢ) Zⱼ‖² + λ Σ_{i<j} |ρᵢⱼ| over symmetric ρ,
    then sets σᵢ = n / RSSᵢ and the weights η. λ = penalty · √n · Φ⁻¹(1 − alpha / 2p²).

    Settings:
        weighting: η. "variance" (σ, the default), "none" (1) or "degree".
        penalty: A multiple of the standard λ, or "bic" to choose one. More is sparser.
        alpha: The error rate in the standard λ, as a decimal.
        standardize: Whether Z has unit variances. Without it, λ depends on the returns' unit.
        ridge: This share of the Gram matrix's diagonal is added to it.
        iterations: The number of rounds.
        tolerance: The largest coordinate step that may be left in ρ.
        max_sweeps: The bound on work in a round, past which the fit is reported as unconverged.
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=30))
    >>> rf.Space(penalty=0.8).fit(returns).diagnostics["edges"]
    249
    """

    weighting: Weighting = "variance"
    penalty: PositiveFloat | Literal["bic"] = Field(
        default=1.0, description='a multiple of the standard λ, or "bic"'
    )
    alpha: float = Field(default=0.1, gt=0, le=1, description="the error rate in the standard λ")
    standardize: bool = True
    ridge: NonNegativeFloat = Field(default=0.0, description="a share of the diagonal, added to it")
    iterations: int = Field(
        default=3, ge=1, le=100, description="rounds of fitting and reweighting"
    )
    tolerance: PositiveFloat = Field(default=4e-7, description="largest coordinate step left in ρ")
    max_sweeps: int = Field(
        default=1000, ge=1, le=LARGEST_COUNT, description="the bound on work, per round"
    )

    _scored_on_sample_covariance: ClassVar[bool] = True

    def _default_label(self) -> str:
        if type(self) not in (Space, UnweightedSpace):
            return super()._default_label()
        suffix = {"none": "unweighted", "variance": "weighted", "degree": "degree"}
        return f"space-{suffix[self.weighting]}"

    def _compile_kernels(self) -> None:
        Space().fit(sample_returns(200, 12))

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        # The correlations are let go before the precision is factorised.
        return factorised(self._of_moments(*correlations(returns, memory), len(returns), memory))

    def _of_moments(
        self, mean: Array, correlation: Array, deviations: Array, n: int, memory: Memory
    ) -> Estimate:
        """Fit a window of `n` periods, of which it needs only these. `correlation` is changed."""
        from rollfolio.estimators.kernels.joint_lasso import JointLasso

        p = len(mean)
        scale = deviations * np.sqrt(n / (n - 1)) if self.standardize else np.ones(p)
        if self.ridge:
            correlation /= 1 + self.ridge
            correlation.flat[:: p + 1] = 1.0
        # Unstandardised residuals are taken on the returns as given, as the R package does.
        offset = None if self.standardize else mean
        norms = np.sqrt(n * (1 + self.ridge)) * deviations / scale
        problem = _Problem(JointLasso(correlation), norms, n, offset)
        if self.penalty == "bic":
            fit = self._best_by_bic(problem)
        else:
            fit = self._fit(problem, self.penalty, _remembered_rounds(memory))
            memory.state["rounds"] = (memory.assets, fit.rounds)

        first, second, rho = fit.rounds[-1]
        root = np.sqrt(fit.sigma) / scale
        off_diagonal = -rho * root[first] * root[second]
        nodes = np.arange(p)
        entries = np.concatenate([root**2, off_diagonal, off_diagonal])
        row, column = np.concatenate([nodes, first, second]), np.concatenate([nodes, second, first])
        diagnostics: Diagnostics = {
            "penalty": fit.penalty,
            "edges": int(fit.degrees.sum()) // 2,
            "converged": fit.violation <= self.tolerance,
            "violation": fit.violation,
            "sweeps": fit.sweeps,
        }
        precision = sparse_matrix(entries, row, column, p)
        estimate = definite(mean, precision=precision, diagnostics=diagnostics)
        if fit.floored:
            estimate.repairs.append(
                Notice(
                    f"{fit.floored} residual variance(s) raised from zero",
                    "variances-raised",
                    ROUTINE,
                )
            )
        return estimate

    def _fit(self, problem: _Problem, penalty: float, starts: list["Edges"]) -> _Fit:
        from rollfolio.estimators.kernels import joint_lasso

        n, p, offset = problem.periods, len(problem.norms), problem.offset
        level = penalty * self._unit_level(n, p)
        floor = SMALLEST_RESIDUAL_SHARE * problem.norms**2
        sigma, eta, degrees = np.ones(p), np.ones(p), np.zeros(p)
        edges = joint_lasso.no_edges()
        rounds, violation, sweeps = [], 0.0, 0
        for number in range(self.iterations):
            # On columns scaled by √σ, the coefficients are ρ itself.
            root = np.sqrt(sigma)
            start = starts[number] if starts else edges
            is_early = number < self.iterations - 1
            slack = EARLY_ROUND_SLACK if is_early and self.weighting == "variance" else 1
            solution = problem.solver.solve(
                root * problem.norms,
                eta / sigma,
                level,
                start,
                slack * self.tolerance,
                self.max_sweeps,
            )
            edges = solution.edges
            rounds.append(edges)
            violation, sweeps = max(violation, solution.violation / slack), sweeps + solution.sweeps
            rss = solution.residuals / sigma
            if offset is not None:
                fitted = _neighbour_sums(edges, edges.rho, offset * root) / root
                rss += n * (offset - fitted) ** 2
            sigma = n / np.maximum(rss, floor)
            if not is_early or self.weighting == "degree":
                counted = np.where(np.abs(edges.rho) > EDGE_THRESHOLD, 1.0, 0.0)
                degrees = _neighbour_sums(edges, counted, np.ones(p))
            eta = self._weights(sigma, degrees)
        return _Fit(penalty, rounds, sigma, degrees, violation, sweeps, int((rss < floor).sum()))

    def _unit_level(self, n: int, p: int) -> float:
        """λ at penalty = 1. A single asset has no edge to penalise, so any will do."""
        return float(np.sqrt(n) * -NormalDist().inv_cdf(self.alpha / (2 * max(p, 2) ** 2)))

    def _weights(self, sigma: Array, degrees: Array) -> Array:
        if self.weighting == "variance":
            return sigma
        if self.weighting == "none":
            return np.ones_like(sigma)
        weights: Array = (degrees + 1) + (degrees.max() + 1)
        return weights / float(weights.mean())

    def _best_by_bic(self, problem: _Problem) -> _Fit:
        """Walk down the grid, each fit starting from the last, until the criterion has turned."""
        n = problem.periods

        def criterion(fit: _Fit) -> float:
            return float((n * np.log(n / fit.sigma) + np.log(n) * fit.degrees).sum())

        # At λ = 2n, standardised returns have no edge.
        penalty = 2 * n / self._unit_level(n, len(problem.norms))
        best = fit = self._fit(problem, penalty, [])
        worse = 0
        while (penalty := penalty * BIC_STEP) >= BIC_LEAST_PENALTY:
            fit = self._fit(problem, penalty, fit.rounds)
            if criterion(fit) < criterion(best):
                best, worse = fit, 0
            elif fit.degrees.any():
                worse += 1
            # Near saturation RSS vanishes, and the criterion falls whatever the truth.
            if worse == BIC_PATIENCE or fit.violation > self.tolerance or fit.degrees.max() > n / 2:
                break
        return best


@register("space-unweighted")
class UnweightedSpace(Space):
    """SPACE with equal weights on the assets' regressions."""

    weighting: Weighting = "none"


def _neighbour_sums(edges: "Edges", coefficients: Array, values: Array) -> Array:
    """For each node, Σ coefficient · value over its neighbours."""
    forward = np.bincount(edges.first, coefficients * values[edges.second], len(values))
    backward = np.bincount(edges.second, coefficients * values[edges.first], len(values))
    return np.asarray(forward + backward, dtype=np.float64)


def _remembered_rounds(memory: Memory) -> list["Edges"]:
    """The previous window's edges, renumbered to this window's assets."""
    from rollfolio.estimators.kernels.working_set import Edges

    if "rounds" not in memory.state or not memory.assets:
        return []
    assets, rounds = memory.state["rounds"]
    if assets == memory.assets:
        return list(rounds)
    position = {asset: index for index, asset in enumerate(memory.assets)}
    moved = np.array([position.get(asset, -1) for asset in assets])
    renumbered = []
    for first, second, rho in rounds:
        low, high = np.minimum(moved[first], moved[second]), np.maximum(moved[first], moved[second])
        stays = low >= 0
        renumbered.append(Edges(low[stays], high[stays], rho[stays]))
    return renumbered
