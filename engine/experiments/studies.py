"""A study: each replication is one rebalance on a fresh draw of a market."""

import time
import zlib
from collections import Counter
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.datasets import limits
from rollfolio.datasets.panel import Truth
from rollfolio.datasets.synthetic.market import (
    DAYS_A_YEAR,
    Market,
    asset_names,
    drops_mean_for_gmv,
    history,
    trading_days,
)
from rollfolio.engine.config.schema import StudyOptions
from rollfolio.engine.execution.assignments import Assignment
from rollfolio.engine.execution.fitting import fit_all
from rollfolio.engine.execution.saving import run_to_folder
from rollfolio.engine.execution.shipping import one_blas_thread
from rollfolio.engine.execution.workers import Workers
from rollfolio.engine.planning.job import Job
from rollfolio.engine.planning.lineup import by_estimator
from rollfolio.engine.results.recorder import Rows
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.summary import summarise_study, with_swept_settings
from rollfolio.engine.simulation import accuracy
from rollfolio.engine.simulation.accuracy import MOST_PICTURED_ASSETS, TRUTH
from rollfolio.engine.simulation.decider import shared_fit
from rollfolio.engine.simulation.scores import matrix_losses
from rollfolio.engine.simulation.windows import CHUNK, Window
from rollfolio.engine.store import keys
from rollfolio.engine.store.folder import RunFolder
from rollfolio.engine.store.slots import study_slots
from rollfolio.engine.store.work_cache import WorkCache
from rollfolio.errors import ConfigError
from rollfolio.estimators import Estimate


@dataclass(frozen=True)
class Replications:
    market: Market
    count: int
    seed: int
    zero_mean: bool
    pictured: bool
    chunk: int = CHUNK

    def __len__(self) -> int:
        return self.count

    @cached_property
    def _date_and_assets(self) -> tuple[date, tuple[str, ...]]:
        return trading_days(self.market.periods)[-1].item(), asset_names(self.market.n_assets)

    def __getitem__(self, number: int) -> Window:
        market = self.market

        def load() -> tuple[Array, Truth]:
            # Nothing but these numbers decides the draws, so every estimator sees the same ones.
            name = zlib.crc32(market.display_name.encode())
            rng = np.random.default_rng([self.seed, name, market.periods, market.n_assets, number])
            truth, returns = history(market, rng)
            if self.zero_mean:
                return returns - truth.mean, Truth(np.zeros_like(truth.mean), truth.covariance)
            return returns, truth

        (day, assets), columns = self._date_and_assets, np.arange(market.n_assets)
        pictured = self.pictured and number == 0
        window = Window(number, day, assets, columns, DAYS_A_YEAR, load, pictured=pictured)

        def score(estimate: Estimate, names: list[str]) -> dict[str, list[list[float]]]:
            truth = window.contents[1]
            assert truth is not None
            return dict.fromkeys(names, matrix_losses(estimate, truth))

        window.score = score
        return window

    def where(self, window: Window) -> dict[str, object]:
        """The columns that place a row of the results."""
        market = self.market
        setting = {"market": market.display_name, "n": market.periods, "p": market.n_assets}
        return setting | {"replication": window.number, "date": window.date}


def study_to_folder(job: Job, out: Path, workers: Workers) -> Result:
    def run(folder: RunFolder) -> Result:
        _check_study(job)
        folder.begin(job.manifest())
        return _run_study(job, workers, folder.work)

    return run_to_folder(job, run, out, workers)


def _check_study(job: Job) -> None:
    assert isinstance(job.options, StudyOptions)
    for n, p in job.options.sizes:
        limits.check_market(n, p)
    entries = [*(market.display_name for market in job.markets), *job.options.sizes]
    if repeated := [entry for entry, count in Counter(entries).items() if count > 1]:
        raise ConfigError(f"the study lists {repeated[0]} twice")
    for market in job.markets:
        if given := market.model_fields_set & {"n_assets", "periods", "seed"}:
            raise ConfigError(f"in a study, `sizes` and `seed` replace the market's `{min(given)}`")


def _run_study(job: Job, workers: Workers, work: Path) -> Result:
    options, manifest = job.options, job.manifest()
    assert isinstance(options, StudyOptions)
    started = time.perf_counter()
    assignments, inputs, truths = [], [], []
    for template, (n, p) in product(job.markets, options.sizes):
        market = template.model_copy(update={"periods": n, "n_assets": p})
        inputs.append(
            [keys.identity(market, job.reuse_plugins), options.seed, options.replications]
        )
        pictured = p <= MOST_PICTURED_ASSETS
        for zero_mean in (True, False):
            chosen = [
                strategy
                for strategy in job.strategies
                if zero_mean == (drops_mean_for_gmv(market) and not strategy.allocator.uses_mean)
            ]
            windows = Replications(market, options.replications, options.seed, zero_mean, pictured)
            drawn = [inputs[-1], market.display_name, zero_mean]
            for group in by_estimator(chosen):
                cache = WorkCache(work, study_slots(windows, group, drawn, job.reuse_plugins))
                assignments.append(Assignment(windows, group, cache))
        truths += [windows] if pictured else []
    manifest["work"] = fit_all(job.progress, assignments, workers)
    rows = Rows()
    with one_blas_thread():
        for assignment in assignments:
            _record(assignment, rows)
        for windows in truths:
            _record_truth(windows, rows)
    manifest |= {"status": "complete", "timings": {"fitting": time.perf_counter() - started}}
    manifest["data"] = {
        "source": "synthetic market " + ", ".join(market.display_name for market in job.markets),
        "fingerprint": keys.digest(inputs),
        "synthetic": True,
        "facts": [],
        "warnings": ["The data is synthetic: no asset is real."],
    }
    if "backtest" in job.config:
        manifest["data"]["warnings"].append("A study keeps no ledger, so [backtest] is not used.")

    def load(table: str) -> pd.DataFrame:
        if table == "summary":
            return with_swept_settings(summarise_study(result.errors, result.notices), job.sweeps)
        return rows.frame(table)

    result = Result(manifest, load)
    return result


def _record(assignment: Assignment, rows: Rows) -> None:
    windows = assignment.windows
    assert isinstance(windows, Replications)
    label = assignment.estimator.display_name
    for window, decisions in assignment.decisions():
        where = windows.where(window)
        if fit := shared_fit(decisions):
            rows.fit(where | {"zero_mean": windows.zero_mean}, label, fit)
        for name, decision in decisions.items():
            rows.decision(where, name, decision, {})


def _record_truth(windows: Replications, rows: Rows) -> None:
    window = windows[0]
    if truth := window.contents[1]:
        edges = accuracy.strongest_edges(np.linalg.inv(truth.covariance), window.assets)
        rows.edges(windows.where(window) | {"zero_mean": False}, TRUTH, edges)
