"""The fitting stage: every decision that is not yet in the store, cut into tasks."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from rollfolio.engine.execution.assignments import Assignment
from rollfolio.engine.execution.shipping import Task
from rollfolio.engine.execution.workers import Setbacks, Workers
from rollfolio.engine.planning.job import Progress
from rollfolio.engine.store.fits_ahead import FitsAhead
from rollfolio.estimators import Estimator
from rollfolio.estimators.base import compile_kernels, fits_quickly
from rollfolio.settings import is_built_in, parts_of

CRASHED = (
    "the worker for {} and its allocators died twice, on this rebalance or one soon after. One of "
    "their plugins crashed it, or it ran out of memory"
)


def fit_all(
    progress: Progress, assignments: Sequence[Assignment], workers: Workers
) -> dict[str, int]:
    """Fill the store. Returns how many fits' worth of work was done, and how much was reused."""
    # Long tasks go first, so that no core waits for the last one.
    ordered = sorted(assignments, key=lambda assignment: fits_quickly(assignment.estimator))
    planned = [entry for assignment in ordered for entry in _tasks(assignment)]
    planned.sort(key=lambda entry: entry[1] <= entry[0].windows.chunk)
    total = sum(len(assignment.windows) for assignment in assignments)
    done = reused = total - sum(size for _, size in planned)
    progress("Fitting", done, total)
    tasks = [task for task, _ in planned]
    with _with_helpers(tasks, workers) as helpers:
        everything: list[Task] = [*tasks, *helpers]
        if len(everything) > 1 and workers.jobs > 1 and not workers.scheduler:
            _compile_for_workers([task.estimator for task in tasks])
        may_crash = len(tasks) == 1 and not all(map(is_built_in, parts_of(_plugins(tasks[0]))))
        setbacks = _FittingSetbacks(tasks)
        for position in workers.run(everything, may_crash=may_crash, setbacks=setbacks):
            if position < len(planned):
                done += planned[position][1]
                progress("Fitting", done, total)
    for assignment in assignments:
        assignment.cache.remove_outgrown()
    return {"windows": total, "reused": reused}


def _tasks(assignment: Assignment) -> Iterator[tuple[Assignment, int]]:
    """Each task and its number of windows. The config alone decides how they are cut."""
    cache = assignment.cache
    unfinished = {chunk: cache.unfinished(chunk) for chunk in cache.chunks}
    sizes = {k: len(cache.chunks[k].fits.numbers) for k, names in unfinished.items() if names}
    waiting = set().union(*unfinished.values())
    in_order = not waiting.isdisjoint(assignment.decider().path_dependent)
    if in_order and assignment.rules is not None:
        yield assignment, sum(sizes.values())
    else:
        for chunk, size in sizes.items():
            yield assignment.of_chunk(chunk, unfinished[chunk]), size


@contextmanager
def _with_helpers(tasks: list[Assignment], workers: Workers) -> Iterator[list[FitsAhead]]:
    """Yield tasks that fit ahead for the last long ones, on cores that have nothing else to do."""
    if not tasks or workers.jobs == 1 or workers.scheduler:
        yield []
        return
    folder = tasks[0].cache.folder / "ahead"
    shutil.rmtree(folder, ignore_errors=True)  # a killed run may have left it
    try:
        in_order = [k for k, task in enumerate(tasks) if task.rules is not None]
        for k in in_order[-workers.jobs :]:
            tasks[k] = tasks[k].with_fits_ahead(folder / str(k))
        yield [task.ahead for task in tasks if task.ahead] * (workers.jobs - 1)
    except BaseException:
        workers.stop()  # they may still be writing in the folder
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _plugins(task: Assignment) -> list[object]:
    return [list(vars(strategy).values()) for strategy in task.strategies]


@dataclass(frozen=True)
class _FittingSetbacks(Setbacks):
    tasks: list[Assignment]  # the helpers' positions follow theirs

    def stays_here(self, position: int) -> None:
        if position < len(self.tasks) and (ahead := self.tasks[position].ahead):
            ahead.close()  # or its helpers would wait for it for ever

    def after_crash(self, lost: int | None) -> list[int]:
        """Fail the strategies of a task that is `lost`. Return the tasks that need not be run."""
        for ahead in filter(None, (task.ahead for task in self.tasks)):
            ahead.close()  # a chunk that a dead process had claimed would never come
        if lost is None or lost >= len(self.tasks):
            return [] if lost is None else [lost]
        task = self.tasks[lost]
        cause = CRASHED.format(task.estimator.display_name)
        if task.holds_on_error:
            has_more = task.fail_first_chunk(cause) and task.rules is not None
            return [] if has_more else [lost]
        names = {strategy.name for strategy in task.strategies}
        ended = [
            position
            for position, other in enumerate(self.tasks[lost + 1 :], lost + 1)
            if task.rules is None
            and other.origin == task.origin
            and names.issuperset(strategy.name for strategy in other.strategies)
        ]
        for position in (lost, *ended):
            self.tasks[position].fail(cause)
        return [lost, *ended]


def _compile_for_workers(estimators: list[Estimator]) -> None:
    """Compile here, once, what every worker would otherwise compile for itself."""
    distinct = list({id(estimator): estimator for estimator in estimators}.values())
    for part in {type(part): part for part in parts_of(distinct)}.values():
        if isinstance(part, Estimator):
            compile_kernels(part)
