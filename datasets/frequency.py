"""How often the data is sampled."""

import numpy as np

from rollfolio.datasets.panel import Dates

# Periods per year, and the usual days from one date to the next.
GAPS = {
    252: (1, 4),
    52: (5, 9),
    26: (12, 17),
    12: (26, 35),
    4: (85, 96),
    2: (178, 187),
    1: (360, 371),
}
NAMES = {365: "daily", 252: "daily", 52: "weekly", 12: "monthly", 4: "quarterly", 1: "yearly"}


def infer_periods_per_year(dates: Dates) -> float | None:
    """The frequency of sorted, distinct dates, or None if they have none."""
    gaps = np.diff(dates).astype(int)
    for periods, (least, most) in GAPS.items():
        if len(gaps) and ((least <= gaps) & (gaps <= most)).mean() >= 0.7:
            trades_on_weekends = periods == 252 and np.is_busday(dates).mean() < 0.76
            return 365.0 if trades_on_weekends and len(dates) > 6 else float(periods)
    return None


def long_gaps(dates: Dates, periods_per_year: float) -> list[str]:
    """Stretches without a date that are longer than any holiday."""
    longest = max(11.0, 1.6 * 365 / periods_per_year)
    found = np.flatnonzero(np.diff(dates).astype(int) > longest)
    return [f"{dates[i]} to {dates[i + 1]}" for i in found]


def is_regular(dates: Dates) -> bool:
    periods = infer_periods_per_year(dates)
    return periods is not None and len(long_gaps(dates, periods)) <= len(dates) // 20
