"""How often the data is sampled, what counts as daily, and the usual schedule for it."""

from typing import NamedTuple

import numpy as np

from rollfolio.assets import Dates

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
CALENDAR_PERIODS = ("M", "Q-DEC", "Y-DEC")  # pandas' names for months, quarters and years
CALENDAR_TOLERANCE = 0.06
DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
LONGEST_HOLIDAY = 11
WEEKS_A_YEAR = 365.25 / 7
NAMES = {52: "weekly", 12: "monthly", 4: "quarterly", 1: "yearly"}


class UsualSchedule(NamedTuple):
    """A window, and how often to rebalance: by the calendar, or in bars, which a race can shift."""

    window: int
    by_calendar: str | int
    in_bars: int


# By the least number of bars a year.
USUAL_SCHEDULES = {
    200: UsualSchedule(252, "monthly", 21),
    40: UsualSchedule(104, "monthly", 4),
    10: UsualSchedule(60, "quarterly", 3),
    0: UsualSchedule(20, 1, 1),
}


def is_daily(periods_per_year: float) -> bool:
    """Whether bars come more often than weekly, so that each is one day."""
    return periods_per_year > 60


def usual_schedule(periods_per_year: float) -> UsualSchedule:
    return next(usual for least, usual in USUAL_SCHEDULES.items() if periods_per_year >= least)


def usual_horizon(periods_per_year: float) -> int:
    """The bars over which risk is measured for people who hold: about a month of them."""
    return 21 if is_daily(periods_per_year) else 4 if periods_per_year >= 40 else 1


def infer_periods_per_year(dates: Dates) -> float | None:
    """The frequency of sorted, distinct dates, or None if they have none."""
    gaps = np.diff(dates).astype(int)
    for periods, (least, most) in GAPS.items():
        if len(gaps) and ((least <= gaps) & (gaps <= most)).mean() >= 0.7:
            return _daily_bars_a_year(dates) if periods == 252 else float(periods)
    return None


def _daily_bars_a_year(dates: Dates) -> float:
    """252 or 365 if the calendar's own count is near either, and else that count."""
    days = dates.astype(int)
    # Only whole weeks, or the count would depend on the weekdays at either end.
    a_week = np.bincount((days - days[0]) // 7)[:-1]
    if len(a_week) < 2:
        return 365.0 if len(dates) > 6 and np.is_busday(dates).mean() < 0.76 else 252.0
    if len(a_week) < WEEKS_A_YEAR and (a_week >= 5).mean() >= 0.5 and a_week.max() in (5, 7):
        # Over less than a year, a few holidays would weigh too much.
        return 252.0 if a_week.max() == 5 else 365.0
    # A hole in the file is no holiday.
    holes = np.diff(days).max() > 2 * LONGEST_HOLIDAY
    count = WEEKS_A_YEAR * (a_week[a_week > 0].mean() if holes else a_week.mean())
    return next((usual for usual in (252.0, 365.0) if are_alike(count, usual)), float(round(count)))


def are_alike(periods_per_year: float, other: float) -> bool:
    """Whether two calendars differ by no more than their holidays."""
    return abs(periods_per_year / other - 1) <= CALENDAR_TOLERANCE


def frequency_name(periods_per_year: float) -> str:
    return "daily" if is_daily(periods_per_year) else NAMES.get(int(periods_per_year), "regular")


def long_gaps(dates: Dates, periods_per_year: float) -> list[str]:
    """Stretches without a date that are longer than any holiday."""
    longest = max(LONGEST_HOLIDAY, 1.6 * 365 / periods_per_year)
    found = np.flatnonzero(np.diff(dates).astype(int) > longest)
    return [f"{dates[i]} to {dates[i + 1]}" for i in found]


def is_regular(dates: Dates) -> bool:
    periods = infer_periods_per_year(dates)
    return periods is not None and len(long_gaps(dates, periods)) <= len(dates) // 20
