"""The error for data that cannot be used as it stands, and helpers for its messages."""

import difflib
from collections.abc import Iterable, Sequence


class DataError(ValueError):
    """The message names the cause and the cure."""


def some(names: Sequence[object], most: int = 8) -> str:
    """A list for a message, cut short if it is long."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known`, in any letter case."""
    folded = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"There are: {some(list(folded.values()), 20)}."
