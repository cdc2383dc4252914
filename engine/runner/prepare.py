"""Checking strategies and settings against the data, and reading the files that they name."""

import pickle
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from rollfolio.datasets.errors import DataError, nearest, some
from rollfolio.datasets.options import checked
from rollfolio.datasets.panel import Array, Panel
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.rules import Membership, Rules, rebalance_rows
from rollfolio.estimators import Estimator
from rollfolio.strategies import EqualWeight, Strategy
from rollfolio.strategies.constrained import ConstrainedAllocator

BASIS_POINT = 1e-4


def lineup(strategies: Iterable[Strategy], benchmark: bool = True) -> list[Strategy]:
    """The strategies and the benchmark, with distinct names and their groups read."""
    chosen = list(strategies)
    for strategy in chosen:
        if not isinstance(strategy, Strategy):
            raise ConfigError(f"expected Strategy(estimator, allocator), got {strategy!r}")
    if benchmark and (equal := Strategy(None, EqualWeight())) not in chosen:
        chosen.append(equal)
    names = [strategy.name for strategy in chosen]
    labels = [group[0].estimator.display_name for group in desks_of(chosen) if group[0].estimator]
    for what, used in (("strategies", names), ("different estimators", labels)):
        if repeated := [name for name, count in Counter(used).items() if count > 1]:
            raise ConfigError(f"two {what} are named {repeated[0]!r}. Give one a `label`.")
    return [_with_groups(strategy) for strategy in chosen]


def desks_of(strategies: Sequence[Strategy]) -> list[list[Strategy]]:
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


def check_baseline(baseline: str, names: Sequence[str]) -> None:
    if baseline not in names:
        raise ConfigError(f"the baseline {baseline!r} is no strategy. {nearest(baseline, names)}")


def rules_for(panel: Panel, options: BacktestOptions, to_the_end: bool = False) -> Rules:
    """`to_the_end` adds a decision on the last bar, which a backtest has no use for."""
    periods, count = panel.periods_per_year, len(panel.dates)
    if count < (needed := options.window + (0 if to_the_end else options.delay + 1)):
        raise ConfigError(
            f"window = {options.window} is too long: the data has {count} periods, and this needs "
            f"at least {needed}. Shorten the window, or supply more data."
        )
    if periods is None:
        raise DataError("the dates have no regular frequency: set `periods_per_year`")
    rows = rebalance_rows(panel.dates, options.window, options.rebalance)
    rows = np.union1d(rows, count - 1) if to_the_end else rows[rows + options.delay < count - 1]
    return Rules(
        window=options.window,
        expanding=options.expanding,
        min_coverage=options.min_coverage,
        membership=None if options.membership is None else _membership(panel, options),
        rebalance_rows=rows,
        delay=options.delay,
        delisting_return=options.delisting_return,
        costs=_costs(panel, options),
        borrow=options.borrow_bps * BASIS_POINT / periods,
        charge_first_trade=options.charge_first_trade,
        stop_on_ruin=options.on_ruin == "stop",
    )


def columns_of(panel: Panel, names: Sequence[str], what: str) -> np.ndarray:
    """Each name's column, or -1 with a warning. It is an error if none is in the data."""
    position = {asset: column for column, asset in enumerate(panel.assets)}
    unknown = sorted(set(names) - set(position))
    if len(unknown) == len(set(names)):
        raise DataError(f"{what} names none of the data's assets ({some(panel.assets, 3)})")
    if unknown:
        panel.notes.warn(f"In {what} but not in the data: {some(unknown)}.")
    return np.array([position.get(name, -1) for name in names])


def _membership(panel: Panel, options: BacktestOptions) -> Membership:
    from rollfolio.datasets.lists import read_membership

    assets, first, last = read_membership(options.membership)
    columns = columns_of(panel, assets, "membership")
    if outside := sorted(set(panel.assets) - set(assets)):
        panel.notes.fact(f"Never members, so never held: {some(outside)}.")
    known = columns >= 0
    return Membership(columns[known], first[known], last[known])


def _costs(panel: Panel, options: BacktestOptions) -> Array:
    costs: Array = np.full(len(panel.assets), options.cost_bps)
    if options.asset_cost_bps:
        from rollfolio.datasets.lists import read_amounts

        own = read_amounts(options.asset_cost_bps, "cost_bps")
        if negative := [asset for asset, cost in own.items() if cost < 0]:
            raise DataError(f"asset_cost_bps is negative for {some(negative)}")
        columns = columns_of(panel, list(own), "asset_cost_bps")
        costs[columns[columns >= 0]] = np.array(list(own.values()))[columns >= 0]
    return costs * BASIS_POINT
