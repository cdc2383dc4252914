"""A backtest: fit wherever there are workers, then keep the books in one pass."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.datasets import limits
from rollfolio.datasets.atomic import replacing
from rollfolio.datasets.panel import Panel
from rollfolio.engine.execution.assignments import Assignment
from rollfolio.engine.execution.fitting import fit_all
from rollfolio.engine.execution.shipping import one_blas_thread
from rollfolio.engine.execution.workers import Workers
from rollfolio.engine.planning.extras import factor_returns, signal_qualities
from rollfolio.engine.planning.job import Job
from rollfolio.engine.planning.plan import Plan
from rollfolio.engine.planning.tables import warn_of_look_ahead_in
from rollfolio.engine.results.capacity import order_fee_table
from rollfolio.engine.results.positions import last_positions
from rollfolio.engine.results.recorder import WEIGHTS, Recorder
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.summary import summarise, with_metrics, with_swept_settings
from rollfolio.engine.simulation.decider import Decider
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.store.owned_file import OwnedFile
from rollfolio.engine.store.slots import backtest_slots
from rollfolio.engine.store.work_cache import WorkCache
from rollfolio.notices import ROUTINE


def stored_deciders(
    job: Job, plan: Plan, workers: Workers, work: Path, stored_run: Path | None = None
) -> tuple[list[Decider], dict[str, int]]:
    """Make every decision that is not in `work`. Return who replays them, and the work's size."""
    deciders, assignments = assignments_for(job, plan, work, stored_run)
    return deciders, fit_all(job.progress, assignments, workers)


def assignments_for(
    job: Job, plan: Plan, work: Path, stored_run: Path | None = None
) -> tuple[list[Decider], list[Assignment]]:
    # Decisions are made past any ruin, so that stored work serves either `on_ruin`.
    rules, borrowed = replace(plan.rules, stop_on_ruin=False), stored_run and stored_run / "work"
    deciders, assignments = list[Decider](), []
    for group in plan.groups:
        if group.strategies[0].estimator is None:
            deciders.append(Decider(group.strategies, rules.freezes))
            continue
        cache = WorkCache(work, backtest_slots(group, rules, job.reuse_plugins), borrowed)
        assignments.append(
            Assignment(
                group.windows, group.strategies, cache, rules.holds_on_error, rules.freezes, rules
            )
        )
        deciders.append(assignments[-1].decider())
    return deciders, assignments


def run_backtest(
    job: Job,
    plan: Plan,
    workers: Workers,
    work: Path | None = None,
    weights_file: Path | None = None,
) -> Result:
    """Without a `work` folder, everything happens in this process, inside the event loop."""
    started, counts = time.perf_counter(), None
    if work is None:
        deciders = [Decider(group.strategies, plan.rules.freezes) for group in plan.groups]
    else:
        deciders, counts = stored_deciders(job, plan, workers, work)
    fitted, progress = (
        time.perf_counter(),
        partial(job.progress, "Accounting" if work else "Backtest"),
    )
    result = keep_the_books(job, plan, deciders, progress, weights_file, for_report=True)
    result.manifest["data"]["checksum"] = plan.panel.checksum()
    if counts is not None:
        result.manifest["work"], result.manifest["data"]["fingerprint"] = (
            counts,
            plan.panel.fingerprint,
        )
    result.manifest["timings"] = {
        "fitting": fitted - started,
        "accounting": time.perf_counter() - fitted,
    }
    return result


def run_with_weights_on_disk(job: Job, plan: Plan, workers: Workers, work: Path | None) -> Result:
    """Keep the weights, which grow with the history, in a file that lasts as long as the result."""
    file = OwnedFile("weights.parquet")
    whole = run_backtest(job, plan, workers, work, file.path)

    def load(table: str) -> pd.DataFrame:
        return pd.read_parquet(file.path) if table == "weights" else whole.table(table)

    return Result(whole.manifest, load, metrics=job.metrics)


def keep_the_books(
    job: Job,
    plan: Plan,
    deciders: list[Decider],
    progress: Callable[[int, int], None],
    weights_file: Path | None = None,
    for_report: bool = False,
) -> Result:
    """Make one pass over the bars, with these deciders."""
    panel, rules, manifest = plan.panel, plan.rules, job.manifest()
    manifest["data"] = _describe(panel)
    with ExitStack() as stack:
        writer = None
        if weights_file is not None:
            from pyarrow.parquet import ParquetWriter

            temporary = stack.enter_context(replacing(weights_file))
            writer = stack.enter_context(ParquetWriter(temporary, WEIGHTS))
        if any(decider.estimator for decider in deciders):
            stack.enter_context(one_blas_thread())
        setting = {"market": panel.market, "n": rules.window.length, "replication": 0}
        recorder = Recorder(panel.assets, setting, writer)
        groups = list(zip(plan.groups, deciders, strict=True))
        simulation = Simulation(rules, groups, job.listeners, recorder, recorder.record_bar)
        ledgers = {name: account.ledger for name, account in simulation.accounts.items()}
        simulation.run(progress)
        for group in plan.groups:
            group.windows.unload()
        if writer:
            recorder.flush()
            recorder.writer = None
    manifest["status"] = "complete"
    warn_of_look_ahead_in(recorder.tables_read, plan.tables, panel)
    if job.benchmark is not None and plan.benchmark is not None:
        bars = slice(len(panel.dates) - len(plan.benchmark), None)
        recorder.add_series(job.benchmark, panel.dates[bars], plan.benchmark, panel.rf[bars])
    names = list(manifest["strategies"])
    positions = last_positions(recorder.last_trades, ledgers, panel, rules.window.length)

    extras: dict[str, Callable[[], pd.DataFrame]] = {}
    if for_report and plan.tables.known:  # now, while the tables' files are still there
        extras["factors"] = factor_returns(job, plan).copy
        extras["signals"] = signal_qualities(job, plan, recorder.tables_read)

    made: dict[str, pd.DataFrame] = {}  # functools.cache would stop joblib from sending a result

    def recorded(table: str) -> pd.DataFrame:
        if table not in made:
            made[table] = recorder.returns(names) if table == "returns" else recorder.frame(table)
        return made[table]

    def load(table: str) -> pd.DataFrame:
        if table == "summary":
            tables = recorded("returns"), recorded("rebalances"), recorded("notices")
            summary = summarise(names, *tables, panel.periods_per_year or 1.0, manifest["baseline"])
            summary = with_metrics(
                summary,
                tables[0],
                job.metrics,
                panel.periods_per_year or 1.0,
                manifest["baseline"],
                panel.notes,
            )
            return with_swept_settings(summary, job.sweeps)
        if table in extras:
            return extras[table]()
        if table == "weights":
            weights: pd.DataFrame = recorder.weights().to_pandas()
            return weights
        if table == "order_fees":
            return order_fee_table(ledgers)
        return positions() if table == "positions" else recorded(table)

    result = Result(manifest, load, metrics=job.metrics)
    if job.metrics:
        result.table("summary")  # now, so that a metric's failure is among the warnings
    return result


def _describe(panel: Panel) -> dict[str, Any]:
    return {
        "source": panel.source,
        "fingerprint": None,
        "synthetic": panel.market is not None,
        "assets": len(panel.assets),
        "periods": len(panel.dates),
        "periods_per_year": panel.periods_per_year,
        "risk_free": panel.risk_free,
        "facts": panel.notes.facts,
        "warnings": panel.notes.warnings,
    }


def fit_workers_to_memory(plan: Plan, workers: Workers) -> None:
    """Refuse a fit that the memory cannot hold, and run no more at once than it can."""
    panel, members = plan.panel, plan.rules.window.membership
    for group in (group for group in plan.groups if group.strategies[0].estimator):
        widest = panel.widest
        if members is not None:
            dates = panel.dates[group.windows.rows]
            widest = min(widest, max(int(members.on(d, len(panel.assets)).sum()) for d in dates))
        room = limits.fits_in_memory(widest)
        if room < workers.jobs and not workers.scheduler:
            panel.notes.warn(
                f"Memory allows {room} fit(s) at once, so only that many jobs ran.",
                "fewer-jobs",
                ROUTINE,
            )
            workers.limit(room)
