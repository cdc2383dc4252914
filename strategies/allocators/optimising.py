"""What the optimising allocators share: one program, with limits and costs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from rollfolio.assets import Array
from rollfolio.errors import explain
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.on_demand import Covariance
from rollfolio.notices import Notice
from rollfolio.settings import Slip, TableUse, as_sequence
from rollfolio.strategies.base import (
    Allocator,
    setting,
    symmetric,
)
from rollfolio.strategies.constraints import (
    ActiveWeight,
    AssetBounds,
    Cardinality,
    Constraint,
    ExposureBounds,
    GroupBounds,
    GroupsOfAssets,
    InnerConstraint,
    Leverage,
    MinPosition,
    NoTradeBand,
    Participation,
    Ranges,
    ShareOfVolume,
    TrackingError,
    Turnover,
    WeightBounds,
)
from rollfolio.strategies.context import (
    Context,
    index_weights,
    is_first_purchase,
    note_ineligible_part,
)
from rollfolio.strategies.decision import AllocationError, Mandate
from rollfolio.strategies.forecasts import Forecast, SampleMean, checked_forecast
from rollfolio.strategies.limits import Bounds, Limit, Scope, note_ineligible, with_limit
from rollfolio.strategies.optimiser.frontier import Frontier
from rollfolio.strategies.optimiser.program import Objective, Program, Row
from rollfolio.strategies.optimiser.risks import Variance
from rollfolio.strategies.optimiser.solving import Optimiser, relaxed

# The settings of each of these are also keys of the allocator.
SHORT_FORMS: tuple[type[Constraint], ...] = (
    WeightBounds,
    AssetBounds,
    ActiveWeight,
    GroupBounds,
    ExposureBounds,
    Leverage,
    TrackingError,
    Cardinality,
    MinPosition,
    Turnover,
    NoTradeBand,
    Participation,
)
LIMITS_EXPLAINED = """
    Limits, which hold on the weights that are traded. Weights are decimals, so 0.05 is 5%:
        budget: Σw. 1 is fully invested, and 0 dollar-neutral. A volatility target scales it.
        constraints: A list of `Constraint` plugins. The keys below are short for built-in ones.
        long_only: Whether short positions are forbidden.
        min_weight, max_weight: Bounds on each weight.
        asset_bounds: The (least, most) weight of some assets: {"AAA": [0, 0.05]}.
        max_leverage: A bound on Σ|w|. A 130/30 portfolio has 1.6.
        max_assets, min_position: The most holdings, and the smallest that is not 0.
        groups: Each asset's group or groups: a mapping, a Series, or a file with `asset, group`.
        group_bounds: The (least, most) total weight by group: {"Energy": [0, 0.1], "*": [0, 0.3]}.
            "*" stands for every other group.
        exposure_bounds: The (least, most) of Σ wᵢ xᵢ, by the name of a table x. "beta" is built in:
            to the equal-weighted portfolio, under the estimate.
        relative_to: A table of index weights or market values. group_bounds and exposure_bounds
            then apply to the difference from that index.
        max_active_weight: A bound on the size of that difference, in each asset.
        max_tracking_error: A bound on the corrected forecast of its volatility, a year.
        on_infeasible: "fail", or "hold" to keep the holdings on a date where these conflict.

    Trading rules. The last two do not bind the first purchase, and give way to the limits:
        max_participation: {"table": "traded_value", "share": 0.05} bounds each trade by that share
            of the value traded per bar. It needs `capital`.
        max_turnover: A bound on Σ|trade| per rebalance, forced sales included.
        no_trade_band: Changes of weight smaller than this are not made.
    """
COSTS_EXPLAINED = """
    What is minimised:
        objective: With `relative_to`, "active" is the risk of the difference from the index, and
            "total" the portfolio's own.
        cost_horizon: Weigh the run's own costs, spreading each trade's over so many bars.
        risk_aversion: What ½ of the annual variance counts against a year's costs and returns.
        turnover_penalty: The annual variance that one unit of turnover must save, such as 0.001.
            It does not bind the first purchase.
    """

Class = TypeVar("Class", bound=type)


def with_shared_settings_explained(cls: Class) -> Class:
    """Add the inherited settings to a class's docstring, where `help` shows them."""
    costs = COSTS_EXPLAINED if issubclass(cls, OptimisingAllocator) else ""
    cls.__doc__ = f"{cls.__doc__}{LIMITS_EXPLAINED}{costs}"
    return cls


class InfeasibleAware(Allocator):
    """An allocator whose problem may have no solution on some date."""

    on_infeasible: Literal["fail", "hold"] = "fail"

    def _holds_if_infeasible(self) -> bool:
        return self.on_infeasible == "hold"


class LimitedAllocator(InfeasibleAware):
    """Solves the program of its `_aim` within its constraints."""

    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = None
    max_leverage: PositiveFloat | None = Field(default=None, description="bound on Σ|w|")
    max_turnover: NonNegativeFloat | None = Field(default=None, description="per rebalance")
    groups: GroupsOfAssets = Field(
        default=None, description="a file with the columns asset and group, or a table of them"
    )
    group_bounds: Ranges = Field(
        default={}, description='group = [least, most]; "*" stands for every other group'
    )
    no_trade_band: NonNegativeFloat = Field(
        default=0.0, description="changes of weight smaller than this are not made"
    )
    budget: float = Field(default=1.0, description="Σw; 0 is dollar-neutral")
    asset_bounds: Ranges = Field(default={}, description="asset = [least, most]")
    exposure_bounds: Ranges = Field(
        default={}, description="table = [least, most]; beta is built in"
    )
    relative_to: str | None = Field(default=None, description="a table of index weights")
    max_active_weight: NonNegativeFloat | None = Field(
        default=None, description="against that index"
    )
    max_tracking_error: PositiveFloat | None = Field(
        default=None, description="a year, against that index"
    )
    max_participation: ShareOfVolume | None = Field(
        default=None, description="{ table = …, share = 0.05 } of the traded value"
    )
    max_assets: PositiveInt | None = Field(default=None, description="the most holdings")
    min_position: PositiveFloat | None = Field(
        default=None, description="the smallest weight that is not 0"
    )
    constraints: Annotated[Sequence[InnerConstraint], BeforeValidator(as_sequence)] = Field(
        default=(), description="constraint plugins"
    )

    takes_mandate: ClassVar[bool] = True
    _later_keys: ClassVar[tuple[str, ...]] = (
        *("constraints", "max_assets", "min_position", "max_participation", "max_tracking_error"),
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        try:
            for constraint in self._short_forms():
                type(constraint)(**dict(constraint))
        except ValueError as error:
            raise ValueError(explain(error)) from None
        for constraint in self._constraints():
            leverage = constraint.max_leverage if isinstance(constraint, Leverage) else None
            if leverage is not None and leverage < abs(setting(self, "budget") or 0):
                raise ValueError(f"max_leverage must be at least the budget, {abs(self.budget):g}")
            is_active = isinstance(constraint, ActiveWeight | TrackingError)
            if is_active and self.relative_to is None:
                key = next(key for key in type(constraint).model_fields if key != "label")
                raise ValueError(f"`{key}` needs `relative_to`")
        return self

    def _short_forms(self) -> Iterator[Constraint]:
        for kind, defaults in _SHORT_FORM_DEFAULTS:
            values = {key: setting(self, key) for key in defaults}
            if values != defaults:
                yield kind.model_construct(**values)

    def _constraints(self) -> list[Constraint]:
        return [*self._short_forms(), *setting(self, "constraints")]

    def _implied_parts(self) -> Iterable[Any]:
        return self._short_forms()

    def _tables_read(self) -> Iterator[TableUse]:
        if (table := setting(self, "relative_to")) is not None:
            yield TableUse("relative_to", table, "index")

    def _needs_held(self) -> bool:
        return self.needs_held or any(constraint.needs_held for constraint in self._constraints())

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        if abs(budget := setting(self, "budget") or 0) >= 10:
            yield Slip.of_percent("budget", budget)

    def _aim(self, estimate: Estimate, context: Context) -> Program:
        """Return the program without limits or costs. This one is of the least variance."""
        return least_variance(estimate, setting(self, "budget"))

    def _has_closed_form(self) -> bool:
        return False

    def _closed_form(self, estimate: Estimate, context: Context) -> Array:
        """Return the solution of `_aim`."""
        raise NotImplementedError

    def _costs(self, context: Context) -> Objective | None:
        """Return what trades and positions cost, as variance per period. None if nothing."""
        return None

    def _is_relative(self) -> bool:
        """Whether its risk is that of the difference from any index."""
        return False

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        mandate = getattr(context, "mandate", None)  # a direct caller may have no context to give
        if mandate is None:
            return self._under_mandate(estimate, context, Mandate())
        context.mandate = None  # a forecast or a constraint may ask an optimiser of its own
        try:
            return self._under_mandate(estimate, context, mandate)
        finally:
            context.mandate = mandate

    def _under_mandate(self, estimate: Estimate, context: Context, mandate: Mandate) -> Array:
        stated = self._stated_program(estimate, context, mandate.outside)
        if stated is None and mandate.frozen is None:
            return mandate.scaled(self._closed_form(estimate, context), estimate)

        program = mandate._solved = self._with_mandate(stated, estimate, context, mandate)
        assert program.risk is not None
        decision = Optimiser(program.risk.covariance, context.notes, mandate.target).solve(program)
        limits = stated and stated.limits_at(decision.scale)
        weights = mandate.met_by(decision.target, decision.scale, limits)
        _note_breaches(program.at_scale(decision.scale), weights, mandate.outside, context)
        return weights

    def _with_mandate(
        self, stated: Program | None, estimate: Estimate, context: Context, mandate: Mandate
    ) -> Program:
        if stated is not None:
            symmetric(estimate)  # only equalities can be solved on any other
        program = stated or self._unlimited_program(estimate, context, Objective())
        if program.max_active_variance is not None:
            corrected = program.max_active_variance / mandate.active_correction()
            program = replace(program, max_active_variance=corrected)
        if mandate.frozen is not None and mandate.held is not None:
            program = replace(program, frozen=mandate.frozen, held=mandate.held)
            program = program.beside(np.array(list(mandate.outside.values())))
        return program

    def _stated_program(
        self, estimate: Estimate, context: Context, outside: Mapping[str, float]
    ) -> Program | None:
        """Gather the objective and every limit. None means that the closed form will do.

        `outside` has the frozen positions in assets that are not eligible.
        """
        limits = [
            (limit, Scope(context, outside, constraint.display_name))
            for constraint in self._constraints()
            for limit in _limits_of(constraint, estimate, context)
        ]
        costs = self._costs(context)
        if not limits and costs is None and self.relative_to is None and self._has_closed_form():
            return None
        program = self._unlimited_program(estimate, context, costs or Objective())
        for limit, scope in limits:
            program = with_limit(program, limit, scope)
        for limit, scope in limits:
            if isinstance(limit, Bounds):
                note_ineligible(limit, scope)
        return program

    def _unlimited_program(self, estimate: Estimate, context: Context, costs: Objective) -> Program:
        program = self._aim(estimate, context)
        program = replace(program, objective=replace(costs, reward=program.objective.reward))
        if (table := setting(self, "relative_to")) is not None:
            program = replace(program, index=index_weights(table, context))
            note_ineligible_part(table, context)
        if self._needs_held():
            program = replace(program, held=context.held, sold=context.sold)
        return program.against_index() if self._is_relative() else program

    def _frontier(self, estimate: Estimate, context: Context, mandate: Mandate) -> Frontier:
        if (program := mandate._solved) is None:
            stated = LimitedAllocator._stated_program(self, estimate, context, mandate.outside)
            program = self._with_mandate(stated, estimate, context, mandate)
        rows = [row for row in program.rows if not row.is_aim]
        program = replace(program, rows=rows, objective=Objective(), sharpe_means=None, guess=None)
        program = program.against_index() if self._is_relative() else program
        forecast = getattr(getattr(self, "allocator", self), "forecast", None)
        forecast = forecast if isinstance(forecast, Forecast) else SampleMean()
        return Frontier(program, checked_forecast(forecast, estimate, context))


class OptimisingAllocator(LimitedAllocator):
    """Minimises a risk, less any reward and plus any costs, within its constraints."""

    objective: Literal["active", "total"] = Field(
        default="active", description="with relative_to: active, or the portfolio's total risk"
    )
    turnover_penalty: NonNegativeFloat = Field(
        default=0.0, description="annualised variance that one unit of turnover must save"
    )
    cost_horizon: PositiveFloat | None = Field(
        default=None, description="weigh the run's costs, spread over so many bars"
    )
    risk_aversion: PositiveFloat = Field(default=5.0, description="against returns and costs")

    _later_keys: ClassVar[tuple[str, ...]] = (
        *LimitedAllocator._later_keys,
        "cost_horizon",
        "objective",
    )

    def _needs_held(self) -> bool:
        return super()._needs_held() or self.cost_horizon is not None or self.turnover_penalty > 0

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        yield from super()._likely_slips(periods_per_year)
        if self.turnover_penalty >= 1:
            meant = f"turnover_penalty = {self.turnover_penalty / 1e4:g}"
            reading = "an annual variance, not basis points"
            yield Slip("turnover_penalty", self.turnover_penalty, reading, meant)

    def _is_relative(self) -> bool:
        return bool(setting(self, "objective") != "total")

    def _costs(self, context: Context) -> Objective | None:
        penalty = 0.0
        if self.turnover_penalty and not is_first_purchase(context):
            penalty = self.turnover_penalty / context.periods_per_year
        if (horizon := setting(self, "cost_horizon")) is None:
            return Objective(buy=penalty, sell=penalty) if penalty else None
        rates, to_variance = context.rates, 2 / self.risk_aversion
        if np.min(rates.buy + rates.sell) < 0 or np.min(rates.long + rates.short) < 0:
            raise AllocationError(
                "cost_horizon cannot weigh rates that pay for a round trip: "
                "buy + sell and long + short must not be negative"
            )
        per_trade, per_bar = to_variance / horizon, to_variance / context.periods_per_year
        costs = Objective(
            buy=penalty + per_trade * rates.buy,
            sell=penalty + per_trade * rates.sell,
            impact=per_trade * rates.impact,
            long=per_bar * rates.long,
            short=per_bar * rates.short,
        )
        return costs if costs.charges_trades or costs.charges_positions else None


_SHORT_FORM_DEFAULTS = [
    (
        kind,
        {k: LimitedAllocator.model_fields[k].default for k in kind.model_fields if k != "label"},
    )
    for kind in SHORT_FORMS
]


def least_variance(estimate: Estimate, budget: float) -> Program:
    name = "full investment" if abs(budget - 1) < 1e-12 else f"budget = {budget:g}"
    row = Row(name, np.ones(len(estimate.mean)), budget, budget, budget)
    return Program.with_budget(row, Variance(Covariance(estimate)))


def frontier_of(
    allocator: Allocator, estimate: Estimate, context: Context, mandate: Mandate
) -> Frontier | None:
    """Return what an optimising allocator's frontier needs; None for any other allocator."""
    if not isinstance(allocator, LimitedAllocator):
        return None
    return allocator._frontier(estimate, context, mandate)


def _limits_of(constraint: Constraint, estimate: Estimate, context: Context) -> Iterable[object]:
    limits: object = constraint.limits(estimate, context)
    if isinstance(limits, Limit):
        return [limits]
    if not isinstance(limits, Iterable):
        raise AllocationError(f"{constraint.display_name}: limits must yield Bounds or Exposure")
    return limits


def _note_breaches(
    program: Program, weights: Array, outside: Mapping[str, float], context: Context
) -> None:
    causes = {
        'frozen assets (on_closed = "freeze")': program.frozen,
        "max_participation": program.max_trade,
        "max_turnover": program.max_turnover,
        "no_trade_band": program.no_trade_band,
    }
    rules = [name for name, limit in causes.items() if limit is not None]
    # To frozen assets or participation `max_turnover` gives way first, so it is then no cause.
    cause = " and ".join(r for r in rules if r != "max_turnover" or not program.restricts_assets)
    breaches = program.breaches(weights)
    reached = {row.name: row.coefficients @ weights for row in program.rows if row.is_aim}
    positions = np.abs(list(outside.values()))
    if (short := np.minimum(positions, (program.min_position or 0) - positions)).max(initial=0) > 0:
        breaches["min_position"] = max(short.max(), breaches.get("min_position", 0))
    for name, excess in breaches.items():
        text = f"{name} gave way by {excess:.2%} of wealth, to {cause}"
        if name == "max_assets":
            count = np.count_nonzero(weights) + len(outside)
            text = f"max_assets gave way to {count} positions, because of {cause}"
        if name in reached:
            text = f"{name} gave way to {reached[name]:.6g}, because of {' and '.join(rules)}"
        context.notes.append(relaxed(name, text))
    if program.max_trade is not None and program.sold:
        text = (
            f"{program.sold:.2%} in assets that are no longer eligible is sold at once, whatever "
            "max_participation allows"
        )
        context.notes.append(Notice(text, "forced-sale"))
