"""The stream of bars, each asset's state on them, and which assets are eligible.

An asset is *open* on a bar if it has a return. Without one it is *closed* while its last return is
at most `max_gap_days` old, and *gone* after that. A return of −100% leaves it gone at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np

from rollfolio.assets import Array, Dates
from rollfolio.datasets.panel import Panel

NEVER = -(2**30)

UNMOVED = 1e-14
LEAST_OPEN_SHARE = 0.5


@dataclass(slots=True)
class Bar:
    """One date. Each mask has an entry for every asset."""

    row: int
    date: date
    rf: float
    returns: Array  # 0 where there is none
    all_open: bool
    closed: np.ndarray
    gone: np.ndarray
    delisted: np.ndarray  # gone, and without a return
    shared: dict[Any, Any] = field(default_factory=dict)  # what costs work out for all strategies

    @property
    def has_return(self) -> np.ndarray:
        return np.asarray(~(self.closed | self.delisted))


def bars(panel: Panel, rows: range, max_gap_days: int) -> Iterator[Bar]:
    none = np.zeros(len(panel.assets), dtype=bool)
    for first, block in panel.blocks(rows.start, rows.stop):
        dates, rates = (
            line[first : first + len(block)].tolist() for line in (panel.dates, panel.rf)
        )
        if block.min() > -1:
            for k, returns in enumerate(block):
                yield Bar(first + k, dates[k], rates[k], returns, True, none, none, none)
            continue
        missing = np.isnan(block)
        closed = closed_cells(panel, first, block, max_gap_days)
        delisted = missing & ~closed
        gone = delisted | (block == -1)
        all_open = (~(closed | gone).any(axis=1)).tolist()
        lines = dates, rates, np.where(missing, 0.0, block), all_open, closed, gone, delisted
        for row, contents in enumerate(zip(*lines, strict=True), first):
            yield Bar(row, *contents)


def bar_at(panel: Panel, row: int, max_gap_days: int) -> Bar:
    return next(bars(panel, range(row, row + 1), max_gap_days))


def closed_cells(panel: Panel, first: int, block: Array, max_gap_days: int) -> np.ndarray:
    """Which of `block`'s cells are closed. It holds the panel's rows from `first` on."""
    days = panel.dates.view(np.int64)
    max_gap_days = min(max_gap_days, int(days[-1] - days[0]))
    before = np.full(len(panel.assets), NEVER, dtype=np.int32)
    oldest = int(np.searchsorted(days, days[first] - max_gap_days))
    for row, earlier in panel.blocks(oldest, first):
        before = np.maximum(before, _stamps(days[row:], earlier).max(axis=0))
    latest = np.maximum(np.maximum.accumulate(_stamps(days[first:], block)), before)
    age = days[first : first + len(block), None].astype(np.int32) - (latest >> 1)
    is_worthless = (latest & 1) == 1
    return np.asarray((age > 0) & (age <= max_gap_days) & ~is_worthless)


def _stamps(days: np.ndarray, block: Array) -> np.ndarray:
    """Encode each return's day and whether it was −100%, so one running maximum fills both."""
    return np.where(
        np.isnan(block), NEVER, 2 * days[: len(block), None].astype(np.int32) + (block == -1)
    )


def has_closed_assets(panel: Panel, max_gap_days: int) -> bool:
    """Whether any asset is closed on any bar."""
    with_gaps = ((first, block) for first, block in panel.blocks() if np.isnan(block.min()))
    return any(closed_cells(panel, *part, max_gap_days).any() for part in with_gaps)


@dataclass(frozen=True)
class Membership:
    """Spells in an index: a column of the panel, and its first and last date."""

    columns: np.ndarray
    first: Dates
    last: Dates

    def on(self, date: np.datetime64, width: int) -> np.ndarray:
        members = np.zeros(width, dtype=bool)
        members[self.columns[(self.first <= date) & (date <= self.last)]] = True
        return members


class Eligibility:
    """Answers for the windows within these rows of total returns that end on one of `ends`.

    `closed` marks their closed cells, and is None if they have no gaps.
    """

    def __init__(
        self, total: Array, rf: Array, closed: np.ndarray | None, ends: np.ndarray
    ) -> None:
        self._total = total
        self._rf = rf
        self._ends = {row: k for k, row in enumerate(ends.tolist())}
        latest = total[ends]
        self._alive = ~np.isnan(latest) & (latest != -1)
        self._counts = None
        if closed is not None:
            self._alive |= closed[ends]
            missing = np.isnan(total)
            self._counts = _running_count(missing), _running_count(missing & ~closed)
        steps, rf_steps = latest - total[ends - 1], rf[ends] - rf[ends - 1]
        has_moved = np.abs(steps) > UNMOVED
        if rf_steps.any():
            has_moved &= np.abs(steps - rf_steps[:, None]) > UNMOVED
        self._maybe_constant = self._alive & ~has_moved
        self._any_maybe_constant = self._maybe_constant.any(axis=1).tolist()

    def in_window(
        self, first: int, last: int, min_coverage: float, needs_returns: bool
    ) -> np.ndarray:
        """The assets that are not gone on row `last`, cover the window, and move in it."""
        end = self._ends[last]
        eligible: np.ndarray = self._alive[end]
        on_holiday = None
        if self._counts is not None:
            missing, gone = (count[last + 1] - count[first] for count in self._counts)
            length, least_open = last + 1 - first, min(min_coverage, LEAST_OPEN_SHARE)
            eligible = eligible & (gone <= (1 - min_coverage) * length + 1e-9)
            if needs_returns:
                eligible &= missing <= (1 - least_open) * length + 1e-9
            else:
                on_holiday = eligible & (missing > 0)
        # Nearly every asset has just moved, so few need the whole window looked at.
        if self._any_maybe_constant[end] and last > first:
            eligible = eligible.copy()
            unsure = np.flatnonzero(eligible & self._maybe_constant[end])
            total = self._total[first : last + 1, unsure]
            eligible[unsure] = _varies(total) & _varies(total - self._rf[first : last + 1, None])
        return eligible if on_holiday is None else eligible | on_holiday


def _running_count(mask: np.ndarray) -> np.ndarray:
    """Row k has each column's count over the rows before k."""
    counts = np.zeros((len(mask) + 1, mask.shape[1]), np.int32)
    np.cumsum(mask, axis=0, out=counts[1:])
    return counts


def _varies(returns: Array) -> np.ndarray:
    return np.asarray(np.fmax.reduce(returns) - np.fmin.reduce(returns) > UNMOVED)
