"""From a window to decisions: one fit, and the weights of each strategy that shares it."""

import copy
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.simulation import accuracy
from rollfolio.engine.simulation.contexts import AccountState, allocator_context
from rollfolio.engine.simulation.failures import PluginFailure
from rollfolio.engine.simulation.hold_out import HoldOut
from rollfolio.engine.simulation.known_tables import TablesOnBar
from rollfolio.engine.simulation.windows import Window
from rollfolio.errors import plain_text
from rollfolio.estimators import Estimate, Estimator, FitContext, Memory
from rollfolio.estimators.base import scored_on_sample_covariance
from rollfolio.estimators.context import filled_cells
from rollfolio.estimators.estimate import plain_diagnostics
from rollfolio.estimators.twins import fit_distinct
from rollfolio.notices import ROUTINE, Notice, as_notice
from rollfolio.settings import Component
from rollfolio.strategies import Allocator, Context, InfeasibleError, Strategy
from rollfolio.strategies.base import (
    checked_weights,
    declares_mandate,
    holds_if_infeasible,
    reads_holdings,
)
from rollfolio.strategies.decision import Decision, Fit
from rollfolio.strategies.mandate import Mandate, decide
from rollfolio.strategies.optimiser.solving import VolatilityTarget
from rollfolio.strategies.triggers import checked_firing

# By strategy. One that is not path-dependent has None.
Accounts = Mapping[str, AccountState | None]
Estimated = tuple[Estimate | None, Fit | None, Decision | None]


def is_path_dependent(strategy: Strategy, freezes: bool) -> bool:
    """Whether its decisions depend on its account, and so must be made in order."""
    has_memory = strategy.target_volatility is not None or strategy.trigger is not None
    return freezes or has_memory or reads_holdings(strategy.allocator)


class Decider:
    """Decides for the strategies that share one estimator."""

    def __init__(self, strategies: Sequence[Strategy], freezes: bool = False) -> None:
        self.estimator = strategies[0].estimator
        self.strategies = {strategy.name: strategy for strategy in strategies}
        self.path_dependent = {s.name for s in strategies if is_path_dependent(s, freezes)}
        self._memory = Memory()
        self._scorer = accuracy.Scorer()

    def decide(
        self, window: Window, accounts: Accounts, live: Collection[str] = ()
    ) -> dict[str, Decision]:
        """Make a decision for each strategy in `accounts`. No plugin's error escapes.

        The fit is made even for none, so that no warm start depends on who else is still `live`.
        """
        if not window.warm:
            self._memory = Memory()
        decisions, acting = {}, {}
        for name, account in accounts.items():
            tables = window.tables()
            verdict = account and _without_acting(self.strategies[name], account, tables)
            if verdict:
                decisions[name] = _with_tables(verdict, tables)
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
            decisions = {name: replace(own, scores=scores[name]) for name, own in decisions.items()}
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
            return None, None, _failure(self.estimator, error)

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
            if window.pictured:
                edges = accuracy.strongest_edges(estimate.given, window.assets)
        repairs = [*window.repairs, *(as_notice(repair, ROUTINE) for repair in estimate.repairs)]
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
        context = allocator_context(
            window, account, tables, account is None or declares_mandate(type(allocator))
        )
        if estimate is None and window.repairs:  # there is no fit to record them

            def returns() -> Array:
                context.notes += window.repairs
                return window.contents[0]

            context.returns = returns
        try:
            mandate, correction = Mandate(), None
            if account is not None:
                mandate, correction = _mandate(strategy, window, account, context, tables)
            decision = decide(allocator, estimate, context, mandate)
            if decision.target is None or estimate is None:
                return decision
            errors = self._errors(
                allocator,
                decision.target,
                decision.scale,
                decision.predicted_variance,
                window,
                context,
            )
        except BaseException as error:
            if isinstance(error, InfeasibleError) and holds_if_infeasible(allocator):
                return Decision(notes=[Notice(f"held, because {plain_text(error)}", "infeasible")])
            return _failure(allocator, error)
        return replace(
            decision,
            errors=errors,
            correction=correction,
            notes=list(map(as_notice, context.notes)),
        )

    def _errors(
        self,
        allocator: Allocator,
        target: Array,
        scale: float,
        predicted: float,
        window: Window,
        context: Context,
    ) -> list[float] | None:
        """Measure the unscaled weights against the same allocator's on the truth, if any."""
        returns, truth = window.contents
        if truth is None or self.estimator is None:
            return None
        again = copy.copy(context)
        again.notes = []
        try:
            best = allocator.allocate(self._scorer.of(truth), again)
            if best is None:
                return None
            sample = returns if scored_on_sample_covariance(self.estimator) else None
            unscaled = target / scale, predicted / scale**2
            return accuracy.errors(*unscaled, checked_weights(best, again), truth, sample)
        except Exception as error:
            text = f"no error measures, as the true portfolio failed: {plain_text(error)}"
            context.notes.append(Notice(text, "no-error-measures"))
            return None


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


def _without_acting(
    strategy: Strategy, account: AccountState, tables: TablesOnBar
) -> Decision | None:
    """Ask the trigger. Return a decision if it does not fire, or fails."""
    if strategy.trigger is None or not account.asks_trigger or account.market is None:
        return None
    context = account.market.context(account, tables)
    try:
        if checked_firing(strategy.trigger, context):
            return None
    except BaseException as error:
        return _failure(strategy.trigger, error)
    return Decision(notes=list(map(as_notice, context.notes)), fired=False)


def _mandate(
    strategy: Strategy,
    window: Window,
    account: AccountState,
    context: Context,
    tables: TablesOnBar,
) -> tuple[Mandate, float | None]:
    """Return what the backtest asks of this decision, and the correction behind any risk target."""
    mandate, correction = Mandate(), None
    if strategy.estimator is not None:
        hold_out = HoldOut(
            strategy.estimator, strategy.allocator, window, account, tables, context.notes
        )
        active = account.active_correction
        mandate = Mandate(active_correction=lambda: active or hold_out.correction(True))
        if strategy.target_volatility is not None:
            correction = account.correction or hold_out.correction()
            volatility = strategy.target_volatility / (correction * window.periods_per_year) ** 0.5
            mandate = replace(mandate, target=VolatilityTarget(volatility, strategy.max_scale))
    if account.frozen is not None and account.market is not None:
        stuck, names = account.frozen & (account.held != 0), account.market.windows.panel.assets
        stuck[window.columns] = False
        outside = {names[column]: float(account.held[column]) for column in np.flatnonzero(stuck)}
        frozen, held = account.frozen[window.columns], account.held[window.columns]
        if outside or frozen.any():
            mandate = replace(mandate, frozen=frozen, held=held, outside=outside)
    return mandate, correction


def _with_tables(decision: Decision, tables: TablesOnBar) -> Decision:
    return replace(decision, tables=sorted(tables.asked_for)) if tables.asked_for else decision


def _failure(plugin: Component, error: BaseException) -> Decision:
    failure = PluginFailure(plugin, error)
    return Decision(failure=failure.message, traceback=failure.traceback)
