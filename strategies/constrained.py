"""Limits and trading rules, shared by the minimum-variance allocators."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from rollfolio.estimators.estimate import Array, Estimate
from rollfolio.estimators.labels import asset_name, labels_of
from rollfolio.estimators.settings import Slip, suggestion
from rollfolio.strategies.base import AllocationError, Allocator, Context, InfeasibleError
from rollfolio.strategies.conflicts import conflict, least_turnover
from rollfolio.strategies.program import Program, Row
from rollfolio.strategies.solver import minimise

DUST = 1e-9
MOST_IDLE_CASH = 0.01
# From these sizes on, a setting was probably written in percent.
PERCENT_FROM = {
    "min_weight": 1,
    "max_weight": 2,
    "max_leverage": 50,
    "max_turnover": 5,
    "no_trade_band": 0.5,
}
MOST_IN_A_GROUP = 2
CONSTRAINTS = """
    Constraints, in which weights are decimals, so that 0.05 is 5%:
        long_only: Whether short positions are forbidden.
        min_weight, max_weight: Bounds on each weight.
        max_leverage: A bound on Σ|w|. A 130/30 portfolio has 1.6.
        groups: Each asset's group or groups: a mapping, a Series, or a file with `asset, group`.
        group_bounds: The (least, most) total weight by group. "*" stands for every other group.
        on_infeasible: "fail", or "hold" to keep the holdings on a date where these conflict.

    Trading rules, which do not bind the first purchase:
        max_turnover: A bound on Σ|trade| per rebalance, forced sales included.
        turnover_penalty: The annual variance that one unit of turnover must save, such as 0.001.
        no_trade_band: Changes of weight smaller than this are not made.
    """

Class = TypeVar("Class", bound=type)


def with_constraints_explained(cls: Class) -> Class:
    """Add the inherited settings to a class's docstring, where `help` shows them."""
    cls.__doc__ = f"{cls.__doc__}{CONSTRAINTS}"
    return cls


class InfeasibleAware(Allocator):
    """An allocator whose problem may have no solution on some date."""

    on_infeasible: Literal["fail", "hold"] = "fail"

    def _holds_if_infeasible(self) -> bool:
        return self.on_infeasible == "hold"


class ConstrainedAllocator(InfeasibleAware):
    """Minimises annualised variance + turnover_penalty · ‖w − held‖₁, fully invested."""

    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = None
    max_leverage: float | None = Field(default=None, ge=1, description="bound on Σ|w|")
    max_turnover: NonNegativeFloat | None = Field(default=None, description="per rebalance")
    groups: dict[str, str | tuple[str, ...]] | Path | None = Field(
        default=None, description="a file with the columns asset and group, or a table of them"
    )
    group_bounds: dict[str, tuple[float, float]] = Field(
        default={}, description='group = [least, most]; "*" stands for every other group'
    )
    turnover_penalty: NonNegativeFloat = Field(
        default=0.0, description="annualised variance that one unit of turnover must save"
    )
    no_trade_band: NonNegativeFloat = Field(
        default=0.0, description="changes of weight smaller than this are not made"
    )

    @field_validator("groups", mode="before")
    @classmethod
    def _groups_by_name(cls, groups: Any) -> Any:
        """Assets and groups may be numbers, and a Series may list an asset several times."""
        if hasattr(groups, "columns"):
            groups = (groups.set_index("asset") if "asset" in groups else groups).squeeze("columns")
        if labels_of(groups) is None or labels_of(groups, 1) not in (None, labels_of(groups)):
            return groups
        named: dict[str, Any] = {}
        for asset, own in (groups.dropna() if hasattr(groups, "dropna") else groups).items():
            own = (
                tuple(map(asset_name, own))
                if isinstance(own, list | tuple | set)
                else asset_name(own)
            )
            name = asset_name(asset)
            named[name] = (*_as_tuple(named[name]), *_as_tuple(own)) if name in named else own
        return named

    @field_validator("group_bounds", mode="before")
    @classmethod
    def _bounds_by_name(cls, bounds: Any) -> Any:
        if hasattr(bounds, "columns"):
            bounds = bounds.apply(tuple, axis=1)
        return {asset_name(k): v for k, v in bounds.items()} if hasattr(bounds, "items") else bounds

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_weight is not None and self._floor > self.max_weight:
            raise ValueError(f"max_weight is below the least weight allowed, {self._floor:g}")
        if (self.groups is None) != (not self.group_bounds):
            raise ValueError("`groups` and `group_bounds` go together")
        for group, (least, most) in self.group_bounds.items():
            if least > most:
                raise ValueError(f"the bounds of group {group!r} must be [least, most]")
            if isinstance(self.groups, dict) and group not in (known := {"*", *self._members()}):
                raise ValueError(f"no asset is in group {group!r}. {suggestion(group, known)}")
        return self

    @abstractmethod
    def _closed_form(self, estimate: Estimate, context: Context) -> Array: ...

    def _rows(self, estimate: Estimate, context: Context) -> list[Row]:
        """Linear requirements beyond the budget."""
        return []

    def _needs_held(self) -> bool:
        trading_rule = self.max_turnover is not None or self.turnover_penalty or self.no_trade_band
        return self.needs_held or bool(trading_rule)

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        percent_from = PERCENT_FROM | ({"max_weight": 1 + DUST} if self.long_only else {})
        for key, least in percent_from.items():
            if abs(getattr(self, key) or 0) >= least:
                yield Slip.of_percent(key, getattr(self, key))
        for group, bounds in self.group_bounds.items():
            if max(map(abs, bounds)) > MOST_IN_A_GROUP:
                reading, meant = f"up to {max(bounds):,.0%}", [bound / 100 for bound in bounds]
                yield Slip(f"group_bounds.{group}", list(bounds), reading, str(meant))
        if self.turnover_penalty >= 1:
            meant_penalty = f"turnover_penalty = {self.turnover_penalty / 1e4:g}"
            reading = "an annual variance, not basis points"
            yield Slip("turnover_penalty", self.turnover_penalty, reading, meant_penalty)

    def _turnover_cap(self) -> float | None:
        return self.max_turnover

    @property
    def _floor(self) -> float:
        floor = -np.inf if self.min_weight is None else self.min_weight
        return max(floor, 0.0) if self.long_only else floor

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        # Trading rules do not bind the first purchase.
        trading = self._needs_held() and bool(context.held.any() or context.sold)
        limits = (self.min_weight, self.max_weight, self.max_leverage, self.groups)
        if not (trading or self.long_only or any(limit is not None for limit in limits)):
            return self._closed_form(estimate, context)
        covariance = dense_covariance(estimate)
        program = _with_room_to_reinvest(self._program(estimate, context, trading), context)
        try:
            weights = minimise(covariance, program)
        except InfeasibleError:
            names = conflict(program, self._bound_names())
            raise InfeasibleError(
                f"no portfolio of these {len(context.assets)} assets satisfies "
                f"{' together with '.join(names)}"
            ) from None
        if trading and self.no_trade_band:
            return self._without_small_trades(weights, covariance, program, context)
        return weights

    def _program(self, estimate: Estimate, context: Context, trading: bool) -> Program:
        p = len(context.assets)
        rows = [Row("full investment", np.ones(p), 1.0, 1.0), *self._rows(estimate, context)]
        program = Program(
            rows + self._group_rows(context),
            lower=np.full(p, self._floor),
            upper=np.full(p, np.inf if self.max_weight is None else self.max_weight),
            max_leverage=self.max_leverage,
        )
        if not trading or (self.max_turnover is None and not self.turnover_penalty):
            return program
        return replace(
            program,
            held=context.held,
            sold=context.sold,
            max_turnover=self.max_turnover,
            trade_cost=self.turnover_penalty / context.periods_per_year,
        )

    def _bound_names(self) -> tuple[str, str]:
        floor = "long_only" if self.long_only and self._floor == 0 else None
        return floor or f"min_weight = {self.min_weight}", f"max_weight = {self.max_weight}"

    def _members(self) -> dict[str, set[str]]:
        if isinstance(self.groups, Path):
            raise AllocationError(
                "a groups file is read by a run or by backtest(); "
                "to call allocate directly, pass a mapping of asset to group"
            )
        members: dict[str, set[str]] = {}
        for asset, groups in (self.groups or {}).items():
            for group in _as_tuple(groups):
                members.setdefault(group, set()).add(asset)
        return members

    def _group_rows(self, context: Context) -> list[Row]:
        members, rows = self._members(), []
        for group, assets in members.items():
            if bounds := self.group_bounds.get(group, self.group_bounds.get("*")):
                inside = np.array([asset in assets for asset in context.assets], dtype=np.float64)
                rows.append(Row(f"the bounds {list(bounds)} on group {group!r}", inside, *bounds))
        if members and (outside := set(context.assets).difference(*members.values())):
            context.notes.append(f"in no group, so unbounded: {', '.join(sorted(outside)[:10])}")
        return rows

    def _without_small_trades(
        self, weights: Array, covariance: Array, program: Program, context: Context
    ) -> Array:
        """Pin the assets whose trade is inside the band, and solve again for the others."""
        held = context.held
        allowed = (program.lower - DUST <= held) & (held <= program.upper + DUST)
        pinned = np.zeros(len(held), dtype=bool)
        while True:
            small = allowed & (np.abs(weights - held) < self.no_trade_band)
            if not (small & ~pinned & (np.abs(weights - held) > DUST)).any():
                return np.where(small, held, weights)
            pinned |= small
            lower, upper = (np.where(pinned, held, end) for end in (program.lower, program.upper))
            try:
                weights = self._minimise_pinned(
                    covariance, replace(program, lower=lower, upper=upper), context
                )
            except InfeasibleError:
                context.notes.append("trades inside no_trade_band were needed for the constraints")
                return weights

    def _minimise_pinned(self, covariance: Array, program: Program, context: Context) -> Array:
        """A late fill leaves a little cash, which is not worth breaking the band for."""
        try:
            return minimise(covariance, program)
        except InfeasibleError:
            budget, *others = program.rows
            invested = float(context.held.sum())
            if not DUST < abs(budget.least - invested) < min(self.no_trade_band, MOST_IDLE_CASH):
                raise
            as_held = replace(budget, least=invested, most=invested)
            return minimise(covariance, replace(program, rows=[as_held, *others]))


def _as_tuple(groups: str | tuple[str, ...]) -> tuple[str, ...]:
    return (groups,) if isinstance(groups, str) else groups


def _with_room_to_reinvest(program: Program, context: Context) -> Program:
    """Where forced sales and reinvesting them need more, the cap gives way by the least it can."""
    if program.max_turnover is None or program.held is None:
        return program
    to_reinvest = abs(program.rows[0].least - float(program.held.sum()))
    if program.sold + to_reinvest <= program.max_turnover + DUST:
        return program
    needed = least_turnover(program)
    if needed is None:
        return program
    context.notes.append(
        f"max_turnover = {program.max_turnover:g} gave way to {needed:.4g}, the least that forced "
        "sales and reinvesting them need"
    )
    return replace(program, max_turnover=needed + DUST)


def dense_covariance(estimate: Estimate) -> Array:
    """The covariance, for allocators that have no closed form."""
    if not estimate.symmetric:
        raise AllocationError(
            "this allocator needs a symmetric estimate; nodewise with published = true serves "
            "only the closed-form allocators"
        )
    return estimate.covariance
