"""The errors that reach the user as a short message, and the wording that messages share."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

TYPES = ("int", "float", "str", "bool")


class DataError(ValueError):
    """The data cannot be used as it stands. The message names the cause and the cure."""


class ConfigError(ValueError):
    """A mistake in a config, an argument or a folder. The message names the cause and the cure."""


class RunError(RuntimeError):
    """The run could not go on. Its finished work is kept."""


class SettingsError(ValidationError):
    """Pydantic's error for a constructor's arguments, in the short words of a config's."""

    def __str__(self) -> str:
        return explain(self)

    def __repr__(self) -> str:
        return f"SettingsError({explain(self)!r})"

    @classmethod
    def of(cls, error: ValidationError) -> "SettingsError":
        try:
            return cls.from_exception_data(error.title, error.errors())  # type: ignore[arg-type]
        except (KeyError, TypeError):  # a plugin's own kind of error
            return error  # type: ignore[return-value]


def listed(names: Iterable[object], most: int = 8) -> str:
    """A list for a message, cut short if it is long."""
    texts = list(map(str, names))
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known`, in any letter case, or else lists them."""
    folded = {name.casefold(): name for name in sorted(known)}
    if close := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {listed(folded.values(), 30)}."


def plain_text(value: Any) -> str:
    """A plugin's value as text that can be written as UTF-8, even if its own `str` fails."""
    try:
        return str(value).encode(errors="backslashreplace").decode()
    except Exception:
        return f"<{type(value).__name__}>"


def explain(error: ValueError) -> str:
    """An error as `key: what is wrong`, with the alternatives of a union on one line."""
    if not isinstance(error, ValidationError):
        return str(error)
    problems: dict[str, list[str]] = {}
    for problem in error.errors():
        names = [str(part) for part in problem["loc"]]
        key = ".".join(n for n in names if n.replace("_", "").isalnum() and n not in TYPES)
        problems.setdefault(key, []).append(_wording(problem))
    lines = ((f"{key}: " if key else "") + ", or ".join(texts) for key, texts in problems.items())
    return "\n".join(lines)


def _wording(problem: Mapping[str, Any]) -> str:
    text = str(problem["msg"]).removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] in ("missing", "value_error"):
        return "is required" if problem["type"] == "missing" else text
    value, bounds = problem["input"], problem.get("ctx", {})
    is_share = 1 in (bounds.get("le"), bounds.get("lt")) or -1 in (
        bounds.get("ge"),
        bounds.get("gt"),
    )
    if is_share and isinstance(value, int | float) and 1 < abs(value) <= 100:
        return f"{text} (got {value!r}; for {value:g}%, write {value / 100:g})"
    return f"{text} (got {value!r})"


def check_strategy_name(name: str, names: Sequence[str], role: str) -> None:
    """Refuse a `name`, given as a baseline or in another `role`, that is no strategy's."""
    if name not in names:
        raise ConfigError(f"the {role} {name!r} is no strategy. {nearest(name, names)}")
