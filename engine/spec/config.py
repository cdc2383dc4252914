"""From a config's file or bundled name, with its overrides and its plugins, to a `Spec`."""

import hashlib
import importlib.util
import logging
import re
import sys
import tomllib
import traceback
from collections.abc import Mapping, Sequence
from datetime import date
from functools import cache
from importlib import resources
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from pydantic import BaseModel, Field, model_validator

from rollfolio.datasets.markets import Market, market_from
from rollfolio.datasets.named import dataset_named
from rollfolio.datasets.reading.decoding import encoding_of
from rollfolio.datasets.table import Table
from rollfolio.engine.files import paths_in
from rollfolio.engine.spec.spec import (
    BacktestOptions,
    DataOptions,
    ReportOptions,
    Source,
    Spec,
    StudyOptions,
)
from rollfolio.engine.spec.strategies import assign, strategies_of, with_absolute_paths
from rollfolio.errors import ConfigError, explain, nearest
from rollfolio.settings import Settings, checked

ENTRY_POINT_GROUP = "rollfolio.plugins"


class Config(Settings):
    """A config's top level.

    Settings:
        name: The run's name, and its folder under runs/out. By default, the file's name.
        plugins: Python files to load first, which register your own plugins.
    """

    name: str = Field(min_length=1)
    plugins: list[Path] = []
    data: DataOptions
    backtest: BacktestOptions | None = None
    study: StudyOptions | None = None
    report: ReportOptions = ReportOptions()
    estimators: list[dict[str, Any] | str] = []
    allocators: list[dict[str, Any] | str] = []
    strategies: list[dict[str, Any]] = []
    tables: dict[str, Table] = {}

    @model_validator(mode="before")
    @classmethod
    def _keys_in_their_tables(cls, values: Any) -> Any:
        homes: dict[str, type[BaseModel]] = {"data": DataOptions, "backtest": BacktestOptions}
        for table, other in (("data", "backtest"), ("backtest", "data")):
            keys = values.get(table)
            for key in keys if isinstance(keys, Mapping) else ():
                if key in homes[other].model_fields:
                    raise ValueError(f"`{key}` belongs under [{other}], not [{table}]")
        return values

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.study is None and self.backtest is None:
            raise ValueError("a [backtest] table with a `window` is needed")
        if self.study is None and isinstance(self.data.market, list):
            raise ValueError("several markets need a [study]")
        if self.study is not None and (self.data.market is None or not self.estimators):
            raise ValueError("a [study] needs a `market` under [data], and [[estimators]]")
        if self.study is not None and (
            unused := self.data.model_fields_set - {"market", "bad_returns"}
        ):
            raise ValueError(f"`{min(unused)}` under [data] does not apply to a study")
        if self.estimators and not self.allocators:
            raise ValueError('add an [[allocators]] table, such as name = "gmv"')
        if self.study is not None and (self.tables or self.strategies):
            raise ValueError("[tables] and [[strategies]] do not apply to a study")
        return self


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


def load_spec(reference: str, overrides: Sequence[str]) -> Spec:
    """No data is read yet, so a mistake in the config is reported at once."""
    return spec_from_config(*load_config(reference, overrides), reference)


def spec_from_config(config: Config, base: Path, reference: str) -> Spec:
    strategies, sweeps = strategies_of(
        config.estimators, config.allocators, config.strategies, base
    )
    if config.data.dataset is not None:
        dataset_named(config.data.dataset)
    markets = _markets(config.data, base)
    described = config.model_dump(mode="json", exclude_none=True)
    if markets:
        full = [{"name": m.display_name} | m.model_dump(mode="json") for m in markets]
        described["data"]["market"] = full if config.study else full[0]
    keys = config.backtest if config.study is None else None
    return Spec.of(
        keys or BacktestOptions(window=1),
        config.report,
        strategies,
        name=config.name,
        source=Source(config.data, markets),
        tables=config.tables,
        study=config.study,
        sweeps=sweeps,
        config=described,
        inputs=[Path(reference), *paths_in([config, markets, *map(vars, strategies)])],
    )


def _markets(data: DataOptions, base: Path) -> list[Market]:
    entries = data.market if isinstance(data.market, list) else [data.market]
    try:
        return [with_absolute_paths(market_from(m), base) for m in entries if m is not None]
    except ValueError as error:
        raise ConfigError(f"data.market: {explain(error)}") from None


def load_plugins(files: Sequence[Path]) -> None:
    _load_installed()
    for file in files:
        _load_file(file.resolve())


@cache
def _load_installed() -> None:
    for entry in entry_points(group=ENTRY_POINT_GROUP):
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


def day_of(value: Any, name: str) -> date | None:
    """A year or a month stands for its first day as a start, and for its last as an end."""
    import pandas as pd

    if value is None:
        return None
    try:
        if not re.fullmatch(r"\d{4}(-\d\d){0,2}([ T].*)?", str(value)):
            raise ValueError(value)
        period = pd.Period(str(value)[:10])
    except ValueError:
        raise ConfigError(f"{name} must be a date, as YYYY-MM-DD; got {value!r}") from None
    return (period.start_time if name == "start" else period.end_time).date()
