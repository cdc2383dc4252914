"""Progress for scripts and notebooks: one line that rewrites itself, once the work proves long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

# Called with a stage's name, the work done and its total.
Progress = Callable[[str, int, int], None]
QUIET_SECONDS, SECONDS_BETWEEN_UPDATES = 2.0, 0.25


def time_left(done: int, total: int, done_at_first: int, seconds: float) -> str:
    """At the pace so far. Work that was done before the clock started says nothing of that."""
    if done <= done_at_first or done == total:
        return ""
    return f"{timedelta(seconds=round(seconds * (total - done) / (done - done_at_first)))} left"


class _ProgressLine:
    def __init__(self, quiet_seconds: float) -> None:
        self.is_shown = False
        self._next_update = time.monotonic() + quiet_seconds
        self._starts: dict[str, tuple[int, float]] = {}

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        done_at_first, started = self._starts.setdefault(stage, (done, now))
        if now >= self._next_update or (self.is_shown and done == total):
            left = time_left(done, total, done_at_first, now - started)
            print(
                f"\r{f'{stage}: {done:,} of {total:,}  {left}':<60}",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self.is_shown, self._next_update = True, now + SECONDS_BETWEEN_UPDATES


@contextmanager
def progress_line(wanted: bool | None) -> Iterator[Progress]:
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if wanted is None else wanted):
        yield lambda stage, done, total: None
        return
    line = _ProgressLine(0.0 if wanted else QUIET_SECONDS)
    try:
        yield line
    finally:
        if line.is_shown:
            print(file=sys.stderr)
