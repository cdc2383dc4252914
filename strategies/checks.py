"""Contract checks for authors of allocators, forecasts, constraints, costs and triggers."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rollfolio.estimators import LedoitWolf
from rollfolio.estimators.base import sample_returns
from rollfolio.estimators.checks import SAMPLE_DATE, instance_of, keeping, require, sample_tables
from rollfolio.settings import Component, Plugin
from rollfolio.strategies.allocators.mean_variance import GMV, MeanVariance
from rollfolio.strategies.base import ALLOCATORS, Allocator, decide, reads_holdings
from rollfolio.strategies.constraints import ActiveWeight, Constraint, TrackingError
from rollfolio.strategies.costs import Cost, CostContext, checked_rates
from rollfolio.strategies.decision import InfeasibleError, Mandate
from rollfolio.strategies.forecasts import FORECASTS, Forecast
from rollfolio.strategies.triggers import Trigger, checked_firing

SAMPLE_WEALTH = 1e6


def check_allocator(allocator: Plugin[Allocator | Forecast], tables: Iterable[str] = ()) -> None:
    """Raise `ContractError`, naming the rule, unless the `allocator` keeps the contract.

    A forecast is checked inside `MeanVariance`. Either is given a made-up table under any name that
    it asks for, so `tables` may be left out.
    """
    given = allocator() if isinstance(allocator, type) else allocator
    name = given.get("name") if isinstance(given, Mapping) else given
    if isinstance(name, str) and name in FORECASTS.classes.keys() - ALLOCATORS.classes.keys():
        given = FORECASTS.from_argument(given)
    if isinstance(given, Forecast):
        given = MeanVariance(forecast=given, label=given.display_name)
    subject: Allocator = instance_of(given, Allocator)
    rule = "must return finite weights"
    _check(
        subject, rule, lambda context: _weights(subject, context), reads_holdings(subject), tables
    )


def check_constraint(constraint: Plugin[Constraint]) -> None:
    """Raise `ContractError`, naming the rule, unless the `constraint` keeps the contract.

    It is tried inside `GMV`, on made-up tables. That its limits conflict there is no fault.
    """
    subject: Constraint = instance_of(constraint, Constraint)
    is_active = isinstance(subject, ActiveWeight | TrackingError)
    allocator = GMV(constraints=(subject,), budget=0.0, relative_to="index" if is_active else None)

    def weights(context: CostContext) -> Any:
        with suppress(InfeasibleError):
            return _weights(allocator, context)
        return None

    _check(subject, "must yield valid Bounds or Exposure", weights, subject.needs_held)


def check_cost(cost: Plugin[Cost]) -> None:
    """Raise `ContractError`, naming the rule, unless the `cost` keeps the contract.

    It is tried on made-up tables and holdings, with a wealth of a million.
    """
    subject: Cost = instance_of(cost, Cost)

    def rates(context: CostContext) -> Any:
        return np.hstack(list(vars(checked_rates(subject, context)).values()))

    _check(subject, "must return finite Rates", rates, True)


def check_trigger(trigger: Plugin[Trigger]) -> None:
    """Raise `ContractError`, naming the rule, unless the `trigger` keeps the contract.

    It is tried on made-up tables and holdings.
    """
    subject: Trigger = instance_of(trigger, Trigger)
    _check(subject, "must return True or False", lambda c: checked_firing(subject, c), True)


def _weights(allocator: Allocator, context: CostContext) -> Any:
    return decide(allocator, LedoitWolf().fit(context.returns), context, Mandate()).target


def _check(
    subject: Component,
    rule: str,
    answer: Callable[[CostContext], Any],
    has_holdings: bool,
    tables: Iterable[str] = (),
) -> None:
    """Ask on a long window, on a wide one, and on the first again."""

    def ask(periods: int, size: int) -> Any:
        returns = sample_returns(periods, size)
        budget = getattr(subject, "budget", None)
        held = np.full(size, (1.0 if budget is None else budget) / size)
        held.flags.writeable = False
        assets, known = sample_tables(subject, returns, tables)
        account = {"held": held, "last_target": held, "wealth": SAMPLE_WEALTH}
        shown: dict[str, Any] = account if has_holdings else {}
        context = CostContext(SAMPLE_DATE, assets, returns, 252.0, tables=known, **shown)
        with keeping(subject, f"{rule} for {size} assets"):
            return np.array(answer(context), np.float64)

    periods = max(getattr(getattr(subject, "forecast", None), "lookback", None) or 0, 30)
    first, _, again = ask(max(periods, 120), 40), ask(periods, 60), ask(max(periods, 120), 40)
    same = first.shape == again.shape and np.allclose(first, again, 0, 1e-10, equal_nan=True)
    require(same, subject, "must give the same answer for the same input: keep no state, and seed")
