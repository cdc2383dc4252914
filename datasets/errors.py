"""The error for data that cannot be used as it stands, and helpers for its messages."""

import difflib
from collections.abc import Iterable, Sequence

from pydantic import ValidationError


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
    return f"Choose from: {some(list(folded.values()), 20)}."


def explain(error: ValueError) -> str:
    """An error as `key: what is wrong`, with the alternatives of a union on one line."""
    if not isinstance(error, ValidationError):
        return str(error)
    problems: dict[str, list[str]] = {}
    for problem in error.errors():
        names = [str(part) for part in problem["loc"]]
        types = ("int", "float", "str", "bool")
        key = ".".join(n for n in names if n.replace("_", "").isalnum() and n not in types)
        text = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if problem["type"] == "missing":
            text = "is required"
        elif problem["type"] != "value_error":
            text += f" (got {problem['input']!r})"
        problems.setdefault(key, []).append(text)
    lines = ((f"{key}: " if key else "") + ", or ".join(texts) for key, texts in problems.items())
    return "\n".join(lines)
