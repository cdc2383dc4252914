"""The strategies of a run: their names, their groups, and which of them share a fit."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rollfolio.errors import ConfigError
from rollfolio.notices import Notes
from rollfolio.settings import checked
from rollfolio.strategies import EqualWeight, GroupBounds, Strategy
from rollfolio.strategies.allocators.optimising import OptimisingAllocator, constraint_plugins
from rollfolio.strategies.allocators.simple import BENCHMARK
from rollfolio.strategies.constraints import GroupsFile


def lineup(strategies: Iterable[Strategy], benchmark: bool = True) -> list[Strategy]:
    """The strategies and the benchmark, with distinct names."""
    chosen = list(strategies)
    for strategy in chosen:
        if not isinstance(strategy, Strategy):
            raise ConfigError(f"expected Strategy(estimator, allocator), got {strategy!r}")
    if benchmark and not any(map(_is_plain_equal_weight, chosen)):
        chosen.append(Strategy(None, EqualWeight()))
    names = Counter(strategy.name for strategy in chosen)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise ConfigError(f"two strategies are named {repeated[0]!r}. Give one a `label`.")
    return chosen


def _is_plain_equal_weight(strategy: Strategy) -> bool:
    is_equal = strategy.estimator is None and type(strategy.allocator) is EqualWeight
    return is_equal and strategy.name == BENCHMARK


def fit_labels(groups: Sequence[Sequence[Strategy]]) -> list[str]:
    """Each group's estimator's name, with a strategy's beside it if another has the same."""
    names = [
        "" if group[0].estimator is None else group[0].estimator.display_name for group in groups
    ]
    counts = Counter(names)
    return [
        f"{name} ({group[0].name})" if name and counts[name] > 1 else name
        for name, group in zip(names, groups, strict=True)
    ]


def history_of(strategy: Strategy) -> tuple[int | None, ...]:
    return strategy.window, strategy.max_window, strategy.min_history


def by_estimator(strategies: Sequence[Strategy]) -> list[list[Strategy]]:
    """The strategies, grouped by the estimator and the window that they share."""
    groups: list[list[Strategy]] = []
    alike: dict[Any, list[list[Strategy]]] = defaultdict(list)
    for strategy in strategies:
        estimator = strategy.estimator
        plain = [
            v for _, v in (() if estimator is None else estimator) if type(v) in (int, float, str)
        ]
        candidates = alike[*history_of(strategy), type(estimator), *plain]
        group = next((g for g in candidates if _cannot_differ(g[0].estimator, estimator)), None)
        if group is None:
            group = []
            groups.append(group)
            candidates.append(group)
        group.append(strategy)
    return groups


def _cannot_differ(one: Any, other: Any) -> bool:
    """Stricter than ==, which takes 1 for True, and which a plugin may define as it likes."""
    if one is other:
        return True
    if type(one) is not type(other):
        return False
    if isinstance(one, BaseModel):
        states = ([vars(x), x.__pydantic_private__, x.__pydantic_extra__] for x in (one, other))
        return _cannot_differ(*states)
    if type(one) is dict:
        return _cannot_differ(list(one.items()), list(other.items()))
    if type(one) in (list, tuple):
        return len(one) == len(other) and all(map(_cannot_differ, one, other))
    try:
        return pickle.dumps(one) == pickle.dumps(other)
    except Exception:
        return False


def with_groups(strategy: Strategy, assets: Collection[str], notes: Notes) -> Strategy:
    """Read any file of groups, so that the allocator has them wherever it runs."""

    def with_file_read(holder: Any) -> Any:
        groups = holder.groups if isinstance(holder, OptimisingAllocator | GroupBounds) else None
        if not isinstance(groups, Path | GroupsFile):
            return holder
        from rollfolio.datasets.side_files.lists import read_groups

        read = read_groups(groups if isinstance(groups, Path) else dict(groups), assets, notes)
        return checked(type(holder), dict(holder) | {"groups": read}, ConfigError)

    allocator = strategy.allocator
    if not isinstance(allocator, OptimisingAllocator):
        return strategy
    if constraint_plugins(allocator):
        constraints = tuple(map(with_file_read, allocator.constraints))
        allocator = allocator.model_copy(update={"constraints": constraints})
    return replace(strategy, allocator=with_file_read(allocator))
