"""A contract check for authors of estimators."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rollfolio.estimators.base import Estimator, Memory, checked_estimate, sample_returns
from rollfolio.estimators.estimate import Estimate, EstimationError
from rollfolio.estimators.settings import Component


class ContractError(AssertionError):
    """An estimator or allocator breaks a rule that the engine relies on."""


def check_estimator(estimator: Estimator | type[Estimator]) -> None:
    """Raise `ContractError`, naming the rule, unless the `estimator` keeps the contract."""
    subject: Estimator = instance_of(estimator, Estimator)
    history = sample_returns(130, 20)
    with keeping(subject, "must return an Estimate for a read-only 120 × 20 window"):
        first = checked_estimate(subject.fit(history[:120]), 20)
    with keeping(subject, "must fit more assets than periods, or raise EstimationError"):
        _fit_wide_or_decline(subject)
    with keeping(subject, "must fit a window again"):
        again = subject.fit(history[:120])
    require(_agree(first, again, 1e-9), subject, "fit must depend on the window alone")

    memory = Memory()
    for start, assets in ((0, 20), (1, 20), (5, 20), (6, 17)):
        window = history[start : start + 120, :assets]
        memory.assets = tuple(f"A{number:02}" for number in range(assets))
        with keeping(subject, "refit must follow a rolling window and a change of assets"):
            rolled = checked_estimate(subject.refit(window, memory), assets, memory.assets)
        require(_agree(rolled, subject.fit(window), 1e-3), subject, "refit must agree with fit")


def _fit_wide_or_decline(estimator: Estimator) -> None:
    try:
        estimate = estimator.fit(sample_returns(30, 40))
    except EstimationError:
        return
    checked_estimate(estimate, 40)


def _agree(one: Estimate, other: Estimate, tolerance: float) -> bool:
    pairs = (one.mean, other.mean), (one.covariance, other.covariance)
    return all(np.abs(a - b).max() <= tolerance * np.abs(a).max() for a, b in pairs)


def instance_of(candidate: Any, base: type[Component]) -> Any:
    """`candidate`, or one with default settings if it is a class; checked to reach a worker."""
    import cloudpickle

    subject = candidate() if isinstance(candidate, type) else candidate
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
