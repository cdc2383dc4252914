"""Keys for finished work: hashes of everything that a result depends on."""

import ast
import hashlib
import importlib.util
import inspect
import json
import os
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

from rollfolio.datasets.atomic import is_system_file
from rollfolio.engine.files import names_a_file
from rollfolio.settings import REGISTRIES, implied_parts

STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def digest(*parts: Any) -> str:
    def encode(value: Any) -> str:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        # What cannot be told apart from another value is never reused.
        return uuid.uuid4().hex

    return hashlib.sha256(json.dumps(parts, default=encode).encode()).hexdigest()[:32]


@cache
def source_version() -> str:
    """Rollfolio's own source, whichever line endings it was checked out with."""
    contents = hashlib.sha256()
    for package in ("", ".datasets", ".estimators", ".strategies", ".engine"):
        folder = Path(import_module(f"rollfolio{package}").__path__[0])
        found = _files_in(folder, "*.py") if package else folder.glob("[!.]*.py")
        files = {file.relative_to(folder).as_posix(): file for file in found}
        for name in sorted(files):
            contents.update(name.encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return contents.hexdigest()


@cache
def code_version() -> str:
    """Rollfolio's own source, and the versions of the numerical libraries."""
    libraries = [metadata.version(name) for name in ("numpy", "scipy", "numba", "piqp")]
    return digest(source_version(), libraries)


def identity(value: Any, reuse_plugins: bool) -> Any:
    """Settings as plain data, with the source of users' classes and the contents of their files."""
    if isinstance(value, BaseModel):
        settings = {key: item for key, item in value if key != "label" or _reads_its_label(value)}
        parts = [part for part in implied_parts(value) if isinstance(part, BaseModel)]
        state = [settings, value.__pydantic_private__, parts]
        return [_class_identity(value, reuse_plugins), identity(state, reuse_plugins)]
    if isinstance(value, Mapping):
        return {"mapping": [[key, identity(item, reuse_plugins)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [type(value).__name__, *(identity(item, reuse_plugins) for item in value)]
    if isinstance(value, Path) or names_a_file(value):
        return [Path(value).name, _hash_of(Path(value), "*")]
    if isinstance(value, str) and (named := _classes_named(value)):
        return [value, _sources_of(named, reuse_plugins)]
    return value


def _classes_named(text: str) -> list[type]:
    """Return the users' classes that a text may name, as registered or by their module."""
    named = [registry.classes[text] for registry in REGISTRIES if text in registry.classes]
    module, _, name = text.replace(":", ".").rpartition(".")
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    named += [found] if isinstance(found, type) else []
    return [cls for cls in named if _top(cls.__module__) != "rollfolio"]


def _class_identity(component: BaseModel, reuse_plugins: bool) -> list[Any]:
    cls = type(component)
    classes = [cls, *map(type, implied_parts(component))]
    return [cls.__module__, cls.__qualname__, _sources_of(classes, reuse_plugins)]


def _sources_of(classes: list[type], reuse_plugins: bool) -> list[str]:
    foreign = [base for cls in classes for base in cls.__mro__ if _is_foreign(base)]
    # A class made inside a function depends on that function's arguments, which no file shows.
    if foreign and (not reuse_plugins or not all(map(_is_found_by_name, foreign))):
        return [uuid.uuid4().hex]
    return [_source_of(module) for module in sorted({each.__module__ for each in foreign})]


def _is_foreign(cls: type) -> bool:
    package = _top(cls.__module__)
    is_trusted = package in ("rollfolio", "pydantic") or package in sys.stdlib_module_names
    return not (is_trusted and _is_found_by_name(cls))


def _is_found_by_name(cls: type) -> bool:
    found: Any = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is cls


def _reads_its_label(component: BaseModel) -> bool:
    """A label only names a component, unless a plugin's own methods mention it."""
    members = [m for cls in type(component).__mro__ if _is_foreign(cls) for m in vars(cls).values()]
    functions = [getattr(member, "fget", member) for member in members]
    names = {name for f in functions if inspect.isfunction(f) for name in f.__code__.co_names}
    return not names.isdisjoint({"label", "display_name"})


def users_modules() -> dict[str, str]:
    """The file of each loaded module that is the user's own, by the module's name."""
    files = {}
    for name, module in sys.modules.copy().items():
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        is_users = _top(name) not in ("rollfolio", "__main__") and file.endswith(".py")
        if is_users and not is_installed(Path(file)) and Path(file).is_file():
            files[name] = file
    return files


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
    return digest(sorted(found.items()))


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
    found = sorted(place.rglob(pattern)) if place.is_dir() else [place]
    return [file for file in found if file.is_file() and not is_system_file(file)]


def _hash_of(place: Path, pattern: str) -> str:
    contents = hashlib.sha256()
    for file in _files_in(place, pattern):
        contents.update(os.fsencode(file.relative_to(place).as_posix()))
        contents.update(hashlib.sha256(file.read_bytes()).digest())
    return contents.hexdigest() if place.is_file() else f"{place.name}:{contents.hexdigest()}"
