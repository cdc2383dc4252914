"""From a race's config, a plugin file or a call to a `Spec` for each of its markets."""

import copy
import inspect
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Self

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from rollfolio.datasets.markets import MARKETS
from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.options import KEYS_OF_ANY_SOURCE
from rollfolio.engine.spec.call import spec_from_call
from rollfolio.engine.spec.config import (
    checked_config,
    day_of,
    load_its_plugins,
    load_plugins,
    parse_override,
    read_config,
    spec_from_config,
)
from rollfolio.engine.spec.spec import BacktestOptions, DataOptions, Spec
from rollfolio.engine.spec.strategies import assign
from rollfolio.errors import ConfigError, DataError, nearest
from rollfolio.estimators import Estimator
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.notices import Notes, Notice
from rollfolio.settings import MOST_VARIANTS, Settings, as_sequence, checked

SOURCES = ("path", "dataset", "market")
# The keys of a shared [data] table that can apply to a named dataset.
FOR_DATASETS = (*KEYS_OF_ANY_SOURCE, "start", "end", "assets", "exclude")
# A market whose window is still to be chosen has this one meanwhile.
ANY_WINDOW = 2

STANDARD_RACE = "standard"
SYNTHETIC_MARKETS = [
    {"label": f"synthetic-{name}", "market": {"name": name, "n_assets": 100, "periods": 1000}}
    for name in ("equity", "sparse-factor")
]


class Subsets(Settings):
    assets: PositiveInt
    count: PositiveInt = Field(default=1, le=MOST_VARIANTS)


class RaceOptions(Settings):
    """The keys of [race]. `race` explains those that it shares.

    Settings:
        markets: By default, the one in [data]. Each is a dataset's name, a path, or a table with a
            `label`, any keys of [data] and [backtest], and `tables` of its own. The other keys of
            a shared [data] table apply to each market that can take them.
        windows: For the markets that set none; by default, that of [backtest]. With no window at
            all, it is 252 days, 104 weeks or 60 months, rebalanced every 21, 4 or 3.
        rebalance_by_frequency: Choose every `rebalance` that is not set in that way, even where
            there is a window.
    """

    windows: tuple[PositiveInt, ...] = ()
    offsets: PositiveInt = 1
    subsets: Subsets | None = None
    periods: dict[str, tuple[date, date]] = Field(default={})
    seed: NonNegativeInt = 0
    rebalance_by_frequency: bool = False

    @field_validator("windows", mode="before")
    @classmethod
    def _one_or_several(cls, windows: Any) -> Any:
        return tuple(dict.fromkeys(windows)) if isinstance(windows, Iterable) else (windows,)

    @field_validator("periods", mode="before")
    @classmethod
    def _as_days(cls, periods: Any) -> Any:
        if not isinstance(periods, Mapping):
            return periods
        for name, ends in periods.items():
            if not isinstance(ends, list | tuple) or len(ends) != 2:
                raise ValueError(f"{name} needs its first and its last date")
        return {
            str(name): (day_of(start, "start") or date.min, day_of(end, "end") or date.max)
            for name, (start, end) in periods.items()
        }

    @model_validator(mode="after")
    def _periods_make_sense(self) -> Self:
        for name, (start, end) in self.periods.items():
            if name == "all":
                raise ValueError('the period "all" is always reported: give yours another name')
            if end < start:
                raise ValueError(f"the period {name!r} ends before it starts")
        return self


@dataclass(frozen=True)
class MarketSpec:
    label: str
    spec: Spec  # with the longest of the windows
    windows: tuple[int, ...]  # none if they are to be chosen by the data's frequency


@dataclass(frozen=True)
class RaceSpec:
    name: str
    markets: list[MarketSpec]
    options: RaceOptions
    contenders: Sequence[str] = ()  # the user's own strategies
    warnings: Sequence[Notice] = ()


def _market_keys(entry: Any) -> dict[str, Any]:
    """Spell out a market that is given as a name or a path."""
    if isinstance(entry, Mapping):
        return dict(entry)
    if not isinstance(entry, str | Path):
        raise ConfigError(f"race.markets: expected a name, a path or a table, not {entry!r}")
    is_word = Path(entry).name == Path(entry).stem == entry
    if entry in DATASETS or entry in MARKETS.classes:
        return {"dataset" if entry in DATASETS else "market": entry}
    return {"path": entry, **({"is_word": True} if is_word else {})}


def _label_of(keys: Mapping[str, Any]) -> str:
    source = keys.get("label") or keys.get("dataset") or keys.get("market")
    if source is None:
        return Path(str(keys.get("path", "data"))).name.split(".")[0] or "data"
    return str(source.get("name") if isinstance(source, Mapping) else source)


def _spell_out_market(values: dict[str, Any], key: str) -> None:
    """Give the market that a key of `--set` names its label, by which it can then be found."""
    race, prefix = values.get("race"), "race.markets."
    markets = race.get("markets") if isinstance(race, dict) and key.startswith(prefix) else None
    if isinstance(markets, list):
        for number, keys in enumerate(map(_market_keys, markets)):
            is_named = key.startswith(f"{prefix}{_label_of(keys)}.")
            markets[number] = keys | {"label": _label_of(keys)} if is_named else keys


def _check_labels(labels: Iterable[str]) -> None:
    counts = Counter(labels)
    if not counts:
        raise ConfigError("a race needs at least one market")
    if twice := [label for label, count in counts.items() if count > 1]:
        raise ConfigError(f"two markets are named {twice[0]!r}. Give one a `label`.")


def _windows_for(window: Any, options: RaceOptions, shared: Any) -> tuple[int, ...]:
    """The market's own window; or else the race's windows; or else that of [backtest]."""
    if window is not None:
        return (window,)
    return options.windows or (() if shared is None else (shared,))


def _split_config(
    values: dict[str, Any], base: Path, reference: str, notes: Notes
) -> tuple[RaceOptions, list[MarketSpec]]:
    """Split a config's values into the race's options, and an ordinary backtest for each market."""
    values = dict(values)
    race, data, backtest = (values.pop(key, {}) for key in ("race", "data", "backtest"))
    if "study" in values or not all(isinstance(table, dict) for table in (race, data, backtest)):
        raise ConfigError("a race takes the tables [race], [data] and [backtest], and no [study]")
    source = {key: data[key] for key in SOURCES if key in data}
    entries = race.get("markets", [])
    entries = [*([data] if source else []), *(entries if isinstance(entries, list) else [entries])]
    shared = {key: value for key, value in data.items() if key not in SOURCES}
    try:
        options = checked(
            RaceOptions, {k: v for k, v in race.items() if k != "markets"}, ConfigError
        )
    except ConfigError as error:
        raise ConfigError(f"race.{error}") from None
    markets, has_files = [], any("path" in _market_keys(entry) for entry in entries)
    for keys in map(_market_keys, entries):
        label = _label_of(keys)
        if keys.pop("is_word", False) and not (base / keys["path"]).exists():
            raise ConfigError(
                f"unknown market {label!r}. {nearest(label, [*DATASETS, *MARKETS.classes])}"
            )
        known = [*DataOptions.model_fields, *BacktestOptions.model_fields, "label", "tables"]
        for key in (key for key in keys if key not in known):
            raise ConfigError(f"market {label!r}: unknown key {key!r}. {nearest(key, known)}")
        inherited = (
            shared if "path" in keys else FOR_DATASETS if "dataset" in keys else KEYS_OF_ANY_SOURCE
        )
        for key in shared:
            if key not in inherited and (key in FOR_DATASETS or not has_files):
                text = (
                    f"{label}: `{key}` under [data] cannot apply to this market, and is not used."
                )
                notes.warn(text, "unused-setting")
        windows = _windows_for(keys.get("window"), options, backtest.get("window"))
        market_values = values | {
            "data": {key: shared[key] for key in inherited if key in shared}
            | {key: value for key, value in keys.items() if key in DataOptions.model_fields},
            "backtest": backtest
            | {key: value for key, value in keys.items() if key in BacktestOptions.model_fields}
            | {"window": max(windows, default=ANY_WINDOW)},
            "tables": values.get("tables", {}) | keys.get("tables", {}),
        }
        try:
            config = checked_config(copy.deepcopy(market_values), base)
        except ConfigError as error:
            raise ConfigError(f"market {label!r}: {error}") from None
        markets.append(MarketSpec(label, spec_from_config(config, base, reference), windows))
    _check_labels(market.label for market in markets)
    return options, markets


def race_from_config(
    reference: str, overrides: Sequence[str], files: Sequence[Path] = ()
) -> RaceSpec:
    """Load a config, or race a plugin file's estimators against the standard field."""
    is_plugin, notes, users_estimators = reference.lower().endswith(".py"), Notes(), list[str]()
    values, base = read_config(STANDARD_RACE if is_plugin else reference, [])
    if is_plugin:
        file = Path(reference).resolve()
        users_estimators, base = _estimators_in(file), Path.cwd()
        values |= {"name": f"race-{file.stem}", "plugins": [str(file)]}
        rivals = (rival for rival in values["estimators"] if rival not in users_estimators)
        values["estimators"] = [*users_estimators, *rivals]
        values["race"]["markets"] = (
            [] if files else _available_datasets(values["race"]["markets"], notes)
        )
    if files:
        markets = values.setdefault("race", {}).setdefault("markets", [])
        markets += [{"path": str(file.resolve())} for file in files]
    for key, value in map(parse_override, overrides):
        _spell_out_market(values, key)
        assign(values, key, value)
    if not is_plugin or values["plugins"] != [str(file)]:
        load_its_plugins(values, base)
    options, markets = _split_config(values, base, reference, notes)
    contenders = [
        strategy.name
        for strategy in markets[0].spec.strategies
        if strategy.estimator is not None and strategy.estimator.display_name in users_estimators
    ]
    return RaceSpec(markets[0].spec.name, markets, options, contenders, notes.warnings)


def _estimators_in(file: Path) -> list[str]:
    """Name the estimators that a file registers or, if it registers none, defines."""
    load_plugins([file])
    module = next(m for m in sys.modules.copy().values() if vars(m).get("__file__") == str(file))
    names = [name for name, cls in ESTIMATORS.classes.items() if cls.__module__ == module.__name__]
    for name, cls in () if names else inspect.getmembers(module, inspect.isclass):
        is_defined_here = issubclass(cls, Estimator) and cls.__module__ == module.__name__
        if is_defined_here and not inspect.isabstract(cls):
            ESTIMATORS.register(name)(cls)
            names.append(name)
    if not names:
        raise ConfigError(f"{file.name} has no estimator. `rollfolio init` writes an example.")
    return names


def _available_datasets(markets: list[Any], notes: Notes) -> list[Any]:
    """Keep the named datasets that are here, or that can be downloaded."""
    kept, skipped, cause = [], [], ""
    for market in markets:
        name = _market_keys(market)["dataset"]
        try:
            if cause and not DATASETS[name].is_here():  # one failed download is enough to wait for
                raise DataError(cause)
            DATASETS[name].parquet()
            kept.append(market)
        except DataError as error:
            cause = cause or str(error)
            skipped.append(name)
    if skipped:
        notes.warn(f"These datasets were skipped: {', '.join(skipped)}. {cause}", "no-dataset")
    if not kept:
        notes.warn("No dataset is left, so the markets are synthetic.", "no-dataset")
    return kept or SYNTHETIC_MARKETS


def race_from_call(
    markets: Any, strategies: Any, race: Mapping[str, Any], arguments: Mapping[str, Any]
) -> RaceSpec:
    """`race` has the race's keywords, and `arguments` those of `backtest`."""
    given = {key: value for key, value in race.items() if value is not None}
    options = checked(RaceOptions, given, ConfigError)
    if isinstance(markets, list | tuple):
        entries = [(_label_of(_market_keys(entry)), entry) for entry in markets]
    elif isinstance(markets, Mapping):
        entries = [(str(label), market) for label, market in markets.items()]
    else:
        raise ConfigError('give the markets by name, as in race({"us": returns}, strategies)')
    _check_labels(label for label, _ in entries)
    strategies = list(as_sequence(strategies))
    specs = []
    for label, market in entries:
        changes: dict[str, Any] = {}
        if isinstance(market, Mapping) and market.keys() & SOURCES:
            changes = {k: v for k, v in market.items() if k in BacktestOptions.model_fields}
            changes["tables"] = {**(arguments["tables"] or {}), **market.get("tables", {})}
            changes |= {key: market[key] for key in KEYS_OF_ANY_SOURCE if key in market}
            market = {k: v for k, v in market.items() if k not in (*changes, "label")}
            if hasattr(market.get("path"), "shape"):
                market = _read(market, changes, arguments)
        windows = _windows_for(changes.get("window"), options, arguments["window"])
        if not windows:
            raise ConfigError(f"market {label!r} has no window: give `window` or `windows`")
        changes |= {"returns": market, "strategies": strategies, "window": max(windows)}
        try:
            specs.append(MarketSpec(label, spec_from_call({**arguments, **changes}), windows))
        except (ConfigError, DataError) as error:
            raise type(error)(f"market {label!r}: {error}") from None
    return RaceSpec(Path(arguments["out"]).name if arguments["out"] else "race", specs, options)


def _read(market: dict[str, Any], changes: dict[str, Any], arguments: Mapping[str, Any]) -> Any:
    """Apply any reading options to a frame that stands as a market's `path`."""
    from rollfolio.datasets.source import read_returns

    frame = market.pop("path")
    checked(DataOptions, {"path": ".", **market}, ConfigError)
    bad_returns = changes.get("bad_returns") or arguments["bad_returns"] or "refuse"
    return read_returns(frame, bad_returns=bad_returns, **market) if market else frame
