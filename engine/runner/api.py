"""`backtest`, for scripts and notebooks."""

import logging
import tempfile
from collections.abc import Iterable, Sequence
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
from rollfolio.engine.store.inputs import paths_in
from rollfolio.strategies import Strategy


def backtest(
    returns: Any,
    strategies: Strategy | Iterable[Strategy],
    *,
    window: int,
    rebalance: int | Literal["weekly", "monthly", "quarterly", "yearly"] = 1,
    cost_bps: float = 0.0,
    asset_cost_bps: Any = None,
    borrow_bps: float = 0.0,
    charge_first_trade: bool = False,
    delay: int = 0,
    expanding: bool = False,
    on_ruin: Literal["stop", "continue"] = "stop",
    on_error: Literal["fail", "hold"] = "fail",
    max_gap_days: int = 14,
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
    """Run strategies, and the equal-weight benchmark, on a rolling window of returns.

    A strategy that fails is marked so in the summary, and the others finish.

    Arguments:
        returns: Simple total returns as decimals, dates by assets, as `read_returns` gives them.
        strategies: One `Strategy` or several.
        window: The number of bars that each estimate sees.
        rebalance: Every so many bars, or "weekly", "monthly", "quarterly" or "yearly".
        cost_bps: The cost per unit traded, in basis points: 10 is 0.1%.
        asset_cost_bps: Costs that replace it, by asset: a mapping, a Series or a file.
        borrow_bps: The fee on short positions, in basis points a year.
        charge_first_trade: Whether the first purchase has a cost and counts as turnover.
        delay: The number of bars between a decision and its trade.
        expanding: Whether each window has all bars so far. `window` is then the first one's length.
        on_ruin: "stop", or "continue" to carry the arithmetic on past a loss of everything.
        on_error: "fail", or "hold" to keep the holdings through a failed fit or allocation.
        max_gap_days: The calendar days for which an asset without a return is closed, not gone.
        min_coverage: The share of the window that an asset must cover, as a decimal.
        delisting_return: What a held asset that is gone earns before it is sold, such as -0.3.
        membership: A file or table of `asset, start, end`. Only members are eligible.
        risk_free: A decimal a year, a Series of decimals per period, or a dict as in [data].
        periods_per_year: Inferred from the dates by default.
        bad_returns: "refuse", "missing" or "keep", for returns that cannot be right.
        listeners: Functions that receive every event, in this process.
        jobs: The number of processes that fit.
        out: A folder in which to store the run, with its report.

    Example: `backtest(returns, Strategy(Space(), GMV()), window=252, rebalance="monthly").summary`
    """
    terms = {key: value for key, value in locals().items() if key in BacktestOptions.model_fields}
    options = checked(BacktestOptions, terms, ConfigError)
    if jobs < 1:
        raise ConfigError("jobs must be at least 1")
    given = [strategies] if isinstance(strategies, Strategy) else list(strategies)
    chosen = lineup(given)
    panel = panel_of(returns, risk_free, periods_per_year=periods_per_year, bad_returns=bad_returns)
    job = Job(Path(out).name if out else "backtest", chosen, options, listeners=listeners)
    if out is not None:
        source = Path(returns) if isinstance(returns, str) else returns
        job.inputs += paths_in([source, risk_free, options, *map(vars, given)])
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
