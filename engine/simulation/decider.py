"""From a window to decisions: one fit, and the weights of each strategy that shares it."""

import copy
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.analysis.accuracy import (
    FORECAST_SCORES,
    Scorer,
    portfolio_errors,
    strongest_edges,
    variance_loss,
)
from rollfolio.engine.simulation.contexts import AccountState, PluginFailure, allocator_context
from rollfolio.engine.simulation.corrections import HoldOut
from rollfolio.engine.simulation.windows import (
    FitGroup,
    RollingWindows,
    TablesOnBar,
    Window,
    Windows,
)
from rollfolio.errors import plain_text
from rollfolio.estimators import Estimate, Estimator, FitContext, Memory
from rollfolio.estimators.base import scored_on_sample_covariance
from rollfolio.estimators.context import filled_cells
from rollfolio.estimators.estimate import plain_diagnostics
from rollfolio.estimators.twins import fit_distinct
from rollfolio.estimators.units import wrong_units
from rollfolio.notices import ROUTINE, Notice, as_notice
from rollfolio.settings import Component, implied_parts, is_built_in, parts_of
from rollfolio.strategies import Allocator, Context, InfeasibleError, Strategy
from rollfolio.strategies.allocators.min_risk import has_true_portfolio
from rollfolio.strategies.base import decide, holds_if_infeasible, reads_holdings, takes_mandate
from rollfolio.strategies.decision import Decision, Fit, Mandate, VolatilityTarget
from rollfolio.strategies.triggers import checked_firing

# By strategy. One that is not path-dependent has None.
Accounts = Mapping[str, AccountState | None]
Estimated = tuple[Estimate | None, Fit | None, Decision | None]


def is_path_dependent(strategy: Strategy, freezes: bool) -> bool:
    """Whether its decisions depend on its account, and so must be made in order."""
    has_memory = strategy.target_volatility is not None or strategy.trigger is not None
    return freezes or has_memory or reads_holdings(strategy.allocator)


class Decider:
    """Decides for the strategies that share one estimator.

    A plugin's error becomes a failed decision, unless it `raises`.
    """

    def __init__(
        self, strategies: Sequence[Strategy], freezes: bool = False, raises: bool = False
    ) -> None:
        self.estimator, self.raises = strategies[0].estimator, raises
        self.strategies = {strategy.name: strategy for strategy in strategies}
        self.path_dependent = {s.name for s in strategies if is_path_dependent(s, freezes)}
        parts = (each for part in parts_of(self.estimator) for each in (part, *implied_parts(part)))
        self._checks_units = not all(map(is_built_in, parts))
        self._memory = Memory()
        self._scorer = Scorer()

    def decide(
        self, window: Window, accounts: Accounts, live: Collection[str] = ()
    ) -> dict[str, Decision]:
        """Make a decision for each strategy in `accounts`.

        The fit is made even for none, so that no warm start depends on who else is still `live`.
        """
        if not window.warm:
            self._memory = Memory()
        decisions, acting = {}, {}
        for name, account in accounts.items():
            tables = window.tables()
            skipped = account and self._ask_trigger(self.strategies[name], account, tables)
            if skipped:
                decisions[name] = _with_tables(skipped, tables)
            else:
                acting[name] = account, tables
        if not acting and window.is_optional and window.score is None:
            return decisions
        estimate, fit, shared = self.estimate(window)
        for name, (account, tables) in acting.items():
            decision = shared or self._decision(name, estimate, window, account, tables)
            decisions[name] = _with_tables(replace(decision, fit=fit) if fit else decision, tables)
        if window.score is not None and estimate is not None:
            scores = window.score(estimate, list(accounts))
            decisions = {
                n: replace(decision, scores=scores[n]) for n, decision in decisions.items()
            }
        return decisions if len(acting) == len(accounts) else {n: decisions[n] for n in accounts}

    def estimate(self, window: Window) -> Estimated:
        """Return the estimate and its record, or else the decision that all must take."""
        if not window.assets:
            return (
                None,
                None,
                Decision(notes=[Notice("no asset is eligible: all in cash", "no-assets")]),
            )
        if self.estimator is None:
            return None, None, None
        window.contents  # noqa: B018  An error in the data must not pass for a plugin's.
        try:
            return *self._fit(window), None
        except BaseException as error:
            self._memory = Memory()
            return None, None, self._failure(self.estimator, error)

    def _fit(self, window: Window) -> tuple[Estimate, Fit]:
        assert self.estimator is not None
        returns, truth = window.contents
        started, tables = time.perf_counter(), window.tables()
        self._memory.context = FitContext(
            window.date, window.assets, returns, window.periods_per_year, tables, gaps=window.gaps
        )
        estimate = fit_distinct(self.estimator.refit, returns, window.assets, self._memory)
        _keep_mean_real(estimate, self.estimator, self._memory.context)
        seconds = time.perf_counter() - started
        diagnostics, edges = plain_diagnostics(estimate.diagnostics), []
        if estimate.kind == "precision":
            if truth:
                diagnostics |= self._scorer.edge_recovery(estimate, truth)
            if window.records_edges:
                edges = strongest_edges(estimate.given, window.assets)
        repairs = [*window.repairs, *(as_notice(repair, ROUTINE) for repair in estimate.repairs)]
        if self._checks_units:
            repairs += wrong_units(estimate, returns)
        return estimate, Fit(diagnostics, repairs, seconds, edges, sorted(tables.asked_for))

    def _decision(
        self,
        name: str,
        estimate: Estimate | None,
        window: Window,
        account: AccountState | None,
        tables: TablesOnBar,
    ) -> Decision:
        strategy = self.strategies[name]
        allocator = strategy.allocator
        context = allocator_context(window, account, tables, takes_mandate(allocator))
        if estimate is None and window.repairs:  # there is no fit to record them

            def returns() -> Array:
                context.notes += window.repairs
                return window.contents[0]

            context.returns = returns
        try:
            mandate, correction = _mandate(strategy, window, account, context, tables)
            decision = self.ask(allocator, estimate, context, mandate)
            if decision.target is None or estimate is None:
                return decision
            if window.contents[1] is not None and has_true_portfolio(allocator):
                decision = self._with_errors(decision, allocator, window, context)
        except BaseException as error:
            if isinstance(error, InfeasibleError) and holds_if_infeasible(allocator):
                return Decision(notes=[Notice(f"held, because {plain_text(error)}", "infeasible")])
            return self._failure(allocator, error)
        return decision if correction is None else replace(decision, correction=correction)

    def ask(
        self, allocator: Allocator, estimate: Estimate | None, context: Context, mandate: Mandate
    ) -> Decision:
        return decide(allocator, estimate, context, mandate)

    def _ask_trigger(
        self, strategy: Strategy, account: AccountState, tables: TablesOnBar
    ) -> Decision | None:
        """Ask the trigger. Return a decision if it does not fire, or fails."""
        if strategy.trigger is None or not account.asks_trigger or account.market is None:
            return None
        context = account.market.context(account, tables)
        try:
            if checked_firing(strategy.trigger, context):
                return None
        except BaseException as error:
            return self._failure(strategy.trigger, error)
        return Decision(notes=list(map(as_notice, context.notes)), fired=False)

    def _failure(self, plugin: Component, error: BaseException) -> Decision:
        failure = PluginFailure(plugin, error)
        if self.raises:
            failure.let_through()
        return Decision(failure=failure.message, traceback=failure.traceback)

    def _with_errors(
        self, decision: Decision, allocator: Allocator, window: Window, context: Context
    ) -> Decision:
        """Measure the unscaled weights against the same allocator's on the market's truth."""
        (returns, truth), again = window.contents, copy.copy(context)
        assert truth is not None and self.estimator is not None
        again.notes = []
        try:
            best = decide(allocator, self._scorer.of(truth), again, Mandate()).target
            if best is None:
                return decision
            sample = returns if scored_on_sample_covariance(self.estimator) else None
            weights = decision.weights / decision.scale
            predicted = decision.predicted_variance / decision.scale**2
            errors = portfolio_errors(weights, predicted, best, truth, sample)
            loss = variance_loss(weights, best, truth)
            return replace(decision, errors=errors, variance_loss=loss)
        except Exception as error:
            text = f"no error measures, as the true portfolio failed: {plain_text(error)}"
            return replace(decision, notes=[*decision.notes, Notice(text, "no-error-measures")])


def _keep_mean_real(estimate: Estimate, estimator: Estimator, context: FitContext) -> None:
    """Filled returns leave a plain mean as it is. Any other is found again without them."""
    filled = filled_cells(context)
    if filled is None:
        return
    means, young = context.returns.mean(axis=0), filled.any(axis=0)
    if not np.allclose(estimate.mean[young], means[young], rtol=1e-9, atol=1e-15):
        flat = np.where(filled, means, context.returns)
        flat.flags.writeable = False
        try:
            again = fit_distinct(estimator.refit, flat, context.assets, Memory(context=context))
            estimate.mean = again.mean
        except Exception:  # some estimators cannot take a stretch of equal returns
            estimate.mean = np.where(young, means, estimate.mean)
            text = "young assets were given the plain mean of their real returns"
            estimate.repairs.append(Notice(text, "plain-mean", ROUTINE))


def shared_fit(decisions: dict[str, Decision]) -> Fit | None:
    """Return the one fit behind a decider's decisions, unless none was made or it failed."""
    return next((decision.fit for decision in decisions.values() if decision.fit), None)


def _mandate(
    strategy: Strategy,
    window: Window,
    account: AccountState | None,
    context: Context,
    tables: TablesOnBar,
) -> tuple[Mandate, float | None]:
    """Return what the backtest asks of this decision, and the correction behind any risk target."""
    mandate, correction = Mandate(), None
    if account is None:
        return mandate, correction
    if strategy.estimator is not None:
        hold_out = HoldOut(
            strategy.estimator, strategy.allocator, window, account, tables, context.notes
        )
        active = account.active_correction
        mandate.active_correction = lambda: active or hold_out.correction(against_index=True)
        if strategy.target_volatility is not None:
            correction = account.correction or hold_out.correction()
            volatility = strategy.target_volatility / (correction * window.periods_per_year) ** 0.5
            mandate.target = VolatilityTarget(volatility, strategy.max_scale)
    if account.frozen is not None and account.market is not None:
        stuck, names = account.frozen & (account.held != 0), account.market.windows.panel.assets
        stuck[window.columns] = False
        outside = {names[column]: float(account.held[column]) for column in np.flatnonzero(stuck)}
        frozen, held = account.frozen[window.columns], account.held[window.columns]
        if outside or frozen.any():
            mandate.frozen, mandate.held, mandate.outside = frozen, held, outside
    return mandate, correction


def _with_tables(decision: Decision, tables: TablesOnBar) -> Decision:
    return replace(decision, tables=sorted(tables.asked_for)) if tables.asked_for else decision


def decide_without_accounts(
    decider: Decider, windows: Windows, due: Mapping[int, Sequence[str]], holds_on_error: bool
) -> Iterator[tuple[Window, dict[str, Decision]]]:
    """Decide for those `due` on each window. One that fails is not asked again, unless it holds."""
    live = list(decider.strategies)
    for number, names in due.items():
        if not live:
            break
        window = windows[number]
        # Only a study comes here with a path-dependent strategy, and it holds nothing.
        cash = AccountState(np.zeros(window.columns.max(initial=0) + 1))
        accounts = {n: cash if n in decider.path_dependent else None for n in live if n in names}
        decisions = decider.decide(window, accounts, live)
        yield window, decisions
        if not holds_on_error:
            live = [name for name in live if name not in accounts or not decisions[name].failure]
    windows.unload()


def scores_after_failure(
    group: FitGroup[RollingWindows], name: str, number: int, last_scored: int | None
) -> list[list[float]]:
    """Score the latest estimate that did not fail, or failing could improve a score. Else NaN."""
    windows = replace(group.windows)  # a copy, so that the loop's does not go back
    if last_scored is not None:
        with suppress(Exception):
            earlier = windows[last_scored]
            estimate, *_ = Decider(group.strategies).estimate(earlier)
            if estimate is not None:
                return windows.scores(number, earlier.columns, estimate, [name])[name]
    bars = windows.horizons[name][number] - windows.rows[number]
    return [[np.nan] * len(FORECAST_SCORES)] * int(bars)
