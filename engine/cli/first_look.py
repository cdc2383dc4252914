"""A config for a data file that comes without one, and the reasons for each of its choices."""

import copy
import os
import re
import tomllib
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.panel import Panel
from rollfolio.engine.files import file_name
from rollfolio.engine.results.manifest import DEFAULT_ROOT, current_manifest
from rollfolio.engine.spec.config import bundled, checked_config, parse_override
from rollfolio.engine.spec.spec import DataOptions, Source
from rollfolio.engine.spec.strategies import assign
from rollfolio.errors import ConfigError
from rollfolio.frequency import usual_schedule
from rollfolio.settings import checked

FEWEST_PERIODS, COST_BPS = 8, 10
HEADER = "# Written by `rollfolio run`. Edit it, and run it with: rollfolio run "


def is_data(reference: str) -> bool:
    """Tell data from a config. The name of either may have any ending."""
    from rollfolio.datasets.reading.decoding import file_format, is_data_file

    path = Path(reference)
    if reference in bundled() or path.suffix.lower() == ".toml":
        return False
    has_data_ending = is_data_file(f"data{path.suffix}")
    if not path.is_file():
        is_pattern = any(mark in reference for mark in "*?[")
        return path.expanduser().is_dir() or has_data_ending or is_pattern or reference in DATASETS
    if path.stat().st_size > 2**20 or (path.stat().st_size and file_format(path) != "text"):
        return True
    try:
        return not tomllib.loads(path.read_text("utf-8-sig"))
    except (UnicodeError, tomllib.TOMLDecodeError):
        has_keys = re.search(rb'(?m)^\s*[\w."]+\s*=', path.read_bytes().replace(b"\0", b""))
        return has_data_ending or not has_keys


def source_keys(file: str) -> dict[str, Any]:
    return {"dataset" if file in DATASETS and not Path(file).exists() else "path": file}


def first_data(file: Path, overrides: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the [data] table for a file, and any choice that was made for it."""
    from rollfolio.datasets.kinds import kind_of_values

    if current_manifest(file) is not None:
        raise ConfigError(f"{file} holds a run's results. To see them: rollfolio compare {file}")
    data = source_keys(str(file))
    for key, value in map(parse_override, overrides):
        if key.startswith("data."):
            assign({"data": data}, key, value)
    if "kind" in data or "dataset" in data:
        return data, []
    data["kind"], reason = kind_of_values(file, checked(DataOptions, data, ConfigError).reading())
    return data, [f'kind = "{data["kind"]}", as {reason}. Change it with --kind.']


def first_config(
    file: Path, data: dict[str, Any], panel: Panel, overrides: Sequence[str]
) -> dict[str, Any]:
    """Return the values of a config that suits the data."""
    if len(panel.dates) < FEWEST_PERIODS:
        raise ConfigError(f"{file} has {len(panel.dates)} returns: too few for a backtest")
    values = {
        "name": data.get("dataset") or _name_for(file),
        "data": data,
        **_usual_settings(panel.periods_per_year, len(panel.dates)),
    }
    for key, value in map(parse_override, overrides):
        assign(values, key, value)
    _keep_history_in_step(values["backtest"], _keys_in(overrides))
    return values


def write_first_config(file: Path, overrides: Sequence[str]) -> tuple[Path, list[str]]:
    """Check the data, and save a config for it. Return its path, and each choice that was made."""
    data, choices = first_data(file, overrides)
    with TemporaryDirectory(prefix="rollfolio-") as scratch:
        panel = Source(checked(DataOptions, data, ConfigError)).read(Path(scratch, "returns"))
    values, keys_set = first_config(file, data, panel, overrides), _keys_in(overrides)
    checked_config(copy.deepcopy(values), Path.cwd())
    config = _save(values, is_named="name" in keys_set)
    return config, [*choices, *_reasons(values, keys_set, panel.risk_free)]


def _keys_in(overrides: Sequence[str]) -> list[str]:
    return [parse_override(override)[0] for override in overrides]


def _name_for(file: Path) -> str:
    """Return the file's name without its ending or, for a pattern such as *.csv, its folder's."""
    path = file.resolve()
    stem = Path(path.name.removesuffix(".gz")).stem
    return (stem if path.exists() else path.parent.name).strip(".") or "data"


def _usual_settings(periods_per_year: float | None, periods: int) -> dict[str, Any]:
    usual = usual_schedule(periods_per_year or 1)
    schedule = {"window": min(usual.window, periods // 2), "rebalance": usual.by_calendar}
    return {
        "backtest": schedule | {"cost_bps": COST_BPS, "on_closed": "freeze"},
        "estimators": [{"name": "auto", "recipe": 4}, {"name": "ledoit-wolf"}],
        "allocators": [
            {"name": "gmv"},
            {"name": "gmv", "long_only": True, "label": "long-only-gmv"},
            {"name": "risk-parity"},
        ],
    }


def _keep_history_in_step(backtest: dict[str, Any], keys_set: list[str]) -> None:
    """Let the window grow fourfold, and admit an asset once it covers the first window's length."""
    if isinstance(window := backtest["window"], int) and "backtest.expanding" not in keys_set:
        backtest.setdefault("max_window", 4 * window)
        backtest.setdefault("min_history", max(window, 2))


def _save(values: dict[str, Any], is_named: bool) -> Path:
    """Save the config under a name that is its own already, or that no config or run has."""
    import tomli_w

    for number in count(1):
        name = values["name"] + (f"-{number}" if number > 1 else "")
        path = Path(f"{file_name(name)}.toml")
        body = tomli_w.dumps(values if is_named else values | {"name": name})
        if os.path.lexists(path):
            if path.read_bytes().partition(b"\n")[2] == body.encode():
                break
        elif is_named or not (DEFAULT_ROOT / file_name(name)).exists():
            break
    path.write_text(f"{HEADER}{path.name}\n{body}", encoding="utf-8", newline="")
    return path


def _reasons(values: dict[str, Any], keys_set: list[str], risk_free: str) -> list[str]:
    meanings = {
        "window": "the bars that the first estimate sees, by the data's frequency and length",
        "max_window": "the window grows to this",
        "min_history": "the bars that a new listing needs before it is held",
        "rebalance": "how often the portfolios are traded",
        "cost_bps": "charged on each unit traded",
        "on_closed": "what happens to an asset that cannot be traded on the day",
    }
    lines = [
        f"{key} = {value}: {'as you set it' if f'backtest.{key}' in keys_set else why}."
        for key, why in meanings.items()
        if (value := values["backtest"].get(key)) is not None
    ]
    for kind in ("estimators", "allocators"):
        names = (p.get("label", p.get("name")) if isinstance(p, dict) else p for p in values[kind])
        lines.append(f"{kind}: {', '.join(map(str, names))}.")
    against = "benchmark" if values["backtest"].get("benchmark") else "equal-weight"
    baseline = values.get("report", {}).get("baseline", against)
    return [*lines, f"The baseline is {baseline}.", f"Risk-free rate: {risk_free}."]
