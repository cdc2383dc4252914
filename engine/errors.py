"""Errors that reach the user as a short message."""

from collections.abc import Sequence

from rollfolio.datasets.errors import nearest


class ConfigError(ValueError):
    """A mistake in a config, an argument or a folder. The message names the cause and the cure."""


class RunError(RuntimeError):
    """The run could not go on. Its finished work is kept."""


def check_strategy_name(name: str, names: Sequence[str], role: str) -> None:
    """Refuse a `name`, given as a baseline or in another `role`, that is no strategy's."""
    if name not in names:
        raise ConfigError(f"the {role} {name!r} is no strategy. {nearest(name, names)}")
