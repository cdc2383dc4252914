"""Choosing an estimator on each window, without a look at the test period."""

from collections.abc import Iterable
from itertools import pairwise, product
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from rollfolio.assets import Array
from rollfolio.errors import explain
from rollfolio.estimators.base import (
    Estimator,
    InnerEstimator,
    RollingEstimator,
    inner_fit,
    register,
)
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate, EstimationError
from rollfolio.notices import ROUTINE, Notice
from rollfolio.settings import (
    combination_label,
    flattened_grid,
    with_setting,
)


@register("tuned")
class Tuned(RollingEstimator):
    """The candidate whose minimum-variance portfolio did best in the window's own last third.

    That third is cut into blocks. Each candidate is fitted on all that precedes a block, and scored
    by its portfolio's variance on the block. The best is fitted again on the whole window, and
    named in the diagnostics as `choice`. One that cannot be fitted is passed over, and recorded.

    Settings:
        estimators: The candidates. Or else:
        estimator, grid: One estimator, and lists of values for its settings, to be crossed.
        folds: The number of blocks. A fit costs about this many fits of each candidate.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=30))
    >>> tuned = rf.Tuned(estimator=rf.Space(), grid={"penalty": [0.6, 0.8, 1]})
    >>> tuned.fit(returns).diagnostics["choice"]
    'space-weighted(penalty=0.6)'
    """

    estimators: tuple[InnerEstimator, ...] = ()
    estimator: InnerEstimator | None = None
    grid: dict[str, Any] = Field(default={}, description="as in { penalty = [0.6, 0.8, 1] }")
    folds: PositiveInt = Field(default=3, description="blocks in the window's last third")

    @model_validator(mode="after")
    def _has_candidates(self) -> Self:
        has_grid = self.estimator is not None
        if bool(self.estimators) == has_grid or bool(self.grid) != has_grid:
            raise ValueError("give either `estimators`, or one `estimator` with a `grid`")
        try:
            self._candidates()
        except ValueError as error:
            raise ValueError(f"grid: {explain(error)}") from None
        return self

    def _candidates(self) -> dict[str, Estimator]:
        if self.estimator is None:
            names = [estimator.display_name for estimator in self.estimators]
            return {
                f"{name} #{number}" if names.count(name) > 1 else name: estimator
                for number, (name, estimator) in enumerate(
                    zip(names, self.estimators, strict=True), 1
                )
            }
        grid, candidates = flattened_grid(self.grid, "grid"), {}
        for values in product(*grid.values()):
            chosen, candidate = dict(zip(grid, values, strict=True)), self.estimator
            for key, value in chosen.items():
                candidate = with_setting(candidate, key.split("."), value)
            candidates[f"{self.estimator.display_name}({combination_label(chosen)})"] = candidate
        return candidates

    def _implied_parts(self) -> Iterable[Estimator]:
        return self._candidates().values() if self.grid else ()

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        n, candidates = len(returns), self._candidates()
        if n // 3 < 2 * self.folds:
            raise EstimationError(
                f"{self.folds} folds need {6 * self.folds} periods; the window has {n}"
            )
        cuts = n - n // 3 + np.arange(self.folds + 1) * (n // 3) // self.folds
        scores, remarks = {}, []
        for name, candidate in candidates.items():
            try:
                scores[name], converged = _score(candidate, returns, cuts, memory.part(name))
            except EstimationError as error:
                text = f"{name} was passed over: {error}"
                remarks.append(Notice(text, "candidate-failed", ROUTINE, subject=name))
            else:
                if not converged:
                    text = f"{name} was scored on an unconverged fit"
                    remarks.append(Notice(text, "candidate-unconverged", ROUTINE, subject=name))
        if not scores:
            raise EstimationError(f"no candidate could be fitted. {remarks[0]}")
        choice = min(scores, key=scores.__getitem__)
        estimate = inner_fit(candidates[choice], returns, memory.part(choice).part("whole"))
        estimate.diagnostics["choice"] = choice
        estimate.repairs += remarks
        return estimate


def _score(
    candidate: Estimator, returns: Array, cuts: np.ndarray, memory: Memory
) -> tuple[float, bool]:
    """The mean variance out of sample, and whether every fit converged."""
    variances, converged = [], True
    for fold, (first, stop) in enumerate(pairwise(cuts)):
        of_fold = memory.part(str(fold))
        of_fold.context = memory.context and memory.context.narrowed(periods=int(first))
        of_fold.unchanged = None if memory.unchanged is None else memory.unchanged[:first]
        estimate = inner_fit(candidate, returns[:first], of_fold)
        direction = estimate.solve(np.ones(returns.shape[1]))
        variances.append((returns[first:stop] @ direction / direction.sum()).var(ddof=1))
        converged &= bool(estimate.diagnostics.get("converged", True))
    return float(np.mean(variances)), converged
