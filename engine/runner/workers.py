"""The one seam between tasks and where they run: this process, a local pool, or Dask."""

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any, Self

from rollfolio.engine.errors import ConfigError, RunError
from rollfolio.engine.runner.shipping import Task, pack, stay_here, unpack

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# A large fit is no leak, and a restart would only load the libraries again.
NO_RESTARTS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e12"}
PRELOADED = (
    "scipy.sparse.linalg",
    "rollfolio.engine.runner.fitting",
    "rollfolio.estimators.kernels.joint_lasso",
)
CONNECT_SECONDS = 15


def one_blas_thread() -> AbstractContextManager[Any]:
    """Processes are the unit of parallelism. One thread also fixes the order of sums."""
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1)
    return limits


def available_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


class Workers:
    def __init__(self, jobs: int, scheduler: str | None = None) -> None:
        self.jobs, self.scheduler = jobs, scheduler
        self._pool: Any = None
        self._client: Any = None

    def __enter__(self) -> Self:
        if self.scheduler:
            self._client = _connect(self.scheduler)
        return self

    def __exit__(self, kind: Any, *details: object) -> None:
        self._stop_pool()
        if self._client:
            self._client.close()

    def limit(self, jobs: int) -> None:
        """Use no more than this many local workers from now on."""
        self._stop_pool()
        self.jobs = jobs

    def _stop_pool(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=True, kill_workers=True)
        self._pool = None

    def start(self) -> None:
        """Let the local workers load their libraries while this process does something else."""
        if self.jobs > 1 and not self._client:
            self._local().submit(os.getpid)

    def run(self, tasks: Sequence[Task], isolated: bool = False) -> Iterator[int]:
        """Yield each task's position as it ends. `isolated` tasks run in local worker processes."""
        here: list[int] = []
        if self._client and not isolated:
            yield from self._on_cluster(pack(tasks), here)
        elif isolated or (self.jobs > 1 and len(tasks) > 1):
            yield from self._on_pool(pack(tasks), here)
        else:
            here += range(len(tasks))
        if here:
            with one_blas_thread():
                for position in here:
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

    def _on_pool(self, packed: Sequence[bytes | None], refused: list[int]) -> Iterator[int]:
        """The positions of tasks that cannot reach a worker are added to `refused`."""
        from loky import BrokenProcessPool, as_completed

        refused += [k for k, task in enumerate(packed) if task is None]
        try:
            futures = {self._local().submit(_call, p): k for k, p in enumerate(packed) if p}
            for future in as_completed(futures):
                if cause := future.result():
                    stay_here(cause)
                    refused.append(futures[future])
                else:
                    yield futures[future]
        except BrokenProcessPool:
            raise RunError(
                "a worker died: a plugin crashed it, or it ran out of memory (try fewer --jobs)."
            ) from None

    def _on_cluster(self, packed: Sequence[bytes | None], refused: list[int]) -> Iterator[int]:
        from distributed import KilledWorker, as_completed

        submit = self._client.submit
        refused += [k for k, task in enumerate(packed) if task is None]
        futures = {submit(_call, p, pure=False, priority=-k): k for k, p in enumerate(packed) if p}
        try:
            for future in as_completed(futures, loop=self._client.loop):
                if cause := future.result():
                    raise ImportError(cause)
                yield futures.pop(future)
        except (KilledWorker, FileNotFoundError, ImportError) as error:
            raise RunError(
                f"a Dask worker failed: {error}. Workers need the same packages as this machine, "
                "and the run's folder at the same path."
            ) from None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ConfigError(
            "--scheduler needs Dask: install Rollfolio with its [cluster] extra"
        ) from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigError(f"no Dask scheduler answers at {address}: {error}") from None


def _call(packed: bytes) -> str | None:
    """Run a task, or say why it cannot be unpacked."""
    try:
        task = unpack(packed)
    except Exception as error:
        return repr(error)
    one_blas_thread()  # never lifted: on Dask, another thread may be in a task
    task()
    return None


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=leave_with_parent, daemon=True).start()
    for module in PRELOADED:
        import_module(module)
