"""A table's values as the built-in allocators and forecasts take them, with each gap recorded."""

import numpy as np

from rollfolio.estimators.estimate import Array
from rollfolio.estimators.labels import listed
from rollfolio.strategies.base import Context, InfeasibleError


def neutral_where_unknown(values: Array, table: str, context: Context) -> Array:
    """An unknown value takes the mean of the known ones, or 0 if there is none."""
    unknown = np.isnan(values)
    note_unknown(unknown, table, "taken as neutral", context)
    return np.where(unknown, 0.0 if unknown.all() else values[~unknown].mean(), values)


def index_weights(table: str, context: Context) -> Array:
    """A table of weights or market values, scaled to sum to 1 over the eligible assets."""
    values = context.table(table)
    total = np.nansum(values)
    if not total > 0:
        raise InfeasibleError(
            f"table {table!r} has no weights for the eligible assets on {context.date}"
        )
    note_unknown(np.isnan(values), table, "given no weight in it", context)
    return np.asarray(np.nan_to_num(values) / total)


def note_unknown(unknown: np.ndarray, table: str, outcome: str, context: Context) -> None:
    if unknown.any():
        names = listed(str(context.assets[column]) for column in np.flatnonzero(unknown))
        note = f"{unknown.sum()} asset(s) unknown in table {table!r}, and {outcome}: {names}"
        if note not in context.notes:
            context.notes.append(note)
