"""Today's weights: the backtest's own loop, with one more decision on the last bar."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine import events
from rollfolio.engine.events import Decided
from rollfolio.engine.results.groups import groups_of_spec
from rollfolio.engine.results.risk import RiskModel
from rollfolio.engine.run.runner import Runner
from rollfolio.engine.run.shares import OrderTerms, RealAccount, read_account, whole_lots
from rollfolio.engine.run.workers import one_blas_thread
from rollfolio.engine.simulation.backtest import Backtest, Today
from rollfolio.engine.simulation.bars import Bar, bar_at
from rollfolio.engine.simulation.contexts import AccountState, MarketOnBar, PluginFailure
from rollfolio.engine.simulation.decider import Decider, Estimated, is_path_dependent
from rollfolio.engine.simulation.schedule import is_last_bar_scheduled
from rollfolio.engine.simulation.trading import Books
from rollfolio.engine.simulation.windows import DELISTED, NOT_A_MEMBER, FitGroup, RollingWindows
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE, SERIOUS, Notes, Notice, Severity, as_notice
from rollfolio.settings import parts_of
from rollfolio.strategies.allocators.simple import BENCHMARK
from rollfolio.strategies.base import reads_holdings
from rollfolio.strategies.constraints import TrackingError
from rollfolio.strategies.decision import Decision
from rollfolio.strategies.strategy import Strategy


@dataclass(frozen=True)
class Orders:
    """One strategy's decision for today, as a table of weights, trades, costs and shares."""

    strategy: str
    decision: Decision
    table: pd.DataFrame  # no rows if the strategy failed
    cash: float | None = None  # what the orders leave
    remarks: Sequence[Notice] = ()
    # If asked for: by "asset" and by any "group", the risk of the "target" and of what is "held".
    risk: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def warnings(self) -> list[Notice]:
        return [*notices_of(self.decision), *self.remarks]


def notices_of(decision: Decision) -> list[Notice]:
    fit, notes = decision.fit, list(decision.notes)
    if fit is not None and not fit.diagnostics.get("converged", True):
        notes.insert(0, Notice("the fit did not converge", "unconverged"))
    return [*(fit.repairs if fit else ()), *notes]


@dataclass(frozen=True)
class Latest:
    orders: list[Orders]
    where: str
    warnings: list[Notice]

    @property
    def failures(self) -> list[str]:
        return [
            f"{orders.strategy} failed on {orders.decision.failure}"
            for orders in self.orders
            if orders.decision.failure
        ]

    def table(self) -> pd.DataFrame:
        return pd.concat([orders.table for orders in self.orders], ignore_index=True)


def latest_orders(
    runner: Runner,
    spec: Spec,
    terms: OrderTerms,
    only: str | None,
    quick: bool,
    show_account: Callable[[Sequence[str]], None] = lambda lines: None,
    with_risk: bool = False,
) -> Latest:
    """Run the backtest up to today's decision.

    With `quick`, a strategy that needs no history decides on the last bar alone.
    """
    latest: dict[str, Decided] = {}
    runner.listeners = [partial(keep_latest, latest), *runner.listeners]
    with runner.workspace(spec.name):
        backtest = runner.prepare(spec, until_today=True)
        panel = backtest.panel
        last = bar_at(panel, len(panel.dates) - 1, spec.max_gap_days)
        name_assets_without_a_return(backtest, last)
        account = read_account(terms, panel, spec.capital)
        show_account(account.reading)
        runner.announce(panel.notes.warnings)

        today = Today(last.row, account.weights, account.capital)
        chosen = {s.name: s for s in backtest.spec.strategies if only in (None, s.name)}
        freezes = backtest.freezes and bool(last.closed.any())
        short = {n for n, s in chosen.items() if quick and not _needs_history(s, account, freezes)}
        [recorder] = runner.simulate([until(today, backtest, set(chosen), short)])
        books = recorder.books
        # Only its history can say what a strategy that holds is holding.
        if holding := {n for n in short if account.weights is None and _holds(latest[n].decision)}:
            [recorder] = runner.simulate([until(today, backtest, holding, set())])
            books |= recorder.books

        orders: list[Orders] = []
        risks = _Risks(backtest, account.weights)
        for name, strategy in chosen.items():
            # The added baseline comes last. Its orders must not pass for those of one that failed.
            is_asked_for = not (spec.adds_baseline and name == BENCHMARK and orders)
            if is_asked_for or not any(_has_failed(earlier.decision) for earlier in orders):
                outcome = _failed_history(strategy, books[name], backtest, account) or latest[name]
                made = _orders(strategy, outcome, backtest, last, account)
                if with_risk and not made.decision.failure:
                    made = risks.added_to(made, whole_target(backtest, last, outcome))
                left_out = left_out_notices(name, backtest) if is_asked_for else ()
                orders.append(replace(made, remarks=[*made.remarks, *left_out]))
    return Latest(orders, f"after {last.date}, on {panel.source}", panel.notes.warnings)


class _Risks:
    """Breaks down today's risk. The fit behind a decision may be gone, so it is made again."""

    def __init__(self, backtest: Backtest, held: Array | None) -> None:
        self._backtest, self._held = backtest, held
        self._fitted: tuple[FitGroup[RollingWindows], Estimated] | None = None

    def added_to(self, orders: Orders, target: Array) -> Orders:
        backtest, spec, notices = self._backtest, self._backtest.spec, list(orders.remarks)
        group = next(group for group in backtest.groups if orders.strategy in group.rows)
        window = group.windows[len(group.windows) - 1]
        if self._fitted is None or self._fitted[0] is not group:
            with one_blas_thread():
                self._fitted = group, Decider(group.strategies).estimate(window)
        estimate, _, instead = self._fitted[1]
        if instead is not None or len(window.contents[0]) < 2:
            cause = instead and (instead.failure or instead.notes[0])
            text = f"its risk cannot be broken down: {cause or 'the window has one bar'}"
            return replace(orders, remarks=[*notices, Notice(text, "no-risk")])
        if estimate is None:
            text = "it has no estimator, so its risk is that of the window's own returns"
            notices.append(Notice(text, "risk-of-window", ROUTINE))
        alone = spec.changed(strategies=[s for s in spec.strategies if s.name == orders.strategy])
        groups = groups_of_spec(alone, Notes()) or groups_of_spec(spec, Notes())
        model = RiskModel.of(backtest, window, estimate, groups)
        books = ({} if self._held is None else {"held": self._held}) | {"target": target}
        risk = {
            by: pd.concat(
                [model.risk(w, by, notices).add_prefix(f"{k} ") for k, w in books.items()], axis=1
            )
            for by in ["group"] * bool(groups) + ["asset"]
        }
        return replace(orders, risk=risk, remarks=list(dict.fromkeys(notices)))


def until(today: Today, backtest: Backtest, names: set[str], without_history: set[str]) -> Backtest:
    """Keep only these strategies. Those `without_history` decide on the last bar alone."""
    groups, last = [], np.array([today.row])
    for group in (group.only(names) for group in backtest.groups):
        windows = group.windows
        rows = {n: last if n in without_history else r for n, r in group.rows.items()}
        if all(strategy.name in without_history for strategy in group.strategies):
            windows = replace(windows, rows=last)
        if group.strategies:
            groups.append(replace(group, windows=windows, rows=rows))
    first_row = today.row if names == without_history else backtest.first_row
    spec = backtest.spec.changed(on_ruin="continue")
    return replace(backtest, spec=spec, groups=groups, first_row=first_row, today=today)


def keep_latest(latest: dict[str, Decided], event: events.Event) -> None:
    """Listen for each strategy's latest decision, or for what ended its backtest."""
    match event:
        case Decided(strategy=name):
            latest[name] = event
        case events.Skipped(date, name, columns, decision, held):
            text = "its trigger does not fire, so there is nothing to trade"
            decision = replace(decision, notes=[*decision.notes, Notice(text, "not-triggered")])
            latest[name] = Decided(date, name, columns, decision, held)
        case events.Noted(date, name, "failure", message, trace):
            latest[name] = Decided(
                date, name, np.empty(0), Decision(failure=message, traceback=trace)
            )
        case events.Ruined(date, name, stopped=True):
            failure = Decision(failure="its backtest lost everything")
            latest[name] = Decided(date, name, np.empty(0), failure)


def _failed_history(
    strategy: Strategy, books: Books, backtest: Backtest, account: RealAccount
) -> Decided | None:
    """Return a past failure, if today's decision would rest on holdings that were never reached."""
    if books.first_error is None or backtest.spec.on_error == "hold":
        return None
    day, decision = books.first_error
    needs_holdings = reads_holdings(strategy.allocator) or strategy.trigger is not None
    if needs_holdings and account.weights is None:
        return Decided(day, strategy.name, np.empty(0), replace(decision, notes=[]))
    text = (
        f"The backtest of {strategy.name} failed on {day}, so its forecast rests on the "
        f"rebalances that did not: {decision.failure}"
    )
    backtest.panel.notes.warn(text, "history-failed")
    return None


def _orders(
    strategy: Strategy, outcome: Decided, backtest: Backtest, bar: Bar, account: RealAccount
) -> Orders:
    panel, name, decision, held = backtest.panel, strategy.name, outcome.decision, account.weights
    where = {"date": bar.date, "strategy": name, "asset": panel.assets}
    target, trades = whole_target(backtest, bar, outcome), np.zeros(len(panel.assets))
    table, remarks, cash = pd.DataFrame(where | {"target": target}), list[Notice](), None
    wealth, quote = account.capital or backtest.spec.capital, None

    if not decision.failure and (held is not None or account.prices is not None):
        trades = target if held is None else target - held
        market = MarketOnBar(next(g.windows for g in backtest.groups if name in g.rows), bar)
        try:
            quote = backtest.costs.for_trades.quote(market, AccountState(target - trades, wealth))
            assumed = (guess.about(trades != 0, panel.assets) for guess in quote.assumptions)
            remarks += [*quote.notes, *filter(None, assumed)]
        except PluginFailure as failure:
            if backtest.spec.on_error == "raise":
                failure.let_through()
            decision = Decision(failure=failure.message, traceback=failure.traceback)
    if held is not None:
        costs = 0.0 if quote is None else quote.charges.of_trades(trades, wealth)
        table = table.assign(held=held, trade=trades, cost=costs)
    periods = panel.periods_per_year or np.nan
    table["predicted_volatility"] = np.sqrt(decision.predicted_variance * periods)
    table["forecast_volatility"] = np.sqrt(outcome.forecast_variance * periods)
    table["forecast_rebalances"] = outcome.record
    if decision.failure:
        failed = replace(decision, failure=f"{outcome.date}: {decision.failure}")
        return Orders(name, failed, table[:0])

    if quote is not None and account.prices is not None and account.shares is not None:
        bounds = np.outer([-np.inf, np.inf], np.ones(len(target)))
        if decision.limits is not None:
            bounds[:, outcome.columns] = decision.limits.lower, decision.limits.upper
        shares, cash = whole_lots(target, account, quote.charges, panel, bounds)
        order = _whole(shares - account.shares)
        table = table.assign(price=account.prices, shares=_whole(shares), order=order)
        if left := [panel.assets[k] for k in np.flatnonzero((target == 0) & (shares != 0))]:
            text = f"less than half a lot is held, and is not sold: {listed(left)}"
            remarks.append(Notice(text, "odd-lots", assets=left))
    if not is_last_bar_scheduled(*backtest.schedule_of(strategy)):
        text = (
            f"{bar.date} is not a scheduled rebalance, so the backtest would not trade today. "
            "These are the weights that it would choose if it did"
        )
        remarks.append(Notice(text, "unscheduled"))
    shown = (target != 0) | (trades != 0)
    shown[outcome.columns] = True
    return Orders(name, decision, table[shown], cash, remarks)


def left_out_notices(name: str, backtest: Backtest) -> Iterator[Notice]:
    """Name the assets that a strategy may not hold today. The delisted are named for all."""
    windows = next(group.windows for group in backtest.groups if name in group.rows)
    for reason, assets in windows.left_out(len(windows) - 1).items():
        if reason != DELISTED:
            text = f"{len(assets)} asset(s) left out, for {reason}: {listed(assets, 30)}"
            severity: Severity = ROUTINE if reason == NOT_A_MEMBER else SERIOUS
            yield Notice(text, "left-out", severity, assets, reason)


def _needs_history(strategy: Strategy, account: RealAccount, freezes: bool) -> bool:
    has_record = strategy.target_volatility is not None or strategy.trigger is not None
    has_record |= any(isinstance(part, TrackingError) for part in parts_of(strategy.allocator))
    return has_record or (account.weights is None and is_path_dependent(strategy, freezes))


def _has_failed(decision: Decision) -> bool:
    """That includes holding through a failure."""
    codes = {as_notice(note).code for note in decision.notes}
    return bool(decision.failure or codes & {"infeasible", "held-after-error"})


def _holds(decision: Decision) -> bool:
    return decision.target is None and decision.failure is None


def name_assets_without_a_return(backtest: Backtest, last: Bar) -> None:
    panel, spec = backtest.panel, backtest.spec
    closed = [panel.assets[column] for column in np.flatnonzero(last.closed)]
    if closed:
        fate = "frozen" if spec.on_closed == "freeze" else "to be traded when they open"
        panel.notes.warn(
            f"No return on {last.date}, so taken as closed, and {fate}: {', '.join(closed)}.",
            "closed-today",
            assets=closed,
        )
    # Those that have only just gone come first, as the list may be cut short.
    was_missing = np.isnan(panel.rows(max(last.row - 1, 0), max(last.row, 1))[0])
    gone = sorted(np.flatnonzero(last.delisted), key=lambda column: was_missing[column])
    if gone:
        panel.notes.warn(
            f"No return on {last.date} or within max_gap_days = {spec.max_gap_days} "
            f"of it, so taken as delisted, and given no weight at a rebalance: "
            f"{listed([panel.assets[c] for c in gone], 30)}.",
            "delisted-today",
            assets=[panel.assets[column] for column in gone],
        )


def whole_target(backtest: Backtest, bar: Bar, outcome: Decided) -> Array:
    """Spread the decision over every asset. Only a frozen one may stay if it is not eligible."""
    decision, held, columns = outcome.decision, outcome.held, outcome.columns
    if decision.failure:
        return np.zeros(len(backtest.panel.assets))
    if not decision.fired:
        return held
    target = np.where(bar.closed & backtest.freezes, held, 0.0)
    target[columns] = held[columns] if decision.target is None else decision.target
    return target


def _whole(counts: Array) -> np.ndarray:
    """Return integers, unless a fraction of a share is held."""
    return counts if (counts % 1).any() else counts.astype(np.int64)
