"""A backtest's tables: each is found, read and checked before any fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rollfolio.assets import Array, places_in
from rollfolio.datasets.known_tables import KnownTable, RowsSeen, Use, as_known
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.table import Table, holds_returns
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import ConfigError, DataError, listed, nearest
from rollfolio.estimators import Estimator
from rollfolio.notices import ROUTINE
from rollfolio.settings import Component, is_built_in, parts_of, tables_read
from rollfolio.strategies.constraints import BETA, ExposureBounds
from rollfolio.strategies.strategy import components_of

MOST_BENCHMARK_GAPS = 0.2
AS_THEY_STAND = ("amounts", "traded", "index", "portfolio", "membership")
OF_RETURNS = ("benchmark", "factors")

FEW_MATCH_BELOW = 0.5
# A good signal's rank correlation with the next month's returns is 0.05, and falls more slowly
# than the root of time. A year's momentum that includes tomorrow has 0.06 with tomorrow.
IMPLAUSIBLE_A_MONTH, IMPLAUSIBLE_AT_LEAST = 0.2, 0.055
LEAST_T_STATISTIC = 5
MOST_CELLS_RANKED = 3_000_000
RANKED_ROWS = 64
FEWEST_ROWS, MOST_ROWS, WEEKEND_DAYS = 2, 0.7, 2


@dataclass
class BacktestTables:
    known: dict[str, KnownTable] = field(default_factory=dict)
    seen: dict[str, RowsSeen] = field(default_factory=dict)
    roles: dict[str, set[str]] = field(default_factory=dict)  # as settings of built-ins name them


def read_tables(spec: Spec, panel: Panel, first_row: int, folder: Path) -> BacktestTables:
    roles: dict[str, set[str]] = {}
    for _, name, role in _uses(spec):
        roles.setdefault(name, set()).add(role)
    given, tables = _with_markets_tables(spec, roles), BacktestTables(roles=roles)
    _check_names(spec, given)
    # Returns come first: they can show what the data's own dates stand for.
    in_order = sorted(given, key=lambda name: roles.get(name, set()).isdisjoint(OF_RETURNS))
    for number, name in enumerate(in_order):
        table, uses = given[name], roles.get(name, set())
        use = Use(
            first_row + ("traded" not in uses),
            is_benchmark="benchmark" in uses,
            is_factors="factors" in uses,
            is_traded_value="traded" in uses,
            skips_blank_rows="membership" in uses and table.kind != "weights",
        )
        try:
            known, seen = as_known(
                _of_its_kind(table, uses), panel, folder / f"table-{number}", use
            )
            if uses.intersection(OF_RETURNS) and not known.is_dated:
                raise DataError("returns need dates")
        except DataError as error:
            raise DataError(f"table {name!r}: {error}") from None
        describe_table(name, known, seen, panel, first_row, bool(uses - {*OF_RETURNS, "dates"}))
        if "signal" in uses:
            warn_of_look_ahead(name, known, panel)
        if uses & {"portfolio", "index"} and (carried := seen.carried & {*panel.assets}):
            text = (
                f'Table {name!r} has kind = "levels", so these keep their last value where a row '
                f'has none: {listed(sorted(carried))}. If they have left, set kind = "weights"; '
                'if not, say so with kind = "levels".'
            )
            if "kind" in table.model_fields_set:
                panel.notes.fact(text)
            else:
                panel.notes.warn(text, "levels-carried", assets=sorted(carried))
        tables.known[name], tables.seen[name] = known, seen
    tables.known = {name: tables.known[name] for name in given}
    return tables


def warn_of_missed_rebalances(
    spec: Spec, tables: BacktestTables, rows_of: dict[str, np.ndarray], panel: Panel
) -> None:
    """Point out a short lag that makes a table's rows wait a whole period for their rebalance."""
    for strategy in spec.strategies:
        parts = components_of(strategy)
        named = {use.table for part in parts for use in tables_read(part)}
        reads_any = not all(
            is_built_in(p) for p in parts_of(list(parts)) if isinstance(p, Component)
        )
        for name, table in spec.tables.items():
            if table.lag_days and (reads_any or name in named):
                warn_if_rows_miss(
                    name, table.lag_days, tables.seen[name], rows_of[strategy.name], panel
                )


def warn_of_look_ahead_in(names: Iterable[str], tables: BacktestTables, panel: Panel) -> None:
    """Check tables that plugins have read. Those named as a signal were checked before the run."""
    for name in sorted(tables.known.keys() & names):
        if "signal" not in tables.roles.get(name, ()):
            warn_of_look_ahead(name, tables.known[name], panel)


def _plugins(spec: Spec) -> list[Component]:
    given = [
        *spec.costs,
        *(part for strategy in spec.strategies for part in components_of(strategy)),
    ]
    return [part for part in parts_of(given) if isinstance(part, Component)]


def _uses(spec: Spec) -> Iterator[tuple[str, str, str]]:
    """The setting, the table and its role, wherever a setting names one."""
    if spec.benchmark is not None:
        yield "benchmark", spec.benchmark, "benchmark"
    if spec.factors is not None:
        yield "report.factors", spec.factors, "factors"
    yield from (("report.exposures", name, "exposure") for name in spec.exposures)
    if isinstance(spec.membership, str) and spec.membership in spec.tables:
        yield "membership", spec.membership, "membership"
    if spec.impact is not None:
        yield "impact", spec.impact.table, "traded"
    for cost in spec.costs:
        yield from ((f"{cost.display_name}: {u.key}", u.table, u.role) for u in tables_read(cost))
    for rebalance in (spec.rebalance, *(strategy.rebalance for strategy in spec.strategies)):
        if isinstance(rebalance, dict):
            yield "rebalance", rebalance["table"], "dates"
    for strategy in spec.strategies:
        for part in components_of(strategy):
            for use in tables_read(part):
                yield f"{strategy.name}: {use.key}", use.table, use.role


def _with_markets_tables(spec: Spec, roles: dict[str, set[str]]) -> dict[str, Table]:
    """Add a synthetic market's tables: those that settings name, or all for a user's plugin."""
    takes_any = any(
        not is_built_in(plugin) and (not isinstance(plugin, Estimator) or plugin.needs_context)
        for plugin in _plugins(spec)
    )
    is_wanted = takes_any or roles.keys() - spec.tables.keys()
    supplied = spec.source.markets[0].tables() if is_wanted and spec.source.markets else {}
    wanted = {name: table for name, table in supplied.items() if takes_any or name in roles}
    return wanted | dict(spec.tables)


def _check_names(spec: Spec, given: dict[str, Table]) -> None:
    for key, name, _ in _uses(spec):
        if name not in given:
            known = [*given, *(spec.source.markets[0].tables() if spec.source.markets else ())]
            hint = nearest(name, known) if known else "Add it under [tables], or to `tables=`."
            raise ConfigError(f"{key}: there is no table {name!r}. {hint}")
    bounded = (part.exposure_bounds for part in _plugins(spec) if isinstance(part, ExposureBounds))
    if BETA in given and any(BETA in bounds for bounds in bounded):
        raise ConfigError(f"the exposure {BETA!r} is built in: give your table another name")


def _of_its_kind(table: Table, roles: set[str]) -> Table:
    """Where no kind is given, the table's use may settle it."""
    if table.kind in ("prices", "log_returns") and roles & set(AS_THEY_STAND):
        raise DataError(
            f'kind = "{table.kind}" turns it into returns, but it is needed as it stands. '
            "Leave `kind` out."
        )
    if "membership" in roles and table.kind == "levels":
        return table.model_copy(update={"kind": "weights"})  # or no member would ever leave
    if not roles.intersection(OF_RETURNS):
        return table
    if "kind" not in table.model_fields_set:
        table = table.model_copy(update={"kind": "returns"})
    if not holds_returns(table):
        raise DataError(
            f'a benchmark or factors need kind = "returns" or "prices", not {table.kind!r}'
        )
    if table.lag_days:
        raise DataError("a benchmark's or a factor's return belongs to its own bar: drop lag_days")
    return table


def benchmark_returns(name: str, table: KnownTable, panel: Panel, first_row: int) -> Array:
    """Its return on each bar from `first_row` on. It earns 0 on a holiday of its own."""
    if len(table.known.assets) != 1:
        raise DataError(
            f"the benchmark {name!r} must have one column. Choose it with `assets`, from: "
            f"{listed(table.known.assets)}"
        )
    returns, dates = table.rows(first_row, len(panel.dates))[:, 0], panel.dates[first_row:]
    gaps = np.isnan(returns)
    longest = np.diff(np.flatnonzero(np.concatenate([[True], ~gaps, [True]]))).max() - 1
    if longest > (panel.periods_per_year or 0) / 25 or gaps.sum() > MOST_BENCHMARK_GAPS * len(gaps):
        raise DataError(
            f"the benchmark {name!r} has no return on {gaps.sum()} of the {len(gaps)} bars from "
            f"{dates[0]} to {dates[-1]}: {listed(dates[gaps], 3)}. Supply them, or set `start` "
            "or `end` under [data]."
        )
    if gaps.any():
        panel.notes.warn(
            f"The benchmark {name!r} has no return, and earns 0, on: {listed(dates[gaps])}.",
            "benchmark-gaps",
        )
    return np.nan_to_num(returns)


def describe_table(
    name: str, table: KnownTable, seen: RowsSeen, panel: Panel, first_row: int, by_asset: bool
) -> None:
    """Add its dates and its coverage, from the first rebalance on, to the panel's notes."""
    notes, columns = panel.notes, table.known.assets
    notes.include(table.known.notes.warnings, f"Table {name!r}: ")
    for fact in table.known.notes.facts:
        notes.fact(f"Table {name!r}: {fact}")
    span = (
        f"{len(seen.dates):,} dates from {seen.dates[0]} to {seen.dates[-1]}"
        if table.is_dated
        else "no dates"
    )
    matched = int((places_in(columns, panel.assets) >= 0).sum())
    by_asset = by_asset or (matched > 0 and table.kind != "returns")
    unknown, cells = _unknown_cells(table, panel, first_row, by_asset)
    match = f", of which {matched:,} are among the data's {len(panel.assets):,}" if by_asset else ""
    notes.fact(
        f"Table {name!r} ({table.kind}): {span}; {len(columns):,} column(s){match}. Coverage "
        f"{1 - unknown / cells:.1%}: {unknown:,} of {cells:,} values are unknown on their bars."
    )
    if seen.stale:
        notes.warn(
            f"Table {name!r}: {seen.stale:,} stale value(s), past max_age_days, are unknown.",
            "stale-values",
        )
    if seen.off_calendar:
        notes.warn(
            f"Table {name!r}: {seen.off_calendar:,} row(s) are on no bar, and are not used.",
            "rows-off-calendar",
        )
    if by_asset and columns and matched < FEW_MATCH_BELOW * _should_match(table, panel):
        theirs = sorted(set(columns) - set(panel.assets)) or columns
        ours = sorted(set(panel.assets) - set(columns))
        notes.warn(
            f"Table {name!r} matches only {matched} of the data's {len(panel.assets)} assets. "
            f"It has {listed(theirs, 4)}, and the data has {listed(ours, 4)}.",
            "few-assets-match",
        )
    elif unknown == cells:
        notes.warn(
            f"Table {name!r} has no known value on any bar of the backtest ({span}).", "empty-table"
        )
    elif table.kind != "returns" and len(seen.dates) > 1:
        _warn_of_old_values(name, seen, panel)
    if by_asset:
        _list_other_names(name, table, panel)


def _list_other_names(name: str, table: KnownTable, panel: Panel) -> None:
    """They may be misspelled, unless the table has every one of the data's assets too."""
    places = places_in(table.known.assets, panel.assets)
    if others := np.delete(table.known.assets, places[places >= 0]).tolist():
        text = f"In table {name!r} but not in the data, so not used: {listed(others, 20)}."
        if (places >= 0).all():
            panel.notes.fact(text)
        else:
            panel.notes.warn(text, "unknown-assets", ROUTINE, others)


def warn_if_rows_miss(
    name: str, lag_days: int, seen: RowsSeen, rebalances: np.ndarray, panel: Panel
) -> None:
    used, unlagged = (
        np.searchsorted(rebalances, bars) for bars in (seen.first_bars, seen.first_bars_without_lag)
    )
    inside = (unlagged > 0) & (used < len(rebalances))
    if inside.sum() < FEWEST_ROWS:
        return
    waits = (
        panel.dates[rebalances[used[inside]]] - panel.dates[rebalances[unlagged[inside]]]
    ).astype(int)
    if (waits > 2 * lag_days + WEEKEND_DAYS).mean() >= MOST_ROWS:
        panel.notes.warn(
            f"With lag_days = {lag_days}, the rows of table {name!r} just miss their rebalance, "
            f"and wait {np.median(waits):.0f} days for the next. To trade when each is known, set "
            f'rebalance = {{ table = "{name}" }}; or drop the lag and set `delay`.',
            "rows-miss-rebalance",
        )


def _should_match(table: KnownTable, panel: Panel) -> int:
    """A portfolio may rightly hold only a few of the assets."""
    is_portfolio = table.kind == "weights"
    return min(len(panel.assets), len(table.known.assets)) if is_portfolio else len(panel.assets)


def _warn_of_old_values(name: str, seen: RowsSeen, panel: Panel) -> None:
    age, old = int((panel.dates[-1] - seen.dates[-1]).astype(int)), seen.old
    limit = seen.old_from or max(100, 3 * np.diff(seen.dates).astype(int).max())
    if not seen.stale and age > limit:
        old = {column: days for column, days in old.items() if days > age + limit}
        panel.notes.warn(
            f"Table {name!r} ends on {seen.dates[-1]}, and is carried forward, stale, for "
            f"{age:,} days. See `max_age_days`.",
            "table-ends-early",
        )
    if old:
        oldest_first = sorted(old, key=lambda column: -old[column])
        panel.notes.warn(
            f"Table {name!r}: values are carried forward far longer than its usual spacing, for "
            f"{listed(f'{column} ({old[column]:,} days)' for column in oldest_first)}. To make "
            "old values unknown, set `max_age_days`.",
            "old-values",
            assets=oldest_first,
        )


def _unknown_cells(table: KnownTable, panel: Panel, start: int, by_asset: bool) -> tuple[int, int]:
    """By asset, only the cells that have a return count."""
    unknown = cells = 0
    for first, returns in panel.blocks(start):
        rows = first, first + len(returns)
        if by_asset:
            is_unknown = np.isnan(table.along(panel.assets, *rows))[~np.isnan(returns)]
        else:
            is_unknown = np.isnan(table.rows(*rows))
        unknown, cells = unknown + int(is_unknown.sum()), cells + is_unknown.size
    return unknown, max(cells, 1)


def warn_of_look_ahead(name: str, table: KnownTable, panel: Panel) -> None:
    correlations = _rank_correlations(table, panel)
    if len(correlations) < 3:
        return
    mean, error = correlations.mean(), correlations.std(ddof=1) / np.sqrt(len(correlations))
    a_month = (12 / (panel.periods_per_year or 12)) ** 0.5
    implausible = min(0.5, max(IMPLAUSIBLE_AT_LEAST, IMPLAUSIBLE_A_MONTH * a_month))
    if abs(mean) > max(implausible, LEAST_T_STATISTIC * error):
        panel.notes.warn(
            f"Possible look-ahead: table {name!r} has a rank correlation of {mean:+.2f} with the "
            "next bar's returns, which is implausibly high. Check that it is not shifted the wrong "
            "way: date each row when it became known, or set `lag_days`.",
            "look-ahead",
        )


def _rank_correlations(table: KnownTable, panel: Panel) -> np.ndarray:
    """Across assets, between each bar's values and the next bar's returns."""
    from rollfolio.engine.analysis.signals import rank_correlations  # which loads pandas

    last, found = len(panel.dates) - 1, [np.empty(0)]
    stride = RANKED_ROWS * (1 + last * len(panel.assets) // MOST_CELLS_RANKED)
    for first in range(0, last, stride):
        stop = min(first + RANKED_ROWS, last)
        values = table.along(panel.assets, first, stop)
        returns = panel.rows(first + 1, stop + 1)
        correlations = rank_correlations(values, returns)
        found.append(correlations[~np.isnan(correlations)])
    return np.concatenate(found)
