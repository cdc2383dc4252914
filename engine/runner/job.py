"""What is to be run, and the manifest that describes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rollfolio.datasets.markets import Market
from rollfolio.engine.config.schema import BacktestOptions, StudyOptions
from rollfolio.engine.events import Listener
from rollfolio.engine.store.manifest import FORMAT, versions
from rollfolio.estimators.base import describe
from rollfolio.estimators.settings import Component
from rollfolio.strategies import Strategy
from rollfolio.strategies.equal_weight import BENCHMARK

# Called with a stage's name, the work done and its total.
Progress = Callable[[str, int, int], None]


def _labelled(component: Component) -> dict[str, Any]:
    return describe(component) | {"label": component.display_name}


@dataclass
class Job:
    name: str
    strategies: list[Strategy]
    options: BacktestOptions | StudyOptions
    markets: Sequence[Market] = ()
    config: dict[str, Any] = field(default_factory=dict)
    baseline: str = BENCHMARK
    inputs: list[Path] = field(default_factory=list)  # which no output may overwrite
    report: bool = True
    listeners: Sequence[Listener] = ()
    progress: Progress = lambda stage, done, total: None
    announce: Callable[[Sequence[str]], None] = lambda warnings: None
    # Only a fresh process is sure to run the plugin code that is now on disk.
    reuse_plugins: bool = False

    def manifest(self) -> dict[str, Any]:
        kind = "study" if isinstance(self.options, StudyOptions) else "backtest"
        strategies = {
            strategy.name: {
                "estimator": _labelled(strategy.estimator) if strategy.estimator else None,
                "allocator": _labelled(strategy.allocator),
            }
            for strategy in self.strategies
        }
        options = self.options.model_dump(mode="json", fallback=lambda table: "a table in memory")
        return {
            "format": FORMAT,
            "status": "running",
            "name": self.name,
            "kind": kind,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "config": self.config | {kind: options},
            "strategies": strategies,
            "versions": versions(),
            "timings": {},
        }
