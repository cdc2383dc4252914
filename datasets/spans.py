"""The days that each bar or row covers, and the first bar that may see a row.

This is the one rule for time. Tables, benchmarks, traded values and risk-free rates all follow it.
"""

from dataclasses import dataclass, replace

import numpy as np

from rollfolio.assets import Dates
from rollfolio.frequency import LONGEST_HOLIDAY, MONTH, infer_periods_per_year, is_daily

Days = np.ndarray  # whole days since 1970
MONDAY, FRIDAY, SUNDAY = 0, 4, 6
# So many of a series' dates must follow a convention. The others are moved by holidays.
MOSTLY = 0.8
# A weekday with no more than this share of the busiest one's bars has only special sessions.
WEEKEND_SHARE = 0.25


@dataclass(frozen=True)
class Spans:
    """Each row covers the days from `first` to `last`, inclusive."""

    dates: Days
    first: Days
    last: Days
    a_year: float | None  # None if the dates are irregular
    # Where each span is one or more calendar months: their last days, even if a holiday ends it.
    month_ends: Days | None = None
    is_dated_by_start: bool = False
    # Where the dates may as well begin their periods: the spans if they do, and why it is in doubt.
    if_by_start: "Spans | None" = None
    doubt: str = ""

    @property
    def is_daily(self) -> bool:
        return self.a_year is not None and is_daily(self.a_year)

    @property
    def is_by_month(self) -> bool:
        return self.month_ends is not None

    @property
    def as_of(self) -> Days:
        """The day from which a row's age is counted."""
        return self.last if self.is_dated_by_start else self.dates

    def is_finer_than(self, other: "Spans") -> bool:
        return (self.a_year or 365) > 1.6 * (other.a_year or 365)

    def readings(self) -> list["Spans"]:
        return [self] if self.if_by_start is None else [self, self.if_by_start]


def spans_of(dates: Dates, dated_by: str | None = None, period_months: int | None = None) -> Spans:
    """Work out the spans of sorted dates. `period_months` is for labels such as 202001."""
    days = dates.astype("datetime64[D]").astype(np.int64)
    a_year = 12 / period_months if period_months else infer_periods_per_year(dates)
    if a_year is None or is_daily(a_year):
        return Spans(days, days, days, a_year)
    if a_year > 13:
        return _weeks(days, a_year, dated_by)
    return _months(days, a_year, "end" if period_months else dated_by)


def weekdays(days: Days) -> np.ndarray:
    return np.asarray((days + 3) % 7)  # day 0 is a Thursday


def trading_week(days: Days) -> np.ndarray:
    """Mark the weekdays on which these daily dates usually fall."""
    counts = np.bincount(weekdays(days), minlength=7)
    if len(days) < 14:
        return (counts > 0) | (np.arange(7) <= FRIDAY)
    return np.asarray(counts > WEEKEND_SHARE * counts.max())


def _ending_on(days: Days, last: Days, a_year: float) -> Spans:
    """Each span begins after the one before it, unless rows are missing in between."""
    length = round(365.25 / a_year)
    last = np.minimum(last, np.append(days[1:] - 1, last[-1]))
    first = np.append(last[0] - length, last[:-1]) + 1
    return Spans(
        days, np.where(last - first > 1.5 * length, last - length + 1, first), last, a_year
    )


def _beginning_on(days: Days, first: Days, last: Days, a_year: float) -> Spans:
    return replace(_ending_on(days, last, a_year), first=first, is_dated_by_start=True)


def _weeks(days: Days, a_year: float, dated_by: str | None) -> Spans:
    usual = int(np.bincount(weekdays(days)).argmax())
    since_usual = (weekdays(days) - usual) % 7
    first = days - np.where(since_usual <= 2, since_usual, 0)  # a holiday delays a week's first day
    by_start = _beginning_on(days, first, first + 7 * round(52 / a_year) - 1, a_year)
    by_end = _ending_on(days, days, a_year)
    if dated_by is not None or usual not in (MONDAY, SUNDAY):
        return by_start if dated_by == "start" else by_end
    # pandas dates a week by the Sunday that ends it, so only evidence can make a Sunday a start.
    return replace(by_end, if_by_start=by_start, doubt="a Monday" if usual == MONDAY else "")


def _months(days: Days, a_year: float, dated_by: str | None) -> Spans:
    length, months = round(12 / a_year), days.astype("datetime64[D]").astype("datetime64[M]")

    def first_day(later_by: int) -> Days:
        return np.asarray((months + later_by * MONTH).astype("datetime64[D]").astype(np.int64))

    opens, closes = first_day(0), first_day(1) - 1
    before, after = _business_days(opens, days), _business_days(days + 1, closes + 1)
    is_fixed_day = np.bincount(days - opens).max() >= MOSTLY * len(days)
    is_moved_by_holidays = (after <= 1).mean() >= MOSTLY and (after == 0).mean() >= 0.5
    if dated_by != "start" and (
        (after == 0).mean() >= MOSTLY or (is_moved_by_holidays and not is_fixed_day)
    ):
        spans = _ending_on(days, np.where(after == 0, closes, days), a_year)
        # The last row may be of a month that is not over. Another is early because of holidays.
        is_whole = after <= np.append(np.full(len(days) - 1, 6), 1)
        ends = _ending_on(days, np.where(is_whole, closes, days), a_year).last
        return replace(spans, first=np.minimum(spans.first, first_day(1 - length)), month_ends=ends)

    by_end = _ending_on(days, days, a_year)
    is_early = (before <= 1).mean() >= MOSTLY or (days[:-1] == opens[:-1]).all()
    begins_periods = is_early and (months.astype(int) % length == 0).mean() >= MOSTLY
    if dated_by == "end" or not (begins_periods or dated_by == "start"):
        return by_end
    shift = 0 if is_early else days - opens
    by_start = _beginning_on(days, opens + shift, first_day(length) - 1 + shift, a_year)
    by_start = replace(by_start, month_ends=by_start.last if is_early else None)
    if dated_by == "start" or (days[:-1] == opens[:-1]).all():
        return by_start
    return replace(by_end, if_by_start=by_start, doubt="the period's first business day")


def _business_days(start: Days, stop: Days) -> np.ndarray:
    return np.busday_count(start.astype("datetime64[D]"), stop.astype("datetime64[D]"))


def first_bar_seeing(rows: Spans, bars: Spans, lag_days: int = 0) -> np.ndarray:
    """Return the number of the first bar that may see each row, or the count of bars if none."""
    known, decided = rows.last, bars.last
    whole_rows, whole_bars = _as_whole_periods(rows, bars)
    if lag_days:
        known = np.maximum(known if rows.month_ends is None else rows.month_ends, whole_rows.last)
        decided = np.minimum(decided, whole_bars.last)
    elif whole_bars is not bars:
        known, decided = whole_rows.last, whole_bars.last
    elif rows.is_by_month:
        decided = _before_next_session(bars)
    return np.asarray(np.searchsorted(decided, known + lag_days))


def days_earned(bars: Spans) -> tuple[Dates, Dates]:
    """The first and the last day of each bar's return, with weeks and months made whole."""
    if bars.a_year == 52:
        weeks = _as_whole_weeks(bars)
        bars = replace(weeks, last=np.maximum(weeks.last, bars.last))  # some markets never shut
    elif bars.is_by_month:
        bars = _as_whole_months(bars)
    after_previous = np.append(bars.first[0], bars.last[:-1] + 1)
    first = after_previous if bars.a_year is None else np.maximum(bars.first, after_previous)
    return np.minimum(first, bars.last).astype("datetime64[D]"), bars.last.astype("datetime64[D]")


def bars_touching(
    bars: Spans, first: np.datetime64, last: np.datetime64, named: Dates
) -> np.ndarray:
    """Mark the bars that earn on some of these days.

    A week or a month that shares only a weekend with them is left out, unless its own date is
    `named`, or no bar would be left.
    """
    opens, closes = days_earned(bars)
    start, stop = np.maximum(opens, first), np.minimum(closes, last) + 1
    if not bars.is_daily and first <= last:
        is_meant = (np.busday_count(start, stop) > 0) | np.isin(bars.dates, named.astype(np.int64))
        if is_meant.any():
            return np.asarray(is_meant)
    return np.asarray(start < stop)


def _as_whole_periods(rows: Spans, bars: Spans) -> tuple[Spans, Spans]:
    """Where both are by week or both by month, end a period on the same day in each."""
    if rows.a_year == bars.a_year == 52:
        return _as_whole_weeks(rows), _as_whole_weeks(bars)
    if rows.is_by_month and bars.is_by_month:
        return _as_whole_months(rows), _as_whole_months(bars)
    return rows, bars


def _as_whole_months(months: Spans) -> Spans:
    assert months.month_ends is not None
    first = np.maximum(months.first, np.append(months.first[0], months.month_ends[:-1] + 1))
    return replace(months, first=first, last=months.month_ends)


def _as_whole_weeks(weeks: Spans) -> Spans:
    """A week is the same, whether its date is a Friday, a Sunday or a holiday's eve."""
    days = weekdays(weeks.last)
    short_by = (int(np.bincount(days).argmax()) - days) % 7
    ends = weeks.last + np.where(short_by <= 3, short_by, 0)
    ends = np.maximum.accumulate(ends - np.maximum(weekdays(ends) - FRIDAY, 0))
    return replace(weeks, first=ends - 6, last=ends)


def _before_next_session(bars: Spans) -> Days:
    """Extend each bar over the days after it on which its market is shut."""
    week = trading_week(bars.dates) if bars.is_daily else np.arange(7) <= FRIDAY
    following = (bars.last + 1).astype("datetime64[D]")
    upcoming = np.busday_offset(following, 0, "forward", weekmask=week).astype(np.int64)
    if bars.is_daily:
        is_holiday = np.diff(bars.dates) <= LONGEST_HOLIDAY
        upcoming[:-1] = np.where(is_holiday, bars.dates[1:], upcoming[:-1])
    return np.asarray(np.minimum(upcoming - 1, np.append(bars.last[1:] - 1, upcoming[-1])))


@dataclass(frozen=True)
class Coverage:
    """For each bar, in trading days."""

    days: np.ndarray
    missing: np.ndarray  # those that none of the rows placed in it covers
    longest_hole: np.ndarray


def coverage(rows: Spans, places: np.ndarray, bars: Spans) -> Coverage:
    """Count the days of each bar that the rows in it leave out. `places` has each row's bar."""
    rows, bars = _as_whole_periods(rows, bars)
    week = trading_week(rows.dates) if rows.is_daily else np.arange(7) <= FRIDAY
    days = np.arange(bars.first[0], bars.last[-1] + 1)
    bar = np.searchsorted(bars.last, days)
    counts = week[weekdays(days)] & (bars.first[bar] <= days)
    days, bar = days[counts], bar[counts]
    row = np.minimum(np.searchsorted(rows.last, days), len(places) - 1)
    is_covered = (rows.first[row] <= days) & (days <= rows.last[row]) & (places[row] == bar)
    steps, longest = np.arange(1, len(days) + 1), np.zeros(len(bars.dates), int)
    np.maximum.at(longest, bar, steps - np.maximum.accumulate(np.where(is_covered, steps, 0)))
    size = len(bars.dates)
    return Coverage(
        np.bincount(bar, None, size), np.bincount(bar[~is_covered], None, size), longest
    )
