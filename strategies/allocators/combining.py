"""Allocators that are built around others: one within limits, and several in one book."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from rollfolio.assets import Array
from rollfolio.errors import plain_text
from rollfolio.estimators.estimate import Estimate
from rollfolio.notices import Notice, prefixed
from rollfolio.settings import Slip
from rollfolio.strategies.allocators.optimising import (
    OptimisingAllocator,
    least_variance,
    with_shared_settings_explained,
)
from rollfolio.strategies.allocators.simple import MOST_GROSS_WEIGHT
from rollfolio.strategies.base import (
    Allocator,
    InnerAllocator,
    decide,
    estimate_needed_by,
    holds_if_infeasible,
    reads_holdings,
    register,
)
from rollfolio.strategies.context import Context, inner_context
from rollfolio.strategies.decision import InfeasibleError, Mandate
from rollfolio.strategies.optimiser.program import DUST, Objective, Program


class _InnerHoldsError(InfeasibleError):
    """The inner allocator keeps the holdings, so there is nothing to come near to."""


@register("constrained")
@with_shared_settings_explained
class Constrained(OptimisingAllocator):
    """Any allocator within limits: the nearest portfolio, by the variance of the difference.

    That difference is what is minimised, whatever `objective` is, so `relative_to` serves only the
    limits. The nearest portfolio may sell short, unless `long_only` is set.

    Settings:
        allocator: The one whose weights are wanted. Unless `budget` is set, it is their sum.

    Example:
    >>> import rollfolio as rf
    >>> allocator = rf.Constrained(allocator=rf.HRP(), long_only=True, max_weight=0.3)
    >>> strategy = rf.Strategy("ledoit-wolf", allocator)
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.26, 0.3, 0.23, 0.22]
    """

    allocator: InnerAllocator = Field(description="whose weights are wanted")
    budget: float | None = Field(default=None, description="Σw; that allocator's by default")  # type: ignore[assignment]

    takes_mandate: ClassVar[bool] = True

    @property
    def uses_mean(self) -> bool:  # type: ignore[override]
        """Whether the inner allocator does."""
        return self.allocator.uses_mean

    def _needs_held(self) -> bool:
        return super()._needs_held() or reads_holdings(self.allocator)

    def _is_relative(self) -> bool:
        return False

    def _aim(self, estimate: Estimate, context: Context) -> Program:
        wanted = _ask(self.allocator, estimate, context, [])
        if wanted is None:
            raise _InnerHoldsError(f"{self.allocator.display_name} holds")
        budget = round(float(wanted.sum()), 13) + 0.0 if self.budget is None else self.budget
        program = least_variance(estimate, budget)
        assert program.risk is not None
        return replace(program, objective=Objective(program.risk.slopes(wanted)), guess=wanted)

    def _stated_program(
        self, estimate: Estimate, context: Context, outside: Mapping[str, float]
    ) -> Program | None:
        program = super()._stated_program(estimate, context, outside)
        assert program is not None and program.guess is not None
        budget, wanted = program.budget.least, program.guess
        lacks_shorts = program.lower.min() >= 0 > wanted.min() and budget < DUST
        lacks_longs = program.upper.max() <= 0 < wanted.max() and budget > -DUST
        if self.budget is None and (lacks_shorts or lacks_longs):
            raise InfeasibleError(
                f"with positions on one side only, nothing is left of "
                f"{self.allocator.display_name}'s weights, which add up to {budget:g}. Set `budget`"
            )
        return program

    def allocate(self, estimate: Estimate, context: Context) -> Array | None:  # type: ignore[override]
        try:
            return super().allocate(estimate, context)
        except _InnerHoldsError:
            return None


@register("mix")
class Mix(Allocator):
    """One book of several sleeves, whose trades are netted.

    Each sleeve's limits hold on its own weights. For limits, trading rules or costs on the whole
    book, put the mix inside `Constrained`. If one sleeve holds, the whole book does.

    Settings:
        allocators: The sleeves. None may read the holdings, which only the whole book has.
        weights: Each one's share of wealth, as a decimal; equal by default. The rest is cash.

    Example:
    >>> import rollfolio as rf
    >>> sleeves = [rf.RiskParity(), rf.Top(forecast="momentum", count=1)]
    >>> strategy = rf.Strategy("ledoit-wolf", rf.Mix(allocators=sleeves, weights=[0.7, 0.3]))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.17, 0.2, 0.46, 0.17]
    """

    allocators: tuple[InnerAllocator, ...] = Field(min_length=1, description="the sleeves")
    weights: tuple[float, ...] | None = Field(default=None, description="equal by default")

    takes_mandate: ClassVar[bool] = True  # only to see it: the weights are scaled afterward

    @model_validator(mode="after")
    def _can_be_mixed(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.allocators):
            raise ValueError("`weights` needs one entry for each of `allocators`")
        if (gross := sum(map(abs, self.weights or ()))) > MOST_GROSS_WEIGHT:
            raise ValueError(f"`weights` add up to {gross:,.0%} of wealth. Give decimals")
        for sleeve in filter(reads_holdings, self.allocators):
            raise ValueError(
                f"the sleeve {sleeve.display_name} reads the holdings, but a mix has only the "
                "book's. Set max_turnover, turnover_penalty, no_trade_band, max_participation, "
                "max_tracking_error and cost_horizon on a `constrained` around the mix. A sleeve "
                "cannot have `keep` or needs_held"
            )
        return self

    @property
    def uses_mean(self) -> bool:  # type: ignore[override]
        """Whether any sleeve does."""
        return any(sleeve.uses_mean for sleeve in self.allocators)

    @property
    def needs_estimate(self) -> bool:  # type: ignore[override]
        """Whether any sleeve does."""
        return self._estimate_needed_by() is not None

    def _estimate_needed_by(self) -> str | None:
        return next(filter(None, map(estimate_needed_by, self.allocators)), None)

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        if self.weights and min(self.weights) >= 1 and (total := sum(self.weights)) > 2:
            meant = f"weights = {[round(weight / total, 3) for weight in self.weights]}"
            yield Slip("weights", list(self.weights), f"{total:.0%} of wealth", meant)

    def allocate(self, estimate: Estimate | None, context: Context) -> Array | None:
        book, count = np.zeros(len(context.assets)), len(self.allocators)
        shares, unused = self.weights or [1 / count] * count, list[Notice]()
        for sleeve, share in zip(self.allocators, shares, strict=True):
            if share:
                if (weights := _ask(sleeve, estimate, context, unused)) is None:
                    return None
                book += share * weights
        has_target = context.mandate is not None and context.mandate.target is not None
        if len(unused) == np.count_nonzero(shares) and not has_target:
            context.notes += unused[:1]
        return np.where(np.abs(book) < DUST / 1000, 0.0, book)  # where sleeves cancel


def _ask(
    allocator: Allocator, estimate: Estimate | None, context: Context, unused: list[Notice]
) -> Array | None:
    """Return an inner allocator's weights, and pass on its notes. None means that it holds.

    A note that it does not use the estimate goes to `unused`, as another part may.
    """
    name = allocator.display_name
    try:
        decision = decide(allocator, estimate, inner_context(context), Mandate())
    except InfeasibleError as error:
        if not holds_if_infeasible(allocator):
            raise
        context.notes.append(Notice(f"held, because in {name} {plain_text(error)}", "infeasible"))
        return None
    for note in decision.notes:
        (unused if note.code == "estimate-unused" else context.notes).append(
            prefixed(f"{name}: ", note)
        )
    if (limits := decision.limits) and (limits.depends_on_holdings or limits.variance_caps):
        text = (
            f"{name}: its limits on turnover, trades and tracking error may not hold on what is "
            "traded. Set them on `constrained`"
        )
        context.notes.append(Notice(text, "inner-limit"))
    return decision.target
