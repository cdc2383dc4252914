"""From the arguments of `backtest` to a `Spec`, the same as a config would give."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rollfolio.datasets.markets import MARKETS, Market, market_from
from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.options import KEYS_OF_ANY_SOURCE
from rollfolio.datasets.table import Table
from rollfolio.engine.files import paths_in
from rollfolio.engine.spec.spec import (
    BacktestOptions,
    DataOptions,
    ReportOptions,
    Source,
    Spec,
    StudyOptions,
)
from rollfolio.errors import ConfigError, check_strategy_name
from rollfolio.settings import Component, as_sequence, checked
from rollfolio.strategies import Strategy
from rollfolio.strategies.allocators.simple import BENCHMARK
from rollfolio.strategies.strategy import StrategySettings


def spec_from_call(arguments: Mapping[str, Any]) -> Spec:
    returns, strategies, out = (arguments[key] for key in ("returns", "strategies", "out"))
    settings = {key: arguments[key] for key in BacktestOptions.model_fields}
    tables = {str(name): as_table(table) for name, table in (arguments["tables"] or {}).items()}
    strategies = list(as_sequence(strategies))

    series, factors = settings["benchmark"], arguments["factors"]
    if series is not None and not isinstance(series, str):
        taken = {*tables, BENCHMARK, *(getattr(strategy, "name", "") for strategy in strategies)}
        name = getattr(series, "name", None)
        settings["benchmark"] = name if isinstance(name, str) and name not in taken else "benchmark"
        tables[settings["benchmark"]] = as_table(series)
    if factors is not None and not (isinstance(factors, str) and factors in tables):
        name = next(name for name in ("factors", "report.factors") if name not in tables)
        tables[name], factors = as_table(factors), name

    if isinstance(exposures := arguments["exposures"], Mapping):
        for name in tables.keys() & map(str, exposures):
            raise ConfigError(f"exposures: there is already a table {name!r}. Give only its name")
        tables |= {str(name): as_table(table) for name, table in exposures.items()}
        exposures = list(map(str, exposures))

    keys = checked(BacktestOptions, settings, ConfigError)
    given = {key: arguments[key] for key in ReportOptions.model_fields}
    report = checked(
        ReportOptions, given | {"factors": factors, "exposures": exposures}, ConfigError
    )
    reading = {key: arguments[key] for key in KEYS_OF_ANY_SOURCE if arguments[key] is not None}
    named = [
        _data_keys(returns),
        reading,
        keys,
        report,
        tables,
        *(getattr(s, "__dict__", 0) for s in strategies),
    ]
    return Spec.of(
        keys,
        report,
        strategies,
        name=Path(out).name if out else "backtest",
        source=source_of(returns, reading),
        tables=tables,
        inputs=[] if out is None else list(paths_in(named)),
    )


def study_from_call(arguments: Mapping[str, Any]) -> Spec:
    given, out = arguments["markets"], arguments["out"]
    is_one = isinstance(given, str | Market | Mapping)
    markets = [market_from(market) for market in ([given] if is_one else given)]
    strategies = arguments["strategies"]
    strategies = list(as_sequence(strategies))
    if not markets or not strategies:
        raise ConfigError("a study needs at least one market and one strategy")
    options = {key: arguments[key] for key in StudyOptions.model_fields}
    described = [{"name": m.display_name} | m.model_dump(mode="json") for m in markets]
    spec = Spec.of(
        BacktestOptions(window=1),
        checked(ReportOptions, {"baseline": arguments["baseline"]}, ConfigError),
        strategies,
        name=Path(out).name if out else "study",
        source=Source(markets=markets),
        study=checked(StudyOptions, options, ConfigError),
        config={"data": {"market": described}},
    )
    for strategy in spec.strategies:
        if strategy.estimator is None:
            raise ConfigError(f"{strategy.name} has no estimator, so it has no error to study")
        for key, default in StrategySettings():
            if getattr(strategy, key) != default:
                raise ConfigError(f"{strategy.name}: `{key}` does not apply to a study")
    if spec.baseline:
        check_strategy_name(spec.baseline, [s.name for s in spec.strategies], "baseline")
    return spec.changed(strategies=_with_distinct_parts(spec.strategies))


def _with_distinct_parts(strategies: Sequence[Strategy]) -> list[Strategy]:
    """A study's tables are laid out by the parts' labels, so parts that differ get a number."""
    seen: dict[tuple[str, str], list[Component]] = defaultdict(list)

    def numbered(kind: str, part: Any) -> Any:
        namesakes = seen[kind, part.display_name]
        if part not in namesakes:
            namesakes.append(part)
        label = f"{part.display_name} #{namesakes.index(part) + 1}"
        return part if part == namesakes[0] else part.model_copy(update={"label": label})

    return [
        Strategy(numbered("estimator", s.estimator), numbered("allocator", s.allocator), s.name)
        for s in strategies
    ]


def as_table(table: Any) -> Table:
    return table if isinstance(table, Table) else Table(table)


def _data_keys(returns: Any) -> dict[str, Any] | None:
    """Return the [data] table that `returns` stands for; None if it is a frame or the like."""
    if isinstance(returns, Market):
        return {"market": returns}
    if isinstance(returns, str) and not Path(returns).exists():
        for key, names in (("dataset", DATASETS), ("market", MARKETS.classes)):
            if returns in names:
                return {key: returns}
    if isinstance(returns, str | os.PathLike):
        return {"path": Path(returns)}
    is_keys = isinstance(returns, Mapping) and returns.keys() & {"path", "dataset", "market"}
    return dict(returns) if is_keys else None


def source_of(returns: Any, reading: dict[str, Any]) -> Source:
    keys = _data_keys(returns)
    if keys is None:
        return Source(frame=returns, frame_options=reading)
    if hasattr(keys.get("path"), "shape"):
        return Source(frame=keys.pop("path"), frame_options=keys | reading)
    markets = [market_from(keys["market"])] if "market" in keys else []
    named = {"market": markets[0].display_name} if markets else {}
    return Source(checked(DataOptions, keys | named | reading), markets)
