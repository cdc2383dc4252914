"""Today's weights: the backtest's own loop, with one more decision on the last bar."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rollfolio.engine import events
from rollfolio.engine.events import Decided
from rollfolio.engine.execution.backtests import fit_workers_to_memory, stored_deciders
from rollfolio.engine.execution.shipping import one_blas_thread
from rollfolio.engine.execution.workers import Workers
from rollfolio.engine.orders.portfolio import Latest, portfolio_of
from rollfolio.engine.orders.shares import Book, OrderTerms, open_book
from rollfolio.engine.planning.job import Job
from rollfolio.engine.planning.plan import Plan, plan_for, plan_for_today
from rollfolio.engine.planning.tables import warn_of_look_ahead_in
from rollfolio.engine.simulation.account import HELD_AFTER_ERROR
from rollfolio.engine.simulation.bars import Bar, bars
from rollfolio.engine.simulation.decider import is_path_dependent
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.simulation.rules import Today
from rollfolio.errors import listed
from rollfolio.notices import Notice
from rollfolio.settings import parts_of
from rollfolio.strategies import Strategy, TrackingError
from rollfolio.strategies.base import reads_holdings
from rollfolio.strategies.decision import Decision


@dataclass
class _Outcomes:
    """Listens for each strategy's latest decision and first error, and for the tables read."""

    latest: dict[str, Decided] = field(default_factory=dict)
    first_errors: dict[str, Decided] = field(default_factory=dict)
    tables_read: set[str] = field(default_factory=set)

    def __call__(self, event: events.Event) -> None:
        match event:
            case Decided(date, name, columns, decision):
                self.latest[name] = event
                self.tables_read.update(
                    decision.tables, decision.fit.tables if decision.fit else ()
                )
                if (note := "".join(decision.notes)).startswith(HELD_AFTER_ERROR):
                    failed = replace(
                        decision, failure=note.removeprefix(HELD_AFTER_ERROR), notes=[]
                    )
                    self.first_errors.setdefault(name, Decided(date, name, columns, failed))
            case events.Skipped(date, name, columns, decision, held):
                text = "its trigger does not fire, so there is nothing to trade"
                notes = [*decision.notes, Notice(text, "not-triggered")]
                self.latest[name] = Decided(
                    date, name, columns, replace(decision, notes=notes), held
                )
            case events.Noted(date, name, "failure", message, trace):
                failed = Decision(failure=message, traceback=trace)
                self.latest[name] = Decided(date, name, np.empty(0), failed)
            case events.Ruined(date, name, stopped=True):
                failed = Decision(failure="its backtest lost everything")
                self.latest[name] = Decided(date, name, np.empty(0), failed)


def latest_portfolios(
    job: Job,
    workers: Workers,
    orders: OrderTerms,
    only: str | None,
    stored_run: Path | None,
    quick: bool,
    show_account: Callable[[Sequence[str]], None] = lambda lines: None,
) -> Latest:
    """Run the backtest up to today's decision, reusing the work of `stored_run` where it can.

    With `quick`, a strategy that needs no history decides on the last bar alone.
    """
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        work, outcomes = Path(scratch), _Outcomes()
        whole = plan_for(job, job.read(work / "returns"), work, to_the_end=True)
        fit_workers_to_memory(whole, workers)
        panel, options = whole.panel, whole.rules.options
        last = next(bars(panel, len(panel.dates) - 1, options.max_gap_days))
        _name_assets_without_a_return(whole, last)
        book = open_book(orders, panel, options.capital)
        show_account(book.account)
        job.announce(panel.notes.warnings)

        def decide(names: set[str], without_history: set[str]) -> dict[str, int]:
            today = Today(last.row, book.weights, book.capital)
            plan = plan_for_today(whole, today, names, without_history)
            deciders, counts = stored_deciders(job, plan, workers, work, stored_run)
            groups = list(zip(plan.groups, deciders, strict=True))
            with one_blas_thread():
                Simulation(plan.rules, groups, [outcomes, *job.listeners]).run()
            return counts

        chosen = {s.name: s for s in job.strategies if only in (None, s.name)}
        freezes = whole.rules.freezes and bool(last.closed.any())
        short = {n for n, s in chosen.items() if quick and not _needs_history(s, book, freezes)}
        counts = decide(set(chosen), short)
        # Only its history can say what a strategy that holds is holding.
        holding = {n for n in short if book.weights is None and _holds(outcomes.latest[n].decision)}
        if holding:
            decide(holding, set())
        warn_of_look_ahead_in(outcomes.tables_read, whole.tables, panel)
        portfolios = [
            portfolio_of(whole, last, _outcome(strategy, outcomes, whole, book), book)
            for strategy in chosen.values()
        ]
    return Latest(portfolios, f"after {last.date}, on {panel.source}", panel.notes.warnings, counts)


def _needs_history(strategy: Strategy, book: Book, freezes: bool) -> bool:
    has_record = strategy.target_volatility is not None or strategy.trigger is not None
    has_record |= any(isinstance(part, TrackingError) for part in parts_of(strategy.allocator))
    return has_record or (book.weights is None and is_path_dependent(strategy, freezes))


def _holds(decision: Decision) -> bool:
    return decision.target is None and decision.failure is None


def _outcome(strategy: Strategy, outcomes: _Outcomes, plan: Plan, book: Book) -> Decided:
    """Return today's decision, unless it rests on holdings that a failed backtest never had."""
    error = outcomes.first_errors.get(strategy.name)
    if error is not None and plan.rules.options.on_error == "fail":
        needs_holdings = reads_holdings(strategy.allocator) or strategy.trigger is not None
        if needs_holdings and book.weights is None:
            return error
        plan.panel.notes.warn(
            f"The backtest of {strategy.name} failed on {error.date}, so its forecast rests on the "
            f"rebalances that did not: {error.decision.failure}",
            "history-failed",
        )
    return outcomes.latest[strategy.name]


def _name_assets_without_a_return(plan: Plan, last: Bar) -> None:
    panel, options = plan.panel, plan.rules.options
    closed = [panel.assets[column] for column in np.flatnonzero(last.closed)]
    if closed:
        fate = "frozen" if options.on_closed == "freeze" else "to be traded when they open"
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
            f"No return on {last.date} or within max_gap_days = {options.max_gap_days} "
            f"of it, so taken as delisted, and given no weight at a rebalance: "
            f"{listed([panel.assets[c] for c in gone], 30)}.",
            "delisted-today",
            assets=[panel.assets[column] for column in gone],
        )
