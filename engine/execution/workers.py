"""The one seam between tasks and where they run: this process, a local pool, or Dask."""

import gc
import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from rollfolio.engine.execution.cluster import connect, run_on_cluster
from rollfolio.engine.execution.shipping import (
    CannotUnpack,
    Task,
    call,
    one_blas_thread,
    packer,
    stay_here,
)
from rollfolio.errors import RunError

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# A large fit is no leak, and a restart would only load the libraries again.
NO_RESTARTS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e12"}
PRELOADED = (
    "scipy.sparse.linalg",
    "rollfolio.engine.execution.assignments",
    "rollfolio.estimators.kernels.joint_lasso",
)
MOST_FAILED_STARTS = 2
RETRYING = "A worker process died. The tasks that had begun are tried again, one at a time."


class Setbacks:
    """What is done about a task that does not end in a local worker. Each takes its position."""

    def stays_here(self, position: int) -> None:
        """The task cannot reach a worker, so this process will run it after all the others."""

    def after_crash(self, lost: int | None) -> Collection[int]:
        """A worker died; `lost` is a task that has now killed two. Return the tasks to give up."""
        if lost is not None:
            raise RunError("a worker died twice on one task. It may have run out of memory.")
        return ()


def available_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


class Workers:
    def __init__(self, jobs: int, scheduler: Any = None) -> None:
        self.jobs, self.scheduler = jobs, scheduler
        self._pool: Any = None
        self._client: Any = None

    def __enter__(self) -> Self:
        if self.scheduler:
            self._client = connect(self.scheduler)
        return self

    def __exit__(self, kind: Any, *details: object) -> None:
        self.stop()
        if self._client and self._client is not self.scheduler:
            self._client.close()

    def limit(self, jobs: int) -> None:
        """Use no more than this many local workers from now on."""
        self.stop()
        self.jobs = jobs

    def stop(self) -> None:
        """Kill the local workers. New ones start when they are needed."""
        if self._pool:
            self._pool.shutdown(wait=True, kill_workers=True)
        self._pool = None

    def start(self, module: str = "os") -> None:
        """Let the local workers load their libraries, and `module`, while this process goes on."""
        if self.jobs > 1 and not self._client:
            for _ in range(self.jobs):
                self._local().submit(_load, module)

    def run(
        self,
        tasks: Sequence[Task],
        isolated: bool = False,
        may_crash: bool = False,
        setbacks: Setbacks | None = None,
    ) -> Iterator[int]:
        """Yield each task's position as it ends.

        Arguments:
            isolated: They must run in local worker processes.
            may_crash: Even a single task is worth a worker, if there are several jobs.
            setbacks: By default, a task that kills its worker twice is an error.
        """
        here: list[int] = []
        if self._client and not isolated:
            yield from run_on_cluster(self._client, tasks, here)
        elif isolated or (self.jobs > 1 and (len(tasks) > 1 or may_crash)):
            with TemporaryDirectory(prefix="rollfolio-") as marks:
                yield from self._on_pool(tasks, here, Path(marks), setbacks or Setbacks())
        else:
            here += range(len(tasks))
        if here:
            with one_blas_thread():
                for position in sorted(here):
                    tasks[position]()
                    yield position

    def _local(self) -> Any:
        from loky import ProcessPoolExecutor

        if self._pool is None:
            self._pool = ProcessPoolExecutor(
                self.jobs,
                initializer=_start_worker,
                initargs=(os.getpid(),),
                env=ONE_THREAD | NO_RESTARTS,
            )
        return self._pool

    def _on_pool(
        self, tasks: Sequence[Task], refused: list[int], marks: Path, setbacks: Setbacks
    ) -> Iterator[int]:
        """Run the tasks. Those that cannot reach a worker are added to `refused`.

        One dead worker takes the whole pool with it. Each task that had begun is then run alone,
        so that a second death can only be its own.
        """
        from loky import BrokenProcessPool

        left, suspects, fruitless = dict(enumerate(tasks)), set[int](), 0
        while left:
            alone = min(suspects & left.keys(), default=None)
            batch = list(left) if alone is None else [alone]
            try:
                for position, is_done in self._attempt({k: left[k] for k in batch}, marks):
                    del left[position]
                    if is_done:
                        yield position
                    else:
                        refused.append(position)
                        setbacks.stays_here(position)
            except BrokenProcessPool:
                self.stop()
                begun = {k for k in batch if k in left and (marks / str(k)).exists()}
                if (fruitless := fruitless + (not begun)) > MOST_FAILED_STARTS:
                    raise RunError("the worker processes die before they begin a task.") from None
                for position in begun:
                    (marks / str(position)).unlink()
                suspects |= begun
                lost = alone if begun else None
                ended = setbacks.after_crash(lost)
                if lost is None:
                    logging.getLogger("rollfolio").warning(RETRYING)
                yield from (position for position in ended if left.pop(position, None))

    def _attempt(self, tasks: dict[int, Task], marks: Path) -> Iterator[tuple[int, bool]]:
        """Yield each task's position, and whether it could reach a worker."""
        from loky import FIRST_COMPLETED, wait

        pack, waiting, running = packer(), deque(tasks.items()), dict[Any, int]()
        while waiting or running:
            # Packed tasks take memory, so only a few are ready at a time.
            while waiting and len(running) < 2 * self.jobs:
                position, task = waiting.popleft()
                if (packed := pack(task)) is None:
                    yield position, False
                else:
                    mark = marks / str(position)
                    running[self._local().submit(_mark_and_call, mark, packed)] = position
            finished = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(finished, key=lambda own: own.exception() is not None):
                position, outcome = running.pop(future), future.result()
                if isinstance(outcome, CannotUnpack):
                    stay_here(outcome.cause)
                yield position, not isinstance(outcome, CannotUnpack)


def without_collecting(task: Callable[[], object]) -> None:
    """Run an import or a chart. Searching their many small objects for cycles is slow."""
    gc.disable()
    try:
        task()
    finally:
        gc.enable()


def _load(module: str) -> None:
    without_collecting(partial(import_module, module))


def _mark_and_call(mark: Path, packed: bytes) -> Any:
    mark.touch()
    return call(packed)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=leave_with_parent, daemon=True).start()
    for module in PRELOADED:
        _load(module)
    gc.freeze()
