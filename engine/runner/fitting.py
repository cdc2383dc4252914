"""The fitting stage: every decision that is not yet in the store, cut into tasks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from rollfolio.engine.events import Decision
from rollfolio.engine.runner.job import Job
from rollfolio.engine.runner.shipping import Task
from rollfolio.engine.runner.workers import Workers
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.simulation.windows import CHUNK, RollingWindows, Window, Windows
from rollfolio.engine.store import keys
from rollfolio.engine.store.caching_decider import CachingDecider
from rollfolio.engine.store.work_cache import WorkCache
from rollfolio.estimators import Estimator
from rollfolio.estimators.settings import parts_of
from rollfolio.estimators.traits import compile_kernels, fits_quickly
from rollfolio.strategies import Strategy
from rollfolio.strategies.traits import reads_holdings


@dataclass(frozen=True)
class Assignment:
    """One estimator's strategies on one series of windows, and where their work is kept."""

    windows: Windows
    strategies: list[Strategy]
    cache: WorkCache

    def decider(self) -> CachingDecider:
        return CachingDecider(self.strategies, self.cache)

    @property
    def holds_on_error(self) -> bool:
        return isinstance(self.windows, RollingWindows) and self.windows.rules.hold_on_error

    @property
    def estimator(self) -> Estimator:
        assert self.strategies[0].estimator is not None
        return self.strategies[0].estimator

    def decisions(
        self, numbers: range, live: list[str]
    ) -> Iterator[tuple[Window, dict[str, Decision]]]:
        """Decide without a ledger. A strategy that fails is not asked again, unless it holds."""
        decider = self.decider()
        for number in numbers:
            if not live:
                return
            window = self.windows[number]
            # Only a study comes here with an allocator that reads its holdings, and holds nothing.
            nothing = np.zeros(window.columns.max(initial=0) + 1)
            decisions = decider.decide(window, dict.fromkeys(live, nothing))
            yield window, decisions
            if not self.holds_on_error:
                live = [name for name in live if decisions[name].failure is None]


def assign(
    job: Job, windows: Windows, strategies: list[Strategy], work: Path, inputs: object, path: object
) -> Assignment:
    """`inputs` is all that the windows depend on; `path` is what else the drifted weights do."""
    identity = partial(keys.identity, reuse_plugins=job.reuse_plugins)
    fits = keys.digest(keys.code_version(), inputs, identity(strategies[0].estimator))
    decisions = {
        s.name: keys.digest(fits, identity(s.allocator), reads_holdings(s.allocator) and path)
        for s in strategies
    }
    return Assignment(windows, strategies, WorkCache(work, len(windows), fits, decisions))


def fit_all(job: Job, assignments: Sequence[Assignment], workers: Workers) -> dict[str, int]:
    """Fill the store. Returns how many fits' worth of work was done, and how much was reused."""
    # Long tasks go first, so that no core waits for the last one.
    ordered = sorted(assignments, key=lambda assignment: fits_quickly(assignment.estimator))
    planned = [entry for assignment in ordered for entry in _tasks(assignment)]
    planned.sort(key=lambda entry: entry[1] <= CHUNK)
    total = sum(len(assignment.windows) for assignment in assignments)
    done = reused = total - sum(size for _, size in planned)
    job.progress("Fitting", done, total)
    if len(planned) > 1 and workers.jobs > 1 and not workers.scheduler:
        _compile_for_workers([assignment.estimator for assignment in assignments])
    for position in workers.run([task for task, _ in planned]):
        done += planned[position][1]
        job.progress("Fitting", done, total)
    return {"windows": total, "reused": reused}


def _tasks(assignment: Assignment) -> Iterator[tuple[Task, int]]:
    """Each task and its number of windows. The config alone decides how they are cut."""
    count, cache = len(assignment.windows), assignment.cache
    chunks = [range(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK)]
    unfinished = {chunk: names for chunk in chunks if (names := cache.unfinished(chunk[0]))}
    waiting = set().union(*unfinished.values())
    in_order = any(s.name in waiting and reads_holdings(s.allocator) for s in assignment.strategies)
    if in_order and isinstance(assignment.windows, RollingWindows):
        yield partial(_decide_in_order, assignment), sum(map(len, unfinished))
    else:
        for chunk, names in unfinished.items():
            yield partial(_decide, assignment, chunk, names), len(chunk)


def _decide(assignment: Assignment, chunk: range, names: list[str]) -> None:
    for _ in assignment.decisions(chunk, names):
        pass  # the decider saves each one


def _decide_in_order(assignment: Assignment) -> None:
    """Drifted weights do not depend on costs, so this work serves any cost and any ruin rule."""
    windows = assignment.windows
    assert isinstance(windows, RollingWindows)
    rules = replace(windows.rules, stop_on_ruin=False)
    Simulation(RollingWindows(windows.panel, rules), [assignment.decider()]).run()


def _compile_for_workers(estimators: list[Estimator]) -> None:
    """Compile here, once, what every worker would otherwise compile for itself."""
    for part in {type(part): part for part in parts_of(estimators)}.values():
        if isinstance(part, Estimator):
            compile_kernels(part)
