"""Tables go to standard output; progress and warnings go to standard error."""

import logging
import math
import re
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import table
from rich.console import Console
from rich.text import Text

from rollfolio.engine.run.progress import Progress, time_left
from rollfolio.notices import SERIOUS, Notice

if TYPE_CHECKING:
    import pandas as pd


# Without markup, brackets and colons in users' names stay text.
stdout = Console(markup=False, emoji=False, highlight=False)
stderr = Console(markup=False, emoji=False, highlight=False, stderr=True)

SECONDS_BETWEEN_UPDATES, SECONDS_BETWEEN_LOG_LINES = 0.01, 30
SUMMARY = {
    "strategy": ("strategy", ""),
    "status": ("status", ""),
    "annual_net_return": ("net return", ".2%"),
    "annual_volatility": ("volatility", ".2%"),
    "horizon_volatility": ("at the horizon", ".2%"),
    "annual_net_sharpe": ("Sharpe", ".2f"),
    "max_drawdown": ("drawdown", ".1%"),
    "annual_turnover": ("turnover a year", ".2f"),
    "annual_cost": ("cost a year", ".2%"),
}


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str, style: str | None = None) -> None:
    stderr.print(_printable(text), style=style, soft_wrap=True)


def show(text: str) -> None:
    stdout.print(_printable(text), soft_wrap=True)


def tell(notices: Iterable[Notice]) -> None:
    """Only a serious notice is a warning."""
    for notice in notices:
        if notice.severity == SERIOUS:
            say(f"Warning: {notice}", "yellow")
        else:
            say(f"Note: {notice}", "dim")


class Announcer:
    """Tells of each notice once."""

    def __init__(self) -> None:
        self._shown: set[str] = set()

    def __call__(self, notices: Sequence[Notice]) -> None:
        tell(notice for notice in notices if notice not in self._shown)
        self._shown.update(notices)


def show_table(
    title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int
) -> None:
    """The first `text_columns` are text and the rest figures. Nothing is cut to fit the screen."""
    grid = table.Table(box=None, pad_edge=False)
    for number, heading in enumerate(headings):
        grid.add_column(heading, justify="left" if number < text_columns else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(_printable(cell)) for cell in row))
    show(title)
    Console(width=10_000, highlight=False).print(grid)
    sys.stdout.flush()


def show_frame(title: str, frame: "pd.DataFrame", columns: dict[str, tuple[str, str]]) -> None:
    """`columns` maps a column to its heading and its format, which is empty for text."""

    def cell(value: Any, spec: str) -> str:
        return "-" if spec and not math.isfinite(value) else format(value, spec)

    records = frame.to_dict("records")
    rows = ([cell(row[key], spec) for key, (_, spec) in columns.items()] for row in records)
    headings, specs = zip(*columns.values(), strict=True)
    show_table(title, headings, rows, specs.count(""))


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def progress_bars() -> Iterator[Progress]:
    from rich import progress as bars

    display = bars.Progress(
        "{task.description:<12}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        "{task.fields[left]}",
        console=stderr,
        redirect_stdout=stdout.is_terminal,
    )
    stages: dict[str, tuple[bars.TaskID, int, float]] = {}
    last_said = last_drawn = time.monotonic()

    def advance(stage: str, done: int, total: int) -> None:
        nonlocal last_said, last_drawn
        now = time.monotonic()
        if stage not in stages:
            stages[stage] = display.add_task(stage, left=""), done, now
            display.start()
        elif done < total and now < last_drawn + SECONDS_BETWEEN_UPDATES:
            return  # the books report every bar
        (task, done_at_first, started), last_drawn = stages[stage], now
        left = time_left(done, total, done_at_first, now - started)
        display.update(task, completed=done, total=total, left=left)
        if left and not stderr.is_terminal and now - last_said > SECONDS_BETWEEN_LOG_LINES:
            say(f"{stage}: {done:,} of {total:,}, {left}")
            last_said = now

    logging.getLogger("rollfolio").addHandler(handler := _Messages())
    try:
        yield advance
    finally:
        logging.getLogger("rollfolio").removeHandler(handler)
        if stages:
            display.stop()


def metric_columns(names: Iterable[str]) -> dict[str, tuple[str, str]]:
    return {name: (_printable(name), ".4g") for name in names}
