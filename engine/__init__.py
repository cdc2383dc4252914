"""The backtester. Its names load on first use, so that the command line starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rollfolio.errors import ConfigError

if TYPE_CHECKING:
    from rollfolio.engine import events
    from rollfolio.engine.analysis.metrics import Metric, Record, check_metric, register_metric
    from rollfolio.engine.api import (
        backtest,
        compare,
        latest_weights,
        optimise,
        optimize,
        race,
        signal_report,
        study,
    )
    from rollfolio.engine.results.comparison import Compared
    from rollfolio.engine.results.portfolio import Portfolio
    from rollfolio.engine.results.race import Race, load_race
    from rollfolio.engine.results.result import Result, load_run

__all__ = [
    "Compared",
    "ConfigError",
    "Metric",
    "Portfolio",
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
    "optimise",
    "optimize",
    "race",
    "register_metric",
    "signal_report",
    "study",
]
_HOMES = {
    "analysis.metrics": ("Metric", "Record", "check_metric", "register_metric"),
    "api": (
        "backtest",
        "compare",
        "latest_weights",
        "optimise",
        "optimize",
        "race",
        "signal_report",
        "study",
    ),
    "results.comparison": ("Compared",),
    "results.portfolio": ("Portfolio",),
    "results.race": ("Race", "load_race"),
    "results.result": ("Result", "load_run"),
}


def __getattr__(name: str) -> Any:
    if name == "events":
        return import_module(f"{__name__}.events")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
