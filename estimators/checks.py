"""A contract check for authors of estimators."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from typing import Any

import numpy as np

from rollfolio.assets import Array, Names
from rollfolio.estimators.base import Estimator, RollingEstimator, inner_fit, sample_returns
from rollfolio.estimators.context import FitContext, Memory
from rollfolio.estimators.estimate import Estimate, EstimationError, checked_estimate
from rollfolio.estimators.units import wrong_units
from rollfolio.settings import REGISTRIES, Component, Plugin, tables_read

SAMPLE_DATE = date(2020, 1, 31)


class ContractError(AssertionError):
    """A plugin breaks a rule that the engine relies on."""


def check_estimator(estimator: Plugin[Estimator], tables: Iterable[str] = ()) -> None:
    """Raise `ContractError`, naming the rule, unless the `estimator` keeps the contract.

    It is given a made-up table under any name that it asks for, so `tables` may be left out.
    """
    subject: Estimator = instance_of(estimator, Estimator)
    history = sample_returns(130, 20)

    def fit(window: Array, memory: Memory | None = None, scale: float = 1.0) -> Estimate:
        assets, known = sample_tables(subject, window, tables, scale)
        context = FitContext(SAMPLE_DATE, assets, window, 252.0, known)
        if memory is not None:
            memory.assets, memory.context = assets, context
            return inner_fit(subject, window, memory)
        takes_context = subject.needs_context or type(subject).fit is RollingEstimator.fit
        arguments = (window, context) if takes_context else (window,)
        return checked_estimate(subject.fit(*arguments), len(assets), assets)

    with keeping(subject, "must return an Estimate for a read-only 120 × 20 window"):
        first = fit(history[:120])
    wide = "must fit more assets than periods, or raise EstimationError"
    with keeping(subject, wide), suppress(EstimationError):
        fit(sample_returns(30, 40))
    with keeping(subject, "must fit a window again"):
        again = fit(history[:120])
    require(_agree(first, again, 1e-9), subject, "fit must depend on the window alone")

    memory = Memory()
    for start, assets in ((0, 20), (1, 20), (5, 20), (6, 17)):
        window = history[start : start + 120, :assets]
        with keeping(subject, "refit must follow a rolling window and a change of assets"):
            rolled = fit(window, memory)
        require(_agree(rolled, fit(window), 1e-3), subject, "refit must agree with fit")
    for problem in wrong_units(first, history[:120]):
        # Made-up tables have no unit: excuse a figure that changes, or fails, if they are rescaled.
        follows_a_table = True
        with suppress(Exception), np.errstate(all="ignore"):
            fits = first, *(fit(history[:120], scale=scale) for scale in (1e-3, 1e3))
            one, *others = (getattr(estimate, problem.subject) for estimate in fits)
            follows_a_table = not np.allclose(others, one, rtol=1e-6, atol=0)
        require(follows_a_table, subject, problem)


def sample_tables(
    subject: Component, window: Array, names: Iterable[str], scale: float = 1.0
) -> tuple[Names, dict[str, Any]]:
    """Names for a window's assets, and a made-up table under any name that `subject` asks for."""
    import pandas as pd

    (n, p), rng = window.shape, np.random.default_rng(0)
    assets = tuple(f"A{number:02}" for number in range(p))
    dates = pd.bdate_range(end=SAMPLE_DATE, periods=n)
    values = pd.DataFrame(scale * rng.uniform(0.5, 1.5, (n, p)) / p, dates, assets)
    factors = pd.DataFrame(rng.normal(0, 0.01, (n, 2)), dates, ["first", "second"])
    tables = _AnyTable(lambda: values, dict.fromkeys(names, values))
    tables.update({use.table: factors for use in tables_read(subject) if use.role == "factors"})
    return assets, tables


class _AnyTable(defaultdict[str, Any]):
    def __contains__(self, name: object) -> bool:
        return True


def _agree(one: Estimate, other: Estimate, tolerance: float) -> bool:
    pairs = (one.mean, other.mean), (one.covariance, other.covariance)
    return all(np.abs(a - b).max() <= tolerance * np.abs(a).max() for a, b in pairs)


def instance_of(candidate: Any, base: type[Component]) -> Any:
    """The plugin that `candidate` stands for, checked to reach a worker. A class will do too."""
    import cloudpickle

    registry = next(registry for registry in REGISTRIES if registry.base is base)
    subject = candidate() if isinstance(candidate, type) else registry.from_argument(candidate)
    if not isinstance(subject, base):
        raise ContractError(f"{type(subject).__name__} must subclass {base.__name__}")
    with keeping(subject, "must be picklable, to reach worker processes"):
        cloudpickle.dumps(subject)
    return subject


def require(condition: bool, subject: Component, rule: str) -> None:
    if not condition:
        raise ContractError(f"{subject.display_name}: {rule}")


@contextmanager
def keeping(subject: Component, rule: str) -> Iterator[None]:
    """Report any error in the block as a breach of `rule`."""
    try:
        yield
    except Exception as error:
        raise ContractError(f"{subject.display_name}: {rule} ({error})") from error
