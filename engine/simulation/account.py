"""One strategy's account: what it shows a decision, the orders that follow, and its risk record."""

import weakref
from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine import events
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.concentration import PinnedPrices
from rollfolio.engine.simulation.contexts import AccountState, Market
from rollfolio.engine.simulation.costs import CostGroup, Quote
from rollfolio.engine.simulation.ledger import Ledger
from rollfolio.engine.simulation.orders import Order
from rollfolio.engine.simulation.risk_record import ActiveRiskRecord, RiskRecord
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.trader import Trader
from rollfolio.engine.simulation.windows import FitGroup
from rollfolio.notices import ROUTINE, Notice, as_notice
from rollfolio.strategies import CostContext, Rates, Strategy
from rollfolio.strategies.base import reads_holdings

NEVER = np.datetime64("9999-12-31")
HELD_AFTER_ERROR = "held, because of an error in "


class Account:
    def __init__(
        self,
        strategy: Strategy,
        group: FitGroup,
        rules: Rules,
        emit: events.Listener,
        has_listeners: bool,
    ) -> None:
        self._has_listeners = has_listeners
        self.name, self.windows, self.rules, self.emit = strategy.name, group.windows, rules, emit
        self.rebalance_rows = set(group.rows[self.name].tolist())
        assets, self.delay = self.windows.panel.assets, rules.options.delay
        self.ledger = Ledger(len(assets), rules.options.capital)
        # A cycle would keep a finished run's records in memory until the collector next looks.
        quote = partial(Account.quote, weakref.proxy(self))
        self.trader = Trader(self.name, assets, self.ledger, rules, quote, emit)
        self.risk, self.active_risk = RiskRecord(), ActiveRiskRecord()
        self.in_flight: deque[Order] = deque()
        self._reads_holdings = reads_holdings(strategy.allocator)
        self._last_target: Array | None = None
        self._frozen_in_target: np.ndarray | None = None
        self._scale = 1.0
        self._written_down = np.zeros(len(assets), dtype=bool)
        self._said: set[str] = set()
        self._pinned = None if strategy.estimator is None else PinnedPrices(self.windows.panel)

    def is_due(self, bar: Bar) -> bool:
        """Whether a delayed order is to be traded on this bar."""
        return bool(self.in_flight) and self.in_flight[0].due_row == bar.row

    def rebalances_on(self, bar: Bar) -> bool:
        return self.is_due(bar) if self.delay else bar.row in self.rebalance_rows

    def earn(self, bar: Bar) -> None:
        """Earn the bar's returns, and work out what holding the positions cost."""
        returns, ledger, held = bar.returns, self.ledger, self.ledger.weights
        if self.rules.options.delisting_return is not None:
            returns = self._with_delistings(bar, self.rules.options.delisting_return)
        if self.trader.sold_while_gone:
            self.trader.report_escapes(bar)
        ledger.earn(returns, bar.rf)
        self.risk.earned(ledger.gross - bar.rf)
        if (index := self.active_risk.index) is not None:
            index.earn(returns, bar.rf)
            self.active_risk.earned(ledger.gross - index.gross)
        if (costs := self.rules.costs.for_holdings) is not None:
            charges = self._asked(costs, bar).charges
            ledger.holding_cost = charges.holding(held) / (self.windows.panel.periods_per_year or 1)

    def _with_delistings(self, bar: Bar, delisting_return: float) -> Array:
        """Give held assets that are delisted the delisting return, once.

        That is at the next rebalance or, if none follows, on the last bar. A run for today's
        weights has no last bar, since its order is still to be traded.
        """
        self._written_down &= bar.delisted
        panel = self.windows.panel
        is_end = bar.row == len(panel.dates) - 1 and self.rules.today is None
        if bar.all_open or not (self.rebalances_on(bar) or is_end):
            return bar.returns
        due = bar.delisted & ~self._written_down & (self.ledger.weights != 0)
        if not self.rebalances_on(bar):  # the last row may only be incomplete
            due &= np.isnan(panel.rows(bar.row - 1, bar.row)[0])
        for column in np.flatnonzero(due):  # the data may have had a delisting return of its own
            due[column] = (
                not panel.delistings.get(panel.assets[column], NEVER) <= panel.dates[bar.row]
            )
        if not due.any():
            return bar.returns
        self._written_down |= due
        self.emit(events.Delisted(bar.date, self.name, self.trader.names(np.flatnonzero(due))))
        return np.where(due, delisting_return, bar.returns)

    def quote(self, bar: Bar) -> Quote:
        """Ask every cost for its rates on this bar."""
        return self._asked(self.rules.costs.for_trades, bar)

    def _asked(self, costs: CostGroup, bar: Bar) -> Quote:
        if costs.constant is not None:
            return costs.constant
        quote = costs.quote(partial(self._cost_context, bar))
        for note in map(as_notice, quote.notes):
            self._say_once(bar, "cost", note)
        return quote

    def _cost_context(self, bar: Bar, state: AccountState | None = None) -> CostContext:
        market = Market(self.windows, bar)
        if state is None:
            state = AccountState(self.ledger.weights, self.ledger.wealth, self._last_target)
        return market.context(state, market.tables())

    def _say_once(self, bar: Bar, kind: str, notice: Notice) -> None:
        if notice not in self._said:
            self._said.add(notice)
            self.emit(events.Noted(bar.date, self.name, kind, notice))

    def held(self, bar: Bar) -> Array:
        """Return what a decision starts from: the weights, and the orders that trade before it."""
        today = self.rules.today
        if today is not None and today.row == bar.row and today.held is not None:
            return today.held
        if not self.delay:
            return self.ledger.weights
        weights = self.trader.with_waiting_orders(bar)
        for order in self.in_flight:
            weights = order.applied_to(weights)
        return weights

    def state(self, bar: Bar, held: Array) -> AccountState:
        """Gather all that a path-dependent decision may read."""
        today, wealth = self.rules.today, self.ledger.wealth
        is_free = not (self.ledger.invested or held.any() or self.rules.options.charge_first_trade)
        if today is not None and today.row == bar.row and today.held is not None:
            wealth, is_free = today.wealth or wealth, False

        def rates(columns: np.ndarray) -> Rates:
            state = AccountState(held, wealth, self._last_target)
            context = partial(self._cost_context, bar, state)
            return self.rules.costs.for_trades.quote(context).charges.rates_of(columns, is_free)

        return AccountState(
            held,
            wealth,
            self._last_target,
            self._scale,
            self.risk.correction(not self.delay).trusted_ratio,
            self.active_risk.correction(not self.delay).trusted_ratio,
            bar.closed if self.rules.freezes and not bar.all_open else None,
            rates,
            Market(self.windows, bar),
            self._has_reached_a_target(bar, held),
        )

    def _has_reached_a_target(self, bar: Bar, held: Array) -> bool:
        """Return False before the first purchase, and once an asset that was frozen reopens."""
        if self._last_target is None or (self._last_target.any() and not held.any()):
            return False
        return self._frozen_in_target is None or not (self._frozen_in_target & ~bar.closed).any()

    def take(self, bar: Bar, columns: np.ndarray, held: Array, decision: events.Decision) -> bool:
        """Announce a decision, and place its order. Return False if the strategy has failed."""
        is_today = self.rules.today is not None and self.rules.today.row == bar.row
        if not decision.fired:
            self._skip(bar, columns, held, decision)
            return True
        if decision.failure is not None:
            if self.rules.options.on_error == "hold" or (
                self.rules.holds_on_error and not is_today
            ):
                notes = [Notice(HELD_AFTER_ERROR + decision.failure, "held-after-error")]
                decision = replace(decision, failure=None, notes=notes)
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
        record = self.risk.correction(not self.delay)
        forecast = (decision.correction or record.ratio) * decision.predicted_variance
        is_recorded = decision.failure or decision.notes or decision.errors or decision.tables
        if is_recorded or self._has_listeners:
            details = decision, held, forecast, record.periods
            self.emit(events.Decided(bar.date, self.name, columns, *details))
        if decision.failure is None and not is_today:
            self._place(bar, columns, held, decision, forecast)
        return decision.failure is None

    def _skip(self, bar: Bar, columns: np.ndarray, held: Array, decision: events.Decision) -> None:
        self.emit(events.Skipped(bar.date, self.name, columns, decision, held))
        for column in np.setdiff1d(np.flatnonzero(held), columns):
            asset = self.windows.panel.assets[column]
            text = f"{asset} is not eligible, but is held until it fires"
            self._say_once(bar, "trigger", Notice(text, "held-ineligible", ROUTINE, [asset]))

    def _place(
        self, bar: Bar, columns: np.ndarray, held: Array, decision: events.Decision, forecast: float
    ) -> None:
        order = Order(bar.date, bar.row + self.delay, columns, held, None, decision, forecast)
        self.in_flight.append(order)
        if decision.target is None:
            return
        target = decision.target
        if len(columns) < len(held):
            target = np.where(bar.closed, held, 0.0) if self.rules.freezes else np.zeros(len(held))
            target[columns] = decision.target
        order.target, self._scale = target, decision.scale
        self._frozen_in_target = bar.closed if self.rules.freezes and not bar.all_open else None
        if self._last_target is not None or target.any():
            self._last_target = target
        if self._reads_holdings and held.any():
            order.keep_trading_rules(is_delayed=self.delay > 0)

    def trade(self, bar: Bar) -> None:
        """Trade the order that is due. That starts a new holding period."""
        order = self.in_flight.popleft()
        decision, index = order.decision, None
        self.risk.start_period(decision.predicted_variance)
        if decision.limits and decision.limits.index is not None and decision.active_variance > 0:
            index = np.zeros(len(order.held))
            index[order.columns] = decision.limits.index
        if index is not None or self.active_risk.index is not None:
            self.active_risk.follow(index, decision.active_variance)
        self.trader.trade(bar, order)
