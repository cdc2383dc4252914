"""From a decision to trades, while prices move and assets close or are delisted."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine import events
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.contexts import AccountState, CostGroup, MarketOnBar, Quote
from rollfolio.engine.simulation.corrections import ActiveRiskRecord, RiskRecord
from rollfolio.engine.simulation.ledger import Ledger
from rollfolio.engine.simulation.windows import RollingWindows
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE, Notice
from rollfolio.strategies.costs import ASSUMED_LIQUIDITY, NO_LIQUIDITY
from rollfolio.strategies.decision import Decision, scaled_around
from rollfolio.strategies.optimiser.program import NOTED_EXCESS
from rollfolio.strategies.optimiser.solving import nearest_within

# The solver keeps a turnover cap to this precision.
CAP_TOLERANCE = 1e-8

# Waiting orders may leave a book this far from a limit, as a share of wealth, without a warning.
TOLERATED_WHILE_WAITING = 0.01


@dataclass(slots=True)
class Order:
    """A decision on its way to being traded, with what is left of its limits on trading.

    `held` and `target` have a weight for every asset. Without a target, the order holds.
    """

    decided: date
    due_row: int
    columns: np.ndarray  # the eligible assets
    held: Array
    target: Array | None
    decision: Decision
    forecast_variance: float
    is_trade_list: bool = False  # it means the changes from `held`, not the target itself
    turnover_left: float | None = None  # under a cap
    max_trade: Array | None = None  # under a limit on participation
    is_free: bool = False

    def ineligible(self) -> np.ndarray:
        mask = np.ones(len(self.held), dtype=bool)
        mask[self.columns] = False
        return mask

    def keep_trading_rules(self, is_delayed: bool) -> None:
        """Make the decision's limits on trading hold on the trades too, however prices move."""
        limits, held, target = self.decision.limits, self.held, self.target
        assert target is not None
        if limits is not None and limits.max_turnover is not None:
            self.turnover_left = max(limits.max_turnover, float(np.abs(target - held).sum()))
        if limits is not None and limits.max_trade is not None:
            self.max_trade = np.full(len(held), np.inf)
            self.max_trade[self.columns] = limits.max_trade
        # Moving to a stale target would trade what the allocator chose to leave alone.
        leaves_some_alone = bool(((target == held) & (held != 0)).any())
        has_cap = self.turnover_left is not None or self.max_trade is not None
        self.is_trade_list = is_delayed and (has_cap or leaves_some_alone)

    def within_participation(self, weights: Array, wanted: Array, forced: np.ndarray) -> Array:
        if self.max_trade is None:
            return wanted
        limited = wanted.clip(weights - self.max_trade, weights + self.max_trade)
        return np.where(forced, wanted, limited)

    def breaches(self, weights: Array, budget: float | None = None) -> dict[str, float]:
        """Return each limit that a book breaks, and by how much. `budget` replaces its own."""
        limits, found = self.decision.limits, {}
        if limits is not None:
            found = limits.beside(weights[self.ineligible()]).breaches(weights[self.columns])
            if budget is not None:
                found.pop(limits.budget.name, None)
        if budget is not None:
            found["its budget"] = abs(float(weights.sum()) - budget)
        return found

    def around_frozen(
        self, weights: Array, wanted: Array, closed: np.ndarray, gone: np.ndarray
    ) -> Array:
        """Keep the closed assets' weights, and stay as near to `wanted` as the limits allow."""
        kept = np.where(closed, weights, wanted)
        limits = self.decision.limits
        columns = self.columns
        if self.target is None:
            return kept
        scaled = scaled_around(wanted, weights, closed)
        if limits is None or not (self.is_trade_list or self.breaches(scaled)):
            return scaled
        outside = self.ineligible()
        program = replace(
            limits.beside(kept[outside]).pinning(gone[columns], 0.0),
            held=np.where(gone, 0.0, weights)[columns],
            sold=float(np.abs(kept - weights)[outside | gone].sum()),
            max_turnover=self.turnover_left,
            max_trade=None if self.max_trade is None else self.max_trade[columns],
            no_trade_band=None,
            max_active_variance=None,
        )
        frozen = closed | gone | (self.is_trade_list & (wanted == weights))
        nearest = nearest_within(program, wanted[columns], frozen[columns])
        if nearest is not None:
            kept[columns] = nearest
        return kept

    def applied_to(self, weights: Array) -> Array:
        """Return the weights that the order leads to from these."""
        if self.target is None:
            # Even a strategy that holds must sell what is no longer eligible.
            return np.where(self.ineligible(), 0.0, weights)
        if self.is_trade_list:
            return _after_changes(weights, self.target - self.held, self.target)
        return self.target


def _after_changes(weights: Array, changes: Array, target: Array) -> Array:
    """Apply the changes, closing exits fully and crossing no zero. Purchases absorb the rest."""
    moved = weights + changes
    moved[(target == 0) | ((changes != 0) & (moved * target < 0))] = 0.0
    purchases = np.where(moved != 0, changes.clip(min=0.0), 0.0)
    if purchases.any():
        overspent = moved.sum() - weights.sum() - changes.sum()
        moved -= purchases * min(overspent / purchases.sum(), 1.0)
    return moved


def within_cap(weights: Array, wanted: Array, forced: np.ndarray, cap: float) -> Array:
    """`wanted`, less equal amounts of its purchases and its free sales, until it meets `cap`.

    The `forced` trades stay, and so does their reinvestment: they alone may pass the cap.
    """
    trades = np.where(forced, 0.0, wanted - weights)
    excess = np.abs(wanted - weights).sum() - cap
    if excess <= 0:
        return wanted
    purchases, sales = trades.clip(min=0.0), -trades.clip(max=0.0)
    cut = min(excess / 2, purchases.sum(), sales.sum())
    return wanted - _part_of(purchases, cut, wanted) + _part_of(sales, cut, wanted)


def _part_of(trades: Array, amount: float, wanted: Array) -> Array:
    """`amount` of these trades. Exits are taken last, since cutting them leaves dust."""
    part = np.zeros(len(trades))
    for group in (np.where(wanted != 0, trades, 0.0), np.where(wanted == 0, trades, 0.0)):
        taken = min(amount, group.sum())
        if taken > 0:
            part += group * (taken / group.sum())
            amount -= taken
    return part


def fill_within_cap(weights: Array, wanted: Array, forced: np.ndarray, cap: float) -> Array:
    """As far toward `wanted` as `cap` allows, once the `forced` trades are made."""
    sizes = np.abs(wanted - weights)
    room, needed = max(cap - sizes[forced].sum(), 0.0), sizes[~forced].sum()
    if needed <= room:
        return wanted
    return np.where(forced, wanted, weights + (wanted - weights) * (room / needed))


@dataclass(frozen=True)
class _Waiting:
    """The part of an order that is for a closed asset."""

    order: Order
    target: float


@dataclass(frozen=True)
class _Sale:
    date: date
    weight: float


@dataclass
class Books:
    """All that an account carries from one bar to the next. It can be sent to another process."""

    ledger: Ledger
    risk: RiskRecord = field(default_factory=RiskRecord)
    active_risk: ActiveRiskRecord = field(default_factory=ActiveRiskRecord)
    in_flight: deque[Order] = field(default_factory=deque)
    waiting: dict[int, _Waiting] = field(default_factory=dict)  # by column
    sold_while_gone: dict[int, _Sale] = field(default_factory=dict)
    written_down: np.ndarray | None = None  # marks the assets that have had `delisting_return`
    last_target: Array | None = None  # None until something has been bought
    frozen_in_target: np.ndarray | None = None
    scale: float = 1.0  # by which a volatility target last multiplied the weights
    first_error: tuple[date, Decision] | None = None  # that it held through


class Trader:
    """Trades one strategy's orders into its ledger, and asks what they cost."""

    def __init__(
        self,
        name: str,
        books: Books,
        backtest: Backtest,
        windows: RollingWindows,
        emit: events.Listener,
    ) -> None:
        self.name, self.books, self.ledger, self.emit = name, books, books.ledger, emit
        self.backtest, self.windows, self.assets = backtest, windows, backtest.panel.assets
        self._said: set[str] = set()

    def quote(self, costs: CostGroup, bar: Bar) -> Quote:
        """Ask these costs for their rates on this bar."""
        if costs.constant is not None:
            return costs.constant
        account = AccountState(self.ledger.weights, self.ledger.wealth, self.books.last_target)
        quote = costs.quote(MarketOnBar(self.windows, bar), account)
        for notice in quote.notes:
            self.note_once(bar, "cost", notice)
        return quote

    def trade(self, bar: Bar, order: Order) -> None:
        """Trade an order. Its part for closed assets is dropped if they are frozen, or waits."""
        order.is_free = not (self.ledger.invested or self.backtest.spec.charge_first_trade)
        wanted = reached = self._wanted(bar, order)
        drifted, is_as_decided = self.ledger.weights, True
        waiting: tuple[str, ...] = ()
        if not bar.all_open:
            if self.backtest.freezes:
                reached = self._around_closed(bar, order, wanted)
                wanted, is_as_decided = reached, reached is wanted
            else:
                reached, waiting = self._postpone_closed(bar, order, wanted)
            for column in np.flatnonzero(bar.delisted * drifted).tolist():
                self.books.sold_while_gone[column] = _Sale(bar.date, drifted[column])
        turnover = self._move(bar, order, reached)
        if waiting:
            self._warn_of_waiting(bar, order, order.breaches(reached, wanted.sum()))
            self._note_unsold(bar, order, reached)
        if self.backtest.spec.delay and wanted is not order.target:
            self._note_delay(bar, order, wanted)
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
                order.decision.active_variance,
                order.decision.variance_by_asset,
            )
        )

    def _wanted(self, bar: Bar, order: Order) -> Array:
        """Return the weights after the trade. A new target cancels pending orders; a hold not."""
        if order.target is None and self.books.waiting:
            dropped = order.ineligible() | bar.gone
            self.books.waiting = {
                c: waiting for c, waiting in self.books.waiting.items() if not dropped[c]
            }
            self.fill_waiting_orders(bar)
        start = self.with_waiting_orders(bar) if order.is_trade_list else self.ledger.weights
        if order.target is not None:
            self.books.waiting = {}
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
        self.books.waiting |= {column: _Waiting(order, wanted[column]) for column in columns}
        return np.where(waits, self.ledger.weights, wanted), self.names(columns)

    def fill_waiting_orders(self, bar: Bar) -> None:
        """Move each asset that is open again to its target."""
        has_return, by_rebalance = bar.has_return, defaultdict(list)
        for column, waiting in self.books.waiting.items():
            if has_return[column]:
                by_rebalance[waiting.order.decided].append(column)
        for columns in by_rebalance.values():
            self._fill(bar, self.books.waiting[columns[0]].order, columns)

    def _fill(self, bar: Bar, order: Order, columns: list[int]) -> None:
        drifted, forced = self.ledger.weights, order.ineligible()
        wanted = drifted.copy()
        wanted[columns] = [self.books.waiting.pop(column).target for column in columns]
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
            self._warn_of_waiting(bar, order, worse)
        names = self.names(columns)
        self.emit(events.Filled(bar.date, self.name, order.decided, names, turnover, wanted))

    def report_returned_assets(self, bar: Bar) -> None:
        """Say which assets are back that were sold at their last price."""
        sold = np.fromiter(self.books.sold_while_gone, int)
        for column in sold[bar.has_return[sold]].tolist():
            sale, move = self.books.sold_while_gone.pop(column), float(bar.returns[column])
            asset = self.assets[column]
            self.emit(events.Returned(bar.date, self.name, asset, move, sale.date, sale.weight))

    def with_waiting_orders(self, bar: Bar) -> Array:
        weights = self.ledger.weights.copy()
        for column, waiting in self.books.waiting.items():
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
        quote = self.quote(self.backtest.costs.for_trades, bar)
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

    def _warn_of_waiting(self, bar: Bar, order: Order, breaches: dict[str, float]) -> None:
        large = {name: by for name, by in breaches.items() if by > TOLERATED_WHILE_WAITING}
        small = {
            name: by for name, by in breaches.items() if by > NOTED_EXCESS and name not in large
        }
        if large:
            cure = 'To trade around closed assets instead, set on_closed = "freeze"'
            text = f"orders that wait leave the book {_missing(large)}. {cure}"
            self._note(bar, "limit", Notice(text, "off-while-waiting", subject=" and ".join(large)))
        if small and order.decision.limits is not None:
            text = f"orders that wait leave the book {_missing(small)}"
            subject = " and ".join(small)
            self._note(bar, "limit", Notice(text, "off-while-waiting", ROUTINE, subject=subject))

    def _note_unsold(self, bar: Bar, order: Order, reached: Array) -> None:
        """A decision's bounds and rows cover only the eligible assets."""
        limits = order.decision.limits
        unsold = self.names(np.flatnonzero(order.ineligible() * reached))
        if limits is None or not unsold:
            return
        names = [*limits.lower_names, *limits.upper_names, *(row.name for row in limits.rows[1:])]
        if names := names + ["min_position"] * (limits.min_position is not None):
            text = (
                f"not eligible, and not yet sold: {listed(unsold)}. Until then they may break "
                f"{listed(dict.fromkeys(names), 30)}"
            )
            self._note(bar, "limit", Notice(text, "unsold", ROUTINE, unsold))

    def _note_delay(self, bar: Bar, order: Order, reached: Array) -> None:
        if order.target is not None and (breaches := order.breaches(reached)):
            cause = "prices moved, or assets closed or were delisted, during the delay"
            text = f"the trade leaves the book {_missing(breaches)}, as {cause}"
            limits = " and ".join(breaches)
            self._note(bar, "delay", Notice(text, "off-after-delay", ROUTINE, subject=limits))

    def _note(self, bar: Bar, kind: str, notice: Notice) -> None:
        self.emit(events.Noted(bar.date, self.name, kind, notice))

    def note_once(self, bar: Bar, kind: str, notice: Notice) -> None:
        if notice not in self._said:
            self._said.add(notice)
            self._note(bar, kind, notice)

    def names(self, columns: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.assets[column] for column in columns)


def _missing(breaches: dict[str, float]) -> str:
    return " and ".join(f"{100 * by:.3g}% of wealth off {name}" for name, by in breaches.items())
