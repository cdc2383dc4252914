"""A spec with its data read and checked: who rebalances when, at what cost, on which fits."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from rollfolio.assets import Array, Dates, Names, places_by_name, places_in
from rollfolio.datasets.known_tables import KnownTable
from rollfolio.datasets.panel import Panel
from rollfolio.engine.simulation.bars import Membership, bar_at, has_closed_assets
from rollfolio.engine.simulation.contexts import AccountState, Costs, MarketOnBar, PluginFailure
from rollfolio.engine.simulation.schedule import rebalance_rows, schedule_kind
from rollfolio.engine.simulation.tables import (
    BacktestTables,
    benchmark_returns,
    read_tables,
    warn_of_missed_rebalances,
)
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, chunk_length
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import ConfigError, DataError, listed
from rollfolio.estimators.wrappers.auto import Auto
from rollfolio.notices import ROUTINE, SERIOUS, Notes, Severity
from rollfolio.settings import Slip, assets_named, checked, likely_slips, parts_of
from rollfolio.strategies.allocators.combining import Constrained, Mix
from rollfolio.strategies.allocators.optimising import LimitedAllocator
from rollfolio.strategies.allocators.simple import Given
from rollfolio.strategies.base import Allocator, setting
from rollfolio.strategies.constraints import GroupBounds, GroupsFile, Participation
from rollfolio.strategies.costs import (
    PER_TRADE_SLIPS,
    PER_YEAR_SLIPS,
    Borrow,
    Cost,
    CostByAsset,
    Impact,
    Proportional,
    basis_point_slips,
    is_constant,
)
from rollfolio.strategies.decision import NeedsCapitalError
from rollfolio.strategies.strategy import Strategy, components_of

HISTORY_KEYS = ("window", "max_window", "min_history")


@dataclass(frozen=True)
class Today:
    """The last bar, when the aim is today's weights. A real account may replace the backtest's."""

    row: int
    held: Array | None = None
    wealth: float | None = None


@dataclass(frozen=True)
class Backtest:
    """What the loop runs: a `spec`, and what that names, as read and checked against the data."""

    spec: Spec
    panel: Panel
    tables: BacktestTables
    membership: Membership | None
    costs: Costs
    freezes: bool  # on_closed is "freeze", and some asset is closed at some time
    first_row: int  # of every strategy's first rebalance
    groups: Sequence[FitGroup[RollingWindows]] = ()
    benchmark: Array | None = None  # its returns, on the bars that the strategies earn
    today: Today | None = None
    cache_name: str = ""  # of its own folder in the cache, for a race's cell

    @property
    def holds_on_error(self) -> bool:
        """A failure in the history must not keep a strategy from today's decision."""
        return self.spec.on_error == "hold" or self.today is not None

    @property
    def earning_rows(self) -> slice:
        return slice(self.first_row + 1 + self.spec.delay, None)

    def schedule_of(self, strategy: Strategy) -> tuple[Dates, int, Any]:
        """The arguments of `rebalance_rows`. A table's or a list's dates become an array."""
        rebalance, dates = strategy.rebalance or self.spec.rebalance, self.panel.dates
        if isinstance(rebalance, dict):
            first_bars = self.tables.seen[rebalance["table"]].first_bars
            rebalance = dates[first_bars[first_bars < len(dates)]]
        elif isinstance(rebalance, tuple):
            rebalance = np.array(rebalance, "datetime64[D]")
            if len(outside := rebalance[(rebalance < dates[0]) | (rebalance > dates[-1])]):
                text = f"Dates in `rebalance` that are outside the data: {listed(outside)}."
                self.panel.notes.warn(text, "dates-outside")
        return dates, self.first_row + 1, rebalance

    def traded(self, rows: np.ndarray) -> np.ndarray:
        """Keep the rows whose decision is traded in time to earn a return."""
        return np.asarray(rows[rows + self.spec.delay < len(self.panel.dates) - 1])

    def of_assets(self, columns: np.ndarray) -> "Backtest":
        """The same for these assets alone. Call `rebalancing_on` next."""
        panel = self.panel.of_assets(columns)
        members = self.membership
        place = np.full(len(self.panel.assets), -1)
        place[columns] = np.arange(len(columns))
        if members is not None:
            kept = place[members.columns] >= 0
            members = Membership(
                place[members.columns][kept], members.first[kept], members.last[kept]
            )
        costs = [
            CostByAsset(bps=tuple(cost.bps[k] for k in columns))
            if isinstance(cost, CostByAsset)
            else cost
            for cost in self.costs.plugins
        ]
        freezes = self.freezes and has_closed_assets(panel, self.spec.max_gap_days)
        return replace(
            self, panel=panel, membership=members, costs=Costs(costs), freezes=freezes, groups=()
        )

    def rebalancing_on(self, rows: Mapping[str, np.ndarray]) -> "Backtest":
        groups = _fit_groups(self.spec, self.panel, self.tables.known, self.membership, rows)
        return replace(self, groups=groups)


def prepare_backtest(spec: Spec, panel: Panel, folder: Path, until_today: bool = False) -> Backtest:
    """Check a spec against its data. Tables go to `folder`. `until_today` adds a last decision."""
    assets = set(panel.assets)
    spec = spec.changed(strategies=[with_groups(s, assets, panel.notes) for s in spec.strategies])
    if spec.groups is not None:
        spec = spec.changed(groups=_report_groups(spec.groups, panel))
    strategies = [_with_defaults(strategy, spec) for strategy in spec.strategies]
    longest = max(strategy.window or 0 for strategy in strategies)
    _check(spec, strategies, panel, longest, longest + (0 if until_today else spec.delay + 1))

    tables = read_tables(spec, panel, longest - 1, folder)
    backtest = Backtest(
        spec,
        panel,
        tables,
        None if spec.membership is None else _membership(panel, spec, tables.known),
        Costs([*_short_form_costs(panel, spec), *spec.costs]),
        spec.on_closed == "freeze" and has_closed_assets(panel, spec.max_gap_days),
        longest - 1,
    )
    schedules, last = {}, len(panel.dates) - 1
    for key, strategy in {str(strategy.rebalance): strategy for strategy in strategies}.items():
        rows = rebalance_rows(*backtest.schedule_of(strategy))
        schedules[key] = np.union1d(rows, last) if until_today else backtest.traded(rows)
    rows_of = {strategy.name: schedules[str(strategy.rebalance)] for strategy in strategies}
    warn_of_missed_rebalances(spec, tables, rows_of, panel)
    backtest = backtest.rebalancing_on(rows_of)
    _refuse_money_without_capital(backtest)
    if spec.benchmark is None or until_today:
        return backtest
    table, first = tables.known[spec.benchmark], backtest.earning_rows.start
    return replace(backtest, benchmark=benchmark_returns(spec.benchmark, table, panel, first))


def _check(spec: Spec, strategies: list[Strategy], panel: Panel, longest: int, needed: int) -> None:
    if len(panel.dates) < needed:
        delay = f" with delay = {spec.delay}" if spec.delay else ""
        raise ConfigError(
            f"window = {longest} is too long{delay}: the data has {len(panel.dates)} periods, and "
            f"this needs at least {needed}. Shorten the window, or supply more data."
        )
    if panel.periods_per_year is None:
        raise DataError("the dates have no regular frequency: set `periods_per_year`")
    for slip in _slips_of_unit(spec, strategies, panel.periods_per_year):
        panel.notes.warn(slip, "unit-doubted")
    parts = parts_of([strategy.estimator for strategy in strategies])
    if any(isinstance(part, Auto) and "recipe" not in part.model_fields_set for part in parts):
        text = "`auto` names no recipe, so it is recipe 1. A newer one exists: set recipe = 4."
        panel.notes.warn(text, "older-recipe", ROUTINE)
    for strategy in strategies:
        if strategy.window == 1 and strategy.estimator is not None:
            raise ConfigError(
                f"window: {strategy.name} has an estimator, which needs at least 2 bars"
            )
        _check_history(strategy, spec, panel)
        for key, assets in assets_named(strategy.allocator):
            _columns_of(panel, assets, key)


def _check_history(strategy: Strategy, spec: Spec, panel: Panel) -> None:
    window, longest = strategy.window or 0, strategy.max_window
    if longest is not None and longest < window:
        raise ConfigError(f"{strategy.name}: max_window = {longest} is less than window = {window}")
    longest = longest or (len(panel.dates) if spec.expanding else window)
    if strategy.estimator is not None and (strategy.min_history or 0) > longest:
        panel.notes.warn(
            f"min_history = {strategy.min_history} is more than a window of {longest} bars, so an "
            "asset need cover only that window.",
            "history-capped",
        )


def _slips_of_unit(
    spec: Spec, strategies: Sequence[Strategy], periods_per_year: float
) -> Iterator[str]:
    """Find settings that are allowed, but were probably meant in another unit."""
    yield from map(str, basis_point_slips("cost_bps", spec.cost_bps, PER_TRADE_SLIPS))
    yield from map(str, basis_point_slips("borrow_bps", spec.borrow_bps, PER_YEAR_SLIPS))
    for cost in spec.costs:
        yield from (f"{cost.display_name}: {slip}" for slip in likely_slips(cost, periods_per_year))
    gain = spec.delisting_return
    if gain is not None and gain > 0:
        meant = f"delisting_return = {-gain / 100 if gain > 1 else -gain:g}"
        yield str(Slip("delisting_return", gain, f"a gain of {gain:,.0%}", meant))
    for strategy in strategies:
        if (strategy.target_volatility or 0) >= 1:
            yield str(Slip.of_percent("target_volatility", strategy.target_volatility or 0))
        for component in components_of(strategy):
            yield from map(str, likely_slips(component, periods_per_year))


def _refuse_money_without_capital(backtest: Backtest) -> None:
    spec, panel, costs = backtest.spec, backtest.panel, backtest.costs
    if spec.capital is not None:
        return
    for strategy in spec.strategies:
        if any(isinstance(part, Participation) for part in parts_of(strategy.allocator)):
            raise ConfigError(f"{strategy.name}: max_participation needs `capital`")
    if all(map(is_constant, costs.plugins)):
        return
    bar = bar_at(panel, backtest.first_row, spec.max_gap_days)
    market, cash = MarketOnBar(backtest.groups[0].windows, bar), np.zeros(len(panel.assets))
    try:
        costs.for_trades.quote(market, AccountState(cash))
    except PluginFailure as failure:  # any other error comes again, with its date, in the run
        if isinstance(failure.error, NeedsCapitalError):
            raise ConfigError(failure.message) from None


def with_groups(strategy: Strategy, assets: Collection[str], notes: Notes) -> Strategy:
    """Read any file of groups, so that the allocator has them wherever it runs."""

    def with_file_read(holder: Any) -> Any:
        groups: Any = holder.groups if isinstance(holder, GroupBounds) else None
        groups = setting(holder, "groups") if isinstance(holder, LimitedAllocator) else groups
        if isinstance(groups, Path | GroupsFile):
            groups = _groups_in(groups, assets, notes)
            holder = checked(type(holder), dict(holder) | {"groups": groups}, ConfigError)
        if groups is not None and assets:
            _warn_of_empty_groups(groups, holder.group_bounds, assets, notes)
        return holder

    def with_files_read(allocator: Any) -> Any:
        inner: dict[str, Any] = {}
        if isinstance(allocator, Mix):
            inner["allocators"] = tuple(map(with_files_read, allocator.allocators))
        if isinstance(allocator, Constrained):
            inner["allocator"] = with_files_read(allocator.allocator)
        if isinstance(allocator, LimitedAllocator) and setting(allocator, "constraints"):
            inner["constraints"] = tuple(map(with_file_read, allocator.constraints))
        return with_file_read(allocator.model_copy(update=inner) if inner else allocator)

    return replace(strategy, allocator=with_files_read(strategy.allocator))


def _groups_in(file: Path | GroupsFile, assets: Collection[str], notes: Notes) -> dict[str, Names]:
    from rollfolio.datasets.side_files.lists import read_groups

    return read_groups(file if isinstance(file, Path) else dict(file), assets, notes)


def _report_groups(given: Any, panel: Panel) -> dict[str, Names]:
    """The groups of each of the data's assets that has any."""
    if isinstance(given, Path | GroupsFile):
        given = _groups_in(given, set(panel.assets), panel.notes)
    names = [(group,) if isinstance(group, str) else group for group in given.values()]
    places = zip(panel.assets, places_in(tuple(given), panel.assets), strict=True)
    groups = {asset: names[place] for asset, place in places if place >= 0 and any(names[place])}
    if not groups:
        raise DataError(
            f"`groups` has {listed(given, 4) or 'no asset'}, and none of the data's assets "
            f"({listed(panel.assets, 4)})"
        )
    if others := [asset for asset in panel.assets if asset not in groups]:
        text = f'{len(others)} asset(s) are not in `groups`, so in "no group": {listed(others)}.'
        severity: Severity = SERIOUS if len(others) > len(groups) else ROUTINE
        panel.notes.warn(text, "no-group", severity, others)
    return groups


def _warn_of_empty_groups(
    groups: Mapping[str, Any], bounded: Collection[str], assets: Collection[str], notes: Notes
) -> None:
    known = places_by_name(assets)
    found = [names for asset, names in groups.items() if asset in known]
    filled = {name for names in found for name in ([names] if isinstance(names, str) else names)}
    if empty := [name for name in bounded if name not in filled and (name != "*" or not found)]:
        absent, present = (
            listed((a for a in groups if a not in known), 4),
            listed(sorted(assets), 4),
        )
        notes.warn(
            f"group_bounds limits nothing for {listed(map(repr, empty))}: no member is in the "
            f"data. `groups` has {absent}, and the data has {present}.",
            "empty-groups",
        )


def _columns_of(panel: Panel, names: Sequence[str], what: str) -> np.ndarray:
    """Each name's column, or -1 with a warning. It is an error if none is in the data."""
    position = places_by_name(panel.assets)
    unknown = sorted(set(names) - set(position))
    if len(unknown) == len(set(names)):
        raise DataError(f"{what} names none of the data's assets ({listed(panel.assets, 3)})")
    if unknown:
        # An index has members that the data lacks. In a setting, the name is probably misspelt.
        severity: Severity = ROUTINE if what == "membership" else SERIOUS
        text = f"In {what} but not in the data: {listed(unknown)}."
        panel.notes.warn(text, "unknown-assets", severity, unknown)
    return np.array([position.get(name, -1) for name in names])


def _membership(panel: Panel, spec: Spec, tables: Mapping[str, KnownTable]) -> Membership:
    from rollfolio.datasets.side_files.membership import read_membership, spells_of_weights

    if isinstance(spec.membership, str) and spec.membership in tables:
        known = tables[spec.membership].known
        blocks = ((known.dates[row : row + len(block)], block) for row, block in known.blocks())
        assets, first, last = spells_of_weights(known.assets, blocks)
    else:
        assets, first, last = read_membership(spec.membership, panel)
    columns = _columns_of(panel, assets, "membership")
    if outside := sorted(np.delete(panel.assets, columns[columns >= 0]).tolist()):
        panel.notes.fact(f"Never members, so never held: {listed(outside)}.")
    in_data = columns >= 0
    return Membership(columns[in_data], first[in_data], last[in_data])


def _short_form_costs(panel: Panel, spec: Spec) -> Iterator[Cost]:
    if spec.asset_cost_bps:
        yield CostByAsset(bps=tuple(_costs_by_asset(panel, spec).tolist()))
    elif spec.cost_bps:
        yield Proportional(bps=spec.cost_bps)
    if spec.borrow_bps:
        yield Borrow(bps=spec.borrow_bps)
    if spec.impact is not None:
        yield Impact(**dict(spec.impact))


def _costs_by_asset(panel: Panel, spec: Spec) -> Array:
    from rollfolio.datasets.side_files.lists import read_costs

    by_asset = read_costs(spec.asset_cost_bps, panel.assets, panel.notes)
    if negative := [asset for asset, cost in by_asset.items() if cost < 0]:
        raise DataError(f"asset_cost_bps is negative for {listed(negative)}")
    for slip in basis_point_slips(
        "asset_cost_bps", max(by_asset.values(), default=0), PER_TRADE_SLIPS
    ):
        panel.notes.warn(f"At its highest, {slip}", "unit-doubted")
    costs: Array = np.full(len(panel.assets), spec.cost_bps)
    columns = _columns_of(panel, list(by_asset), "asset_cost_bps")
    costs[columns[columns >= 0]] = np.array(list(by_asset.values()))[columns >= 0]
    return costs


def _fit_groups(
    spec: Spec,
    panel: Panel,
    tables: Mapping[str, KnownTable],
    membership: Membership | None,
    rows: Mapping[str, np.ndarray],
) -> list[FitGroup[RollingWindows]]:
    """Group the strategies, which rebalance on these `rows`. Equal windows are shared too."""
    strategies = [_with_defaults(strategy, spec) for strategy in spec.strategies]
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


def _with_defaults(strategy: Strategy, spec: Spec) -> Strategy:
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
    if strategy.estimator is not None:
        return False
    parts = (part for part in parts_of(strategy.allocator) if isinstance(part, Allocator))
    return isinstance(strategy.allocator, Given) or all(isinstance(p, Given | Mix) for p in parts)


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
