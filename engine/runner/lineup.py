"""The strategies of a run: their names, their files, and which of them share a fit."""

import pickle
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rollfolio.datasets.options import checked
from rollfolio.engine.errors import ConfigError
from rollfolio.estimators import Estimator
from rollfolio.strategies import EqualWeight, Strategy
from rollfolio.strategies.constrained import ConstrainedAllocator


def lineup(strategies: Iterable[Strategy], benchmark: bool = True) -> list[Strategy]:
    """The strategies and the benchmark, with distinct names and their groups read."""
    chosen = list(strategies)
    for strategy in chosen:
        if not isinstance(strategy, Strategy):
            raise ConfigError(f"expected Strategy(estimator, allocator), got {strategy!r}")
    if benchmark and (equal := Strategy(None, EqualWeight())) not in chosen:
        chosen.append(equal)
    names = [strategy.name for strategy in chosen]
    labels = [
        group[0].estimator.display_name for group in by_estimator(chosen) if group[0].estimator
    ]
    for what, used in (("strategies", names), ("different estimators", labels)):
        if repeated := [name for name, count in Counter(used).items() if count > 1]:
            raise ConfigError(f"two {what} are named {repeated[0]!r}. Give one a `label`.")
    return [_with_groups(strategy) for strategy in chosen]


def by_estimator(strategies: Sequence[Strategy]) -> list[list[Strategy]]:
    """The strategies, grouped by the estimator that they share."""
    groups: list[list[Strategy]] = []
    for strategy in strategies:
        for group in groups:
            if _share_a_fit(group[0].estimator, strategy.estimator):
                group.append(strategy)
                break
        else:
            groups.append([strategy])
    return groups


def _share_a_fit(one: Estimator | None, other: Estimator | None) -> bool:
    if one is None or other is None or type(one) is not type(other):
        return one is other
    # Settings may hold arrays or scikit-learn objects, for which == gives no useful answer.
    with suppress(ValueError):
        if one is other or one == other:
            return True
    with suppress(pickle.PicklingError, TypeError, AttributeError):
        return pickle.dumps(dict(one)) == pickle.dumps(dict(other))
    return False


def _with_groups(strategy: Strategy) -> Strategy:
    allocator = strategy.allocator
    if not isinstance(allocator, ConstrainedAllocator) or not isinstance(allocator.groups, Path):
        return strategy
    from rollfolio.datasets.lists import read_groups

    settings = dict(allocator) | {"groups": read_groups(allocator.groups)}
    return replace(strategy, allocator=checked(type(allocator), settings, ConfigError))
