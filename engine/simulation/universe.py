"""Which assets are eligible at a rebalance."""

from dataclasses import dataclass

import numpy as np

from rollfolio.assets import Array, Dates

UNMOVED = 1e-14
LEAST_OPEN_SHARE = 0.5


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
        self._total, self._rf, self._ends = (
            total,
            rf,
            {row: k for k, row in enumerate(ends.tolist())},
        )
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
