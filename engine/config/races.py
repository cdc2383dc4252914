"""A race's keys, and its config as one ordinary config for each market."""

import copy
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Self

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.synthetic.market import MARKETS
from rollfolio.engine.config.days import day_of
from rollfolio.engine.config.loading import checked_config
from rollfolio.engine.config.schema import Config, DataOptions
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.errors import ConfigError, nearest
from rollfolio.settings import Settings, checked

SOURCES = ("path", "dataset", "market")
# The keys of a shared [data] table that can apply where there is no file to read.
FOR_SYNTHETIC = ("risk_free", "periods_per_year", "bad_returns")
FOR_DATASETS = (*FOR_SYNTHETIC, "start", "end", "assets", "exclude")
# A market whose window is still to be chosen has this one meanwhile.
ANY_WINDOW = 2


class Subsets(Settings):
    assets: PositiveInt
    count: PositiveInt = 1


class RaceOptions(Settings):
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
class MarketConfig:
    """`windows` is empty if they are to be chosen by the data's frequency."""

    label: str
    config: Config
    windows: tuple[int, ...]
    unused_keys: list[str]  # of the shared [data] table


def market_keys(entry: Any) -> dict[str, Any]:
    """Spell out a market that is given as a name or a path."""
    if isinstance(entry, Mapping):
        return dict(entry)
    if not isinstance(entry, str | Path):
        raise ConfigError(f"race.markets: expected a name, a path or a table, not {entry!r}")
    is_word = Path(entry).name == Path(entry).stem == entry
    if entry in DATASETS or entry in MARKETS.classes:
        return {"dataset" if entry in DATASETS else "market": entry}
    return {"path": entry, **({"is_word": True} if is_word else {})}


def label_of(keys: Mapping[str, Any]) -> str:
    source = keys.get("label") or keys.get("dataset") or keys.get("market")
    if source is None:
        return Path(str(keys.get("path", "data"))).name.split(".")[0] or "data"
    return str(source.get("name") if isinstance(source, Mapping) else source)


def spell_out_market(values: dict[str, Any], key: str) -> None:
    """Give the market that a key of `--set` names its label, by which it can then be found."""
    race, prefix = values.get("race"), "race.markets."
    markets = race.get("markets") if isinstance(race, dict) and key.startswith(prefix) else None
    if isinstance(markets, list):
        for number, keys in enumerate(map(market_keys, markets)):
            is_named = key.startswith(f"{prefix}{label_of(keys)}.")
            markets[number] = keys | {"label": label_of(keys)} if is_named else keys


def check_labels(labels: Iterable[str]) -> None:
    counts = Counter(labels)
    if not counts:
        raise ConfigError("a race needs at least one market")
    if twice := [label for label, count in counts.items() if count > 1]:
        raise ConfigError(f"two markets are named {twice[0]!r}. Give one a `label`.")


def windows_for(own: Any, options: RaceOptions, shared: Any) -> tuple[int, ...]:
    return (own,) if own is not None else options.windows or (() if shared is None else (shared,))


def race_configs(values: dict[str, Any], base: Path) -> tuple[RaceOptions, list[MarketConfig]]:
    """Split a config's values into the race's options, and a config for each market."""
    values = dict(values)
    race, data, backtest = (values.pop(key, {}) for key in ("race", "data", "backtest"))
    if "study" in values or not all(isinstance(own, dict) for own in (race, data, backtest)):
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
    markets, has_files = [], any("path" in market_keys(entry) for entry in entries)
    for keys in map(market_keys, entries):
        label = label_of(keys)
        if keys.pop("is_word", False) and not (base / keys["path"]).exists():
            raise ConfigError(
                f"unknown market {label!r}. {nearest(label, [*DATASETS, *MARKETS.classes])}"
            )
        known = [*DataOptions.model_fields, *BacktestOptions.model_fields, "label", "tables"]
        for key in (key for key in keys if key not in known):
            raise ConfigError(f"market {label!r}: unknown key {key!r}. {nearest(key, known)}")
        inherited = (
            shared if "path" in keys else FOR_DATASETS if "dataset" in keys else FOR_SYNTHETIC
        )
        unused = [k for k in shared if k not in inherited and (k in FOR_DATASETS or not has_files)]
        windows = windows_for(keys.get("window"), options, backtest.get("window"))
        own = values | {
            "data": {key: shared[key] for key in inherited if key in shared}
            | {key: value for key, value in keys.items() if key in DataOptions.model_fields},
            "backtest": backtest
            | {key: value for key, value in keys.items() if key in BacktestOptions.model_fields}
            | {"window": max(windows, default=ANY_WINDOW)},
            "tables": values.get("tables", {}) | keys.get("tables", {}),
        }
        try:
            config = checked_config(copy.deepcopy(own), base)
        except ConfigError as error:
            raise ConfigError(f"market {label!r}: {error}") from None
        markets.append(MarketConfig(label, config, windows, unused))
    check_labels(market.label for market in markets)
    return options, markets
