"""From a window to decisions: one fit, and the weights of each strategy that shares it."""

import time
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rollfolio.engine.events import Decision, Fit
from rollfolio.engine.simulation import accuracy
from rollfolio.engine.simulation.windows import Window
from rollfolio.estimators import Estimate, EstimationError, Memory
from rollfolio.estimators.estimate import Array
from rollfolio.estimators.settings import Component
from rollfolio.estimators.traits import scored_on_sample_covariance
from rollfolio.estimators.twins import fit_distinct
from rollfolio.strategies import AllocationError, Context, InfeasibleError, Strategy
from rollfolio.strategies.base import Allocator, checked_weights
from rollfolio.strategies.traits import holds_if_infeasible, reads_holdings

# Each live strategy's drifted weights on all assets; None where no ledger is being kept.
Holdings = Mapping[str, Array | None]


class Decider:
    """Decides for the strategies that share one estimator."""

    def __init__(self, strategies: Sequence[Strategy]) -> None:
        self.estimator = strategies[0].estimator
        self.allocators = {strategy.name: strategy.allocator for strategy in strategies}
        self._memory = Memory()
        self._scorer = accuracy.Scorer()

    def decide(self, window: Window, holdings: Holdings) -> dict[str, Decision]:
        """A decision for each strategy in `holdings`. No plugin's error escapes."""
        if not window.warm:
            self._memory = Memory()
        if not window.assets:
            return dict.fromkeys(holdings, Decision(notes=["no asset is eligible: all in cash"]))
        window.contents  # noqa: B018  An error in the data must not pass for a plugin's.
        estimate, fit = None, None
        if self.estimator is not None:
            try:
                estimate, fit = self.fit(window)
            except (Exception, SystemExit) as error:
                return dict.fromkeys(holdings, _failure(self.estimator, error))
        decisions = {
            name: self._allocate(self.allocators[name], estimate, window, held)
            for name, held in holdings.items()
        }
        return {name: replace(d, fit=fit) for name, d in decisions.items()} if fit else decisions

    def fit(self, window: Window) -> tuple[Estimate, Fit]:
        """The estimate on this window, and its record."""
        assert self.estimator is not None
        returns, truth = window.contents
        started = time.perf_counter()
        estimate = fit_distinct(self.estimator, returns, window.assets, self._memory)
        seconds = time.perf_counter() - started
        diagnostics, edges = dict(estimate.diagnostics), []
        if estimate.kind == "precision":
            if truth:
                diagnostics |= self._scorer.edge_recovery(estimate, truth)
            if window.pictured:
                edges = accuracy.strongest_edges(estimate.given, window.assets)
        return estimate, Fit(diagnostics, list(estimate.repairs), seconds, edges)

    def _allocate(
        self, allocator: Allocator, estimate: Estimate | None, window: Window, held: Array | None
    ) -> Decision:
        context = _context(allocator, window, held)
        try:
            # Only the equal-weight benchmark is without an estimate, and it reads none.
            weights = allocator.allocate(estimate, context)  # type: ignore[arg-type]
            target = checked_weights(weights, context)
        except (Exception, SystemExit) as error:
            if isinstance(error, InfeasibleError) and holds_if_infeasible(allocator):
                return Decision(notes=[f"held, because {error}"])
            return _failure(allocator, error)
        if estimate is None or self.estimator is None:
            return Decision(target)
        predicted, errors = estimate.variance(target), None
        returns, truth = window.contents
        if truth:
            try:
                again = _context(allocator, window, held)
                best = checked_weights(allocator.allocate(self._scorer.of(truth), again), again)
                sample = returns if scored_on_sample_covariance(self.estimator) else None
                errors = accuracy.errors(target, predicted, best, truth, sample)
            except Exception as error:
                context.notes.append(f"no error measures, as the true portfolio failed: {error}")
        return Decision(target, None, predicted, errors, [str(note) for note in context.notes])


def shared_fit(decisions: dict[str, Decision]) -> Fit | None:
    """The one fit behind a decider's decisions, unless it failed or there is no estimator."""
    return next((decision.fit for decision in decisions.values() if decision.fit), None)


def _context(allocator: Allocator, window: Window, held: Array | None) -> Context:
    kept, sold = None, 0.0
    if held is not None and reads_holdings(allocator):
        kept, leaving = held[window.columns], abs(held)
        kept.flags.writeable = False
        leaving[window.columns] = 0
        sold = float(leaving.sum())
    returns = window.contents[0]
    return Context(window.date, window.assets, returns, window.periods_per_year, kept, sold)


def _failure(component: Component, error: BaseException) -> Decision:
    expected = isinstance(error, EstimationError | AllocationError)
    cause = str(error) if expected else f"{type(error).__name__}: {error}"
    is_ours = type(component).__module__.startswith("rollfolio.")
    trace = "" if expected and is_ours else "".join(traceback.format_exception(error))
    return Decision(failure=f"{component.display_name}: {cause}", traceback=trace)
