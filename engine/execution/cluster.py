"""Tasks on Dask. Workers share no folder with the run: rows go out, and files come back."""

import logging
import os
import time
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from rollfolio.engine.execution.shipping import CannotUnpack, call, packer
from rollfolio.errors import ConfigError, RunError

CONNECT_SECONDS, POLL_SECONDS = 15, 1
WAIT_VARIABLE, WAIT_SECONDS = "ROLLFOLIO_WAIT_FOR_WORKERS", 120
LOST = "the connection to the Dask scheduler was lost."


def connect(scheduler: Any) -> Any:
    """A client for an address. One that is given as a client stays the user's."""
    if hasattr(scheduler, "submit"):
        return scheduler
    try:
        from distributed import Client
    except ImportError:
        raise ConfigError(
            "--scheduler needs Dask: install Rollfolio with its [cluster] extra"
        ) from None
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ConfigError(f"no Dask scheduler answers at {scheduler}: {error}") from None


def run_on_cluster(client: Any, tasks: Sequence[Any], refused: list[int]) -> Iterator[int]:
    """Yield each task's position as it ends. Those that cannot be sent are added to `refused`.

    A task gives its `portable()` form, and is to `receive` what that returns.
    """
    from distributed import KilledWorker

    pack, waiting, running = packer(), deque(enumerate(tasks)), dict[Any, int]()
    try:
        while waiting or running:
            room = 2 * _threads_when_any(client)
            while waiting and len(running) < room:
                position, task = waiting.popleft()
                packed = pack(task.portable())
                if packed is None:
                    refused.append(position)
                else:
                    with warnings.catch_warnings(action="ignore"):  # of a large graph
                        running[client.submit(call, packed, pure=False, priority=-position)] = (
                            position
                        )
            for future, files in _finished(list(running)):
                if isinstance(files, CannotUnpack):
                    raise ImportError(files.cause)
                position = running.pop(future)
                tasks[position].receive(files)
                yield position
    except (KilledWorker, ImportError) as error:
        raise RunError(
            f"a Dask worker failed: {error}. Workers need the same packages as this machine."
        ) from None
    except CancelledError:
        raise RunError(LOST) from None


def _finished(futures: list[Any]) -> Iterator[tuple[Any, Any]]:
    deadline = time.monotonic() + POLL_SECONDS
    while futures and not any(f.done() for f in futures) and time.monotonic() < deadline:
        time.sleep(0.02)
    for future in futures:
        # A result is lost with its worker, and the task is then pending again.
        if future.done():
            with suppress(TimeoutError):
                yield future, future.result(timeout=CONNECT_SECONDS)


def _threads_when_any(client: Any) -> int:
    """How many tasks the cluster can run at once. With no workers, it waits for one."""
    limit, started = float(os.environ.get(WAIT_VARIABLE, WAIT_SECONDS)), time.monotonic()
    summons = None
    while True:
        try:
            threads = sum(
                client.sync(client.scheduler.ncores, callback_timeout=CONNECT_SECONDS).values()
            )
        except Exception:
            raise RunError(LOST) from None
        if threads:
            return int(threads)
        if time.monotonic() - started > limit:
            raise RunError(f"the Dask scheduler has had no workers for {limit:g} s.")
        if summons is None:
            logging.getLogger("rollfolio").warning(
                "The Dask scheduler has no workers. Waiting for up to %g s (%s).",
                limit,
                WAIT_VARIABLE,
            )
            # An adaptive cluster starts workers only once it has a task.
            summons = client.submit(os.getpid, pure=False)
        time.sleep(POLL_SECONDS / 4)
