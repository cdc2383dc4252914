"""The stream of bars, and each asset's state on them.

An asset is *open* on a bar if it has a return. Without one it is *closed* while its last return is
at most `max_gap_days` old, and *gone* after that. A return of −100% leaves it gone at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Panel

NEVER = -(2**30)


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


def bars(panel: Panel, start: int, max_gap_days: int) -> Iterator[Bar]:
    """Each bar from row `start` on."""
    dates, rates = panel.dates.tolist(), panel.rf.tolist()
    none = np.zeros(len(panel.assets), dtype=bool)
    for first, block in panel.blocks(start):
        if block.min() > -1:
            for row, returns in enumerate(block, first):
                yield Bar(row, dates[row], rates[row], returns, True, none, none, none)
            continue
        missing = np.isnan(block)
        closed = closed_cells(panel, first, block, max_gap_days)
        delisted = missing & ~closed
        gone = delisted | (block == -1)
        all_open = (~(closed | gone).any(axis=1)).tolist()
        rows = zip(np.where(missing, 0.0, block), all_open, closed, gone, delisted, strict=True)
        for row, contents in enumerate(rows, first):
            yield Bar(row, dates[row], rates[row], *contents)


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
