"""Keys for finished work: hashes of everything that a result depends on."""

import ast
import hashlib
import importlib.util
import json
import sys
import sysconfig
import uuid
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from rollfolio.estimators import Sklearn

STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def digest(*parts: Any) -> str:
    def encode(value: Any) -> str:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        # What cannot be told apart from another value is never reused.
        return uuid.uuid4().hex

    return hashlib.sha256(json.dumps(parts, default=encode).encode()).hexdigest()[:32]


@cache
def code_version() -> str:
    """Rollfolio's own source, and the versions of the numerical libraries."""
    packages = ("datasets", "estimators", "strategies", "engine")
    folders = [Path(import_module(f"rollfolio.{name}").__path__[0]) for name in packages]
    libraries = [metadata.version(name) for name in ("numpy", "scipy", "numba", "piqp")]
    return digest([_hash_of(folder, "*.py") for folder in folders], libraries)


def identity(value: Any, reuse_plugins: bool) -> Any:
    """Settings as plain data, with the source of users' classes and the contents of their files."""
    if isinstance(value, BaseModel):
        modules = [cls.__module__ for cls in type(value).__mro__]
        if isinstance(value, Sklearn) and isinstance(value.estimator, str):
            modules.append(type(value.new_model()).__module__)
        foreign = {name for name in modules if _top(name) not in ("rollfolio", "pydantic")}
        foreign = {name for name in foreign if _top(name) not in sys.stdlib_module_names}
        sources = [
            _source_of(name) if reuse_plugins else uuid.uuid4().hex for name in sorted(foreign)
        ]
        settings = {key: item for key, item in value if key != "label"}
        return [type(value).__qualname__, sources, identity(settings, reuse_plugins)]
    if isinstance(value, Mapping):
        return [[str(key), identity(item, reuse_plugins)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [identity(item, reuse_plugins) for item in value]
    return _hash_of(value, "*") if isinstance(value, Path) else value


def is_installed(file: Path) -> bool:
    """Whether a file belongs to Python or to a library, and so is not the user's own."""
    in_library = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    return in_library or str(file).startswith(STANDARD_LIBRARY)


def _top(module: str) -> str:
    return module.partition(".")[0]


def _source_of(module: str) -> str:
    """The module's package, the user's own code that it imports, and its libraries' versions."""
    found: dict[str, str] = {}
    waiting = [_top(module)]
    while waiting:
        name = waiting.pop()
        if name in found or name == "rollfolio" or name in sys.stdlib_module_names:
            continue
        places = _places_of(name)
        if name != _top(module) and all(map(is_installed, places)):
            owners = _distributions().get(name, []) if places else []
            found[name] = " ".join(metadata.version(owner) for owner in owners)
            continue
        found[name] = digest([_hash_of(place, "*.py") for place in places] or object())
        files = [file for place in places for file in _files_in(place, "*.py")]
        # A large installed library's own source is enough; reading its imports would be slow.
        if len(files) < 100 or not is_installed(files[0]):
            waiting += [imported for file in files for imported in _imports_in(file)]
    return digest(sorted(found.values()))


@cache
def _distributions() -> Mapping[str, list[str]]:
    return metadata.packages_distributions()


def _places_of(name: str) -> list[Path]:
    """A top-level package's folders, or a module's file."""
    if (module := sys.modules.get(name)) is not None:
        places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    elif (spec := importlib.util.find_spec(name)) is not None:
        places = spec.submodule_search_locations or [spec.origin]
    else:
        places = []
    return [Path(place) for place in places if place]


def _imports_in(file: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (_top(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield _top(node.module)


def _files_in(place: Path, pattern: str) -> list[Path]:
    return [f for f in (sorted(place.rglob(pattern)) if place.is_dir() else [place]) if f.is_file()]


def _hash_of(place: Path, pattern: str) -> str:
    contents = hashlib.sha256()
    for file in _files_in(place, pattern):
        contents.update(hashlib.sha256(file.read_bytes()).digest())
    return contents.hexdigest() if place.is_file() else f"{place.name}:{contents.hexdigest()}"
