"""The bars on which a portfolio is rebalanced."""

import numpy as np

from rollfolio.datasets.panel import Dates


def rebalance_rows(dates: Dates, window: int, rebalance: int | str) -> np.ndarray:
    """Bar number `window`, then every N bars or the last bar of each calendar period."""
    first = window - 1
    if isinstance(rebalance, int):
        return np.arange(first, len(dates), rebalance)
    months = dates.astype("datetime64[M]").astype(int)
    periods = {
        "weekly": (dates.astype(int) + 3) // 7,  # day 0 is a Thursday; weeks begin on Monday
        "monthly": months,
        "quarterly": months // 3,
        "yearly": months // 12,
    }[rebalance]
    ends = np.flatnonzero(np.diff(periods))
    return np.concatenate([[first], ends[ends > first]])
