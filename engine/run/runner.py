"""The one runner, for backtests in memory or stored, studies, races and today's weights."""

import copy
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rollfolio.datasets import limits
from rollfolio.datasets.atomic import write_bytes
from rollfolio.engine.events import Listener
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.folder import RunFolder
from rollfolio.engine.results.logs import ContributionsLog, Logs, OwnedFile, WeightsLog
from rollfolio.engine.results.manifest import manifest_of, versions
from rollfolio.engine.results.recorder import Recorder
from rollfolio.engine.results.result import Result, load_run, result_of, write_logs, write_tables
from rollfolio.engine.results.verdict import answer
from rollfolio.engine.run import keys
from rollfolio.engine.run.cache import WorkCache, backtest_slots, study_slots
from rollfolio.engine.run.progress import Progress
from rollfolio.engine.run.tasks import Chunks, queue_of, replaying, run_queues
from rollfolio.engine.run.workers import (
    Died,
    Job,
    Workers,
    one_blas_thread,
    open_workers,
    without_collecting,
)
from rollfolio.engine.simulation.backtest import Backtest, prepare_backtest
from rollfolio.engine.simulation.decider import Decider
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.simulation.study import Study, prepare_study, run_study
from rollfolio.engine.simulation.tables import warn_of_look_ahead_in
from rollfolio.engine.simulation.windows import FitGroup
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import RunError
from rollfolio.notices import ROUTINE, Notes, Notice, as_texts

Experiment = Backtest | Study


@dataclass
class Runner:
    """Runs specs on some `workers`, and tells its caller what happens.

    With a cache, tasks fill it with every decision, and the loop then replays them. There is one if
    the results go to a folder, `out`; if there are several workers; or if a stored run's work is
    `borrowed`. Without one, each decision is made as the loop comes to it.
    """

    workers: Workers
    out: Path | None = None
    borrowed: Path | None = None
    report: bool = True
    reuse_plugins: bool = False  # only a fresh process is sure to run the code that is now on disk
    listeners: Sequence[Listener] = ()
    progress: Progress = lambda stage, done, total: None
    announce: Callable[[Sequence[Notice]], None] = lambda notices: None
    show_verdict: Callable[[Result], None] = lambda result: None  # before any page is drawn

    @contextmanager
    def workspace(self, name: str, inputs: Sequence[Path] = ()) -> Iterator[None]:
        """Hold the output folder, if there is one, and any temporary one."""
        self.folder: RunFolder | None = None
        self.cache: Path | None = None
        self.work, self.timings = {"windows": 0, "reused": 0}, dict[str, float]()
        self._scratch: Path | None = None
        with ExitStack() as self._stack:
            if self.out is not None:
                self.folder = self._stack.enter_context(RunFolder(self.out, name, inputs))
                self.cache, self._scratch = self.folder.work, self.folder.staged
            elif self.workers.is_parallel or self.borrowed is not None:
                self.cache = self.scratch()
            yield

    def scratch(self) -> Path:
        """A folder for the data. It is made on demand, so a run in memory touches no disk."""
        if self._scratch is None:
            self._scratch = Path(self._stack.enter_context(TemporaryDirectory(prefix="rollfolio-")))
        return self._scratch

    def run(self, spec: Spec) -> Result:
        """Run a backtest or a study. With `out`, store it; earlier results stay until the end."""
        started = time.perf_counter()
        with self.workspace(spec.name, spec.inputs):
            experiment = self.prepare(spec) if spec.study is None else prepare_study(spec)
            logs = None
            if isinstance(experiment, Backtest):
                self.timings["reading"] = time.perf_counter() - started
                self.announce(experiment.panel.notes.warnings)
                logs = self._logs_of(experiment)
            if self.folder is not None:
                self.folder.begin(manifest_of(experiment.spec))
            with logs.writing() if logs else nullcontext():
                [recorder] = self.simulate([experiment], logs)
            result = result_of(recorder)
            result.manifest["data"] |= self._fingerprints(experiment)
            result.manifest["timings"] = self.timings
            if self.cache is not None:
                result.manifest["work"] = self.work
            if self.folder is None:
                return result
            self.publish(result)
            self.timings["total"] = time.perf_counter() - started
            self.folder.amend(result.manifest)
            del result, recorder  # or the tables would be in memory twice
            stored = load_run(self.folder.path)
            stored.metrics = spec.metrics
            return stored

    def prepare(self, spec: Spec, until_today: bool = False) -> Backtest:
        """Read a spec's data, and check it. Data from a file is streamed to one, and never held."""
        in_file = self.cache is not None or not spec.source.is_in_memory
        folder = self.scratch() if in_file or spec.tables else Path()
        panel = spec.source.read(folder / "returns" if in_file else None)
        backtest = prepare_backtest(spec, panel, folder, until_today)
        self.fit_workers_to_memory(backtest, panel.notes)
        return backtest

    def fit_workers_to_memory(self, backtest: Backtest, notes: Notes) -> None:
        """Refuse a fit that the memory cannot hold, and run no more at once than it can."""
        panel, members, pool = backtest.panel, backtest.membership, self.workers.pool
        for group in (group for group in backtest.groups if group.estimator is not None):
            widest = panel.widest
            if members is not None:
                counts = (
                    members.on(d, len(panel.assets)).sum() for d in panel.dates[group.windows.rows]
                )
                widest = min(widest, int(max(counts)))
            if (room := limits.fits_in_memory(widest)) < pool.jobs and self.workers is pool:
                text = f"Memory allows {room} fit(s) at once, so only that many jobs ran."
                notes.warn(text, "fewer-jobs", ROUTINE)
                pool.close()
                pool.jobs = room

    def _logs_of(self, backtest: Backtest) -> Logs:
        """These grow with the history, so they stay in memory only if that is there."""

        def file(name: str) -> Path | OwnedFile | None:
            if self.folder is not None:
                return self.folder.incoming / name
            return None if backtest.spec.source.is_in_memory else OwnedFile(name)

        return Logs(
            WeightsLog(backtest.panel.assets, file("weights.parquet")),
            ContributionsLog(backtest, file("contributions.parquet")),
        )

    def _fingerprints(self, experiment: Experiment) -> dict[str, str | None]:
        if isinstance(experiment, Study):
            markets = [keys.identity(m, self.reuse_plugins) for m in experiment.spec.source.markets]
            return {
                "fingerprint": keys.digest(markets, keys.identity(experiment.spec.study, False))
            }
        panel = experiment.panel
        fingerprint = None if self.cache is None else panel.fingerprint  # which is slow
        return {"fingerprint": fingerprint, "checksum": panel.checksum()}

    def simulate(
        self,
        experiments: Sequence[Experiment],
        logs: Logs | None = None,
        progress: Progress | None = None,
    ) -> Iterator[Recorder]:
        """Make the decisions of all of these, and then yield the record of each in turn."""
        progress, started = progress or self.progress, time.perf_counter()
        has_fits = any(g.estimator is not None for e in experiments for g in e.groups)
        with one_blas_thread() if has_fits else nullcontext():
            caches = {} if self.cache is None else self._filled_caches(experiments, progress)
            self.timings["fitting"] = time.perf_counter() - started
            if logs and self.folder and self.report:  # the workers are idle until the tear-sheets
                self.workers.pool.start("quantstats")
            for experiment in experiments:
                freezes = isinstance(experiment, Backtest) and experiment.freezes
                raises = experiment.spec.on_error == "raise"
                deciders = [
                    replaying(group, caches[group], freezes, raises)
                    if group in caches
                    else Decider(group.strategies, freezes, raises)
                    for group in experiment.groups
                ]
                recorder = Recorder(experiment, logs)
                if isinstance(experiment, Study):
                    run_study(experiment, deciders, recorder)
                else:
                    rows = range(experiment.first_row, len(experiment.panel.dates))
                    loop = Simulation(
                        experiment, deciders, recorder.books, recorder, self.listeners
                    )
                    loop.run(rows, partial(progress, "Accounting" if self.cache else "Backtest"))
                    warn_of_look_ahead_in(recorder.tables_read, experiment.tables, experiment.panel)
                yield recorder
        self.timings["accounting"] = time.perf_counter() - started - self.timings["fitting"]

    def _filled_caches(
        self, experiments: Sequence[Experiment], progress: Progress
    ) -> dict[FitGroup[Any], WorkCache]:
        """Make every decision that needs an estimator, and is not in the cache yet."""
        done = total = 0

        def advance(windows: int) -> None:
            nonlocal done
            done += windows
            progress("Fitting", done, total)

        caches, queues = {}, list[Chunks]()
        for experiment in experiments:
            for group in (group for group in experiment.groups if group.estimator is not None):
                caches[group] = cache = self._cache_of(group, experiment)
                chunks = range(len(cache.chunks))
                unfinished = {k: names for k in chunks if (names := cache.unfinished(k))}
                total += len(group.windows)
                done += sum(len(cache.chunks[k].numbers) for k in chunks if k not in unfinished)
                if unfinished:
                    queues.append(queue_of(group, cache, unfinished, experiment, advance))
        self.work["windows"] += total
        self.work["reused"] += done
        advance(0)
        if queues:
            run_queues(queues, self.workers)
        advance(total - done)  # a strategy that failed was not asked again
        for cache in caches.values():
            cache.remove_outgrown()
        return caches

    def _cache_of(self, group: FitGroup[Any], experiment: Experiment) -> WorkCache:
        assert self.cache is not None
        if isinstance(experiment, Study):
            return WorkCache(self.cache, study_slots(group, self.reuse_plugins))
        (folder := self.cache / experiment.cache_name).mkdir(exist_ok=True)
        slots = backtest_slots(group, experiment, self.reuse_plugins)
        return WorkCache(folder, slots, self.borrowed and self.borrowed / "work")

    def publish(self, result: Result) -> None:
        """Put the tables in place and give the verdict, and only then draw the slow pages."""
        assert self.folder is not None
        write_tables(result, self.folder.incoming)
        started, result.folder = time.perf_counter(), self.folder.incoming
        comparison = None
        if self.report and result.manifest["kind"] == "backtest":
            comparison = Compared([result])
            result.manifest["answer"] = answer(comparison)
        self.folder.publish(result.manifest)
        result.folder = self.folder.path
        self.show_verdict(result)
        if self.report:
            from rollfolio.engine.reports.comparison import write_report

            write_report(result, comparison)
            if comparison is not None:
                problems = self._write_tearsheets(result, self.folder)
                result.manifest["warnings"] = as_texts(problems, result.manifest)
            result.manifest["timings"]["report"] = time.perf_counter() - started

    def _write_tearsheets(self, result: Result, folder: RunFolder) -> list[Notice]:
        """Draw those that are not in the cache. quantstats uses pyplot's state, so workers do."""
        from rollfolio.engine.reports import tearsheets

        sheets = tearsheets.sheets_of(result)
        files = {
            name: folder.work
            / f"{keys.digest(keys.code_version(), versions(), sheet.inputs())}.html"
            for name, sheet in sheets.items()
        }
        missing, drawn = [name for name in sheets if not files[name].exists()], count(1)

        def receive(name: str, page: bytes | Died) -> None:
            if isinstance(page, Died):
                raise RunError("a worker died twice on one task. It may have run out of memory.")
            write_bytes(files[name], page)
            self.progress("Tear-sheets", next(drawn), len(missing))

        jobs = (Job(partial(without_collecting, sheets[n]), partial(receive, n)) for n in missing)
        self.workers.pool.run(lambda is_idle: next(jobs, None))
        return tearsheets.put_in_place(result, files)


def store_copy(result: Result, path: Path) -> None:
    """Store a finished result in a new or empty folder, with its report."""
    stored = copy.copy(result)
    stored.manifest = copy.deepcopy(result.manifest) | {"name": path.name, "id": uuid.uuid4().hex}
    with open_workers(1) as workers, (runner := Runner(workers, path)).workspace(path.name):
        assert runner.folder is not None
        runner.folder.begin(stored.manifest | {"status": "running"})
        if stored.manifest["kind"] == "backtest":
            write_logs(result, runner.folder.incoming)
        runner.publish(stored)
        runner.folder.amend(stored.manifest)
