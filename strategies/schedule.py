"""The ways to say when a portfolio is rebalanced."""

from collections.abc import Iterable, Mapping
from datetime import date, datetime
from numbers import Integral
from typing import Any

from rollfolio.estimators.settings import suggestion

CALENDAR_PERIODS = ("weekly", "monthly", "quarterly", "yearly")

# A number of bars, a calendar period, some dates, or {"table": name}.
Rebalance = int | str | tuple[date, ...] | dict[str, str]


def checked_schedule(value: Any) -> Rebalance:
    """Raises a `ValueError` that says what is wrong with it."""
    if isinstance(value, str):
        if value not in CALENDAR_PERIODS:
            hint = (
                "Use 1 for every bar." if value == "daily" else suggestion(value, CALENDAR_PERIODS)
            )
            raise ValueError(
                f"must be a number of bars or a calendar period, not {value!r}. {hint}"
            )
        return value
    if isinstance(value, Mapping):
        if list(value) != ["table"] or not isinstance(value["table"], str):
            raise ValueError('names a table as { table = "w" }')
        return dict(value)
    if isinstance(value, Iterable):
        dates = tuple(sorted(set(map(_as_date, value))))
        if not dates:
            raise ValueError("needs at least one date")
        return dates
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not is_whole:
        raise ValueError(
            f"must be a number of bars, a calendar period, dates or a table, not {value!r}"
        )
    if int(value) < 1:
        raise ValueError("must be at least 1")
    return int(value)


def _as_date(value: Any) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(str(value)[:10])
    except ValueError:
        raise ValueError(f"has {value!r}, which is no date. Write dates as YYYY-MM-DD") from None
