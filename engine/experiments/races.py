"""A race: every cell's fits go to the workers, and each cell leaves a few rows of one table."""

import re
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.engine.execution.backtests import assignments_for, fit_workers_to_memory
from rollfolio.engine.execution.fitting import fit_all
from rollfolio.engine.execution.workers import Workers
from rollfolio.engine.experiments.cells import Cell, RaceMarket, run_cell
from rollfolio.engine.planning.job import Progress
from rollfolio.engine.planning.plan import Plan
from rollfolio.engine.planning.races import RaceJob
from rollfolio.engine.reports.race import write_race_files
from rollfolio.engine.results.names import CASH
from rollfolio.engine.results.standings import KEYS, TEST_COLUMNS, Losses, Standings
from rollfolio.engine.simulation.decider import Decider
from rollfolio.engine.store.folder import RunFolder
from rollfolio.engine.store.manifest import FORMAT, versions
from rollfolio.strategies.allocators.simple import BENCHMARK

# So many cells are in memory at once: enough to keep the workers busy.
CELLS_AT_ONCE = 12

Announce = Callable[[Sequence[str]], None]


def read_markets(race: RaceJob, workers: Workers, folder: Path, in_files: bool) -> list[RaceMarket]:
    """Read and check every market, so that a bad one is refused before any fit."""
    markets = []
    for number, given in enumerate(race.markets):
        (own := folder / str(number)).mkdir(parents=True, exist_ok=True)
        markets.append(RaceMarket(given, race.options, own, in_files))
        if len(markets[-1].subsets[0]) == len(markets[-1].panel.assets):
            fit_workers_to_memory(markets[-1].whole, workers)
        else:
            fit_workers_to_memory(markets[-1].plan(next(markets[-1].cells())), workers)
    return markets


def race_to_folder(
    race: RaceJob, out: Path, workers: Workers, progress: Progress, announce: Announce, report: bool
) -> Standings:
    inputs = [file for market in race.markets for file in market.job.inputs]
    with RunFolder(out, race.name, inputs) as folder:
        markets = read_markets(race, workers, folder.staged, in_files=True)
        manifest = _manifest(race, markets)
        announce(manifest["data"]["warnings"])
        folder.begin(manifest)
        standings = run_race(race, markets, workers, folder.work, progress)
        write_race_files(standings, folder.incoming, report)
        folder.publish(standings.manifest)
    return standings


@dataclass
class _Tally:
    """What is kept of the cells that have run."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    tests: list[dict[str, Any]] = field(default_factory=list)
    first_notices: dict[tuple[str, str], str] = field(default_factory=dict)
    notice_counts: Counter[tuple[str, str]] = field(default_factory=Counter)

    def note(self, market: str, warnings: list[str]) -> None:
        """Keep the first of the notices that differ only in their dates, figures and names."""
        for warning in warnings:
            key = (
                market,
                re.sub(r"[-+\d.,]+| and \d+ more time\(s\)", "", ":".join(warning.split(":")[:3])),
            )
            self.first_notices.setdefault(key, warning)
            self.notice_counts[key] += 1

    def notices(self) -> list[str]:
        return [
            f"{key[0]}, in {self.notice_counts[key]} cell(s), such as: {warning}"
            for key, warning in self.first_notices.items()
        ]


def run_race(
    race: RaceJob,
    markets: list[RaceMarket],
    workers: Workers,
    work: Path | None,
    progress: Progress,
) -> Standings:
    """Without a `work` folder, everything happens in this process, and nothing is stored."""
    started, tally = time.perf_counter(), _Tally()
    names, baseline = _shared_names(race, markets)
    fits = _Fits(markets, workers, work, progress)
    for market in markets:
        is_own = names.get(market.baseline, market.baseline) == baseline
        market.job.baseline = market.baseline if is_own else baseline
        losses = {window: Losses() for window in market.windows}
        for cell, plan, deciders in fits.of(market):
            outcome = run_cell(market, plan, deciders)
            for row in outcome.rows:
                where = {
                    "market": market.label,
                    "strategy": names.get(row["strategy"], row["strategy"]),
                }
                tally.rows.append(row | where | vars(cell))
            tally.note(market.label, outcome.warnings)
            losses[cell.window].add({names.get(n, n): own for n, own in outcome.excess.items()})
        for window, own in losses.items():
            tests = own.tests(baseline, market.panel.periods_per_year or 1.0)
            tally.tests += [{"market": market.label, "window": window} | row for row in tests]
    cells = pd.DataFrame(tally.rows)
    manifest = _manifest(race, markets) | {"status": "complete", "baseline": baseline}
    manifest |= {"work": fits.counts, "timings": {"total": time.perf_counter() - started}}
    manifest["notices"] = tally.notices()
    ordered = cells[[*KEYS, *cells.columns.drop(KEYS)]]
    return Standings(manifest, ordered, pd.DataFrame(tally.tests, columns=TEST_COLUMNS))


def _shared_names(race: RaceJob, markets: list[RaceMarket]) -> tuple[dict[str, str], str]:
    """Return one name for the markets' benchmarks, if they have several, and the baseline."""
    benchmarks = {market.job.benchmark for market in markets} - {None}
    is_free = all(own.name != "benchmark" for own in markets[0].job.strategies)
    names = {str(name): "benchmark" for name in benchmarks if len(benchmarks) > 1 and is_free}
    baselines = {names.get(market.baseline, market.baseline) for market in markets}
    if baselines == {CASH} and all(own.name != CASH for own in markets[0].job.strategies):
        race.warnings.append(f"Cash has no risk to rank by, so the baseline is {BENCHMARK}.")
        return names, BENCHMARK
    if len(baselines) == 1:
        return names, baselines.pop()
    race.warnings.append(
        f"The markets have no benchmark in common, so the baseline is {BENCHMARK}."
    )
    return names, BENCHMARK


class _Fits:
    """Makes the fits of a few cells at a time, under one measure of progress."""

    def __init__(
        self, markets: list[RaceMarket], workers: Workers, work: Path | None, progress: Progress
    ) -> None:
        self.workers, self.work, self.progress = workers, work, progress
        self.counts = {"windows": 0, "reused": 0}
        self.sizes = {market.label: _fits_in(market.whole) for market in markets}
        self.total = sum(self.sizes[m.label] * len(list(m.cells())) for m in markets)
        self.done = 0
        progress("Racing", 0, self.total)

    def of(self, market: RaceMarket) -> Iterator[tuple[Cell, Plan, list[Decider]]]:
        cells, size = market.cells(), self.sizes[market.label]
        while batch := list(islice(cells, 1 if self.work is None else CELLS_AT_ONCE)):
            plans = list(map(market.plan, batch))
            deciders = self._deciders(market, batch, plans, size * len(batch))
            yield from zip(batch, plans, deciders, strict=True)
            self.done += size * len(batch)
            self.progress("Racing", self.done, self.total)

    def _deciders(
        self, market: RaceMarket, cells: list[Cell], plans: list[Plan], share: int
    ) -> list[list[Decider]]:
        if self.work is None:
            return [[Decider(g.strategies, p.rules.freezes) for g in p.groups] for p in plans]
        deciders, assignments = [], []
        for cell, plan in zip(cells, plans, strict=True):
            (folder := market.work_folder(cell, self.work)).mkdir(exist_ok=True)
            own_deciders, own_assignments = assignments_for(market.job, plan, folder)
            deciders.append(own_deciders)
            assignments += own_assignments

        def advance(stage: str, done: int, total: int) -> None:
            self.progress("Racing", self.done + share * done // (total + 1), self.total)

        for key, count in fit_all(advance, assignments, self.workers).items():
            self.counts[key] += count
        return deciders


def _fits_in(plan: Plan) -> int:
    return sum(len(group.windows) for group in plan.groups if group.strategies[0].estimator) or 1


def _manifest(race: RaceJob, markets: list[RaceMarket]) -> dict[str, Any]:
    warnings = [f"{m.label}: {warning}" for m in markets for warning in m.panel.notes.warnings]
    return {
        "format": FORMAT,
        "status": "running",
        "id": uuid.uuid4().hex,
        "name": race.name,
        "kind": "race",
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "race": race.options.model_dump(mode="json"),
        "markets": {market.label: market.described() for market in markets},
        "strategies": markets[0].job.manifest()["strategies"],
        "sweeps": markets[0].job.sweeps,
        "contenders": race.contenders,
        "data": {
            "source": ", ".join(market.label for market in markets),
            "synthetic": any(market.panel.market is not None for market in markets),
            "warnings": [*race.warnings, *warnings],
        },
        "versions": versions(),
    }
