"""What a user should know about a table before any fit: its coverage, and any look ahead."""

import numpy as np

from rollfolio.assets import places_in
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.tables.as_known import KnownTable
from rollfolio.datasets.tables.matching import Reading
from rollfolio.engine.results.signals import rank_correlations
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE

FEW_MATCH_BELOW = 0.5
# A good signal's rank correlation with the next month's returns is 0.05, and falls more slowly
# than the root of time. A year's momentum that includes tomorrow has 0.06 with tomorrow.
IMPLAUSIBLE_A_MONTH, IMPLAUSIBLE_AT_LEAST = 0.2, 0.055
LEAST_T_STATISTIC = 5
MOST_CELLS_RANKED = 3_000_000
RANKED_ROWS = 64
FEWEST_ROWS, MOST_ROWS, WEEKEND_DAYS = 2, 0.7, 2


def describe_table(
    name: str, table: KnownTable, seen: Reading, panel: Panel, first_row: int, by_asset: bool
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
    if by_asset and matched < FEW_MATCH_BELOW * _should_match(table, panel):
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
        _warn_if_it_ends_early(name, seen, panel)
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
    name: str, lag_days: int, seen: Reading, rebalances: np.ndarray, panel: Panel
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


def _warn_if_it_ends_early(name: str, seen: Reading, panel: Panel) -> None:
    age = int((panel.dates[-1] - seen.dates[-1]).astype(int))
    if not seen.stale and age > max(100, 3 * np.diff(seen.dates).astype(int).max()):
        panel.notes.warn(
            f"Table {name!r} ends on {seen.dates[-1]}, and is carried forward, stale, for "
            f"{age:,} days. See `max_age_days`.",
            "table-ends-early",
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
    last, found = len(panel.dates) - 1, [np.empty(0)]
    stride = RANKED_ROWS * (1 + last * len(panel.assets) // MOST_CELLS_RANKED)
    for first in range(0, last, stride):
        stop = min(first + RANKED_ROWS, last)
        values, returns = (
            table.along(panel.assets, first, stop),
            panel.rows(first + 1, stop + 1),
        )
        correlations = rank_correlations(values, returns)
        found.append(correlations[~np.isnan(correlations)])
    return np.concatenate(found)
