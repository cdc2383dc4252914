"""Short wording for mistakes in settings.

datasets/errors.py has the same, as neither package may import the other. A test keeps them equal.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

TYPES = ("int", "float", "str", "bool")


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
