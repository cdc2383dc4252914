"""From an order to trades, where assets are closed or delisted, or prices have moved."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine import events
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.costs import Quote
from rollfolio.engine.simulation.ledger import Ledger
from rollfolio.engine.simulation.orders import CAP_TOLERANCE, Order, fill_within_cap, within_cap
from rollfolio.engine.simulation.rules import Rules
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE, Notice
from rollfolio.strategies.costs import ASSUMED_LIQUIDITY, NO_LIQUIDITY

# Waiting orders may leave a book this far from a limit, as a share of wealth, without a warning.
TOLERATED_WHILE_WAITING = 0.01


@dataclass(frozen=True)
class _Waiting:
    """The part of an order that is for a closed asset."""

    order: Order
    target: float


@dataclass(frozen=True)
class _Sale:
    date: date
    weight: float


class Trader:
    def __init__(
        self,
        name: str,
        assets: Sequence[str],
        ledger: Ledger,
        rules: Rules,
        quote: Callable[[Bar], Quote],
        emit: events.Listener,
    ) -> None:
        self.name, self.assets, self.ledger, self.rules = name, assets, ledger, rules
        self.quote, self.emit = quote, emit
        self.waiting: dict[int, _Waiting] = {}
        self.sold_while_gone: dict[int, _Sale] = {}

    def trade(self, bar: Bar, order: Order) -> None:
        """Trade an order. Its part for closed assets is dropped if they are frozen, or waits."""
        order.is_free = not (self.ledger.invested or self.rules.options.charge_first_trade)
        wanted = reached = self._wanted(bar, order)
        drifted, is_as_decided = self.ledger.weights, True
        waiting: tuple[str, ...] = ()
        if not bar.all_open:
            if self.rules.freezes:
                reached = self._around_closed(bar, order, wanted)
                wanted, is_as_decided = reached, reached is wanted
            else:
                reached, waiting = self._postpone_closed(bar, order, wanted)
            for column in np.flatnonzero(bar.delisted * drifted).tolist():
                self.sold_while_gone[column] = _Sale(bar.date, drifted[column])
        turnover = self._move(bar, order, reached)
        if waiting:
            self._warn_of_waiting(bar, order.breaches(reached, wanted.sum()))
        elif self.rules.options.delay and wanted is not order.target:
            self._note_delay(bar, order, reached)
        if order.is_trade_list and order.target is not None and is_as_decided:
            drifted, wanted = order.held, np.where(bar.gone, 0.0, order.target)
        self.emit(
            events.Rebalanced(
                bar.date,
                self.name,
                order.decided,
                order.columns,
                drifted,
                wanted,
                turnover,
                order.decision.predicted_variance,
                reached,
                waiting,
                order.forecast_variance,
            )
        )

    def _wanted(self, bar: Bar, order: Order) -> Array:
        """Return the weights after the trade. A new target cancels pending orders; a hold not."""
        if order.target is None and self.waiting:
            dropped = order.ineligible() | bar.gone
            self.waiting = {c: waiting for c, waiting in self.waiting.items() if not dropped[c]}
            self.fill_waiting_orders(bar)
        start = self.with_waiting_orders(bar) if order.is_trade_list else self.ledger.weights
        if order.target is not None:
            self.waiting = {}
        wanted = self._without_gone(bar, order.applied_to(start))
        if not order.is_trade_list:
            return wanted
        weights, forced = self.ledger.weights, order.ineligible() | bar.gone
        wanted = order.within_participation(weights, wanted, forced)
        if order.turnover_left is not None:
            wanted = within_cap(weights, wanted, forced, order.turnover_left)
            self._note_if_over_cap(bar, order, wanted)
        return wanted

    def _around_closed(self, bar: Bar, order: Order, wanted: Array) -> Array:
        """Keep the closed assets' weights. Only a delay leaves any that the decision missed."""
        weights = self.ledger.weights
        concerned = bar.closed & ((weights != 0) | ~order.ineligible())
        if concerned.any():
            names = self.names(np.flatnonzero(concerned))
            text = f"frozen, so their weights were kept: {listed(names)}"
            self._note(bar, "closed", Notice(text, "frozen", ROUTINE, names))
        if not (bar.closed & (wanted != weights)).any():
            return wanted
        wanted = order.around_frozen(weights, wanted, bar.closed, bar.gone)
        if order.turnover_left is not None:
            self._note_if_over_cap(bar, order, wanted)
        return wanted

    def _postpone_closed(
        self, bar: Bar, order: Order, wanted: Array
    ) -> tuple[Array, tuple[str, ...]]:
        """Return the weights that can be reached on this bar, and the assets that must wait."""
        waits = bar.closed & (wanted != self.ledger.weights)
        columns = np.flatnonzero(waits).tolist()
        self.waiting |= {column: _Waiting(order, wanted[column]) for column in columns}
        return np.where(waits, self.ledger.weights, wanted), self.names(columns)

    def fill_waiting_orders(self, bar: Bar) -> None:
        """Move each asset that is open again to its target."""
        has_return, by_rebalance = bar.has_return, defaultdict(list)
        for column, waiting in self.waiting.items():
            if has_return[column]:
                by_rebalance[waiting.order.decided].append(column)
        for columns in by_rebalance.values():
            self._fill(bar, self.waiting[columns[0]].order, columns)

    def _fill(self, bar: Bar, order: Order, columns: list[int]) -> None:
        drifted, forced = self.ledger.weights, order.ineligible()
        wanted = drifted.copy()
        wanted[columns] = [self.waiting.pop(column).target for column in columns]
        worthless = [column for column in columns if bar.gone[column] and wanted[column]]
        if worthless:
            wanted[worthless] = 0.0
            self.emit(events.Unfilled(bar.date, self.name, self.names(worthless)))
        wanted = order.within_participation(drifted, wanted, forced)
        if order.turnover_left is not None:
            wanted = fill_within_cap(drifted, wanted, forced, order.turnover_left)
            self._note_if_over_cap(bar, order, wanted)
        turnover = self._move(bar, order, wanted)
        if order.target is not None:
            before, after = (order.breaches(w, order.target.sum()) for w in (drifted, wanted))
            worse = {name: by for name, by in after.items() if by > before.get(name, 0.0) + 1e-9}
            self._warn_of_waiting(bar, worse)
        names = self.names(columns)
        self.emit(events.Filled(bar.date, self.name, order.decided, names, turnover, wanted))

    def report_escapes(self, bar: Bar) -> None:
        """Say which assets are back that were sold at their last price."""
        sold = np.fromiter(self.sold_while_gone, int)
        for column in sold[bar.has_return[sold]].tolist():
            sale, move = self.sold_while_gone.pop(column), float(bar.returns[column])
            asset = self.assets[column]
            self.emit(events.Returned(bar.date, self.name, asset, move, sale.date, sale.weight))

    def with_waiting_orders(self, bar: Bar) -> Array:
        weights = self.ledger.weights.copy()
        for column, waiting in self.waiting.items():
            if not bar.gone[column]:
                weights[column] = waiting.target
        return weights

    def _without_gone(self, bar: Bar, wanted: Array) -> Array:
        """Leave in cash the weight for an asset that has been delisted since the decision."""
        if bar.all_open or not wanted[bar.gone].any():
            return wanted
        stopped = self.names(np.flatnonzero(bar.gone * wanted))
        self.emit(events.Unfilled(bar.date, self.name, stopped))
        return np.where(bar.gone, 0.0, wanted)

    def _move(self, bar: Bar, order: Order, weights: Array) -> float | None:
        if order.is_free:
            return self.ledger.trade(weights, None)
        quote = self.quote(bar)
        for assumption in quote.assumptions:
            notice = assumption.about(weights != self.ledger.weights, self.assets)
            if notice is not None and notice.code in (ASSUMED_LIQUIDITY.code, NO_LIQUIDITY.code):
                has_fallback = notice.code == ASSUMED_LIQUIDITY.code
                self.emit(events.LiquidityAssumed(bar.date, self.name, notice.assets, has_fallback))
            elif notice is not None:
                self._note(bar, "cost", notice)
        turnover = self.ledger.trade(weights, quote.charges)
        if order.turnover_left is not None and turnover is not None:
            order.turnover_left -= turnover
        return turnover

    def _note_if_over_cap(self, bar: Bar, order: Order, wanted: Array) -> None:
        assert order.turnover_left is not None
        excess = float(np.abs(wanted - self.ledger.weights).sum()) - order.turnover_left
        if excess > CAP_TOLERANCE:
            self.emit(events.CapExceeded(bar.date, self.name, excess))
            order.turnover_left += excess

    def _warn_of_waiting(self, bar: Bar, breaches: dict[str, float]) -> None:
        large = {name: by for name, by in breaches.items() if by > TOLERATED_WHILE_WAITING}
        if large:
            cure = 'To trade around closed assets instead, set on_closed = "freeze"'
            text = f"orders that wait leave the book {_missing(large)}. {cure}"
            self._note(bar, "limit", Notice(text, "off-while-waiting", subject=" and ".join(large)))

    def _note_delay(self, bar: Bar, order: Order, reached: Array) -> None:
        if order.target is not None and (breaches := order.breaches(reached)):
            cause = "prices moved, or assets closed or were delisted, during the delay"
            text = f"the trade leaves the book {_missing(breaches)}, as {cause}"
            limits = " and ".join(breaches)
            self._note(bar, "delay", Notice(text, "off-after-delay", ROUTINE, subject=limits))

    def _note(self, bar: Bar, kind: str, notice: Notice) -> None:
        self.emit(events.Noted(bar.date, self.name, kind, notice))

    def names(self, columns: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.assets[column] for column in columns)


def _missing(breaches: dict[str, float]) -> str:
    return " and ".join(f"{100 * by:.3g}% of wealth off {name}" for name, by in breaches.items())
