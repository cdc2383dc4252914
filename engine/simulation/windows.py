"""What may be known at a rebalance: the eligible assets, and their past returns."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Protocol

import numpy as np

from rollfolio.datasets.panel import BLOCK_ROWS, Array, Panel, Truth
from rollfolio.engine.simulation.rules import Rules

# Warm starts and rolling sums begin afresh this often. Each such chunk of rebalances can then run
# anywhere, in any order, with the same result.
CHUNK = 32
UNMOVED = 1e-14


@dataclass
class Window:
    """Its returns and truth are made only if someone asks for them."""

    number: int
    date: date
    assets: tuple[str, ...]
    columns: np.ndarray
    periods_per_year: float
    load: Callable[[], tuple[Array, Truth | None]]
    warm: bool = False  # it may start from the previous window's fit
    pictured: bool = False  # its strongest edges are recorded
    _contents: tuple[Array, Truth | None] | None = None

    @property
    def contents(self) -> tuple[Array, Truth | None]:
        """The read-only excess returns, without gaps, and the truth behind them if it is known."""
        if self._contents is None:
            self._contents = self.load()
            self._contents[0].flags.writeable = False
        return self._contents


class Windows(Protocol):
    """A backtest's rebalances, or a study's replications."""

    def __len__(self) -> int: ...

    def __getitem__(self, number: int) -> Window: ...


def tradable(returns: Array) -> np.ndarray:
    """The assets that have a return on this bar, and that it did not leave worthless."""
    return np.asarray(~np.isnan(returns) & (returns != -1))


class _LoadedRows:
    """The rows that the next few windows need, which is all of the history that is in memory."""

    def __init__(self, panel: Panel, start: int, first_end: int) -> None:
        stop = min(first_end + BLOCK_ROWS, len(panel.dates))
        self.start, self.first_end, self.stop = start, first_end, stop
        self.total, self.rf = panel.rows(start, stop), panel.rf[start:stop, None]
        self.missing = np.isnan(self.total)
        self.missing_before = None
        if self.missing.any():
            self.missing_before = np.zeros((stop - start + 1, len(panel.assets)), np.int32)
            np.cumsum(self.missing, axis=0, out=self.missing_before[1:])
        steps, rf_steps = (
            np.diff(x[first_end - start - 1 :], axis=0) for x in (self.total, self.rf)
        )
        self._tradable = tradable(self.total[first_end - start :])
        self._still = ~(np.minimum(np.abs(steps), np.abs(steps - rf_steps)) > UNMOVED)
        self._any_still = (self._still & self._tradable).any(axis=1)

    @cached_property
    def excess(self) -> Array:
        """Gaps take the period's mean across the assets that have a return."""
        if self.missing_before is None and not self.rf.any():
            return self.total
        excess = self.total - self.rf
        if self.missing_before is not None:
            excess[self.missing] = 0.0
            means = excess.sum(axis=1) / np.maximum((~self.missing).sum(axis=1), 1)
            np.copyto(excess, means[:, None], where=self.missing)
        return excess

    def eligible(self, first: int, last: int, min_coverage: float) -> np.ndarray:
        """Assets that trade on row `last`, with enough of the window and some movement in it."""
        end = self.start + last - self.first_end
        eligible = self._tradable[end]
        if self.missing_before is not None:
            gaps = self.missing_before[last + 1] - self.missing_before[first]
            eligible = eligible & (gaps <= (1 - min_coverage) * (last + 1 - first) + 1e-9)
        # Nearly every asset has just moved, so few need the whole window looked at.
        if self._any_still[end]:
            eligible = eligible.copy()
            unsure = np.flatnonzero(eligible & self._still[end])
            total = self.total[first : last + 1, unsure].T
            for series in (total, total - self.rf[first : last + 1, 0]):
                eligible[unsure] &= (np.abs(series - series[:, -1:]) > UNMOVED).any(axis=1)
        return np.asarray(eligible)


class RollingWindows:
    def __init__(self, panel: Panel, rules: Rules) -> None:
        self.panel, self.rules = panel, rules
        self._dates = panel.dates.tolist()
        self._stretch: _LoadedRows | None = None
        self._universe: tuple[bytes, np.ndarray, tuple[str, ...]] = (b"", np.empty(0), ())

    def __reduce__(self) -> tuple[type, tuple[Panel, Rules]]:
        return RollingWindows, (self.panel, self.rules)

    def __len__(self) -> int:
        return len(self.rules.rebalance_rows)

    def __getitem__(self, number: int) -> Window:
        panel, rules = self.panel, self.rules
        row = int(rules.rebalance_rows[number])
        start = 0 if rules.expanding else row + 1 - rules.window
        stretch = self._stretch
        if stretch is None or not stretch.first_end <= row < stretch.stop:
            stretch = self._stretch = _LoadedRows(panel, start, row)
        first, last = start - stretch.start, row - stretch.start
        eligible = stretch.eligible(first, last, rules.min_coverage)
        if rules.membership:
            eligible = eligible & rules.membership.on(panel.dates[row], len(eligible))
        if eligible.tobytes() != self._universe[0]:
            columns = np.flatnonzero(eligible)
            self._universe = eligible.tobytes(), columns, tuple(panel.assets[i] for i in columns)
        _, columns, assets = self._universe

        def load() -> tuple[Array, Truth | None]:
            returns, truth = stretch.excess[first : last + 1], panel.truth
            if len(columns) == len(panel.assets):
                return returns, truth
            if truth:
                truth = Truth(truth.mean[columns], truth.covariance[np.ix_(columns, columns)])
            return returns.take(columns, axis=1), truth

        return Window(
            number,
            self._dates[row],
            assets,
            columns,
            panel.periods_per_year or 1.0,
            load,
            warm=number % CHUNK > 0,
            pictured=number == len(self) - 1,
        )
