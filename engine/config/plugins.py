"""Users' plugins, from files and from installed packages."""

import hashlib
import importlib.util
import logging
import sys
import traceback
from collections.abc import Sequence
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from rollfolio.errors import ConfigError

GROUP = "rollfolio.plugins"


def load_plugins(files: Sequence[Path]) -> None:
    _load_installed()
    for file in files:
        _load_file(file.resolve())


@cache
def _load_installed() -> None:
    for entry in entry_points(group=GROUP):
        try:
            entry.load()
        except Exception as error:
            logging.getLogger("rollfolio").warning(
                "The installed plugin %r could not be loaded: %r", entry.name, error
            )


def _load_file(file: Path) -> None:
    if not file.is_file():
        raise ConfigError(f"plugin not found: {file}")
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))  # last, so that it can import helpers but hide nothing
    module = ModuleType(_module_name(file))
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    # Bytecode is dated to the second, and would hide a quick edit of a plugin or its helpers.
    writes_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = next((f", line {f.lineno}" for f in reversed(frames) if f.filename == str(file)), "")
        raise ConfigError(f"plugin {file.name}{line}: {type(error).__name__}: {error}") from None
    finally:
        sys.dont_write_bytecode = writes_bytecode


def _module_name(file: Path) -> str:
    """The file's own name, so that another plugin may import it, unless that is taken."""
    if file.stem.isidentifier():
        if file.stem in sys.modules:
            origin = getattr(sys.modules[file.stem], "__file__", None)
        else:
            origin = getattr(importlib.util.find_spec(file.stem), "origin", None)
        if origin == str(file):
            return file.stem
    return f"_plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
