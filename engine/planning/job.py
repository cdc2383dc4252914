"""What is to be run, and the manifest that describes it."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.synthetic.market import Market
from rollfolio.datasets.tables.table import Table
from rollfolio.engine.config.schema import StudyOptions
from rollfolio.engine.events import Listener
from rollfolio.engine.results.metrics import Metric
from rollfolio.engine.results.names import CASH, Sweeps, full_name
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.store.manifest import FORMAT, versions
from rollfolio.errors import ConfigError, check_strategy_name
from rollfolio.settings import Component, describe
from rollfolio.strategies import Strategy
from rollfolio.strategies.allocators.simple import BENCHMARK
from rollfolio.strategies.strategy import StrategySettings

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result

# Called with a stage's name, the work done and its total.
Progress = Callable[[str, int, int], None]
# Reads the data, into a file if it is given one.
Reader = Callable[[Path | None], Panel]


def reader_of(
    path: Any, dataset: str | None, market: Market | None, options: ReadOptions
) -> Reader:
    def read(file: Path | None) -> Panel:
        from rollfolio.datasets.source import open_source

        return open_source(path, dataset, market, options, file)

    return read


def _labelled(component: Component) -> dict[str, Any]:
    return describe(component) | {"label": component.display_name}


def _own_settings(strategy: Strategy) -> dict[str, Any]:
    terms = StrategySettings(
        **{key: getattr(strategy, key) for key in StrategySettings.model_fields}
    )
    return terms.model_dump(mode="json", exclude_defaults=True)


@dataclass
class Job:
    name: str
    strategies: list[Strategy]
    options: BacktestOptions | StudyOptions
    read: Reader
    markets: Sequence[Market] = ()
    config: dict[str, Any] = field(default_factory=dict)
    baseline: str | None = None
    inputs: list[Path] = field(default_factory=list)  # which no output may overwrite
    tables: Mapping[str, Table] = field(default_factory=dict)
    metrics: Sequence[Metric] = ()
    factors: str | None = None  # a table's name
    sweeps: Sweeps = field(default_factory=dict)
    report: bool = True
    listeners: Sequence[Listener] = ()
    progress: Progress = lambda stage, done, total: None
    announce: Callable[[Sequence[str]], None] = lambda warnings: None
    show_verdict: Callable[["Result"], None] = lambda result: None  # before the tear-sheets
    # Only a fresh process is sure to run the plugin code that is now on disk.
    reuse_plugins: bool = False

    @property
    def benchmark(self) -> str | None:
        """The name of the benchmark's table, which is also that of its row in the results."""
        return self.options.benchmark if isinstance(self.options, BacktestOptions) else None

    def checked_baseline(self) -> str:
        names = [strategy.name for strategy in self.strategies]
        if self.benchmark in names:
            raise ConfigError(f"a strategy and the benchmark are both named {self.benchmark!r}")
        baseline = self.baseline or self.benchmark or BENCHMARK
        baseline = full_name(baseline, names, self.sweeps)
        check_strategy_name(baseline, [*names, *filter(None, [self.benchmark]), CASH], "baseline")
        return baseline

    def manifest(self) -> dict[str, Any]:
        kind = "study" if isinstance(self.options, StudyOptions) else "backtest"
        strategies = {
            strategy.name: {
                "estimator": _labelled(strategy.estimator) if strategy.estimator else None,
                "allocator": _labelled(strategy.allocator),
            }
            | _own_settings(strategy)
            for strategy in self.strategies
        }
        if self.benchmark is not None:
            series = {"name": "benchmark", "label": self.benchmark}
            strategies[self.benchmark] = {"estimator": None, "allocator": series}
        options = self.options.model_dump(mode="json", fallback=lambda table: "a table in memory")
        return {
            "format": FORMAT,
            "status": "running",
            "id": uuid.uuid4().hex,
            "name": self.name,
            "kind": kind,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "config": self.config | {kind: options},
            "strategies": strategies,
            "baseline": self.checked_baseline() if kind == "backtest" else None,
            **({"sweeps": self.sweeps} if self.sweeps else {}),
            "metrics": [_labelled(metric) for metric in self.metrics],
            "versions": versions(),
            "timings": {},
        }
