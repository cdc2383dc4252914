"""One strategy's account: what it shows a decision, the orders that follow, and its risk record."""

from dataclasses import replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine import events
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.concentration import PinnedPrices
from rollfolio.engine.simulation.contexts import AccountState, MarketOnBar
from rollfolio.engine.simulation.trading import Books, Order, Trader
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows
from rollfolio.notices import ROUTINE, Notice
from rollfolio.strategies import Rates, Strategy
from rollfolio.strategies.base import reads_holdings
from rollfolio.strategies.decision import Decision

NO_LAST_DAY = np.datetime64("9999-12-31")


class Account:
    """`announces_all` asks for an event for each decision, and not only those with a notice."""

    def __init__(
        self,
        strategy: Strategy,
        group: FitGroup[RollingWindows],
        books: Books,
        backtest: Backtest,
        emit: events.Listener,
        announces_all: bool,
    ) -> None:
        self.name, self.windows, self.backtest = strategy.name, group.windows, backtest
        self.books, self.ledger, self.delay = books, books.ledger, backtest.spec.delay
        self.emit, self._announces_all = emit, announces_all
        self.trader = Trader(self.name, books, backtest, self.windows, emit)
        self.rebalance_rows = set(group.rows[self.name].tolist())
        self._reads_holdings = reads_holdings(strategy.allocator)
        self._pinned = None if strategy.estimator is None else PinnedPrices(backtest.panel)

    def is_due(self, bar: Bar) -> bool:
        """Whether a delayed order is to be traded on this bar."""
        return bool(self.books.in_flight) and self.books.in_flight[0].due_row == bar.row

    def rebalances_on(self, bar: Bar) -> bool:
        return self.is_due(bar) if self.delay else bar.row in self.rebalance_rows

    def earn(self, bar: Bar) -> None:
        """Earn the bar's returns, and work out what holding the positions cost."""
        returns, ledger, held = bar.returns, self.ledger, self.ledger.weights
        if self.backtest.spec.delisting_return is not None:
            returns = self._with_delistings(bar, self.backtest.spec.delisting_return)
        if self.books.sold_while_gone:
            self.trader.report_returned_assets(bar)
        ledger.earn(returns, bar.rf)
        self.books.risk.earned(ledger.gross - bar.rf)
        if (index := self.books.active_risk.index) is not None:
            index.earn(returns, bar.rf)
            self.books.active_risk.earned(ledger.gross - index.gross)
        if (costs := self.backtest.costs.for_holdings) is not None:
            charges = self.trader.quote(costs, bar).charges
            ledger.holding_cost = charges.holding(held) / (
                self.backtest.panel.periods_per_year or 1
            )

    def _with_delistings(self, bar: Bar, delisting_return: float) -> Array:
        """Give held assets that are delisted the delisting return, once.

        That is at the next rebalance or, if none follows, on the last bar. A run for today's
        weights has no last bar, since its order is still to be traded.
        """
        books, panel = self.books, self.backtest.panel
        if books.written_down is None:
            books.written_down = np.zeros(len(panel.assets), dtype=bool)
        books.written_down &= bar.delisted
        is_end = bar.row == len(panel.dates) - 1 and self.backtest.today is None
        if bar.all_open or not (self.rebalances_on(bar) or is_end):
            return bar.returns
        due = bar.delisted & ~books.written_down & (self.ledger.weights != 0)
        if not self.rebalances_on(bar):  # the last row may only be incomplete
            due &= np.isnan(panel.rows(bar.row - 1, bar.row)[0])
        for column in np.flatnonzero(due):  # the data may have had a delisting return of its own
            due[column] = (
                not panel.delistings.get(panel.assets[column], NO_LAST_DAY) <= panel.dates[bar.row]
            )
        if not due.any():
            return bar.returns
        books.written_down |= due
        self.emit(events.Delisted(bar.date, self.name, self.trader.names(np.flatnonzero(due))))
        return np.where(due, delisting_return, bar.returns)

    def held(self, bar: Bar) -> Array:
        """Return what a decision starts from: the weights, and the orders that trade before it."""
        today = self.backtest.today
        if today is not None and today.row == bar.row and today.held is not None:
            return today.held
        if not self.delay:
            return self.ledger.weights
        weights = self.trader.with_waiting_orders(bar)
        for order in self.books.in_flight:
            weights = order.applied_to(weights)
        return weights

    def state(self, bar: Bar, held: Array) -> AccountState:
        """Gather all that a path-dependent decision may read."""
        today, wealth = self.backtest.today, self.ledger.wealth
        is_free = not (self.ledger.invested or held.any() or self.backtest.spec.charge_first_trade)
        if today is not None and today.row == bar.row and today.held is not None:
            wealth, is_free = today.wealth or wealth, False

        market = MarketOnBar(self.windows, bar)

        def rates(columns: np.ndarray) -> Rates:
            account = AccountState(held, wealth, self.books.last_target)
            quote = self.backtest.costs.for_trades.quote(market, account)
            return quote.charges.rates_of(columns, is_free)

        return AccountState(
            held,
            wealth,
            self.books.last_target,
            self.books.scale,
            self.books.risk.correction(not self.delay).trusted_ratio,
            self.books.active_risk.correction(not self.delay).trusted_ratio,
            bar.closed if self.backtest.freezes and not bar.all_open else None,
            rates,
            market,
            self._has_reached_a_target(bar, held),
        )

    def _has_reached_a_target(self, bar: Bar, held: Array) -> bool:
        """Return False before the first purchase, and once an asset that was frozen reopens."""
        if self.books.last_target is None or (self.books.last_target.any() and not held.any()):
            return False
        return (
            self.books.frozen_in_target is None
            or not (self.books.frozen_in_target & ~bar.closed).any()
        )

    def place_order(self, bar: Bar, columns: np.ndarray, held: Array, decision: Decision) -> bool:
        """Announce a decision, and place its order. Return False if the strategy has failed."""
        is_today = self.backtest.today is not None and self.backtest.today.row == bar.row
        if not decision.fired:
            self._skip(bar, columns, held, decision)
            return True
        if decision.failure is not None:
            if self.backtest.spec.on_error == "hold" or (self.backtest.today and not is_today):
                self.books.first_error = self.books.first_error or (bar.date, decision)
                text = f"held, because of an error in {decision.failure}"
                decision = replace(decision, failure=None, notes=[Notice(text, "held-after-error")])
        elif decision.target is None and not (decision.notes or held.any()):
            text = "the allocator returned None, and nothing is held"
            decision = replace(decision, notes=[Notice(text, "nothing-held")])
        elif decision.target is not None and self._pinned is not None:
            weights = decision.target / decision.scale
            for warning in self._pinned.warnings(bar.row, columns, weights, is_today):
                if is_today:
                    decision = replace(decision, notes=[*decision.notes, warning])
                else:
                    self.emit(events.Noted(bar.date, self.name, "concentration", warning))
        record = self.books.risk.correction(not self.delay)
        forecast = (decision.correction or record.ratio) * decision.predicted_variance
        is_recorded = decision.failure or decision.notes or decision.errors or decision.tables
        if is_recorded or self._announces_all:
            details = decision, held, forecast, record.periods
            self.emit(events.Decided(bar.date, self.name, columns, *details))
        if decision.failure is None and not is_today:
            self._queue(bar, columns, held, decision, forecast)
        return decision.failure is None

    def _skip(self, bar: Bar, columns: np.ndarray, held: Array, decision: Decision) -> None:
        self.emit(events.Skipped(bar.date, self.name, columns, decision, held))
        for column in np.setdiff1d(np.flatnonzero(held), columns):
            asset = self.backtest.panel.assets[column]
            text = f"{asset} is not eligible, but is held until it fires"
            self.trader.note_once(bar, "trigger", Notice(text, "held-ineligible", ROUTINE, [asset]))

    def _queue(
        self, bar: Bar, columns: np.ndarray, held: Array, decision: Decision, forecast: float
    ) -> None:
        order = Order(bar.date, bar.row + self.delay, columns, held, None, decision, forecast)
        self.books.in_flight.append(order)
        if decision.target is None:
            return
        target = decision.target
        if len(columns) < len(held):
            target = (
                np.where(bar.closed, held, 0.0) if self.backtest.freezes else np.zeros(len(held))
            )
            target[columns] = decision.target
        order.target, self.books.scale = target, decision.scale
        self.books.frozen_in_target = (
            bar.closed if self.backtest.freezes and not bar.all_open else None
        )
        if self.books.last_target is not None or target.any():
            self.books.last_target = target
        if self._reads_holdings and held.any():
            order.keep_trading_rules(is_delayed=self.delay > 0)

    def trade(self, bar: Bar) -> None:
        """Trade the order that is due. That starts a new holding period."""
        order = self.books.in_flight.popleft()
        decision, index = order.decision, None
        self.books.risk.start_period(decision.predicted_variance)
        limits = decision.limits
        if limits and limits.max_active_variance is not None and decision.active_variance > 0:
            index = np.zeros(len(order.held))
            index[order.columns] = limits.index
        if index is not None or self.books.active_risk.index is not None:
            self.books.active_risk.follow(index, decision.active_variance)
        self.trader.trade(bar, order)
