"""Constraints on what is held and traded: the interface, and the built-in ones."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import (
    AllowInfNan,
    BaseModel,
    BeforeValidator,
    Field,
    InstanceOf,
    NonNegativeFloat,
    PlainSerializer,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from rollfolio.assets import asset_name, labels_of
from rollfolio.errors import nearest
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.on_demand import Covariance
from rollfolio.notices import Notice
from rollfolio.settings import (
    Component,
    Registry,
    Settings,
    Slip,
    TableUse,
    describe,
    percent_slips,
)
from rollfolio.strategies.context import (
    Context,
    is_first_purchase,
    neutral_where_unknown,
    note_unknown,
    required_wealth,
    traded_values,
)
from rollfolio.strategies.decision import AllocationError
from rollfolio.strategies.limits import Bounds, Cap, Exposure, Limit
from rollfolio.strategies.optimiser.program import DUST

BETA = "beta"
# A larger bound on a group or an asset was probably written in percent.
LARGEST_BOUND = 2


class Constraint(Component):
    """Immutable settings that limit the weights of an optimising allocator, such as `GMV`.

    To write one, subclass it, declare the settings as pydantic fields and define `limits`. Set
    `needs_held = True` to read `context.held` or `context.wealth`.

    Example:
    >>> import rollfolio as rf
    >>> class Capped(rf.Constraint):
    ...     def limits(self, estimate, context):
    ...         yield rf.Bounds(upper=2 / len(context.assets))
    >>> rf.check_constraint(Capped)
    """

    needs_held: ClassVar[bool] = False

    @abstractmethod
    def limits(self, estimate: Estimate, context: Context) -> Iterable[Limit]:
        """Yield any number of `Bounds` and `Exposure`. They hold on the traded weights.

        Arguments:
            estimate, context: As an allocator gets them.
        """


CONSTRAINTS: Registry[Constraint] = Registry("constraint", Constraint)
register_constraint = CONSTRAINTS.register
InnerConstraint = Annotated[
    Constraint, BeforeValidator(CONSTRAINTS.build), PlainSerializer(describe)
]


class GroupsFile(BaseModel, extra="allow", frozen=True):
    """A file or a frame of groups with its reading options, which the engine checks as it reads."""

    path: Annotated[Path | Any, Field(union_mode="left_to_right")] = None


def _as_tuple(groups: str | tuple[str, ...]) -> tuple[str, ...]:
    return (groups,) if isinstance(groups, str) else groups


def _groups_by_name(groups: Any) -> Any:
    """Assets and groups may be numbers, and a Series may list an asset several times."""
    if isinstance(groups, Mapping):
        source = groups.get("path", groups.get("frame"))
        is_table = hasattr(source, "items") or hasattr(source, "columns")
        if is_table or isinstance(groups.get("path"), str | Path):
            return GroupsFile(**groups)
    if isinstance(groups, GroupsFile):
        return groups
    if hasattr(groups, "columns"):
        groups = (groups.set_index("asset") if "asset" in groups else groups).squeeze("columns")
    if labels_of(groups) is None or labels_of(groups, 1) not in (None, labels_of(groups)):
        return groups
    named: dict[str, Any] = {}
    for asset, group in (groups.dropna() if hasattr(groups, "dropna") else groups).items():
        is_several = isinstance(group, list | tuple | set)
        group = tuple(map(asset_name, group)) if is_several else asset_name(group)
        name = asset_name(asset)
        named[name] = (*_as_tuple(named[name]), *_as_tuple(group)) if name in named else group
    return named


def _bounds_by_name(bounds: Any) -> Any:
    if hasattr(bounds, "columns"):
        bounds = bounds.apply(tuple, axis=1)
    return {asset_name(k): v for k, v in bounds.items()} if hasattr(bounds, "items") else bounds


End = Annotated[float, AllowInfNan()]
Ranges = Annotated[dict[str, tuple[End, End]], BeforeValidator(_bounds_by_name)]
GroupsOfAssets = Annotated[
    dict[str, str | tuple[str, ...]] | Path | InstanceOf[GroupsFile] | None,
    BeforeValidator(_groups_by_name),
]


def _check_order(kind: str, ranges: Mapping[str, tuple[float, float]]) -> None:
    for name, (least, most) in ranges.items():
        if not least <= most:
            raise ValueError(f"the bounds of {kind} {name!r} must be [least, most]")


def _range_slips(key: str, ranges: Mapping[str, tuple[float, float]]) -> Iterator[Slip]:
    for name, ends in ranges.items():
        if any(LARGEST_BOUND < abs(end) < np.inf for end in ends):
            meant = str([end / 100 for end in ends])
            yield Slip(f"{key}.{name}", list(ends), "multiples of the capital", meant)


@register_constraint("weight-bounds")
class WeightBounds(Constraint):
    """Bounds on every weight, as decimals.

    Settings:
        long_only: Whether short positions are forbidden.
        min_weight, max_weight: The least and the most weight.
    """

    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = None

    @property
    def _floor(self) -> float:
        floor = -np.inf if self.min_weight is None else self.min_weight
        return max(floor, 0.0) if self.long_only else floor

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.max_weight is not None and self._floor > self.max_weight:
            raise ValueError(f"max_weight is below the least weight allowed, {self._floor:g}")
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, min_weight=1, max_weight=1 + DUST if self.long_only else 2)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        if np.isfinite(self._floor):
            is_zero = self.long_only and self._floor == 0
            name = "long_only" if is_zero else f"min_weight = {self.min_weight}"
            yield Bounds(lower=self._floor, name=name)
        if self.max_weight is not None:
            yield Bounds(upper=self.max_weight, name=f"max_weight = {self.max_weight}")


@register_constraint("asset-bounds")
class AssetBounds(Constraint):
    """Bounds on the weights of some assets.

    Settings:
        asset_bounds: The (least, most) weight, by the asset's name.
    """

    asset_bounds: Ranges = Field(description="asset = [least, most]")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        _check_order("asset", self.asset_bounds)
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return _range_slips("asset_bounds", self.asset_bounds)

    def _assets_named(self) -> Iterator[tuple[str, list[str]]]:
        yield "asset_bounds", list(self.asset_bounds)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        lower, upper = ({a: ends[k] for a, ends in self.asset_bounds.items()} for k in (0, 1))
        yield Bounds(lower, upper, name="asset_bounds")


@register_constraint("group-bounds")
class GroupBounds(Constraint):
    """Bounds on the total weight of each group of assets, such as a sector.

    With `relative_to`, they bound the difference from the index.

    Settings:
        groups: Each asset's group or groups: a mapping, a Series, or a file with `asset, group`.
        group_bounds: The (least, most) total weight by group. "*" stands for every other group.

    Example:
    >>> import rollfolio as rf
    >>> sectors = {"SYN0": "banks", "SYN1": "banks", "SYN2": "mines", "SYN3": "shops"}
    >>> limit = rf.GroupBounds(groups=sectors, group_bounds={"banks": (0, 0.3)})
    >>> strategy = rf.Strategy("ledoit-wolf", rf.GMV(constraints=[limit]))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.08, 0.22, 0.34, 0.36]
    """

    groups: GroupsOfAssets = Field(default=None, description="a file with asset and group")
    group_bounds: Ranges = Field(default={}, description='group = [least, most], or "*" = …')

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.groups is None or not self.group_bounds:
            raise ValueError("`groups` and `group_bounds` go together")
        _check_order("group", self.group_bounds)
        if isinstance(self.groups, dict):
            known = {"*", *self._members()}
            for group in (group for group in self.group_bounds if group not in known):
                raise ValueError(f"no asset is in group {group!r}. {nearest(group, known)}")
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return _range_slips("group_bounds", self.group_bounds)

    def _members(self) -> dict[str, set[str]]:
        if isinstance(self.groups, Path | GroupsFile):
            raise AllocationError(
                "a groups file is read by a run or by backtest(); "
                "to call allocate directly, pass a mapping of asset to group"
            )
        members: dict[str, set[str]] = {}
        for asset, groups in (self.groups or {}).items():
            for group in _as_tuple(groups):
                members.setdefault(group, set()).add(asset)
        return members

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        members = self._members()
        for group, assets in members.items():
            if ends := self.group_bounds.get(group, self.group_bounds.get("*")):
                name = f"the bounds {list(ends)} on group {group!r}"
                yield Exposure(dict.fromkeys(assets, 1.0), *ends, active=True, name=name)
        if members and (outside := set(context.assets).difference(*members.values())):
            text = f"in no group, so unbounded: {', '.join(sorted(outside)[:10])}"
            context.notes.append(Notice(text, "no-group", assets=sorted(outside)))


@register_constraint("exposure-bounds")
class ExposureBounds(Constraint):
    """Bounds on Σ wᵢ xᵢ, for tables x. An unknown value is the mean of the others.

    With `relative_to`, they bound the difference from the index.

    Settings:
        exposure_bounds: The (least, most), by the table's name. "beta" is built in: to the
            equal-weighted portfolio, under the estimate.
    """

    exposure_bounds: Ranges = Field(description="table = [least, most]; beta is built in")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        _check_order("exposure", self.exposure_bounds)
        return self

    def _tables_read(self) -> Iterator[TableUse]:
        yield from (TableUse("exposure_bounds", x) for x in self.exposure_bounds if x != BETA)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        for table, ends in self.exposure_bounds.items():
            values: Any
            if table == BETA:
                with_average = Covariance(estimate) @ np.ones(len(context.assets))
                values = with_average / with_average.mean()
            else:
                filled = neutral_where_unknown(context.table(table), f"table {table!r}", context)
                # The whole row also has any frozen asset that is no longer eligible.
                values = context.whole_row(table)
                values |= zip(map(str, context.assets), filled.tolist(), strict=True)
            name = f"the bounds {list(ends)} on exposure {table!r}"
            yield Exposure(values, *ends, active=True, name=name)


@register_constraint("leverage")
class Leverage(Constraint):
    """A bound on the gross exposure.

    Settings:
        max_leverage: The most that Σ|w| may be. A 130/30 portfolio has 1.6.
    """

    max_leverage: PositiveFloat = Field(description="bound on Σ|w|")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, max_leverage=50)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        yield Cap("max_leverage", self.max_leverage)


@register_constraint("active-weight")
class ActiveWeight(Constraint):
    """A bound on each asset's distance from the index in the allocator's `relative_to`.

    Settings:
        max_active_weight: The largest difference of weights, either way.
    """

    max_active_weight: NonNegativeFloat = Field(description="against the index")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, max_active_weight=1)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        most = self.max_active_weight
        yield Bounds(-most, most, active=True, name=f"max_active_weight = {most}")


@register_constraint("tracking-error")
class TrackingError(Constraint):
    """A bound on the risk of the difference from the index in the allocator's `relative_to`.

    Settings:
        max_tracking_error: A decimal a year. It bounds the forecast after that has been corrected
            by the strategy's own record against the index.
    """

    max_tracking_error: PositiveFloat = Field(description="a year, against the index")

    needs_held: ClassVar[bool] = True  # the record is kept in the strategy's account

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, max_tracking_error=0.5)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        yield Cap("max_active_variance", self.max_tracking_error**2 / context.periods_per_year)


@register_constraint("cardinality")
class Cardinality(Constraint):
    """A bound on the number of holdings. A heuristic chooses which assets they are.

    Settings:
        max_assets: The most assets with a weight that is not 0.
    """

    max_assets: PositiveInt = Field(description="the most holdings")

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        yield Cap("max_assets", self.max_assets)


@register_constraint("min-position")
class MinPosition(Constraint):
    """A bound on how small a holding may be. A heuristic chooses which assets are held.

    Settings:
        min_position: Each weight is 0, or at least this far from 0.
    """

    min_position: PositiveFloat = Field(description="the smallest weight that is not 0")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, min_position=1)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        yield Cap("min_position", self.min_position)


@register_constraint("turnover")
class Turnover(Constraint):
    """A bound on the trades of one rebalance. It does not bind the first purchase.

    Where forced sales or the other limits need more, it gives way by the least, and says so.

    Settings:
        max_turnover: The most that Σ|trade| may be, forced sales included.
    """

    max_turnover: NonNegativeFloat = Field(description="per rebalance")

    needs_held: ClassVar[bool] = True

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, max_turnover=5)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        if not is_first_purchase(context):
            yield Cap("max_turnover", self.max_turnover)


@register_constraint("no-trade-band")
class NoTradeBand(Constraint):
    """Leaves small trades unmade. It does not bind the first purchase.

    Settings:
        no_trade_band: An asset whose weight would change by less is held as it is.
    """

    no_trade_band: NonNegativeFloat = Field(description="smaller changes of weight are not made")

    needs_held: ClassVar[bool] = True

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, no_trade_band=0.5)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        if self.no_trade_band and not is_first_purchase(context):
            yield Cap("no_trade_band", self.no_trade_band)


class ShareOfVolume(Settings):
    table: str
    share: PositiveFloat = 0.05


@register_constraint("participation")
class Participation(Constraint):
    """A bound on each trade, as a share of what the market trades. It needs `capital`.

    Settings:
        max_participation: As in `{"table": "traded_value", "share": 0.05}`. No trade exceeds that
            share of the median of the asset's traded value over the last 21 bars.
    """

    max_participation: ShareOfVolume = Field(description="{ table = …, share = 0.05 }")

    needs_held: ClassVar[bool] = True

    def _tables_read(self) -> Iterator[TableUse]:
        yield TableUse("max_participation", self.max_participation.table, "traded")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self.max_participation, share=1 + 1e-9)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        table, wealth = self.max_participation.table, required_wealth(context, "max_participation")
        values, is_assumed = traded_values(table, context)
        outcome = "not limited" if is_assumed.all() else "given the 5th percentile"
        note_unknown(is_assumed, f"table {table!r}", outcome, context)
        if wealth and np.isfinite(values).all():
            yield Cap("max_trade", self.max_participation.share * values / wealth)
