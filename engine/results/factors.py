"""Regressions with Newey–West errors, and each strategy's loadings on factor returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rollfolio.assets import Array

LOADINGS = ["strategy", "factor", "loading", "t", "r_squared", "periods"]
ALPHA = "alpha"
FEWEST_SPARE_PERIODS = 10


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
        excess = (known["net"] - known["rf"]).to_numpy()
        design = np.column_stack([np.ones(len(known)), wide.loc[known["date"]]])
        loadings, t = newey_west(excess, design, usual_lags(len(known)))
        explained = 1 - (excess - design @ loadings).var() / (excess.var() or np.nan)
        loadings[0] *= periods_per_year
        figures = zip([ALPHA, *names], loadings, t, strict=True)
        rows += [(strategy, *own, explained, len(known)) for own in figures]
    return pd.DataFrame(rows, columns=LOADINGS)
