"""The keys of a config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.tables.table import Table
from rollfolio.engine.results.metrics import Metrics
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.settings import Settings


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
    replications: int = Field(ge=1)
    sizes: list[tuple[Annotated[int, Field(ge=2)], Annotated[int, Field(ge=1)]]] = Field(
        min_length=1
    )
    seed: int = Field(default=0, ge=0)


class ReportOptions(Settings):
    baseline: str | None = None
    factors: str | None = None
    metrics: Metrics = ()


class Config(Settings):
    name: str = Field(min_length=1)
    plugins: list[Path] = []
    data: DataOptions
    backtest: BacktestOptions | None = None
    study: StudyOptions | None = None
    report: ReportOptions = ReportOptions()
    estimators: list[dict[str, Any] | str] = []
    allocators: list[dict[str, Any] | str] = []
    strategies: list[dict[str, Any]] = []
    tables: dict[str, Table] = {}

    @model_validator(mode="before")
    @classmethod
    def _keys_in_their_tables(cls, values: Any) -> Any:
        homes: dict[str, type[BaseModel]] = {"data": DataOptions, "backtest": BacktestOptions}
        for table, other in (("data", "backtest"), ("backtest", "data")):
            keys = values.get(table)
            for key in keys if isinstance(keys, Mapping) else ():
                if key in homes[other].model_fields:
                    raise ValueError(f"`{key}` belongs under [{other}], not [{table}]")
        return values

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.study is None and self.backtest is None:
            raise ValueError("a [backtest] table with a `window` is needed")
        if self.study is None and isinstance(self.data.market, list):
            raise ValueError("several markets need a [study]")
        if self.study is not None and (self.data.market is None or not self.estimators):
            raise ValueError("a [study] needs a `market` under [data], and [[estimators]]")
        if self.study is not None and (
            unused := self.data.model_fields_set - {"market", "bad_returns"}
        ):
            raise ValueError(f"`{min(unused)}` under [data] does not apply to a study")
        if self.estimators and not self.allocators:
            raise ValueError('add an [[allocators]] table, such as name = "gmv"')
        if self.study is not None and (self.tables or self.strategies):
            raise ValueError("[tables] and [[strategies]] do not apply to a study")
        return self
