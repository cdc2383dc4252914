"""The keys of [backtest], each declared once, with what it can affect.

Stored work is keyed by every setting that has no mark. So a setting that is added without a
thought for the store causes a refit, and never a stale result.
"""

from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    InstanceOf,
    NonNegativeFloat,
    field_validator,
    model_validator,
)

from rollfolio.assets import asset_name
from rollfolio.datasets.options import SideFile, has_side_file_keys
from rollfolio.notices import Notes
from rollfolio.settings import Settings, as_sequence, checked
from rollfolio.strategies.costs import InnerCost
from rollfolio.strategies.strategy import Schedule


class Affects(Enum):
    FITS = auto()  # the default
    WINDOWS = auto()  # only the windows' dates and assets, which the key covers themselves
    HOLDINGS = auto()  # only the decisions that depend on what is held
    WEALTH = auto()  # only the decisions that read the costs or the wealth
    NO_DECISION = auto()


class ImpactOptions(Settings):
    table: str
    coefficient: NonNegativeFloat = 1.0


class BacktestOptions(Settings):
    window: Annotated[int, Affects.WINDOWS] = Field(ge=1)
    rebalance: Annotated[Schedule, Affects.WINDOWS] = 1
    cost_bps: Annotated[NonNegativeFloat, Affects.WEALTH] = 0.0
    asset_cost_bps: Annotated[
        dict[str, NonNegativeFloat] | Path | InstanceOf[SideFile] | None, Affects.WEALTH
    ] = None
    borrow_bps: Annotated[NonNegativeFloat, Affects.WEALTH] = 0.0
    charge_first_trade: Annotated[bool, Affects.WEALTH] = False
    delay: Annotated[int, Affects.HOLDINGS] = Field(default=0, ge=0)
    expanding: bool = False
    on_ruin: Annotated[Literal["stop", "continue"], Affects.NO_DECISION] = "stop"
    # Work that met a failure is never kept.
    on_error: Annotated[Literal["fail", "hold"], Affects.NO_DECISION] = "fail"
    max_gap_days: int = Field(default=14, ge=0)
    min_coverage: float = Field(default=0.95, gt=0, le=1)
    delisting_return: Annotated[float | None, Affects.HOLDINGS] = Field(default=None, ge=-1)
    membership: Annotated[Any, Affects.WINDOWS] = None
    benchmark: Annotated[str | None, Affects.NO_DECISION] = None
    capital: Annotated[float | None, Affects.WEALTH] = Field(default=None, gt=0)
    impact: Annotated[ImpactOptions | None, Affects.WEALTH] = None
    costs: Annotated[tuple[InnerCost, ...], BeforeValidator(as_sequence), Affects.WEALTH] = ()
    on_closed: Annotated[Literal["wait", "freeze"], Affects.HOLDINGS] = "wait"
    max_window: Annotated[int | None, Affects.WINDOWS] = Field(default=None, ge=2)
    min_history: Annotated[int | None, Affects.WINDOWS] = Field(default=None, ge=2)

    @field_validator("asset_cost_bps", mode="before")
    @classmethod
    def _costs_by_name(cls, costs: Any) -> Any:
        if has_side_file_keys(costs):
            return checked(SideFile, costs)
        if isinstance(costs, Mapping):
            return {asset_name(asset): cost for asset, cost in costs.items()}
        if hasattr(costs, "axes"):
            from rollfolio.datasets.side_files.lists import read_costs

            return read_costs(costs, (), Notes())
        return costs

    @field_validator("membership", mode="before")
    @classmethod
    def _file_with_options(cls, membership: Any) -> Any:
        return checked(SideFile, membership) if has_side_file_keys(membership) else membership

    @field_validator("cost_bps", mode="before")
    @classmethod
    def _one_number(cls, value: Any) -> Any:
        if hasattr(value, "items") or str(value).lower().endswith(".csv"):
            raise ValueError("is one number for all assets; give each its own in `asset_cost_bps`")
        return value

    @model_validator(mode="after")
    def _impact_needs_capital(self) -> Self:
        if self.impact is not None and self.capital is None:
            raise ValueError("`impact` needs `capital`, in the unit of the traded values")
        return self


def settings_that_affect(what: Affects, options: BacktestOptions) -> dict[str, Any]:
    def mark(key: str) -> Affects:
        metadata = type(options).model_fields[key].metadata
        return next((item for item in metadata if isinstance(item, Affects)), Affects.FITS)

    return {key: value for key, value in options if mark(key) is what}
