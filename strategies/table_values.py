"""A table's values as the built-in plugins take them, with each gap recorded."""

import numpy as np

from rollfolio.assets import Array
from rollfolio.errors import listed
from rollfolio.strategies.context import Context
from rollfolio.strategies.errors import InfeasibleError

LIQUIDITY_BARS = 21
UNKNOWN_LIQUIDITY_PERCENTILE = 5


def neutral_where_unknown(values: Array, source: str, context: Context) -> Array:
    """An unknown value takes the mean of the known ones, or 0 if there is none."""
    unknown = np.isnan(values)
    note_unknown(unknown, source, "taken as neutral", context)
    return np.where(unknown, 0.0 if unknown.all() else values[~unknown].mean(), values)


def index_weights(table: str, context: Context) -> Array:
    """A table of weights or market values, scaled to sum to 1 over the eligible assets."""
    values = context.table(table)
    total = np.nansum(values)
    if not total > 0:
        raise InfeasibleError(
            f"table {table!r} has no weights for the eligible assets on {context.date}"
        )
    note_unknown(np.isnan(values), f"table {table!r}", "given no weight in it", context)
    return np.asarray(np.nan_to_num(values) / total)


def traded_values(table: str, context: Context) -> tuple[Array, np.ndarray]:
    """Return each asset's recent median traded value, and a mask of those that have none.

    Those take the 5th percentile of the others, or infinity if no asset has a value.
    """
    ranked = np.sort(context.recent(table, LIQUIDITY_BARS), axis=0)  # NaN comes last
    counts, columns = np.count_nonzero(~np.isnan(ranked), axis=0), np.arange(ranked.shape[1])
    medians = (ranked[(counts - 1) // 2, columns] + ranked[counts // 2, columns]) / 2
    is_known = medians > 0
    if is_known.all():
        return medians, ~is_known
    known = medians[is_known]
    low = np.percentile(known, UNKNOWN_LIQUIDITY_PERCENTILE) if len(known) else np.inf
    return np.where(is_known, medians, low), ~is_known


def note_unknown(unknown: np.ndarray, source: str, outcome: str, context: Context) -> None:
    if unknown.any():
        names = listed((str(context.assets[column]) for column in np.flatnonzero(unknown)), 5)
        note = f"{unknown.sum()} asset(s) unknown in {source}, and {outcome}: {names}"
        if note not in context.notes:
            context.notes.append(note)
