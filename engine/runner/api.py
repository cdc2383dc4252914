"""`backtest`, for scripts and notebooks."""

import logging
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from rollfolio.datasets.frames import panel_of
from rollfolio.datasets.options import checked
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.events import Listener
from rollfolio.engine.results.result import Result
from rollfolio.engine.runner.backtests import run_backtest
from rollfolio.engine.runner.job import Job
from rollfolio.engine.runner.lineup import lineup
from rollfolio.engine.runner.run_to_folder import run_to_folder
from rollfolio.engine.runner.workers import Workers
from rollfolio.strategies import Strategy


def backtest(
    returns: Any,
    strategies: Strategy | Iterable[Strategy],
    *,
    window: int,
    rebalance: int | Literal["weekly", "monthly", "quarterly", "yearly"] = 1,
    cost_bps: float = 0.0,
    asset_cost_bps: Mapping[str, float] | str | Path | None = None,
    borrow_bps: float = 0.0,
    charge_first_trade: bool = False,
    delay: int = 0,
    expanding: bool = False,
    on_ruin: Literal["stop", "continue"] = "stop",
    min_coverage: float = 0.95,
    delisting_return: float | None = None,
    membership: Any = None,
    risk_free: Any = None,
    periods_per_year: float | None = None,
    bad_returns: Literal["refuse", "missing", "keep"] | None = None,
    listeners: Sequence[Listener] = (),
    jobs: int = 1,
    out: str | Path | None = None,
) -> Result:
    """Run the strategies, and the equal-weight benchmark, on a table of total returns.

    The arguments from `window` to `membership` are the keys of a config's [backtest] table.
    `risk_free` is a rate a year, a Series of rates per period, or a dict as in [data].
    `listeners` receive every event, in this process. `out` is a folder in which to store the run,
    with its report. A strategy that fails is marked so in the summary, and the others finish.
    """
    terms = {key: value for key, value in locals().items() if key in BacktestOptions.model_fields}
    options = checked(BacktestOptions, terms, ConfigError)
    if jobs < 1:
        raise ConfigError("jobs must be at least 1")
    chosen = lineup([strategies] if isinstance(strategies, Strategy) else strategies)
    panel = panel_of(returns, risk_free, periods_per_year=periods_per_year, bad_returns=bad_returns)
    job = Job(Path(out).name if out else "backtest", chosen, options, listeners=listeners)
    with Workers(jobs) as workers:
        if out is not None:
            result = run_to_folder(job, panel.moved_to, Path(out), workers)
        elif jobs > 1:
            with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
                work = Path(scratch)
                result = run_backtest(job, panel.moved_to(work / "returns"), workers, work)
        else:
            result = run_backtest(job, panel, workers)
    for warning in result.warnings:
        logging.getLogger("rollfolio").warning(warning)
    return result
