"""Which strategies share a fit, and the windows that each such group is fitted on."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from rollfolio.datasets.panel import Panel
from rollfolio.datasets.tables.as_known import KnownTable
from rollfolio.engine.simulation.bars import Membership
from rollfolio.engine.simulation.schedule import schedule_kind
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, chunk_length
from rollfolio.engine.spec.spec import Spec
from rollfolio.strategies.allocators.simple import Given
from rollfolio.strategies.strategy import Strategy

HISTORY_KEYS = ("window", "max_window", "min_history")


def fit_groups(
    spec: Spec,
    panel: Panel,
    tables: Mapping[str, KnownTable],
    membership: Membership | None,
    rows: Mapping[str, np.ndarray],
) -> list[FitGroup[RollingWindows]]:
    """Group the strategies, which rebalance on these `rows`. Equal windows are shared too."""
    strategies = [with_defaults(strategy, spec) for strategy in spec.strategies]
    sharing = [part for members in by_estimator(strategies) for part in _by_needs(members)]
    groups, shared = [], dict[Any, RollingWindows]()
    for members, label in zip(sharing, _fit_labels(sharing), strict=True):
        first, group_rows = members[0], {strategy.name: rows[strategy.name] for strategy in members}
        is_warm = any(strategy.trigger is None for strategy in members)
        needs_returns = not (first.window == 1 or _is_given(first))
        schedules = sorted({str(strategy.rebalance) for strategy in members})
        if (key := (history_of(first), is_warm, needs_returns, *schedules)) not in shared:
            shared[key] = RollingWindows(
                panel,
                tables,
                spec.for_workers(**{key: getattr(first, key) for key in HISTORY_KEYS}),
                membership,
                np.unique(np.concatenate(list(group_rows.values()))),
                chunk_length(panel.widest, min(_rough_bars_apart(s, panel) for s in members)),
                is_warm,
                needs_returns,
            )
        kinds = sorted({schedule_kind(strategy.rebalance) for strategy in members})
        groups.append(FitGroup(members, shared[key], label, group_rows, kinds))
    return groups


def with_defaults(strategy: Strategy, spec: Spec) -> Strategy:
    keys = *HISTORY_KEYS, "rebalance"
    return replace(strategy, **{key: getattr(strategy, key) or getattr(spec, key) for key in keys})


def history_of(settings: Strategy | Spec) -> tuple[int | None, ...]:
    return tuple(getattr(settings, key) for key in HISTORY_KEYS)


def by_estimator(strategies: Sequence[Strategy]) -> list[list[Strategy]]:
    """Group the strategies by the estimator and the window that they share."""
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


def _is_given(strategy: Strategy) -> bool:
    return strategy.estimator is None and isinstance(strategy.allocator, Given)


def _by_needs(members: list[Strategy]) -> Iterator[list[Strategy]]:
    """Split strategies that share an estimator, where they need different windows.

    Given weights keep an asset that is on holiday. A triggered strategy gets its own fits, so that
    they can be skipped, unless another strategy needs them on the same dates.
    """
    for is_given in (False, True):
        alike = [strategy for strategy in members if _is_given(strategy) == is_given]
        always = {str(strategy.rebalance) for strategy in alike if strategy.trigger is None}
        for is_shared in (True, False):
            if part := [s for s in alike if (str(s.rebalance) in always) == is_shared]:
                yield part


def _fit_labels(groups: Sequence[Sequence[Strategy]]) -> list[str]:
    """Each group's estimator's name, with a strategy's beside it if another has the same."""
    names = [
        "" if group[0].estimator is None else group[0].estimator.display_name for group in groups
    ]
    counts = Counter(names)
    return [
        f"{name} ({group[0].name})" if name and counts[name] > 1 else name
        for name, group in zip(names, groups, strict=True)
    ]


def _rough_bars_apart(strategy: Strategy, panel: Panel) -> int:
    """Estimate the bars between rebalances from the settings, so new dates cannot change it."""
    if isinstance(strategy.rebalance, int):
        return strategy.rebalance
    a_year = 52 if strategy.rebalance == "weekly" else 12
    return max(1, round((panel.periods_per_year or 1) / a_year))
