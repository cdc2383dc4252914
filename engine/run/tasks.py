"""A group's unfinished work, cut into tasks. Each takes one chunk of windows, and returns its work.

The settings alone decide where the chunks are cut, and each starts cold. So the results are the
same wherever, and in whatever order, the tasks run. Only the calling process touches the cache.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np

from rollfolio.engine.run.cache import Entry, WorkCache, entry_of_estimate, estimate_from
from rollfolio.engine.run.workers import Died, Job, Workers, run_here
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.decider import (
    Accounts,
    Decider,
    Estimated,
    decide_without_accounts,
    is_path_dependent,
)
from rollfolio.engine.simulation.loop import Simulation, opening_books
from rollfolio.engine.simulation.study import Study
from rollfolio.engine.simulation.tables import BacktestTables
from rollfolio.engine.simulation.trading import Books
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, Window, Windows
from rollfolio.errors import RunError
from rollfolio.estimators.base import (
    Estimator,
    compile_kernels,
    fits_quickly,
    has_kernels,
    kernels_are_cached,
)
from rollfolio.estimators.estimate import Estimate
from rollfolio.settings import is_built_in, parts_of
from rollfolio.strategies.allocators.simple import EqualWeight
from rollfolio.strategies.decision import Decision
from rollfolio.strategies.strategy import Strategy

# Estimates are kept for allocators added later, unless they are large and quick to fit again.
ALWAYS_KEPT_BYTES, KEPT_BYTES_PER_SECOND, MOST_KEPT_BYTES = 2**17, 2**22, 2**23
# Estimates are fitted ahead unless they are quicker to fit than to send, or too large to wait.
SENT_BYTES_PER_SECOND, MOST_CHUNK_BYTES, MOST_BYTES_AHEAD = 2**27, 2**29, 2**31
CRASHED = (
    "the worker for {} and its allocators died twice, on this rebalance or one soon after. One of "
    "their plugins crashed it, or it ran out of memory"
)

# One chunk's decisions, by strategy and by the window's number. A strategy that has nothing to
# decide in the chunk is left out, and one whose decisions are still to be made has none.
Decisions = dict[str, dict[int, Decision]]


class ReplayingDecider(Decider):
    """Replays the decisions that are `known` for a window's chunk, and makes any others."""

    def __init__(
        self,
        strategies: Sequence[Strategy],
        freezes: bool,
        known: Callable[[int], Decisions],
        raises: bool = False,
    ) -> None:
        super().__init__(strategies, freezes, raises)
        self._known = known

    def decide(
        self, window: Window, accounts: Accounts, live: Collection[str] = ()
    ) -> dict[str, Decision]:
        known, number = self._known(window.number), window.number
        missing = {name: state for name, state in accounts.items() if number not in known[name]}
        # A later decision in this chunk needs this fit for its warm start.
        must_fit = missing or any(known.get(name) == {} for name in live)
        made = super().decide(window, missing) if must_fit else {}
        return {name: made[name] if name in missing else known[name][number] for name in accounts}


def replaying(group: FitGroup[Windows], cache: WorkCache, freezes: bool, raises: bool) -> Decider:
    """A decider that reads the cache, a chunk at a time.

    If it `raises`, it makes a failed decision again, so that a debugger finds the error here.
    """

    def without_failures(decisions: dict[int, Decision]) -> dict[int, Decision]:
        for decision in decisions.values():
            if decision.failure and decision.failure.endswith(CRASHED.partition("{}")[2]):
                raise RunError(decision.failure)
        return {number: each for number, each in decisions.items() if not each.failure}

    @lru_cache(maxsize=1)
    def load(chunk: int) -> Decisions:
        known = {n: cache.load_decisions(slot) for n, slot in cache.chunks[chunk].decisions.items()}
        return {n: without_failures(each) for n, each in known.items()} if raises else known

    chunk = group.windows.chunk
    return ReplayingDecider(group.strategies, freezes, lambda n: load(n // chunk), raises)


@dataclass
class Work:
    """What a task returns."""

    decisions: Decisions = field(default_factory=dict)
    fits: list[Entry] = field(default_factory=list)  # that are new, and worth keeping
    books: dict[str, Books] = field(default_factory=dict)  # of the accounts that are still open


@dataclass
class Task:
    """One chunk of a group's windows. It makes no decision or fit that it is given."""

    group: FitGroup[Windows]
    due: dict[int, list[str]]  # the strategies that decide on each window
    known: Decisions
    holds_on_error: bool
    stored_fits: list[Entry]
    fits_ahead: Sequence[bytes] = ()  # pickled, as the calling process only passes them on
    # Strategies that read their holdings need the loop, over some rows, from the last task's books.
    loop: tuple[Backtest, range, dict[str, Books]] | None = None

    def __call__(self) -> Work:
        decider = _TaskDecider(self)
        if self.loop is None:
            windows, holds = self.group.windows, self.holds_on_error
            deque(decide_without_accounts(decider, windows, self.due, holds), maxlen=0)
            return decider.work
        backtest, rows, books = self.loop
        simulation = Simulation(backtest, [decider], books)
        simulation.run(rows)
        for name in simulation.accounts:
            books[name].ledger.order_fees.clear()  # no decision reads them, and they only grow
            decider.work.books[name] = books[name]
        return decider.work


class _TaskDecider(ReplayingDecider):
    """Takes the fits that its task brings, and keeps its `work`."""

    def __init__(self, task: Task) -> None:
        known, freezes = task.known, task.loop is not None and task.loop[0].freezes
        super().__init__(task.group.strategies, freezes, lambda number: known)
        self.work, self._stored = Work(), dict(zip(task.due, task.stored_fits, strict=False))
        self._ahead: dict[int, Estimated] = {}
        with suppress(Exception):  # they are then fitted here
            self._ahead = dict(zip(task.due, map(pickle.loads, task.fits_ahead), strict=False))

    def decide(
        self, window: Window, accounts: Accounts, live: Collection[str] = ()
    ) -> dict[str, Decision]:
        decisions = super().decide(window, accounts, live)
        for name, decision in decisions.items():
            self.work.decisions.setdefault(name, {})[window.number] = decision
        return decisions

    def estimate(self, window: Window) -> Estimated:
        if window.number in self._stored:
            return *estimate_from(self._stored[window.number], window.assets), None
        ahead = self._ahead.pop(window.number, None)
        estimate, fit, shared = ahead or super().estimate(window)
        # A subclass may behave in ways that its matrix does not show.
        if type(estimate) is Estimate and fit is not None:
            entry = entry_of_estimate(estimate, fit)
            most = min(MOST_KEPT_BYTES, max(ALWAYS_KEPT_BYTES, KEPT_BYTES_PER_SECOND * fit.seconds))
            if sum(array.nbytes for array in entry.arrays) <= most:
                self.work.fits.append(Entry(entry.fields, list(map(np.copy, entry.arrays))))
        return estimate, fit, shared


def fit_ahead(strategy: Strategy, windows: Windows, numbers: range) -> list[bytes] | None:
    """Return a chunk's estimates, or None as soon as they prove not to be worth sending."""
    import cloudpickle

    decider, pickles, started = Decider([strategy]), [], time.perf_counter()
    for number in numbers:
        estimated = decider.estimate(windows[number])
        try:
            pickles.append(cloudpickle.dumps(estimated))
        except Exception:  # a user's subclass of Estimate may hold anything
            return None
        seconds_to_send = sum(map(len, pickles)) / SENT_BYTES_PER_SECOND
        if (
            seconds_to_send > time.perf_counter() - started
            or len(pickles[-1]) * len(numbers) > MOST_CHUNK_BYTES
        ):
            return None
    return pickles


class Chunks:
    """Hands out a group's unfinished chunks, which may run side by side, and saves their work."""

    def __init__(
        self,
        group: FitGroup[Windows],
        cache: WorkCache,
        unfinished: dict[int, list[str]],
        holds_on_error: bool,
        advance: Callable[[int], None],
    ) -> None:
        self.group, self.cache, self.unfinished = group, cache, unfinished
        self.holds_on_error, self._advance = holds_on_error, advance
        self.waiting = deque(unfinished)
        self._failed: set[str] = set()
        self._path_dependent: set[str] = set()
        self._tables_read: dict[str, set[str]] = {}

    def next_job(self) -> Job | None:
        while self.waiting:
            chunk = self.waiting.popleft()
            names = [
                n for n in self.unfinished[chunk] if self.holds_on_error or n not in self._failed
            ]
            if names:
                windows = self.group.windows.part(self.cache.chunks[chunk].numbers)
                group = replace(self.group.only(names), windows=windows, rows={})
                known: Decisions = {name: {} for name in names}
                return Job(self._task(chunk, group, known), partial(self._receive, chunk, known))
        return None

    def spare_job(self, workers: int) -> Job | None:
        """Work for a worker that would otherwise be idle."""
        return None

    def _task(self, chunk: int, group: FitGroup[Windows], known: Decisions) -> Task:
        slots = self.cache.chunks[chunk]
        due = {k: [n for n in known if k in slots.decisions[n].numbers] for k in slots.numbers}
        fits = [] if all(known.values()) else self.cache.load(slots.fits)
        return Task(group, due, known, self.holds_on_error, fits)

    def _receive(self, chunk: int, known: Decisions, work: Work | Died) -> None:
        slots = self.cache.chunks[chunk]
        if isinstance(work, Died):
            assert self.group.estimator is not None
            failure = Decision(failure=CRASHED.format(self.group.estimator.display_name))
            lost = (name for name in known if not known[name])
            work = Work({n: dict.fromkeys(slots.decisions[n].numbers, failure) for n in lost})
        for name, by_number in work.decisions.items():
            decisions = by_number.values()
            has_failed = any(decision.failure for decision in decisions)
            tables = {t for d in decisions for t in (*d.tables, *(d.fit.tables if d.fit else ()))}
            if name in self._path_dependent:  # what it holds depends on all that went before
                has_failed |= name in self._failed
                tables = self._tables_read[name] = tables | self._tables_read.get(name, set())
            if has_failed:
                self._failed.add(name)
            if len(decisions) > len(known[name]):
                self.cache.save_decisions(slots.decisions[name], decisions, tables, has_failed)
        if len(work.fits) == len(slots.numbers):
            tables = {table for fit in work.fits for table in fit.fields["fit"]["tables"]}
            self.cache.save(slots.fits, work.fits, tables)
        if self.unfinished.pop(chunk, None):
            self._advance(len(slots.numbers))


class ChunksInOrder(Chunks):
    """For strategies that read their holdings: each task starts from the books that the last left.

    Meanwhile, idle workers fit the next few chunks ahead.
    """

    def __init__(
        self,
        group: FitGroup[RollingWindows],
        cache: WorkCache,
        unfinished: dict[int, list[str]],
        backtest: Backtest,
        advance: Callable[[int], None],
    ) -> None:
        self._group = group = group.only(set().union(*unfinished.values()))
        super().__init__(group, cache, unfinished, backtest.holds_on_error, advance)
        self.waiting = deque(range(len(cache.chunks)))
        self._path_dependent = Decider(group.strategies, backtest.freezes).path_dependent
        # Decisions are made past any ruin, so that the work serves either `on_ruin`.
        spec = backtest.spec.for_workers(on_ruin="continue")
        if spec.on_error == "raise":  # which is left to the calling process
            spec = spec.changed(on_error="fail")
        self._backtest = replace(
            backtest, spec=spec, groups=[group], tables=BacktestTables(), benchmark=None
        )
        self._books, self._is_running = opening_books(self._backtest), False
        # A strategy whose trigger does not fire may need no fit at all.
        self._fits_ahead = group.windows.warm_starts
        self._being_fitted: set[int] = set()
        self._fitted: dict[int, list[bytes]] = {}
        self._chunk_bytes = 1

    def next_job(self) -> Job | None:
        while self.waiting and not self._is_running and self.waiting[0] not in self._being_fitted:
            if not self._books or not (self.unfinished or self._failed):
                self.waiting.clear()
                break
            chunk = self.waiting.popleft()
            task = self._task_in_order(chunk)
            job, self._is_running = Job(task, partial(self._receive, chunk, task.known)), True
            if not all(task.known.values()):
                return job
            job.receive(task())  # this only brings the books up to the next chunk
        return None

    def _task_in_order(self, chunk: int) -> Task:
        slots, whole = self.cache.chunks[chunk], self._group
        known = {
            name: self.cache.load_decisions(slot, name not in self._failed & self._path_dependent)
            for name, slot in slots.decisions.items()
            if name in self._books
        }
        ends, numbers = whole.windows.rows, slots.numbers
        start = ends.item(numbers.start - 1) + 1 if chunk else self._backtest.first_row
        rows = range(start, ends.item(numbers.stop - 1) + 1)
        group = replace(
            whole,
            windows=whole.windows.part(numbers, with_history=True),
            rows={n: r[(r >= rows.start) & (r < rows.stop)] for n, r in whole.rows.items()},
        )
        task = self._task(chunk, group, known)
        backtest = replace(self._backtest, panel=group.windows.panel, groups=[group])
        task.loop, task.fits_ahead = (backtest, rows, self._books), self._fitted.pop(chunk, [])
        return task

    def _receive(self, chunk: int, known: Decisions, work: Work | Died) -> None:
        super()._receive(chunk, known, work)
        self._is_running = False
        if isinstance(work, Died):
            self.waiting.appendleft(chunk)  # to take the books through the failures
        else:
            self._books = work.books

    def spare_job(self, workers: int) -> Job | None:
        most = min(workers, MOST_BYTES_AHEAD // self._chunk_bytes) if self._fits_ahead else 0
        for chunk in islice(self.waiting, most):
            slots = self.cache.chunks[chunk]
            is_begun = chunk in {*self._being_fitted, *self._fitted}
            if chunk in self.unfinished and not is_begun and not self.cache.file_of(slots.fits):
                self._being_fitted.add(chunk)
                strategy = Strategy(self.group.estimator, EqualWeight())
                windows = self.group.windows.part(slots.numbers)
                task = partial(fit_ahead, strategy, windows, slots.numbers)
                return Job(task, partial(self._receive_fits, chunk))
        return None

    def _receive_fits(self, chunk: int, fits: list[bytes] | Died | None) -> None:
        self._being_fitted.remove(chunk)
        if isinstance(fits, list):
            self._fitted[chunk], self._chunk_bytes = fits, sum(map(len, fits))
        else:
            self._fits_ahead = False


def queue_of(
    group: FitGroup[Any],
    cache: WorkCache,
    unfinished: dict[int, list[str]],
    experiment: Backtest | Study,
    advance: Callable[[int], None],
) -> Chunks:
    if isinstance(experiment, Study):
        return Chunks(group, cache, unfinished, False, advance)
    waiting = group.only(set().union(*unfinished.values())).strategies
    if any(is_path_dependent(strategy, experiment.freezes) for strategy in waiting):
        return ChunksInOrder(group, cache, unfinished, experiment, advance)
    return Chunks(group, cache, unfinished, experiment.holds_on_error, advance)


def run_queues(queues: list[Chunks], workers: Workers) -> None:
    """Run every queue's tasks: on the workers, unless there is too little to share."""

    def priority(queue: Chunks) -> tuple[bool, bool]:
        assert queue.group.estimator is not None
        return not isinstance(queue, ChunksInOrder), fits_quickly(queue.group.estimator)

    def next_job(is_idle: bool) -> Job | None:
        while queues and not queues[0].waiting and not queues[0].unfinished:
            del queues[0]
        job = next(filter(None, (queue.next_job() for queue in queues)), None)
        spares = (queue.spare_job(workers.size()) for queue in queues if is_idle and queue.waiting)
        return job or next(filter(None, spares), None)

    queues = sorted(queues, key=priority)  # long work first, so that no core waits for the last
    plugins = [list(vars(s).values()) for queue in queues for s in queue.group.strategies]
    is_one_task = sum(len(queue.unfinished) for queue in queues) == 1
    # A user's plugin may crash its process, so even one task of that kind is worth a worker.
    is_small = is_one_task and all(map(is_built_in, parts_of(plugins))) and workers is workers.pool
    if is_small or not workers.is_parallel:
        run_here(next_job)
        return
    if workers is workers.pool:
        _compile_once(parts_of([queue.group.estimator for queue in queues]), workers)
    workers.run(next_job)


def _compile_once(parts: Iterable[Any], workers: Workers) -> None:
    """Compile the kernels here, or each worker would for itself.

    A worker checks the cache first, so that this process imports numba only to compile.
    """
    kinds = {type(part): part for part in parts if isinstance(part, Estimator)}
    if not (estimators := list(filter(has_kernels, kinds.values()))):
        return

    def receive(are_cached: bool | Died) -> None:
        if are_cached is not True:
            compile_kernels(*estimators)

    jobs = iter([Job(partial(kernels_are_cached, *estimators), receive)])
    workers.run(lambda is_idle: next(jobs, None))
