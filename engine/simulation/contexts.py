"""What plugins are shown of the market and of a strategy's account."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.known_tables import TablesOnBar
from rollfolio.engine.simulation.windows import RollingWindows, Window
from rollfolio.estimators.context import Gaps
from rollfolio.strategies import Context, CostContext, Rates

# Among the tables that a decision read, this stands for the run's costs and the wealth.
COSTS_READ = "(costs)"


@dataclass(frozen=True)
class Market:
    """One bar, with every asset in the data."""

    windows: RollingWindows
    bar: Bar

    def tables(self) -> TablesOnBar:
        return TablesOnBar(self.windows.tables, self.windows.panel.dates, self.bar.row + 1)

    def context(self, account: "AccountState", tables: TablesOnBar) -> CostContext:
        """Make the context of a cost or a trigger."""
        panel, every_asset = self.windows.panel, np.arange(len(account.held))
        return CostContext(
            self.bar.date,
            panel.assets,
            self._window,
            panel.periods_per_year or 1.0,
            _read_only(account.held.view()),
            tables=tables,
            closed=self.bar.closed,
            last_target=None if account.last_target is None else account.last_target.copy(),
            total_returns=self._total_returns,
            shared=self.bar.shared,
            gaps=Gaps(self._observed),
            **_money(account, every_asset, tables),
        )

    def _total_returns(self, bars: int) -> Array:
        stop = self.bar.row + 1
        return np.nan_to_num(self.windows.panel.rows(max(stop - bars, 0), stop))

    def _observed(self) -> np.ndarray:
        first = self.windows.rules.first_row(self.bar.row)
        return np.asarray(~np.isnan(self.windows.panel.rows(first, self.bar.row + 1)))

    def _window(self) -> Array:
        rules, stop = self.windows.rules, self.bar.row + 1
        total = self._total_returns(stop - rules.first_row(self.bar.row))
        return _read_only(total - self.windows.panel.rf[stop - len(total) : stop, None])


@dataclass(frozen=True)
class AccountState:
    """All that a decision may depend on, beside its window. Weights are of every asset."""

    held: Array  # with the orders that will trade before this decision
    wealth: float | None = None
    last_target: Array | None = None  # None until something has been bought
    scale: float = 1.0  # by which a volatility target last multiplied the weights
    correction: float | None = None  # None while the record is too short
    active_correction: float | None = None
    frozen: np.ndarray | None = None
    rates: Callable[[np.ndarray], Rates] = lambda columns: Rates()
    market: Market | None = None
    asks_trigger: bool = False


def allocator_context(
    window: Window, account: AccountState | None, tables: TablesOnBar, is_scaled: bool
) -> Context:
    """Make the context of an allocator. Unless it `is_scaled`, it sees the holdings unscaled."""
    basics = window.date, window.assets, lambda: window.contents[0], window.periods_per_year
    columns, closed = window.columns, window.closed
    if account is None:
        return Context(*basics, tables=tables, closed=closed, gaps=window.gaps)
    scale = 1.0 if is_scaled else account.scale
    leaving = np.abs(account.held)
    leaving[columns] = 0
    if account.frozen is not None:
        leaving[account.frozen] = 0
    return Context(
        *basics,
        _read_only(account.held[columns] / scale),
        float(leaving.sum()) / scale,
        tables,
        closed=closed,
        gaps=window.gaps,
        last_target=None if account.last_target is None else account.last_target[columns] / scale,
        **_money(account, columns, tables),
    )


def _money(account: AccountState, columns: np.ndarray, tables: TablesOnBar) -> dict[str, Any]:
    """Reading either makes the decision's stored work depend on the costs."""

    def wealth() -> float | None:
        tables.asked_for.add(COSTS_READ)
        return account.wealth

    def rates() -> Rates:
        tables.asked_for.add(COSTS_READ)
        return account.rates(columns)

    return {"wealth": wealth, "rates": rates}


def _read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array
