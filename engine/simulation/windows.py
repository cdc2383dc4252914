"""What may be known at a rebalance: the eligible assets, and their past returns."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Protocol

import numpy as np

from rollfolio.datasets.panel import BLOCK_ROWS, Array, Panel, Truth
from rollfolio.engine.simulation.bars import closed_cells
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.universe import Eligibility

# Warm starts and rolling sums begin afresh this often. Each such chunk of rebalances can then run
# anywhere, in any order, with the same result.
CHUNK = 32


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


class _LoadedRows:
    """The rows that the next few windows need, which is all of the history that is in memory.

    They run from the panel's row `start`, and serve the windows that end on `ends`.
    """

    def __init__(self, panel: Panel, start: int, first_end: int, rules: Rules) -> None:
        stop = min(first_end + BLOCK_ROWS, len(panel.dates))
        self.start, self.ends = start, range(first_end, stop)
        self._total, self._rf = panel.rows(start, stop), panel.rf[start:stop]
        self._has_gaps = bool(np.isnan(self._total.min()))
        closed = (
            closed_cells(panel, start, self._total, rules.max_gap_days) if self._has_gaps else None
        )
        ends = rules.rebalance_rows[
            slice(*np.searchsorted(rules.rebalance_rows, [first_end, stop]))
        ]
        self.eligibility = Eligibility(self._total, self._rf, closed, ends - start)

    @cached_property
    def excess(self) -> Array:
        """A gap is a total return of zero, as it is in the ledger."""
        total = np.nan_to_num(self._total) if self._has_gaps else self._total
        return total - self._rf[:, None] if self._rf.any() else total


class RollingWindows:
    """The window of each of the rules' rebalances."""

    def __init__(self, panel: Panel, rules: Rules) -> None:
        self.panel, self.rules = panel, rules
        self._dates = panel.dates.tolist()
        self._loaded: _LoadedRows | None = None
        self._universe: tuple[bytes, np.ndarray, tuple[str, ...]] = (b"", np.empty(0), ())

    def __reduce__(self) -> tuple[type, tuple[Panel, Rules]]:
        return RollingWindows, (self.panel, self.rules)

    def __len__(self) -> int:
        return len(self.rules.rebalance_rows)

    def __getitem__(self, number: int) -> Window:
        panel, rules = self.panel, self.rules
        row = int(rules.rebalance_rows[number])
        start = 0 if rules.expanding else row + 1 - rules.window
        loaded = self._loaded
        if loaded is None or row not in loaded.ends:
            loaded = self._loaded = _LoadedRows(panel, start, row, rules)
        first, last = start - loaded.start, row - loaded.start
        eligible = loaded.eligibility.in_window(first, last, rules.min_coverage)
        if rules.membership:
            eligible = eligible & rules.membership.on(panel.dates[row], len(eligible))
        if eligible.tobytes() != self._universe[0]:
            columns = np.flatnonzero(eligible)
            self._universe = eligible.tobytes(), columns, tuple(panel.assets[i] for i in columns)
        _, columns, assets = self._universe

        def load() -> tuple[Array, Truth | None]:
            returns, truth = loaded.excess[first : last + 1], panel.truth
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
