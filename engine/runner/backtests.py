"""A backtest: fit wherever there are workers, then keep the books in one pass."""

import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.datasets import limits
from rollfolio.datasets.atomic import replacing
from rollfolio.datasets.panel import Panel
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.results.recorder import WEIGHTS, Recorder
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.summary import summarise
from rollfolio.engine.runner.fitting import assign, fit_all
from rollfolio.engine.runner.job import Job
from rollfolio.engine.runner.lineup import by_estimator, fit_labels
from rollfolio.engine.runner.rules_from_options import rules_for
from rollfolio.engine.runner.workers import Workers, one_blas_thread
from rollfolio.engine.simulation.decider import Decider
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.windows import RollingWindows


def checked_rules(job: Job, panel: Panel, workers: Workers) -> Rules:
    """The rules, once it is known that the run can start."""
    assert isinstance(job.options, BacktestOptions)
    rules = rules_for(panel, job.options, job.strategies)
    if any(strategy.estimator for strategy in job.strategies):
        widest = panel.widest
        if members := rules.membership:
            dates = panel.dates[rules.rebalance_rows]
            widest = min(widest, max(int(members.on(d, len(panel.assets)).sum()) for d in dates))
        if (room := limits.fits_in_memory(widest)) < workers.jobs and not workers.scheduler:
            panel.notes.warn(f"Memory allows {room} fit(s) at once, so only that many jobs ran.")
            workers.limit(room)
    return rules


def run_backtest(
    job: Job,
    panel: Panel,
    workers: Workers,
    work: Path | None = None,
    rules: Rules | None = None,
    weights_file: Path | None = None,
) -> Result:
    """Without a `work` folder, everything happens in this process, inside the event loop."""
    rules = rules or checked_rules(job, panel, workers)
    manifest, windows = job.manifest(), RollingWindows(panel, rules)
    manifest["data"] = _describe(panel, fingerprint=work is not None)
    started = time.perf_counter()
    groups = by_estimator(job.strategies)
    deciders = [Decider(group) for group in groups]
    if work is not None:
        members = rules.membership and vars(rules.membership)
        universe = [rules.min_coverage, rules.max_gap_days, members]
        inputs = [panel.fingerprint, rules.window, rules.expanding, universe]
        path = [rules.delay, rules.delisting_return]
        assignments = {
            position: assign(job, windows, group, work, [inputs, rules.rebalance_rows], path)
            for position, group in enumerate(groups)
            if group[0].estimator
        }
        manifest["work"] = fit_all(job, list(assignments.values()), workers)
        deciders = [
            assignments[k].decider() if k in assignments else d for k, d in enumerate(deciders)
        ]
    for decider, label in zip(deciders, fit_labels(groups), strict=True):
        decider.label = label
    fitted = time.perf_counter()

    with ExitStack() as stack:
        writer = None
        if weights_file is not None:
            from pyarrow.parquet import ParquetWriter

            temporary = stack.enter_context(replacing(weights_file))
            writer = stack.enter_context(ParquetWriter(temporary, WEIGHTS))
        if any(decider.estimator for decider in deciders):
            stack.enter_context(one_blas_thread())
        setting = {"market": panel.market, "n": rules.window, "replication": 0}
        recorder = Recorder(panel.assets, setting, writer)
        simulation = Simulation(windows, deciders, job.listeners, recorder)
        simulation.run(partial(job.progress, "Accounting"))
        if writer:
            recorder.flush()
    manifest["timings"] = {"fitting": fitted - started, "accounting": time.perf_counter() - fitted}
    manifest["status"] = "complete"
    names = [strategy.name for strategy in job.strategies]

    def load(table: str) -> pd.DataFrame:
        if table == "summary":
            tables = result.returns, result.rebalances, result.notices
            return summarise(names, *tables, manifest["data"]["periods_per_year"])
        if table == "weights":
            weights: pd.DataFrame = recorder.weights().to_pandas()
            return weights
        return recorder.returns(names) if table == "returns" else recorder.frame(table)

    result = Result(manifest, load)
    return result


def _describe(panel: Panel, fingerprint: bool) -> dict[str, Any]:
    return {
        "source": panel.source,
        "fingerprint": panel.fingerprint if fingerprint else None,
        "synthetic": panel.market is not None,
        "assets": len(panel.assets),
        "periods": len(panel.dates),
        "periods_per_year": panel.periods_per_year,
        "facts": panel.notes.facts,
        "warnings": panel.notes.warnings,
    }
