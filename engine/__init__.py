"""The backtester. Its names load on first use, so that the command line starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rollfolio.engine import events
    from rollfolio.engine.errors import ConfigError
    from rollfolio.engine.results.result import Result
    from rollfolio.engine.runner.api import backtest, latest_weights
    from rollfolio.engine.runner.comparing import Compared, compare
    from rollfolio.engine.runner.saving import load_run

__all__ = [
    "Compared",
    "ConfigError",
    "Result",
    "backtest",
    "compare",
    "events",
    "latest_weights",
    "load_run",
]
_HOMES = {
    "Compared": "runner.comparing",
    "ConfigError": "errors",
    "Result": "results.result",
    "backtest": "runner.api",
    "compare": "runner.comparing",
    "latest_weights": "runner.api",
    "load_run": "runner.saving",
}


def __getattr__(name: str) -> Any:
    if name == "events":
        return import_module(f"{__name__}.events")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
