"""How well a signal ranks the returns that follow it."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.datasets.panel import BLOCK_ROWS, Panel
from rollfolio.datasets.tables.as_known import KnownTable
from rollfolio.engine.results.factors import newey_west, usual_lags

HORIZONS = (1, 5, 21)
FEWEST_ASSETS = 4


def signal_quality(table: KnownTable, panel: Panel, horizons: Sequence[int]) -> pd.DataFrame:
    """Return `ic`, its `t` and `spread`, by horizon."""
    rows = []
    for horizon in horizons:
        blocks = [np.empty((2, 0)), *_by_bar(table, panel, horizon)]
        correlations, spreads = np.hstack(blocks)
        if len(correlations) < 2:
            rows.append([np.nan] * 3)
            continue
        # Neighbouring bars share horizon − 1 returns, and a slow signal links them for longer.
        lags = horizon - 1 + usual_lags(len(correlations))
        mean, t = newey_west(correlations, np.ones((len(correlations), 1)), lags)
        rows.append([mean[0], t[0], spreads.mean()])
    return pd.DataFrame(rows, pd.Index(horizons, name="horizon"), ["ic", "t", "spread"])


def _by_bar(table: KnownTable, panel: Panel, horizon: int) -> Iterator[Array]:
    """Yield the rank correlation and the spread of each bar that has them, a block at a time."""
    for first in range(0, len(panel.dates) - horizon, BLOCK_ROWS):
        stop = min(first + BLOCK_ROWS, len(panel.dates) - horizon)
        values = table.along(panel.assets, first, stop)
        later = _compound(panel.rows(first + 1, stop + horizon), horizon)
        correlations = rank_correlations(values, later)
        usable = ~np.isnan(correlations)
        yield np.array([correlations[usable], _spreads(values[usable], later[usable])])


def _compound(returns: Array, horizon: int) -> Array:
    """Compound each run of so many bars. A gap earns 0, but a run without any return is NaN."""
    count, is_known = len(returns) + 1 - horizon, ~np.isnan(returns)
    if horizon == 1:
        return returns
    factors = 1 + np.where(is_known, returns, 0.0)
    growth, has_any = factors[:count].copy(), is_known[:count].copy()
    for step in range(1, horizon):
        growth *= factors[step : step + count]
        has_any |= is_known[step : step + count]
    return np.where(has_any, growth - 1, np.nan)


def rank_correlations(values: Array, returns: Array) -> Array:
    """Correlate ranks across assets, row by row. A row with too few, or all alike, has NaN."""
    both = ~np.isnan(values + returns)
    middle = (both.sum(axis=1, keepdims=True) + 1) / 2
    x, y = (
        np.nan_to_num(pd.DataFrame(np.where(both, cells, np.nan)).rank(axis=1) - middle)
        for cells in (values, returns)
    )
    size = np.sqrt(np.vecdot(x, x) * np.vecdot(y, y))
    usable = (size > 0) & (both.sum(axis=1) >= FEWEST_ASSETS)
    return np.asarray(np.vecdot(x, y) / np.where(usable, size, np.nan))


def _spreads(values: Array, returns: Array) -> Array:
    """Return the top fifth's mean return less the bottom fifth's. A tie at the edge joins in."""
    values = np.where(np.isnan(returns), np.nan, values)
    ranked, counts = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1, keepdims=True)
    fifth = np.maximum(counts // 5, 1)
    top = values >= np.take_along_axis(ranked, counts - fifth, axis=1)
    bottom = values <= np.take_along_axis(ranked, fifth - 1, axis=1)
    return np.asarray(returns.mean(axis=1, where=top) - returns.mean(axis=1, where=bottom))
