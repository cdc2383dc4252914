"""A job's tables: each is found, read and checked before any fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.tables.as_known import KnownTable, as_known
from rollfolio.datasets.tables.matching import Reading, Use
from rollfolio.datasets.tables.table import Table, holds_returns
from rollfolio.engine.planning.job import Job
from rollfolio.engine.planning.table_checks import (
    describe_table,
    warn_if_rows_miss,
    warn_of_look_ahead,
)
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.errors import ConfigError, DataError, listed, nearest
from rollfolio.estimators import Estimator
from rollfolio.settings import Component, is_built_in, parts_of, tables_read
from rollfolio.strategies.constraints import BETA, ExposureBounds
from rollfolio.strategies.strategy import components_of

MOST_BENCHMARK_GAPS = 0.2
AS_THEY_STAND = ("amounts", "traded", "index", "portfolio", "membership")
OF_RETURNS = ("benchmark", "factors")


@dataclass
class JobTables:
    known: dict[str, KnownTable] = field(default_factory=dict)
    seen: dict[str, Reading] = field(default_factory=dict)
    roles: dict[str, set[str]] = field(default_factory=dict)  # as settings of built-ins name them


def read_tables(job: Job, panel: Panel, first_row: int, folder: Path) -> JobTables:
    roles: dict[str, set[str]] = {}
    for _, name, role in _uses(job):
        roles.setdefault(name, set()).add(role)
    given, tables = _with_markets_own(job, roles), JobTables(roles=roles)
    _check_names(job, given)
    # Returns come first: they can show what the data's own dates stand for.
    in_order = sorted(given, key=lambda name: roles.get(name, set()).isdisjoint(OF_RETURNS))
    for number, name in enumerate(in_order):
        table, own_roles = given[name], roles.get(name, set())
        use = Use(
            first_row + ("traded" not in own_roles),
            is_benchmark="benchmark" in own_roles,
            is_factors="factors" in own_roles,
            is_traded_value="traded" in own_roles,
            skips_blank_rows="membership" in own_roles and table.kind != "weights",
        )
        try:
            known, seen = as_known(
                _of_its_kind(table, own_roles), panel, folder / f"table-{number}", use
            )
            if own_roles.intersection(OF_RETURNS) and not known.is_dated:
                raise DataError("returns need dates")
        except DataError as error:
            raise DataError(f"table {name!r}: {error}") from None
        describe_table(
            name, known, seen, panel, first_row, bool(own_roles - {*OF_RETURNS, "dates"})
        )
        if "signal" in own_roles:
            warn_of_look_ahead(name, known, panel)
        if own_roles & {"portfolio", "index"} and (carried := seen.carried & {*panel.assets}):
            text = (
                f'Table {name!r} has kind = "levels", so these keep their last value where a row '
                f'has none: {listed(sorted(carried))}. If they have left, set kind = "weights"; '
                'if not, kind = "levels".'
            )
            if "kind" in table.model_fields_set:
                panel.notes.fact(text)
            else:
                panel.notes.warn(text, "levels-carried", assets=sorted(carried))
        tables.known[name], tables.seen[name] = known, seen
    tables.known = {name: tables.known[name] for name in given}
    return tables


def warn_of_missed_rebalances(
    job: Job, tables: JobTables, rows_of: dict[str, np.ndarray], panel: Panel
) -> None:
    """Point out a short lag that makes a table's rows wait a whole period for their rebalance."""
    for strategy in job.strategies:
        parts = components_of(strategy)
        named = {use.table for part in parts for use in tables_read(part)}
        reads_any = not all(
            is_built_in(p) for p in parts_of(list(parts)) if isinstance(p, Component)
        )
        for name, table in job.tables.items():
            if table.lag_days and (reads_any or name in named):
                warn_if_rows_miss(
                    name, table.lag_days, tables.seen[name], rows_of[strategy.name], panel
                )


def warn_of_look_ahead_in(names: Iterable[str], tables: JobTables, panel: Panel) -> None:
    """Check tables that plugins have read. Those named as a signal were checked before the run."""
    for name in sorted(tables.known.keys() & names):
        if "signal" not in tables.roles.get(name, ()):
            warn_of_look_ahead(name, tables.known[name], panel)


def _plugins(job: Job) -> list[Component]:
    costs = job.options.costs if isinstance(job.options, BacktestOptions) else ()
    given = [*costs, *(part for strategy in job.strategies for part in components_of(strategy))]
    return [part for part in parts_of(given) if isinstance(part, Component)]


def _uses(job: Job) -> Iterator[tuple[str, str, str]]:
    """The setting, the table and its role, wherever a setting names one."""
    options = job.options
    assert isinstance(options, BacktestOptions)
    if options.benchmark is not None:
        yield "benchmark", options.benchmark, "benchmark"
    if job.factors is not None:
        yield "report.factors", job.factors, "factors"
    if isinstance(options.membership, str) and options.membership in job.tables:
        yield "membership", options.membership, "membership"
    if options.impact is not None:
        yield "impact", options.impact.table, "traded"
    for cost in options.costs:
        yield from ((f"{cost.display_name}: {u.key}", u.table, u.role) for u in tables_read(cost))
    for rebalance in (options.rebalance, *(strategy.rebalance for strategy in job.strategies)):
        if isinstance(rebalance, dict):
            yield "rebalance", rebalance["table"], "dates"
    for strategy in job.strategies:
        for part in components_of(strategy):
            for use in tables_read(part):
                yield f"{strategy.name}: {use.key}", use.table, use.role


def _with_markets_own(job: Job, roles: dict[str, set[str]]) -> dict[str, Table]:
    """Add a synthetic market's tables: those that settings name, or all for a user's plugin."""
    takes_any = any(
        not is_built_in(plugin) and (not isinstance(plugin, Estimator) or plugin.needs_context)
        for plugin in _plugins(job)
    )
    is_wanted = takes_any or roles.keys() - job.tables.keys()
    supplied = job.markets[0].tables() if is_wanted and job.markets else {}
    wanted = {name: table for name, table in supplied.items() if takes_any or name in roles}
    return wanted | dict(job.tables)


def _check_names(job: Job, given: dict[str, Table]) -> None:
    for key, name, _ in _uses(job):
        if name not in given:
            known = [*given, *(job.markets[0].tables() if job.markets else ())]
            hint = nearest(name, known) if known else "Add it under [tables], or to `tables=`."
            raise ConfigError(f"{key}: there is no table {name!r}. {hint}")
    bounded = (part.exposure_bounds for part in _plugins(job) if isinstance(part, ExposureBounds))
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
