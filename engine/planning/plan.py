"""A job, checked against its data: who rebalances when, on which windows, under which rules."""

from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Panel
from rollfolio.engine.config.slips import slip_warnings
from rollfolio.engine.planning.job import Job
from rollfolio.engine.planning.lineup import by_estimator, fit_labels, history_of, with_groups
from rollfolio.engine.planning.rules import columns_of, rules_for, rules_for_assets
from rollfolio.engine.planning.tables import (
    JobTables,
    benchmark_returns,
    read_tables,
    warn_of_missed_rebalances,
)
from rollfolio.engine.simulation.bars import bars
from rollfolio.engine.simulation.contexts import AccountState, Market
from rollfolio.engine.simulation.failures import PluginFailure
from rollfolio.engine.simulation.rules import Rules, Today
from rollfolio.engine.simulation.schedule import is_last_bar_scheduled, rebalance_rows
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.simulation.windows import (
    FitGroup,
    RollingWindows,
    chunk_length,
    schedule_kind,
)
from rollfolio.errors import ConfigError, DataError, listed
from rollfolio.estimators.wrappers.auto import Auto
from rollfolio.notices import ROUTINE
from rollfolio.settings import assets_named, parts_of
from rollfolio.strategies import Given, Participation, Strategy
from rollfolio.strategies.costs import is_constant
from rollfolio.strategies.errors import NeedsCapitalError


@dataclass(frozen=True)
class Plan:
    panel: Panel
    rules: Rules
    tables: JobTables
    groups: list[FitGroup]
    benchmark: Array | None  # its returns, on the bars that the strategies earn
    unscheduled: set[str]  # the strategies whose schedule does not have the last bar


def plan_for(job: Job, panel: Panel, folder: Path, to_the_end: bool = False) -> Plan:
    """Check a job against its data. Tables go to `folder`. `to_the_end` decides on the last bar."""
    options = job.options
    assert isinstance(options, BacktestOptions)
    job.strategies = [with_groups(own, set(panel.assets), panel.notes) for own in job.strategies]
    strategies = [_with_defaults(strategy, options) for strategy in job.strategies]
    longest = max(strategy.window or 0 for strategy in strategies)
    _check(panel, options, strategies, longest, to_the_end)
    tables = read_tables(job, panel, longest - 1, folder)
    rules = rules_for(panel, options, longest - 1, tables.known)
    last, schedules, unscheduled = len(panel.dates) - 1, dict[str, np.ndarray](), set[str]()
    for key, rebalance in {str(s.rebalance): s.rebalance for s in strategies}.items():
        schedule = panel.dates, longest, _resolved(rebalance, tables, panel)
        rows = rebalance_rows(*schedule)
        schedules[key] = np.union1d(rows, last) if to_the_end else rows[rows + options.delay < last]
        if to_the_end and not is_last_bar_scheduled(*schedule):
            unscheduled |= {s.name for s in strategies if str(s.rebalance) == key}
    rows_of = {strategy.name: schedules[str(strategy.rebalance)] for strategy in strategies}
    warn_of_missed_rebalances(job, tables, rows_of, panel)
    groups = _groups(strategies, rows_of, panel, rules, tables)
    _refuse_money_without_capital(rules, groups[0].windows, strategies)
    benchmark = None
    if options.benchmark is not None and not to_the_end:
        table = tables.known[options.benchmark]
        benchmark = benchmark_returns(options.benchmark, table, panel, longest + options.delay)
    return Plan(panel, rules, tables, groups, benchmark, unscheduled)


def plan_for_cell(job: Job, whole: Plan, window: int, shift: Fraction, columns: np.ndarray) -> Plan:
    """Plan a race's cell: these assets, with each rebalance later by this share of its period.

    Every cell makes its first purchase on the same bar as the `whole` market does.
    """
    panel, first_row = whole.panel.of_assets(columns), whole.rules.first_row
    options = whole.rules.options.model_copy(update={"window": window})
    rules = rules_for_assets(whole.rules, options, panel, columns, len(whole.panel.assets))
    strategies, rows_of = [_with_defaults(own, options) for own in job.strategies], {}
    for strategy in strategies:
        rebalance = _resolved(strategy.rebalance, whole.tables, panel)
        rows = rebalance_rows(panel.dates, first_row + 1, rebalance)
        is_counted = isinstance(rebalance, int)
        later = int(shift * (rebalance if is_counted else bars_apart(rows)))
        rows = np.union1d(first_row, rows[0 if is_counted else 1 :] + later)
        rows_of[strategy.name] = rows[rows + options.delay < len(panel.dates) - 1]
    groups = [_scored(own) for own in _groups(strategies, rows_of, panel, rules, whole.tables)]
    return replace(whole, panel=panel, rules=rules, groups=groups)


def bars_apart(rows: np.ndarray) -> int:
    return int(np.median(np.diff(rows))) if len(rows) > 1 else 1


def _scored(group: FitGroup) -> FitGroup:
    """Have each estimate scored on the bars up to its strategy's next rebalance."""
    windows, horizons = group.windows, {}
    if group.strategies[0].estimator is None:
        return group
    for name, rows in group.rows.items():
        following = np.append(rows, len(windows.panel.dates) - 1)
        horizons[name] = following[np.searchsorted(rows, windows.rows, side="right")]
    parts = windows.panel, windows.rules, windows.rows, windows.tables, windows.chunk
    return replace(group, windows=RollingWindows(*parts, horizons=horizons))


def plan_for_today(plan: Plan, today: Today, names: set[str], without_history: set[str]) -> Plan:
    """Keep only these strategies. Those `without_history` decide on the last bar alone."""
    groups, last = [], np.array([today.row])
    for group in (group.only(names) for group in plan.groups):
        windows, rows = (
            group.windows,
            group.rows | dict.fromkeys(without_history & {*group.rows}, last),
        )
        if all(strategy.name in without_history for strategy in group.strategies):
            windows = RollingWindows(plan.panel, windows.rules, last, windows.tables)
        if group.strategies:
            groups.append(replace(group, windows=windows, rows=rows))
    first_row = today.row if names == without_history else plan.rules.first_row
    rules = replace(plan.rules, first_row=first_row, stop_on_ruin=False, today=today)
    return replace(plan, groups=groups, rules=rules)


def _groups(
    strategies: list[Strategy],
    rows_of: dict[str, np.ndarray],
    panel: Panel,
    rules: Rules,
    tables: JobTables,
) -> list[FitGroup]:
    groups, shared = [], dict[Any, RollingWindows]()
    sharing = [part for members in by_estimator(strategies) for part in _by_needs(members)]
    for members, label in zip(sharing, fit_labels(sharing), strict=True):
        is_warm = any(strategy.trigger is None for strategy in members)
        window = replace(
            rules.window,
            length=members[0].window or 0,
            max_length=members[0].max_window,
            min_history=members[0].min_history,
            warm_starts=is_warm,
        )
        if members[0].window == 1 or _is_given(members[0]):
            window = replace(window, needs_returns=False)
        key = (
            history_of(members[0]),
            is_warm,
            window.needs_returns,
            *sorted({str(strategy.rebalance) for strategy in members}),
        )
        own_rows = {strategy.name: rows_of[strategy.name] for strategy in members}
        if key not in shared:
            rows = np.unique(np.concatenate(list(own_rows.values())))
            chunk = chunk_length(panel.widest, min(_rough_bars_apart(s, panel) for s in members))
            shared[key] = RollingWindows(panel, window, rows, tables.known, chunk)
        kinds = sorted({schedule_kind(strategy.rebalance) for strategy in members})
        groups.append(FitGroup(members, shared[key], own_rows, label, kinds))
    return groups


def _is_given(strategy: Strategy) -> bool:
    return strategy.estimator is None and isinstance(strategy.allocator, Given)


def _by_needs(members: list[Strategy]) -> list[list[Strategy]]:
    """Set apart the given weights, for which an asset on holiday stays eligible."""
    parts = ([s for s in members if _is_given(s) == wanted] for wanted in (False, True))
    return [own for part in parts for own in _by_need_of_fits(part)]


def _by_need_of_fits(members: list[Strategy]) -> list[list[Strategy]]:
    """Set apart the strategies with a trigger whose fits would not be made anyway.

    They are fitted only when they fire, and so without warm starts.
    """
    always = {str(strategy.rebalance) for strategy in members if strategy.trigger is None}
    apart = [strategy for strategy in members if str(strategy.rebalance) not in always]
    together = [strategy for strategy in members if str(strategy.rebalance) in always]
    return [part for part in (together, apart) if part]


def _refuse_money_without_capital(
    rules: Rules, windows: RollingWindows, strategies: list[Strategy]
) -> None:
    if rules.options.capital is not None:
        return
    for strategy in strategies:
        if any(isinstance(part, Participation) for part in parts_of(strategy.allocator)):
            raise ConfigError(f"{strategy.name}: max_participation needs `capital`")
    if all(map(is_constant, rules.costs.plugins)):
        return
    market = Market(windows, next(bars(windows.panel, rules.first_row, rules.options.max_gap_days)))
    cash = AccountState(np.zeros(len(windows.panel.assets)))
    try:
        rules.costs.for_trades.quote(lambda: market.context(cash, market.tables()))
    except PluginFailure as failure:  # any other error comes again, with its date, in the run
        if isinstance(failure.error, NeedsCapitalError):
            raise ConfigError(failure.message) from None


def _with_defaults(strategy: Strategy, options: BacktestOptions) -> Strategy:
    keys = "window", "rebalance", "max_window", "min_history"
    return replace(strategy, **{k: getattr(strategy, k) or getattr(options, k) for k in keys})


def _check(
    panel: Panel,
    options: BacktestOptions,
    strategies: list[Strategy],
    longest: int,
    to_the_end: bool,
) -> None:
    count, needed = len(panel.dates), longest + (0 if to_the_end else options.delay + 1)
    if count < needed:
        raise ConfigError(
            f"window = {longest} is too long: the data has {count} periods, and this needs "
            f"at least {needed}. Shorten the window, or supply more data."
        )
    if panel.periods_per_year is None:
        raise DataError("the dates have no regular frequency: set `periods_per_year`")
    for slip in slip_warnings(options, strategies, panel.periods_per_year):
        panel.notes.warn(slip, "unit-doubted")
    parts = parts_of([strategy.estimator for strategy in strategies])
    if any(isinstance(part, Auto) and "recipe" not in part.model_fields_set for part in parts):
        text = "`auto` names no recipe, so it is recipe 1. A newer one exists: set recipe = 3."
        panel.notes.warn(text, "older-recipe", ROUTINE)
    for strategy in strategies:
        if strategy.window == 1 and strategy.estimator is not None:
            raise ConfigError(
                f"window: {strategy.name} has an estimator, which needs at least 2 bars"
            )
        _check_history(strategy, options, panel)
        for key, assets in assets_named(strategy.allocator):
            columns_of(panel, assets, key)


def _check_history(strategy: Strategy, options: BacktestOptions, panel: Panel) -> None:
    window, longest = strategy.window or 0, strategy.max_window
    if longest is not None and longest < window:
        raise ConfigError(f"{strategy.name}: max_window = {longest} is less than window = {window}")
    longest = longest or (len(panel.dates) if options.expanding else window)
    if strategy.estimator is not None and (strategy.min_history or 0) > longest:
        panel.notes.warn(
            f"min_history = {strategy.min_history} is more than a window of {longest} bars, so an "
            "asset need cover only that window.",
            "history-capped",
        )


def _resolved(rebalance: Any, tables: JobTables, panel: Panel) -> Any:
    """A table's or a list's dates as an array."""
    if isinstance(rebalance, dict):
        first_bars = tables.seen[rebalance["table"]].first_bars
        return panel.dates[first_bars[first_bars < len(panel.dates)]]
    if not isinstance(rebalance, tuple):
        return rebalance
    dates = np.array(rebalance, "datetime64[D]")
    outside = dates[(dates < panel.dates[0]) | (dates > panel.dates[-1])]
    if len(outside):
        panel.notes.warn(
            f"Dates in `rebalance` that are outside the data: {listed(outside)}.", "dates-outside"
        )
    return dates


def _rough_bars_apart(strategy: Strategy, panel: Panel) -> int:
    """Estimate the bars between rebalances from the settings, so new dates cannot change it."""
    if isinstance(strategy.rebalance, int):
        return strategy.rebalance
    a_year = 52 if strategy.rebalance == "weekly" else 12
    return max(1, round((panel.periods_per_year or 1) / a_year))
