"""`Spec`: the checked, immutable description of one backtest, and the keys that it is made from.

Stored work is keyed by every key of [backtest] that has no `Affects` mark. So a key that is added
without a thought for the cache causes a refit, and never a stale result.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    NonNegativeFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from rollfolio.assets import asset_name
from rollfolio.datasets.markets import Market
from rollfolio.datasets.options import ReadOptions, SideFile, has_side_file_keys
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.table import Table
from rollfolio.engine.analysis.metrics import Metric, Metrics
from rollfolio.engine.spec.strategies import CASH, Sweeps, full_name
from rollfolio.errors import ConfigError, check_strategy_name
from rollfolio.notices import Notes
from rollfolio.settings import Settings, as_sequence, checked
from rollfolio.strategies.allocators.min_risk import has_true_portfolio
from rollfolio.strategies.allocators.simple import BENCHMARK, EqualWeight
from rollfolio.strategies.constraints import GroupsFile, GroupsOfAssets
from rollfolio.strategies.costs import InnerCost
from rollfolio.strategies.strategy import Schedule, Strategy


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
    on_error: Annotated[Literal["fail", "hold", "raise"], Affects.NO_DECISION] = "fail"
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


class DataOptions(ReadOptions):
    path: Path | None = None
    dataset: str | None = None
    market: str | dict[str, Any] | list[str | dict[str, Any]] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.path, self.dataset, self.market)) != 1:
            raise ValueError("give exactly one of `path`, `dataset` and `market`")
        return self

    def reading(self) -> ReadOptions:
        given = self.model_fields_set & set(ReadOptions.model_fields)
        return ReadOptions(**{key: getattr(self, key) for key in given})


class StudyOptions(Settings):
    replications: int = Field(ge=1, le=1_000_000)
    sizes: list[tuple[Annotated[int, Field(ge=2)], Annotated[int, Field(ge=1)]]] = Field(
        min_length=1
    )
    seed: int = Field(default=0, ge=0)


class ReportOptions(Settings):
    """The keys of [report].

    Settings:
        baseline: The strategy that the others are measured against: by default the benchmark, else
            "equal-weight". "cash" is the risk-free rate, which suits a dollar-neutral book.
        factors: The name of a table of factor returns, for each strategy's alpha and loadings.
        metrics: Metrics to add to the summary, such as ["sortino", "calmar"].
        horizon: The bars of `horizon_volatility`: by default 21 days, 4 weeks or 1 slower bar.
        groups: A side file of groups, such as sectors, for holdings, attribution and risk. By
            default, the strategies' own.
        exposures: The names of tables of characteristics, such as size, that count as factors.
    """

    baseline: str | None = None
    factors: str | None = None
    metrics: Metrics = ()
    horizon: PositiveInt | None = None
    groups: GroupsOfAssets = None
    exposures: tuple[str, ...] = ()

    @field_validator("groups", mode="before")
    @classmethod
    def _frame_as_a_file(cls, groups: Any) -> Any:
        if isinstance(groups, list | tuple):
            raise ValueError('must be a file, or each asset\'s group, as in {"IBM": "technology"}')
        return GroupsFile(path=groups) if len(getattr(groups, "columns", ())) > 1 else groups

    @field_validator("exposures", mode="before")
    @classmethod
    def _each_once(cls, names: Any) -> Any:
        is_frame = hasattr(names, "iloc")  # whose columns would pass for names
        if is_frame or not all(isinstance(name, str) for name in as_sequence(names)):
            raise ValueError('must name tables, as in ["size"]; or in Python, {"size": frame}')
        return tuple(dict.fromkeys(as_sequence(names)))


@dataclass(frozen=True)
class Source:
    """Where the returns come from: a [data] table, or a `frame` and the options to read it with."""

    data: DataOptions | None = None
    markets: Sequence[Market] = ()  # only a study has several
    frame: Any = None
    frame_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_in_memory(self) -> bool:
        return self.data is None

    def read(self, file: Path | None) -> Panel:
        """Read and check the returns, and keep them in a `file` if one is given."""
        from rollfolio.datasets.source import open_source, panel_of

        if self.data is None:
            panel = panel_of(self.frame, **self.frame_options)
            return panel if file is None else panel.moved_to(file)
        market = self.markets[0] if self.markets else None
        return open_source(self.data.path, self.data.dataset, market, self.data.reading(), file)


class Spec(BacktestOptions):
    """The keys of [backtest], with all else that a config or a call says. It holds no callbacks."""

    model_config = ConfigDict(defer_build=True)  # `of` makes it from parts that are checked already

    name: str = ""
    source: Source = Source()
    strategies: Sequence[Strategy] = ()
    tables: Mapping[str, Table] = {}
    baseline: str = BENCHMARK
    adds_baseline: bool = False  # the last strategy is equal weights, which nobody asked for
    factors: str | None = None  # a table's name
    metrics: Sequence[Metric] = ()
    horizon: int | None = None  # bars; by default, the usual one for the data's frequency
    groups: Any = None  # once the data is read: each asset's groups, by its name
    exposures: Sequence[str] = ()  # tables' names
    study: StudyOptions | None = None  # its windows are then drawn, and no account is kept
    sweeps: Sweeps = {}
    config: Mapping[str, Any] = {}  # as it was written, for the record
    inputs: Sequence[Path] = ()  # which no output may overwrite

    @classmethod
    def of(
        cls,
        keys: BacktestOptions,
        report: ReportOptions,
        strategies: Iterable[Strategy],
        **parts: Any,
    ) -> "Spec":
        """Add equal weights to a backtest's strategies, and check their names and the baseline."""
        asked_for = list(strategies)
        chosen = _lineup(asked_for, with_equal_weight=parts.get("study") is None)
        parts["adds_baseline"] = len(chosen) > len(asked_for)
        names = [strategy.name for strategy in chosen]
        if parts.get("study") is not None:
            for strategy in (s for s in chosen if not has_true_portfolio(s.allocator)):
                raise ConfigError(
                    f"{strategy.name}: min-risk reads the window and not an estimate, so a study "
                    "has no error to measure. Race it instead."
                )
            baseline = full_name(report.baseline or "", names, parts.get("sweeps", {}))
        else:
            if keys.benchmark in names:
                raise ConfigError(f"a strategy and the benchmark are both named {keys.benchmark!r}")
            given = report.baseline or keys.benchmark or BENCHMARK
            baseline = full_name(given, names, parts.get("sweeps", {}))
            check_strategy_name(
                baseline, [*names, *filter(None, [keys.benchmark]), CASH], "baseline"
            )
        parts |= dict(keys) | dict(report) | {"strategies": chosen, "baseline": baseline}
        return cls.model_construct(set(keys.model_fields_set), **parts)

    def changed(self, **values: Any) -> "Spec":
        return self.model_copy(update=values)

    def backtest_keys(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in BacktestOptions.model_fields}

    def keys_that_affect(self, what: Affects) -> dict[str, Any]:
        def mark(key: str) -> Affects:
            metadata = BacktestOptions.model_fields[key].metadata
            return next((item for item in metadata if isinstance(item, Affects)), Affects.FITS)

        return {key: value for key, value in self.backtest_keys().items() if mark(key) is what}

    def for_workers(self, **values: Any) -> "Spec":
        """Its plain keys alone. A task carries what it needs of the data and the plugins itself."""
        without: dict[str, Any] = {"membership": None, "asset_cost_bps": None, "costs": ()}
        return Spec.model_construct(**self.backtest_keys() | without | values)


def _lineup(strategies: Iterable[Strategy], with_equal_weight: bool) -> list[Strategy]:
    chosen = list(strategies)
    for strategy in chosen:
        if not isinstance(strategy, Strategy):
            raise ConfigError(f"expected Strategy(estimator, allocator), got {strategy!r}")
    if with_equal_weight and not any(map(_is_plain_equal_weight, chosen)):
        chosen.append(Strategy(None, EqualWeight()))
    names = Counter(strategy.name for strategy in chosen)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ConfigError(f"two strategies are named {repeated[0]!r}. Give one a `label`.")
    return chosen


def _is_plain_equal_weight(strategy: Strategy) -> bool:
    is_equal = strategy.estimator is None and type(strategy.allocator) is EqualWeight
    return is_equal and strategy.name == BENCHMARK
