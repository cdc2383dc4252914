"""Asking plugins: what they are shown of the market and of an account, and their failures."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from rollfolio.assets import Array, read_only
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.windows import RollingWindows, TablesOnBar, Window
from rollfolio.errors import plain_text
from rollfolio.estimators import EstimationError, TableError
from rollfolio.estimators.context import Gaps
from rollfolio.notices import Notice, as_notice
from rollfolio.settings import Component, is_built_in
from rollfolio.strategies.context import Context, Rates
from rollfolio.strategies.costs import (
    Assumption,
    Charges,
    Cost,
    CostContext,
    charges_holdings,
    checked_rates,
    is_constant,
)
from rollfolio.strategies.decision import AllocationError

# Among the tables that a decision read, this stands for the run's costs and the wealth.
COSTS_READ = "(costs)"


class PluginFailure(Exception):
    """A plugin's `error`, even `SystemExit`, as a `message` and a `traceback` to record.

    Ctrl-C is the user's, and is raised again.
    """

    error: BaseException
    message: str
    traceback: str

    def __init__(self, plugin: Component, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        if isinstance(error, PluginFailure):  # a cost failed while an allocator asked it
            self.error, self.message, self.traceback = error.error, error.message, error.traceback
            return
        self.error = error
        expected = isinstance(error, EstimationError | AllocationError | TableError)
        cause = plain_text(error) if expected else f"{type(error).__name__}: {plain_text(error)}"
        is_plain = expected and is_built_in(plugin)
        self.message = f"{plugin.display_name}: {cause}"
        self.traceback = "" if is_plain else plain_text("".join(traceback.format_exception(error)))

    def let_through(self) -> NoReturn:
        """Raise the plugin's own error, with its traceback and its cause."""
        raise self.error from self.error.__cause__


@dataclass(frozen=True)
class MarketOnBar:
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
            read_only(account.held),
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
        first = self.windows.start_of(self.bar.row)
        return np.asarray(~np.isnan(self.windows.panel.rows(first, self.bar.row + 1)))

    def _window(self) -> Array:
        stop = self.bar.row + 1
        total = self._total_returns(stop - self.windows.start_of(self.bar.row))
        return read_only(total - self.windows.panel.rf[stop - len(total) : stop, None])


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
    market: MarketOnBar | None = None
    asks_trigger: bool = False


def allocator_context(
    window: Window, account: AccountState | None, tables: TablesOnBar, sees_scale: bool
) -> Context:
    """Make an allocator's context. Unless it `sees_scale`, the holdings are unscaled."""
    basics = window.date, window.assets, lambda: window.contents[0], window.periods_per_year
    columns, closed = window.columns, window.closed
    if account is None:
        return Context(*basics, tables=tables, closed=closed, gaps=window.gaps)
    scale = 1.0 if sees_scale else account.scale
    leaving = np.abs(account.held)
    leaving[columns] = 0
    if account.frozen is not None:
        leaving[account.frozen] = 0
    return Context(
        *basics,
        read_only(account.held[columns] / scale),
        float(leaving.sum()) / scale,
        tables,
        closed=closed,
        gaps=window.gaps,
        scale=account.scale / scale,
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


@dataclass(frozen=True)
class Quote:
    """The charges on one bar, and what the plugins had to say about them."""

    charges: Charges
    notes: Sequence[Notice] = ()
    assumptions: Sequence[Assumption] = ()


@dataclass
class CostGroup:
    """Some of the plugins. If all of their rates are constant, they are asked only once."""

    plugins: list[Cost]
    constant: Quote | None = None
    _constant_rates: dict[int, Rates] = field(default_factory=dict)

    def quote(self, market: MarketOnBar, account: AccountState) -> Quote:
        if self.constant is not None:
            return self.constant
        context, rates = market.context(account, market.tables()), []
        for number, cost in enumerate(self.plugins):
            try:
                rates.append(self._constant_rates.get(number) or checked_rates(cost, context))
            except BaseException as error:
                raise PluginFailure(cost, error) from None
            if is_constant(cost):
                self._constant_rates[number] = rates[-1]
        quote = Quote(Charges(rates), list(map(as_notice, context.notes)), context.assumptions)
        if len(self._constant_rates) == len(self.plugins):
            self.constant = quote
        return quote


class Costs:
    """A run's cost plugins. `for_holdings` leaves out the ones that only charge for trades."""

    def __init__(self, plugins: Sequence[Cost]) -> None:
        self.plugins = plugins
        self.for_trades = CostGroup(list(plugins))
        holding = [cost for cost in plugins if charges_holdings(cost)]
        self.for_holdings = CostGroup(holding) if holding else None
