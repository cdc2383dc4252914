"""The event loop. For each bar: earn, trade what is due, decide, and pay."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from rollfolio.engine import events
from rollfolio.engine.simulation.account import Account
from rollfolio.engine.simulation.backtest import Backtest, history_of
from rollfolio.engine.simulation.bars import Bar, bars
from rollfolio.engine.simulation.contexts import PluginFailure
from rollfolio.engine.simulation.decider import Decider, shared_fit
from rollfolio.engine.simulation.ledger import Ledger
from rollfolio.engine.simulation.trading import Books
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, Window
from rollfolio.notices import Notice

if TYPE_CHECKING:
    from rollfolio.engine.results.recorder import Recorder

NEAR_RUIN = -0.5  # any better return needs no closer look


def opening_books(backtest: Backtest) -> dict[str, Books]:
    names = (strategy.name for group in backtest.groups for strategy in group.strategies)
    return {
        name: Books(Ledger(len(backtest.panel.assets), backtest.spec.capital)) for name in names
    }


class Simulation:
    """Runs a backtest with a decider for each of its groups, from the state in `books`.

    `accounts` has the strategies that have neither failed nor been ruined. `listeners` get every
    event, and the `recorder` only those that a table is made from.
    """

    def __init__(
        self,
        backtest: Backtest,
        deciders: Sequence[Decider],
        books: Mapping[str, Books],
        recorder: "Recorder | None" = None,
        listeners: Sequence[events.Listener] = (),
    ) -> None:
        self.backtest, self.recorder, self.listeners = backtest, recorder, listeners
        self._emit = _to_all([*([recorder] if recorder else []), *listeners])
        self.accounts: dict[str, Account] = {}
        self._due: dict[int, list[tuple[FitGroup[RollingWindows], Decider, int]]] = defaultdict(
            list
        )
        for group, decider in zip(backtest.groups, deciders, strict=True):
            self.accounts |= {
                s.name: Account(s, group, books[s.name], backtest, self._emit, bool(listeners))
                for s in group.strategies
                if s.name in books
            }
            for number, row in enumerate(group.windows.rows.tolist(), group.windows.first_number):
                self._due[row].append((group, decider, number))
        usual = history_of(backtest.spec)
        self._usual_windows = {
            g.windows for g in backtest.groups if history_of(g.windows.spec) == usual
        }
        self._universe: tuple[str, ...] = ()
        self._is_earning = False  # whether the bar is out of sample

    def run(
        self, rows: range, progress: Callable[[int, int], None] = lambda done, total: None
    ) -> None:
        spec, first_earning = self.backtest.spec, self.backtest.earning_rows.start
        may_have_orders = spec.delay > 0 or any(a.books.waiting for a in self.accounts.values())
        for done, bar in enumerate(bars(self.backtest.panel, rows, spec.max_gap_days), 1):
            self._is_earning = bar.row >= first_earning
            if self._is_earning:
                self._for_each_account(self._earn, bar)
            may_have_orders = may_have_orders or not bar.all_open
            if may_have_orders:
                self._for_each_account(self._trade_earlier_orders, bar)
            if due := self._due.pop(bar.row, None):
                self._announce_universe(bar, due)
                for group, decider, number in due:
                    self._decide(bar, group, decider, group.windows[number])
                if not spec.delay:
                    self._for_each_account(self._trade_at_once, bar)
            if self._is_earning:
                self._for_each_account(self._pay, bar)
            if self.listeners:
                self._emit(events.BarClosed(bar.date, done, len(rows)))
            progress(done, len(rows))
        for group in self.backtest.groups:
            group.windows.unload()

    def _for_each_account(self, step: Callable[[Account, Bar], None], bar: Bar) -> None:
        for account in (*self.accounts.values(),):
            try:
                step(account, bar)
            except PluginFailure as failure:  # of a cost, so the bar cannot be paid for
                if self.backtest.spec.on_error == "raise":
                    failure.let_through()
                details = Notice(failure.message, "failure"), failure.traceback
                self._emit(events.Noted(bar.date, account.name, "failure", *details))
                self._stop(account.name, bar)

    def _stop(self, strategy: str, bar: Bar) -> None:
        self.accounts.pop(strategy, None)
        self._record_window(strategy, bar, None)

    def _record_window(self, strategy: str, bar: Bar, window: Window | None) -> None:
        if self.recorder and self.recorder.logs:
            self.recorder.logs.contributions.add_window(bar.row, strategy, window)

    def _earn(self, account: Account, bar: Bar) -> None:
        account.earn(bar)
        if self.listeners:
            self._emit(events.Earned(bar.date, account.name, account.ledger.gross))
        if account.ledger.gross < NEAR_RUIN and self._must_stop(account, account.ledger.gross):
            self._pay(account, bar)
        elif self.listeners:
            self._emit(events.Drifted(bar.date, account.name, account.ledger.weights))

    def _trade_earlier_orders(self, account: Account, bar: Bar) -> None:
        if account.is_due(bar):
            account.trade(bar)
        elif account.books.waiting and not account.rebalances_on(bar):
            account.trader.fill_waiting_orders(bar)

    def _trade_at_once(self, account: Account, bar: Bar) -> None:
        """Trade this bar's decision. If a trigger made none, pending orders go ahead."""
        if account.books.in_flight:
            account.trade(bar)
        elif account.books.waiting and account.rebalances_on(bar):
            account.trader.fill_waiting_orders(bar)

    def _announce_universe(
        self, bar: Bar, due: list[tuple[FitGroup[RollingWindows], Decider, int]]
    ) -> None:
        """The universe is that of the backtest's own window, not of a strategy's."""
        for group, _, number in due:
            if group.windows in self._usual_windows:
                assets = group.windows[number].assets
                if assets is not self._universe and assets != self._universe:
                    before, now = set(self._universe), set(assets)
                    entered, exited = tuple(sorted(now - before)), tuple(sorted(before - now))
                    self._emit(events.UniverseChanged(bar.date, entered, exited, len(now)))
                self._universe = assets
                return

    def _decide(
        self, bar: Bar, group: FitGroup[RollingWindows], decider: Decider, window: Window
    ) -> None:
        live, held, states = {}, {}, {}
        for name in decider.strategies:
            if (account := self.accounts.get(name)) is not None:
                live[name] = account
                if bar.row in account.rebalance_rows:
                    held[name], follows = account.held(bar), name in decider.path_dependent
                    states[name] = account.state(bar, held[name]) if follows else None
                    self._record_window(name, bar, window)
        if not live:
            return
        decisions = decider.decide(window, states, live)
        if window.score is not None:  # scores know the future, so only the recorder may see them
            if self.recorder:
                self.recorder.record_scores(group, window, decisions)
            decisions = {name: replace(d, scores=None) for name, d in decisions.items()}
        if decider.estimator is not None and (fit := shared_fit(decisions)):
            is_early = fit.edges and not window.is_last
            shown = replace(fit, edges=[]) if is_early else fit
            self._emit(events.Fitted(bar.date, group.label, shown))
        for name, decision in decisions.items():
            if not live[name].place_order(bar, window.columns, held[name], decision):
                if self._is_earning:
                    self._pay(live[name], bar)
                self._stop(name, bar)

    def _pay(self, account: Account, bar: Bar) -> None:
        gross, bill = account.ledger.gross, account.ledger.pay(bar.date)
        net = gross - bill.cost
        figures = gross, net, bar.rf, *bill
        if self.recorder:  # which is quicker than making an event on every bar
            self.recorder.record_bar(bar.date, account.name, figures, account.ledger)
        for listener in self.listeners:
            listener(events.Paid(bar.date, account.name, *figures))
        if net > NEAR_RUIN and gross > NEAR_RUIN:
            return
        stops = self._must_stop(account, min(net, gross))
        if stops or net <= -1:
            self._emit(events.Ruined(bar.date, account.name, net, stopped=stops))
        if stops:
            self._stop(account.name, bar)

    def _must_stop(self, account: Account, earned: float) -> bool:
        """Stop on ruin. With a wealth of exactly 0 there are no weights to continue with."""
        is_ruined = earned <= -1 and self.backtest.spec.on_ruin == "stop"
        return is_ruined or abs(1 + account.ledger.gross) < 1e-12


def _to_all(listeners: Sequence[events.Listener]) -> events.Listener:
    def emit(event: events.Event) -> None:
        for listener in listeners:
            listener(event)

    return listeners[0] if len(listeners) == 1 else emit
