"""Dates as users give them for the ends of a period."""

import re
from datetime import date
from typing import Any

from rollfolio.errors import ConfigError


def day_of(value: Any, name: str) -> date | None:
    """A year or a month stands for its first day as a start, and for its last as an end."""
    import pandas as pd

    if value is None:
        return None
    try:
        if not re.fullmatch(r"\d{4}(-\d\d){0,2}([ T].*)?", str(value)):
            raise ValueError(value)
        period = pd.Period(str(value)[:10])
    except ValueError:
        raise ConfigError(f"{name} must be a date, as YYYY-MM-DD; got {value!r}") from None
    return (period.start_time if name == "start" else period.end_time).date()
