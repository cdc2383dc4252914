"""The backtester. Its names load on first use, so that the command line starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rollfolio.errors import ConfigError

if TYPE_CHECKING:
    from rollfolio.engine import events
    from rollfolio.engine.api import backtest, compare, latest_weights, race, signal_report
    from rollfolio.engine.execution.saving import load_run
    from rollfolio.engine.reports.compared import Compared
    from rollfolio.engine.reports.race import Race, load_race
    from rollfolio.engine.results.metrics import Metric, Record, check_metric, register_metric
    from rollfolio.engine.results.result import Result

__all__ = [
    "Compared",
    "ConfigError",
    "Metric",
    "Race",
    "Record",
    "Result",
    "backtest",
    "check_metric",
    "compare",
    "events",
    "latest_weights",
    "load_race",
    "load_run",
    "race",
    "register_metric",
    "signal_report",
]
_HOMES = {
    "Compared": "reports.compared",
    "Metric": "results.metrics",
    "Record": "results.metrics",
    "check_metric": "results.metrics",
    "register_metric": "results.metrics",
    "Result": "results.result",
    "backtest": "api",
    "compare": "api",
    "race": "api",
    "signal_report": "api",
    "Race": "reports.race",
    "load_race": "reports.race",
    "latest_weights": "api",
    "load_run": "execution.saving",
}


def __getattr__(name: str) -> Any:
    if name == "events":
        return import_module(f"{__name__}.events")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
