"""Errors that reach the user as a short message."""


class ConfigError(ValueError):
    """A mistake in a config, an argument or a folder. The message names the cause and the cure."""


class RunError(RuntimeError):
    """The run could not go on. Its finished work is kept."""
