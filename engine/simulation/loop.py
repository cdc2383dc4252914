"""The event loop. For each bar: earn, drift, rebalance if one is due, and pay."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from rollfolio.engine import events
from rollfolio.engine.events import Decision
from rollfolio.engine.simulation.decider import Decider, shared_fit
from rollfolio.engine.simulation.ledger import Book
from rollfolio.engine.simulation.windows import RollingWindows, Window, tradable
from rollfolio.estimators.estimate import Array


@dataclass(frozen=True)
class _Order:
    """Decisions that wait for their bar."""

    decided: date
    columns: np.ndarray
    decisions: dict[str, Decision]


class Simulation:
    def __init__(
        self,
        windows: RollingWindows,
        deciders: Sequence[Decider],
        listeners: Sequence[events.Listener],
    ) -> None:
        self.windows, self.deciders, self.listeners = windows, deciders, listeners
        self.panel, self.rules = windows.panel, windows.rules
        self.books = {name: Book(self.rules) for decider in deciders for name in decider.allocators}
        self._orders: dict[int, _Order] = {}
        self._universe: tuple[str, ...] = ()

    def run(self) -> None:
        panel, rules = self.panel, self.rules
        due = {row: number for number, row in enumerate(rules.rebalance_rows.tolist())}
        start, dates, rates = min(due), panel.dates.tolist(), panel.rf.tolist()
        for first, block in panel.blocks(start):
            # A held asset with no return earns 0.
            bars = zip(block, np.where(np.isnan(block), 0.0, block), strict=True)
            for row, (bar, returns) in enumerate(bars, first):
                today, rf = dates[row], rates[row]
                out_of_sample = row > start + rules.delay
                window = self.windows[due[row]] if row in due else None
                trading = row in self._orders or (window is not None and not rules.delay)
                if trading and rules.delisting_return is not None:
                    returns = self._with_delistings(today, bar, rules.delisting_return)
                if out_of_sample:
                    self._earn(today, returns, rf)
                self._trade(today, row, bar)
                if window is not None:
                    self._decide(window, row)
                    self._trade(today, row, bar)
                if out_of_sample:
                    self._pay(today, rf)
                self._emit(events.BarClosed(today, row + 1 - start, len(panel.dates) - start))

    def _emit(self, event: events.Event) -> None:
        for listener in self.listeners:
            listener(event)

    def _names(self, columns: np.ndarray) -> tuple[str, ...]:
        return tuple(self.panel.assets[column] for column in columns)

    def _with_delistings(self, today: date, bar: Array, delisting_return: float) -> Array:
        """Held assets without a return are about to be sold, and earn the delisting return."""
        gone = np.isnan(bar)
        for name, book in self.books.items():
            if held := self._names(np.flatnonzero(gone * book.weights)):
                self._emit(events.Delisted(today, name, held))
        return np.where(gone, delisting_return, bar)

    def _earn(self, today: date, returns: Array, rf: float) -> None:
        for name, book in list(self.books.items()):
            book.earn(returns, rf)
            self._emit(events.Earned(today, name, book.gross))
            if self._is_out(book, book.gross):
                self._settle(today, name, rf)
            else:
                self._emit(events.Drifted(today, name, book.weights))

    def _decide(self, window: Window, row: int) -> None:
        if window.assets != self._universe:
            before, now = set(self._universe), set(window.assets)
            entered, exited = tuple(sorted(now - before)), tuple(sorted(before - now))
            self._emit(events.UniverseChanged(window.date, entered, exited, len(now)))
            self._universe = window.assets
        order = self._orders[row + self.rules.delay] = _Order(window.date, window.columns, {})
        for decider in self.deciders:
            live = {
                name: self.books[name].weights for name in decider.allocators if name in self.books
            }
            decisions = decider.decide(window, live) if live else {}
            if decider.estimator and (fit := shared_fit(decisions)):
                self._emit(events.Fitted(window.date, decider.estimator.display_name, fit))
            for name, decision in decisions.items():
                self._emit(events.Decided(window.date, name, window.columns, decision))
                if decision.failure is None:
                    order.decisions[name] = decision
                elif row > self.rules.rebalance_rows[0] + self.rules.delay:
                    self._settle(window.date, name, float(self.panel.rf[row]), last=True)
                else:
                    del self.books[name]

    def _trade(self, today: date, row: int, bar: Array) -> None:
        if (order := self._orders.pop(row, None)) is None:
            return
        columns = order.columns
        for name, decision in order.decisions.items():
            if (book := self.books.get(name)) is None:
                continue
            drifted = book.weights
            # Even a strategy that holds must sell what is no longer eligible.
            target = np.zeros(len(drifted))
            target[columns] = drifted[columns] if decision.target is None else decision.target
            if self.rules.delay and (stopped := np.flatnonzero(target * ~tradable(bar))).size:
                target[stopped] = 0.0
                self._emit(events.Unfilled(today, name, self._names(stopped)))
            turnover, risk = book.trade(target), decision.predicted_variance
            self._emit(
                events.Rebalanced(
                    today, name, order.decided, columns, drifted, target, turnover, risk
                )
            )

    def _pay(self, today: date, rf: float) -> None:
        for name in list(self.books):
            self._settle(today, name, rf)

    def _settle(self, today: date, name: str, rf: float, last: bool = False) -> None:
        book = self.books[name]
        turnover, cost = book.pay()
        net = book.gross - cost
        self._emit(events.Paid(today, name, book.gross, net, rf, turnover, cost))
        out = self._is_out(book, min(net, book.gross))
        if out or net <= -1:
            self._emit(events.Ruined(today, name, net, stopped=out))
        if out or last:
            del self.books[name]

    def _is_out(self, book: Book, earned: float) -> bool:
        """With nothing at all left there are no weights, so even "continue" must stop."""
        return abs(1 + book.gross) < 1e-12 or (self.rules.stop_on_ruin and earned <= -1)
