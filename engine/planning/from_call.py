"""From the arguments of `backtest` to a job, the same as a config would give."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rollfolio.datasets.frames import panel_of
from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.synthetic.market import MARKETS, Market, market_from
from rollfolio.datasets.tables.table import Table
from rollfolio.engine.config.schema import DataOptions, ReportOptions
from rollfolio.engine.planning.job import Job, Reader, reader_of
from rollfolio.engine.planning.lineup import lineup
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.store.inputs import paths_in
from rollfolio.errors import ConfigError
from rollfolio.settings import checked
from rollfolio.strategies import Strategy

READING = ("risk_free", "periods_per_year", "bad_returns")


def job_from_call(arguments: Mapping[str, Any]) -> Job:
    returns, strategies, out = (arguments[key] for key in ("returns", "strategies", "out"))
    settings = {key: arguments[key] for key in BacktestOptions.model_fields}
    tables = {
        str(name): table if isinstance(table, Table) else Table(table)
        for name, table in (arguments["tables"] or {}).items()
    }
    given = [strategies] if isinstance(strategies, Strategy) else list(strategies)
    chosen, series = lineup(given), settings["benchmark"]
    if series is not None and not isinstance(series, str):
        name, taken = getattr(series, "name", None), {*tables, *(s.name for s in chosen)}
        settings["benchmark"] = name if isinstance(name, str) and name not in taken else "benchmark"
        tables[settings["benchmark"]] = series if isinstance(series, Table) else Table(series)
    factors = arguments["factors"]
    if factors is not None and not (isinstance(factors, str) and factors in tables):
        name = next(n for n in ("factors", "report.factors") if n not in tables)
        tables[name], factors = factors if isinstance(factors, Table) else Table(factors), name
    options = checked(BacktestOptions, settings, ConfigError)
    metrics = checked(ReportOptions, {"metrics": arguments["metrics"]}, ConfigError).metrics
    if arguments["jobs"] < 1:
        raise ConfigError("jobs must be at least 1")
    reading = {key: arguments[key] for key in READING if arguments[key] is not None}
    job = Job(Path(out).name if out else "backtest", chosen, options, *source_of(returns, reading))
    job.tables, job.metrics, job.listeners = tables, metrics, arguments["listeners"]
    job.baseline, job.factors = arguments["baseline"], factors
    job.checked_baseline()
    if out is not None:
        source = _data_keys(returns) or {}
        job.inputs += paths_in([source, reading, options, tables, *map(vars, given)])
    return job


def is_in_memory(returns: Any) -> bool:
    return _data_keys(returns) is None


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


def source_of(returns: Any, reading: dict[str, Any]) -> tuple[Reader, list[Market]]:
    keys = _data_keys(returns)
    if keys is None:
        panel = panel_of(returns, **reading)
        return (lambda file: panel if file is None else panel.moved_to(file)), []
    market = market_from(keys["market"]) if "market" in keys else None
    named = {} if market is None else {"market": market.display_name}
    data = checked(DataOptions, keys | named | reading)
    return reader_of(data.path, data.dataset, market, data.reading()), [market] if market else []
