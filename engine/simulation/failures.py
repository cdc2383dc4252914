"""What a plugin raises is its own strategies' failure, and stops no other."""

import traceback

from rollfolio.errors import plain_text
from rollfolio.estimators import EstimationError, TableError
from rollfolio.settings import Component, is_built_in
from rollfolio.strategies import AllocationError


class PluginFailure(Exception):
    """A plugin's `error`, even `SystemExit`, as a `message` and a `traceback` to record.

    Ctrl-C is the user's, and is raised again.
    """

    message: str
    traceback: str

    def __init__(self, plugin: Component, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        self.error = error
        if isinstance(error, PluginFailure):  # a cost failed while an allocator asked it
            self.message, self.traceback = error.message, error.traceback
            return
        expected = isinstance(error, EstimationError | AllocationError | TableError)
        cause = plain_text(error) if expected else f"{type(error).__name__}: {plain_text(error)}"
        is_plain = expected and is_built_in(plugin)
        self.message = f"{plugin.display_name}: {cause}"
        self.traceback = "" if is_plain else plain_text("".join(traceback.format_exception(error)))
