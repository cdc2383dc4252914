"""The event loop. For each bar: earn, trade what is due, decide, and pay."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date

from rollfolio.engine import events
from rollfolio.engine.simulation.account import Account
from rollfolio.engine.simulation.bars import Bar, bars
from rollfolio.engine.simulation.decider import Decider, shared_fit
from rollfolio.engine.simulation.failures import PluginFailure
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.windows import FitGroup, Window
from rollfolio.notices import Notice

NEAR_RUIN = -0.5  # any better return needs no closer look


class Simulation:
    """`accounts` has the strategies that have neither failed nor been ruined.

    `listeners` get every event. `recorder` is spared those that no table is made from.
    """

    def __init__(
        self,
        rules: Rules,
        groups: Sequence[tuple[FitGroup, Decider]],
        listeners: Sequence[events.Listener] = (),
        recorder: events.Listener = lambda event: None,
        record_bar: Callable[[date, str, tuple[float, ...]], None] = lambda *bar: None,
    ) -> None:
        self.rules, self.listeners, self.recorder = rules, listeners, recorder
        self._record_bar = record_bar  # quicker than making an event on every bar
        self.panel = groups[0][0].windows.panel
        self._emit = self._emit_to_all if listeners else recorder
        self.accounts: dict[str, Account] = {}
        self._due: dict[int, list[tuple[FitGroup, Decider, int]]] = defaultdict(list)
        for group, decider in groups:
            self.accounts |= {
                s.name: Account(s, group, rules, self._emit, bool(listeners))
                for s in group.strategies
            }
            for number, row in enumerate(group.windows.rows.tolist()):
                self._due[row].append((group, decider, number))
        self._universe: tuple[str, ...] = ()
        self._is_earning = False  # whether the bar is out of sample

    def run(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        first_row, options = self.rules.first_row, self.rules.options
        total, may_have_orders = len(self.panel.dates) - first_row, options.delay > 0
        for done, bar in enumerate(bars(self.panel, first_row, options.max_gap_days), 1):
            self._is_earning = bar.row > first_row + options.delay
            if self._is_earning:
                self._for_each_account(self._earn, bar)
            may_have_orders = may_have_orders or not bar.all_open
            if may_have_orders:
                self._for_each_account(self._trade_earlier_orders, bar)
            if bar.row in self._due:
                self._rebalance(bar)
            if self._is_earning:
                self._for_each_account(self._pay, bar)
            if self.listeners:
                self._emit(events.BarClosed(bar.date, done, total))
            progress(done, total)

    def _emit_to_all(self, event: events.Event) -> None:
        for listener in (self.recorder, *self.listeners):
            listener(event)

    def _for_each_account(self, step: Callable[[Account, Bar], None], bar: Bar) -> None:
        for account in (*self.accounts.values(),):
            try:
                step(account, bar)
            except PluginFailure as failure:  # of a cost, so the bar cannot be paid for
                details = Notice(failure.message, "failure"), failure.traceback
                self._emit(events.Noted(bar.date, account.name, "failure", *details))
                del self.accounts[account.name]

    def _earn(self, account: Account, bar: Bar) -> None:
        account.earn(bar)
        if self.listeners:
            self._emit(events.Earned(bar.date, account.name, account.ledger.gross))
        if account.ledger.gross < NEAR_RUIN and self._must_stop(account, account.ledger.gross):
            self._pay(account, bar)
        elif self.listeners:
            self._emit(events.Drifted(bar.date, account.name, account.ledger.weights))

    def _trade_earlier_orders(self, account: Account, bar: Bar) -> None:
        if account.in_flight and account.is_due(bar):
            account.trade(bar)
        elif account.trader.waiting and not account.rebalances_on(bar):
            account.trader.fill_waiting_orders(bar)

    def _trade_at_once(self, account: Account, bar: Bar) -> None:
        """Trade this bar's decision. If a trigger made none, pending orders go ahead."""
        if account.in_flight:
            account.trade(bar)
        elif account.trader.waiting and account.rebalances_on(bar):
            account.trader.fill_waiting_orders(bar)

    def _rebalance(self, bar: Bar) -> None:
        due = self._due.pop(bar.row)
        for group, _, number in due:
            if group.windows.rules.has_bars_of(self.rules.window):
                self._announce_universe(bar, group.windows[number].assets)
                break
        for group, decider, number in due:
            self._decide(bar, group.windows[number], decider, group.label)
        if not self.rules.options.delay:
            self._for_each_account(self._trade_at_once, bar)

    def _announce_universe(self, bar: Bar, assets: tuple[str, ...]) -> None:
        if assets is not self._universe and assets != self._universe:
            before, now = set(self._universe), set(assets)
            entered, exited = tuple(sorted(now - before)), tuple(sorted(before - now))
            self._emit(events.UniverseChanged(bar.date, entered, exited, len(now)))
        self._universe = assets

    def _decide(self, bar: Bar, window: Window, decider: Decider, label: str) -> None:
        live, held, states = {}, {}, {}
        for name in decider.strategies:
            if (account := self.accounts.get(name)) is not None:
                live[name] = account
                if bar.row in account.rebalance_rows:
                    held[name], follows = account.held(bar), name in decider.path_dependent
                    states[name] = account.state(bar, held[name]) if follows else None
        if not live:
            return
        decisions = decider.decide(window, states, live)
        if decider.estimator is not None and (fit := shared_fit(decisions)):
            is_early = fit.edges and not window.is_last
            self._emit(events.Fitted(bar.date, label, replace(fit, edges=[]) if is_early else fit))
        for name, decision in decisions.items():
            if not live[name].take(bar, window.columns, held[name], decision):
                if self._is_earning:
                    self._pay(live[name], bar)
                self.accounts.pop(name, None)

    def _pay(self, account: Account, bar: Bar) -> None:
        gross, bill = account.ledger.gross, account.ledger.pay(bar.date)
        net = gross - bill.cost
        figures = gross, net, bar.rf, *bill
        self._record_bar(bar.date, account.name, figures)
        for listener in self.listeners:
            listener(events.Paid(bar.date, account.name, *figures))
        if net > NEAR_RUIN and gross > NEAR_RUIN:
            return
        stops = self._must_stop(account, min(net, gross))
        if stops or net <= -1:
            self._emit(events.Ruined(bar.date, account.name, net, stopped=stops))
        if stops:
            del self.accounts[account.name]

    def _must_stop(self, account: Account, earned: float) -> bool:
        """Stop on ruin. With a wealth of exactly 0 there are no weights to continue with."""
        return abs(1 + account.ledger.gross) < 1e-12 or (self.rules.stop_on_ruin and earned <= -1)
