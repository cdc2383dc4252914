"""From a config's file or bundled name, and overrides, to a checked `Config`."""

import tomllib
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from rollfolio.datasets.reading.decoding import encoding_of
from rollfolio.engine.config.plugins import load_plugins
from rollfolio.engine.config.schema import Config
from rollfolio.errors import ConfigError, nearest
from rollfolio.settings import checked

SIDE_FILES = ("membership", "asset_cost_bps", "groups")
Model = TypeVar("Model", bound=BaseModel)


def bundled_folder() -> Path:
    return Path(str(resources.files("rollfolio._runs")))


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_folder().glob("*.toml"))}


def load_config(reference: str, overrides: Sequence[str] = ()) -> tuple[Config, Path]:
    """Load a config's plugins. Return it with absolute paths, and the folder that it is in."""
    values, base = read_config(reference, overrides)
    if "race" in values:
        raise ConfigError(f"{reference} is a race. Use: rollfolio race {reference}")
    load_its_plugins(values, base)
    return checked_config(values, base), base


def read_config(reference: str, overrides: Sequence[str]) -> tuple[dict[str, Any], Path]:
    path = Path(reference) if Path(reference).is_file() else bundled().get(reference)
    if path is None:
        known = [*bundled(), *map(str, Path(reference).parent.glob("*.toml"))]
        raise ConfigError(f"config not found: {reference}. {nearest(reference, known)}")
    try:
        values = tomllib.loads(text := path.read_text(encoding_of(path)))
    except UnicodeError as error:
        raise ConfigError(f"{path.name} is not readable text: {error}") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write Windows paths in 'single quotes'." if "\\" in text else ""
        hint += ' Use "straight quotes".' if "“" in text else ""
        raise ConfigError(f"{path.name} is not valid TOML: {error}.{hint}") from None
    values.setdefault("name", path.stem)
    for override in overrides:
        assign(values, *parse_override(override))
    return values, path.resolve().parent


def load_its_plugins(values: dict[str, Any], base: Path) -> None:
    plugins = values.get("plugins", [])
    if isinstance(plugins, list):  # or else the schema says what is wrong
        load_plugins([base / Path(str(file)).expanduser() for file in plugins])


def checked_config(values: dict[str, Any], base: Path) -> Config:
    backtest = values.get("backtest")
    membership = backtest.get("membership") if isinstance(backtest, dict) else None
    if isinstance(membership, str) and membership not in values.get("tables", ()):
        values["backtest"]["membership"] = Path(membership)
    return with_absolute_paths(checked(Config, values, ConfigError), base)


def parse_override(override: str) -> tuple[str, Any]:
    """The key, and a TOML value or else the text itself, so that a word needs no quotes."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals:
        raise ConfigError(f"--set takes KEY=VALUE, as in backtest.window=126; got {override!r}")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key, text


def assign(values: Any, dotted_key: str, value: Any) -> None:
    """Set a nested key. An entry of a list is picked by its number, label or name."""
    *parents, last = dotted_key.split(".")
    for part in parents:
        if part in SIDE_FILES and isinstance(values, dict) and isinstance(values.get(part), str):
            values[part] = {"path": values[part]}
        values = _entry(values, part) if isinstance(values, list) else values.setdefault(part, {})
        if not isinstance(values, dict | list):
            raise ConfigError(f"cannot set {dotted_key}: `{part}` is not a table")
    if isinstance(values, list):
        values[values.index(_entry(values, last))] = value
    else:
        values[last] = value


def _entry(entries: list[Any], part: str) -> Any:
    if part.isdigit() and int(part) < len(entries):
        return entries[int(part)]
    if part in entries:  # a plugin that is given by its name alone
        entries[entries.index(part)] = {"name": part}
    named = [e for e in entries if isinstance(e, dict) and e.get("label", e.get("name")) == part]
    if len(named) != 1:
        raise ConfigError(f"no one entry is {part!r}: use its label, or its number from 0")
    return named[0]


def with_absolute_paths(model: Model, base: Path) -> Model:
    """Resolve every `Path` among the settings, however deep, against `base`."""

    def resolved(value: Any) -> Any:
        if isinstance(value, Path):
            return base / value.expanduser()
        if type(value) in (list, tuple):
            return type(value)(map(resolved, value))
        if type(value) is dict and any(isinstance(item, BaseModel) for item in value.values()):
            return {key: resolved(item) for key, item in value.items()}
        return with_absolute_paths(value, base) if isinstance(value, BaseModel) else value

    changed = {key: new for key, old in model if (new := resolved(old)) is not old}
    return model.model_copy(update=changed)
