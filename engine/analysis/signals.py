"""What explains returns: loadings on factors, and how well a signal ranks what follows it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.datasets.known_tables import KnownTable
from rollfolio.datasets.panel import BLOCK_ROWS, Panel
from rollfolio.engine.analysis.noise import NOISE, denoised, varies

LOADINGS = ["strategy", "factor", "loading", "t", "r_squared", "periods"]
ALPHA = "alpha"
FEWEST_SPARE_PERIODS = 10

HORIZONS = (1, 5, 21)
FEWEST_ASSETS = 4


def usual_lags(periods: int) -> int:
    """Return Newey and West's (1994) rule of thumb."""
    return int(4 * (periods / 100) ** (2 / 9))


def newey_west(target: Array, design: Array, lags: int) -> tuple[Array, Array]:
    """Return least-squares coefficients, and their t-statistics with Bartlett's weights."""
    projection = np.linalg.pinv(design)
    coefficients = projection @ target
    influence = projection * (target - design @ coefficients)
    variances = np.vecdot(influence, influence)
    for lag in range(1, min(lags, len(target) - 1) + 1):
        variances += 2 * (1 - lag / (lags + 1)) * np.vecdot(influence[:, lag:], influence[:, :-lag])
    errors = np.sqrt(variances.clip(min=0.0))
    is_exact = errors <= 1e-12 * np.abs(coefficients).max()
    return coefficients, coefficients / np.where(is_exact, np.nan, errors)


def factor_loadings(
    accounts: Mapping[str, pd.DataFrame], factors: pd.DataFrame, periods_per_year: float
) -> pd.DataFrame:
    """Regress each account's net excess returns on the factors, where all of them are known.

    `factors` has the columns date, factor and value. The row "alpha" is annual.
    """
    names, rows = list(factors["factor"].unique()), []
    wide = factors.pivot(index="date", columns="factor", values="value")[names].dropna()
    for strategy, account in accounts.items():
        known = account[account["date"].isin(wide.index)]
        if len(known) < len(names) + FEWEST_SPARE_PERIODS:
            continue
        excess = denoised((known["net"] - known["rf"]).to_numpy())
        design = np.column_stack([np.ones(len(known)), wide.loc[known["date"]]])
        loadings, t = newey_west(excess, design, usual_lags(len(known)))
        explained = 1 - (excess - design @ loadings).var() / (
            excess.var() if varies(excess) else np.nan
        )
        loadings[0] *= periods_per_year
        figures = zip([ALPHA, *names], loadings, t, strict=True)
        rows += [(strategy, *row, explained, len(known)) for row in figures]
    return pd.DataFrame(rows, columns=LOADINGS)


def signal_quality(table: KnownTable, panel: Panel, horizons: Sequence[int]) -> pd.DataFrame:
    """Return `ic`, its `t` and `spread`, by horizon."""
    rows = []
    for horizon in horizons:
        blocks = [np.empty((2, 0)), *_by_bar(table, panel, horizon)]
        correlations, spreads = np.hstack(blocks)
        if len(correlations) < 2:
            rows.append([np.nan] * 3)
            continue
        rows.append([correlations.mean(), t_statistic(correlations, horizon), spreads.mean()])
    return pd.DataFrame(rows, pd.Index(horizons, name="horizon"), ["ic", "t", "spread"])


def t_statistic(correlations: Array, horizon: int) -> float:
    """Scaled so that ±1.96 is the 5% level, however few the degrees of freedom are."""
    from rollfolio.engine.analysis.long_run import standard_error  # which loads scipy

    if len(correlations) < 2 * horizon:
        return np.nan
    margin = float(standard_error(correlations, horizon).margin)
    return 1.96 * float(correlations.mean()) / margin if margin > NOISE else np.nan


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
    middle = (both.sum(axis=1, keepdims=True) - 1) / 2
    x, y = (both * (_ranks(np.where(both, cells, np.nan)) - middle) for cells in (values, returns))
    size = np.sqrt(np.vecdot(x, x) * np.vecdot(y, y))
    usable = (size > 0) & (both.sum(axis=1) >= FEWEST_ASSETS)
    return np.asarray(np.vecdot(x, y) / np.where(usable, size, np.nan))


def _ranks(values: Array) -> Array:
    """Rank each row from 0, with NaN last and ties at their mean, in half of pandas' time."""
    places = values.argsort(axis=1) + values.shape[1] * np.arange(len(values))[:, None]
    ordered, is_new = values.ravel()[places], np.ones(values.shape, dtype=bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts, ranks = np.flatnonzero(is_new), np.empty(values.size)
    counts = np.diff(firsts, append=values.size)
    ranks[places.ravel()] = (firsts % values.shape[1] + (counts - 1) / 2).repeat(counts)
    return ranks.reshape(values.shape)


def _spreads(values: Array, returns: Array) -> Array:
    """Return the top fifth's mean return less the bottom fifth's."""
    values = np.where(np.isnan(returns), np.nan, values)
    return _lowest_fifth(-values, returns) - _lowest_fifth(values, returns)


def _lowest_fifth(values: Array, returns: Array) -> Array:
    """Return its mean return. Assets that tie for the last places share them, as in `top`."""
    places = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) // 5, 1)
    cut = np.take_along_axis(np.sort(values, axis=1), places - 1, axis=1)
    inside, left = values < cut, places[:, 0] - (values < cut).sum(axis=1)
    total = returns.sum(axis=1, where=inside) + left * returns.mean(axis=1, where=values == cut)
    return np.asarray(total / places[:, 0])
