"""From a race's config, a plugin file or a call to a job for each of its markets."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rollfolio.datasets.named import DATASETS
from rollfolio.engine.config import races
from rollfolio.engine.config.loading import assign, load_its_plugins, parse_override, read_config
from rollfolio.engine.config.plugins import load_plugins
from rollfolio.engine.config.races import RaceOptions
from rollfolio.engine.config.schema import DataOptions
from rollfolio.engine.planning.from_call import READING, job_from_call
from rollfolio.engine.planning.from_config import job_of
from rollfolio.engine.planning.job import Job
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.errors import ConfigError, DataError
from rollfolio.estimators import Estimator
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.settings import checked
from rollfolio.strategies import Strategy

STANDARD_RACE = "standard"
SYNTHETIC_MARKETS = [
    {"label": f"synthetic-{name}", "market": {"name": name, "n_assets": 100, "periods": 1000}}
    for name in ("equity", "sparse-factor")
]


@dataclass(frozen=True)
class MarketJob:
    label: str
    job: Job
    windows: tuple[int, ...]  # none if they are to be chosen by the data's frequency


@dataclass
class RaceJob:
    name: str
    markets: list[MarketJob]
    options: RaceOptions
    contenders: list[str] = field(default_factory=list)  # the user's own strategies
    warnings: list[str] = field(default_factory=list)


def load_race(reference: str, overrides: Sequence[str], files: Sequence[Path] = ()) -> RaceJob:
    """Load a config, or race a plugin file's estimators against the standard field."""
    is_plugin, warnings, own = reference.lower().endswith(".py"), list[str](), list[str]()
    values, base = read_config(STANDARD_RACE if is_plugin else reference, [])
    if is_plugin:
        file = Path(reference).resolve()
        own, base = _estimators_in(file), Path.cwd()
        values |= {"name": f"race-{file.stem}", "plugins": [str(file)]}
        values["estimators"] = [*own, *values["estimators"]]
        values["race"]["markets"] = [] if files else _at_hand(values["race"]["markets"], warnings)
    if files:
        markets = values.setdefault("race", {}).setdefault("markets", [])
        markets += [{"path": str(file.resolve())} for file in files]
    for key, value in map(parse_override, overrides):
        races.spell_out_market(values, key)
        assign(values, key, value)
    if not is_plugin or values["plugins"] != [str(file)]:
        load_its_plugins(values, base)
    options, configs = races.race_configs(values, base)
    jobs = [MarketJob(c.label, job_of(c.config, base, reference), c.windows) for c in configs]
    warnings += [
        f"{own.label}: `{key}` under [data] cannot apply to this market, and is not used."
        for own in configs
        for key in own.unused_keys
    ]
    mine = [
        strategy.name
        for strategy in jobs[0].job.strategies
        if strategy.estimator is not None and strategy.estimator.display_name in own
    ]
    return RaceJob(jobs[0].job.name, jobs, options, mine, warnings)


def _estimators_in(file: Path) -> list[str]:
    """Name the estimators that a file registers or, if it registers none, defines."""
    load_plugins([file])
    module = next(m for m in sys.modules.copy().values() if vars(m).get("__file__") == str(file))
    names = [name for name, cls in ESTIMATORS.classes.items() if cls.__module__ == module.__name__]
    for name, cls in () if names else inspect.getmembers(module, inspect.isclass):
        is_own = issubclass(cls, Estimator) and cls.__module__ == module.__name__
        if is_own and not inspect.isabstract(cls):
            ESTIMATORS.register(name)(cls)
            names.append(name)
    if not names:
        raise ConfigError(f"{file.name} has no estimator. `rollfolio init` writes an example.")
    return names


def _at_hand(markets: list[Any], warnings: list[str]) -> list[Any]:
    """Keep the named datasets that are here, or that can be downloaded."""
    kept, skipped, cause = [], [], ""
    for market in markets:
        name = races.market_keys(market)["dataset"]
        try:
            if cause and not DATASETS[name].is_here():  # one failed download is enough to wait for
                raise DataError(cause)
            DATASETS[name].parquet()
            kept.append(market)
        except DataError as error:
            cause = cause or str(error)
            skipped.append(name)
    if skipped:
        warnings.append(f"These datasets were skipped: {', '.join(skipped)}. {cause}")
    if not kept:
        warnings.append("No dataset is left, so the markets are synthetic.")
    return kept or SYNTHETIC_MARKETS


def race_from_call(
    markets: Any, strategies: Any, race: Mapping[str, Any], arguments: Mapping[str, Any]
) -> RaceJob:
    """`race` has the race's own keywords, and `arguments` those of `backtest`."""
    given = {key: value for key, value in race.items() if value is not None and key != "baseline"}
    options = checked(RaceOptions, given, ConfigError)
    if isinstance(markets, list | tuple):
        entries = [(races.label_of(races.market_keys(entry)), entry) for entry in markets]
    elif isinstance(markets, Mapping):
        entries = [(str(label), market) for label, market in markets.items()]
    else:
        raise ConfigError('give the markets by name, as in race({"us": returns}, strategies)')
    races.check_labels(label for label, _ in entries)
    strategies = [strategies] if isinstance(strategies, Strategy) else list(strategies)
    jobs = []
    for label, market in entries:
        own: dict[str, Any] = {}
        if isinstance(market, Mapping) and market.keys() & races.SOURCES:
            own = {k: v for k, v in market.items() if k in BacktestOptions.model_fields}
            own["tables"] = {**(arguments["tables"] or {}), **market.get("tables", {})}
            own |= {key: market[key] for key in READING if key in market}
            market = {k: v for k, v in market.items() if k not in (*own, "label")}
            if hasattr(market.get("path"), "shape"):
                market = _read(market, own, arguments)
        windows = races.windows_for(own.get("window"), options, arguments["window"])
        if not windows:
            raise ConfigError(f"market {label!r} has no window: give `window` or `windows`")
        own |= {"returns": market, "strategies": strategies, "window": max(windows)}
        try:
            jobs.append(MarketJob(label, job_from_call({**arguments, **own}), windows))
        except (ConfigError, DataError) as error:
            raise type(error)(f"market {label!r}: {error}") from None
        jobs[-1].job.baseline = race["baseline"]
    return RaceJob(Path(arguments["out"]).name if arguments["out"] else "race", jobs, options)


def _read(market: dict[str, Any], own: dict[str, Any], arguments: Mapping[str, Any]) -> Any:
    """Apply any reading options to a frame that stands as a market's `path`."""
    from rollfolio.datasets.frames import read_returns

    frame = market.pop("path")
    checked(DataOptions, {"path": ".", **market}, ConfigError)
    bad_returns = own.get("bad_returns") or arguments["bad_returns"] or "refuse"
    return read_returns(frame, bad_returns=bad_returns, **market) if market else frame
