"""The event loop. For each bar: earn, trade what is due, decide, and pay."""

from collections.abc import Callable, Sequence

from rollfolio.engine import events
from rollfolio.engine.simulation.account import Account
from rollfolio.engine.simulation.bars import Bar, bars
from rollfolio.engine.simulation.decider import Decider, shared_fit
from rollfolio.engine.simulation.windows import RollingWindows, Window


class Simulation:
    """`accounts` has the strategies that have neither failed nor been ruined.

    `listeners` get every event. `recorder` is spared those that no table is made from.
    """

    def __init__(
        self,
        windows: RollingWindows,
        deciders: Sequence[Decider],
        listeners: Sequence[events.Listener] = (),
        recorder: events.Listener = lambda event: None,
    ) -> None:
        self.windows, self.deciders, self.listeners = windows, deciders, listeners
        self.recorder = recorder
        self.panel, self.rules = windows.panel, windows.rules
        self.accounts = {
            strategy.name: Account(strategy, self.panel.assets, self.rules, self._emit)
            for decider in deciders
            for strategy in decider.strategies
        }
        self._window_numbers = {row: k for k, row in enumerate(self.rules.rebalance_rows.tolist())}
        self._first_row = min(self._window_numbers)
        self._first_earning_row = self._first_row + self.rules.delay + 1
        self._universe: tuple[str, ...] = ()

    def run(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        total = len(self.panel.dates) - self._first_row
        for done, bar in enumerate(bars(self.panel, self._first_row, self.rules.max_gap_days), 1):
            out_of_sample = bar.row >= self._first_earning_row
            if out_of_sample:
                self._earn(bar)
            self._trade(bar)
            if bar.row in self._window_numbers:
                self._rebalance(bar, self.windows[self._window_numbers[bar.row]])
            if out_of_sample:
                for account in list(self.accounts.values()):
                    self._pay(bar, account)
            if self.listeners:
                self._emit(events.BarClosed(bar.date, done, total))
            progress(done, total)

    def _emit(self, event: events.Event) -> None:
        self.recorder(event)
        for listener in self.listeners:
            listener(event)

    def _rebalances_on(self, bar: Bar, account: Account) -> bool:
        return account.is_due(bar) if self.rules.delay else bar.row in self._window_numbers

    def _earn(self, bar: Bar) -> None:
        delisting_return = self.rules.delisting_return
        for account in list(self.accounts.values()):
            returns, ledger = bar.returns, account.ledger
            if delisting_return is not None and self._rebalances_on(bar, account):
                returns = account.returns_with_delistings(bar, delisting_return)
            if account.sold_while_gone:
                account.report_escapes(bar)
            ledger.earn(returns, bar.rf)
            if self.listeners:
                self._emit(events.Earned(bar.date, account.name, ledger.gross))
            if self._must_stop(account, ledger.gross):
                self._pay(bar, account)
            elif self.listeners:
                self._emit(events.Drifted(bar.date, account.name, ledger.weights))

    def _trade(self, bar: Bar) -> None:
        """Trade the orders of earlier bars: a delayed one, or else those that wait."""
        for account in self.accounts.values():
            if account.is_due(bar):
                account.trade(bar)
            elif account.waiting and not self._rebalances_on(bar, account):
                account.fill_waiting_orders(bar)

    def _rebalance(self, bar: Bar, window: Window) -> None:
        if window.assets != self._universe:
            before, now = set(self._universe), set(window.assets)
            entered, exited = tuple(sorted(now - before)), tuple(sorted(before - now))
            self._emit(events.UniverseChanged(bar.date, entered, exited, len(now)))
            self._universe = window.assets
        for decider in self.deciders:
            self._decide(bar, window, decider)
        if not self.rules.delay:
            for account in self.accounts.values():
                account.trade(bar)

    def _decide(self, bar: Bar, window: Window, decider: Decider) -> None:
        live = [name for name in decider.allocators if name in self.accounts]
        if not live:
            return
        holdings = {name: self.accounts[name].held(bar) for name in live}
        decisions = decider.decide(window, holdings)
        if decider.estimator is not None:
            fit = shared_fit(decisions)
            if fit is not None:
                self._emit(events.Fitted(bar.date, decider.label, fit))
        for name, decision in decisions.items():
            if decision.failure is not None and self.rules.hold_on_error:
                notes = [f"held, because of an error in {decision.failure}"]
                decision = events.Decision(
                    None, decision.fit, notes=notes, traceback=decision.traceback
                )
            self._emit(events.Decided(bar.date, name, window.columns, decision, holdings[name]))
            if decision.failure is None:
                self.accounts[name].place(bar, window.columns, holdings[name], decision)
            else:
                self._close_after_failure(bar, self.accounts[name])

    def _close_after_failure(self, bar: Bar, account: Account) -> None:
        if bar.row >= self._first_earning_row:
            self._pay(bar, account)
        self.accounts.pop(account.name, None)

    def _pay(self, bar: Bar, account: Account) -> None:
        gross = account.ledger.gross
        turnover, cost = account.ledger.pay()
        net = gross - cost
        self._emit(events.Paid(bar.date, account.name, gross, net, bar.rf, turnover, cost))
        stops = self._must_stop(account, min(net, gross))
        if stops or net <= -1:
            self._emit(events.Ruined(bar.date, account.name, net, stopped=stops))
        if stops:
            del self.accounts[account.name]

    def _must_stop(self, account: Account, earned: float) -> bool:
        """With nothing at all left there are no weights, so even "continue" must stop."""
        return abs(1 + account.ledger.gross) < 1e-12 or (self.rules.stop_on_ruin and earned <= -1)
