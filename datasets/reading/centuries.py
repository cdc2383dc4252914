"""Two-digit years: they follow the order of the rows, and never land in the future."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from rollfolio.assets import Dates

CENTURY = 1200  # in months, as all below
LONGEST_STEP, DENSE_STEP = 120, 13


def with_centuries(days: Sequence[date | None], is_short: np.ndarray) -> Dates:
    """`days` are in the order in which the file first has them, each in any century."""
    dates = np.array(days, dtype="datetime64[D]")
    if not is_short.any():
        return dates
    short = dates[is_short]
    months = short.astype("datetime64[M]").astype(int)
    day_in_month = (short - short.astype("datetime64[M]")).astype(int)
    # A month that is named without a day has begun on its first.
    begun = np.array([getattr(day, "months", 0) for day in days])[is_short]
    today = date.today()
    is_later_in_month = (begun == 0) & (day_in_month >= today.day)
    limit = np.datetime64(today, "M").astype(int) - is_later_in_month + np.maximum(begun - 1, 0)
    in_order = _in_order_of_rows(months)
    if in_order is None:
        in_order = _kept_together(limit - (limit - months) % CENTURY)
    months = in_order + CENTURY * ((limit - in_order) // CENTURY).min()
    first_days = months.astype("datetime64[M]")
    last_days = (first_days + 1).astype("datetime64[D]") - 1
    dates[is_short] = np.where(
        begun > 0,
        last_days,
        np.minimum(first_days + day_in_month.astype("timedelta64[D]"), last_days),
    )
    return dates


def _in_order_of_rows(months: np.ndarray) -> np.ndarray | None:
    """If the rows go steadily forward, or back, their months without the jumps of a century."""
    for direction in (1, -1):
        steps = (direction * np.diff(months)) % CENTURY
        if (steps <= LONGEST_STEP).all():
            return np.asarray(months[0] + direction * np.append(0, steps.cumsum()))
    return None


def _kept_together(months: np.ndarray) -> np.ndarray:
    """Where today's date cuts an unbroken run of dates in two, its later part is a century back."""
    distinct = np.unique(months)
    gaps = np.diff(distinct)
    if distinct[0] + CENTURY - distinct[-1] > DENSE_STEP or gaps.max() <= DENSE_STEP:
        return months
    return np.where(months > distinct[gaps.argmax()], months - CENTURY, months)
