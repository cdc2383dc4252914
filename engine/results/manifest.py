"""What a run's folder holds: its manifest, its status, and where its current files are."""

import json
import logging
import platform
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rollfolio.datasets.atomic import write_text
from rollfolio.engine.files import file_name, from_home
from rollfolio.engine.spec.spec import BacktestOptions, Spec
from rollfolio.errors import ConfigError
from rollfolio.settings import Component, describe
from rollfolio.strategies.strategy import Strategy, StrategySettings

FORMAT = 1
MANIFEST = "manifest.json"
LIBRARIES = ("rollfolio", "numpy", "scipy", "numba", "pandas", "duckdb", "piqp", "quantstats")

DEFAULT_ROOT = Path("runs", "out")
INCOMING, LOCK = ".incoming", ".lock"


@cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def new_manifest(name: str, kind: str) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "status": "running",
        "id": uuid.uuid4().hex,
        "name": name,
        "kind": kind,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "timings": {},
    }


def manifest_of(spec: Spec) -> dict[str, Any]:
    """Describe a run that is about to start."""
    strategies = {strategy.name: _described(strategy) for strategy in spec.strategies}
    if spec.benchmark is not None:
        series = {"name": "benchmark", "label": spec.benchmark}
        strategies[spec.benchmark] = {"estimator": None, "allocator": series}
    kind = "backtest" if spec.study is None else "study"
    keys = spec.study or BacktestOptions.model_construct(**spec.backtest_keys())
    settings = keys.model_dump(mode="json", fallback=lambda table: "a table in memory")
    return new_manifest(spec.name, kind) | {
        "config": {**spec.config, kind: settings},
        "strategies": strategies,
        "baseline": spec.baseline if spec.study is None or spec.baseline in strategies else None,
        **({"sweeps": spec.sweeps} if spec.sweeps else {}),
        "metrics": [_labelled(metric) for metric in spec.metrics],
    }


def _described(strategy: Strategy) -> dict[str, Any]:
    keys = StrategySettings(
        **{key: getattr(strategy, key) for key in StrategySettings.model_fields}
    )
    return {
        "estimator": strategy.estimator and _labelled(strategy.estimator),
        "allocator": _labelled(strategy.allocator),
        **keys.model_dump(mode="json", exclude_defaults=True),
    }


def _labelled(component: Component) -> dict[str, Any]:
    return describe(component) | {"label": component.display_name}


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest, if the folder holds a Rollfolio run."""
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text("utf-8"))
        return manifest if manifest["format"] and manifest["versions"]["rollfolio"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_text(folder / MANIFEST, json.dumps(manifest, indent=2, ensure_ascii=False))


def check_format(folder: Path, manifest: dict[str, Any]) -> None:
    if manifest["format"] != FORMAT:
        raise ConfigError(f"{folder} has format {manifest['format']}: it needs a newer Rollfolio")


def committed_manifest(folder: Path) -> dict[str, Any] | None:
    manifest = read_manifest(folder / INCOMING)
    return manifest if manifest and manifest["status"] == "complete" else None


def current_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest of the folder's latest finished results, or else of its first attempt."""
    return committed_manifest(folder) or read_manifest(folder)


def current_file(folder: Path, name: str) -> Path | None:
    """Where a file of the current results is. None if they have no such file."""
    manifest = committed_manifest(folder)
    if manifest is not None and name not in manifest["files"]:
        return None
    places = [folder] if manifest is None else [folder / INCOMING, folder]
    return next((place / name for place in places if (place / name).exists()), None)


def status_of(folder: Path, manifest: dict[str, Any]) -> str:
    """A run that says it is running, while no process holds its lock, was killed."""
    if manifest["status"] == "running":
        with suppress(Timeout, OSError), FileLock(folder / LOCK, timeout=0):
            return "interrupted"
    return str(manifest["status"])


def rerun_status(folder: Path) -> str | None:
    """The status of a later run that has not replaced the folder's results, if there is one."""
    manifest = read_manifest(folder / INCOMING)
    return status_of(folder, manifest) if manifest and manifest["status"] != "complete" else None


def complete_run(run: str | Path) -> tuple[Path, dict[str, Any]]:
    """Find a finished run or race by its folder or its name. Return the folder and the manifest."""
    places = [from_home(run), Path(run), DEFAULT_ROOT / run, DEFAULT_ROOT / file_name(str(run))]
    folder = next((place.resolve() for place in places if current_manifest(place)), None)
    if folder is None or (manifest := current_manifest(folder)) is None:
        raise ConfigError(f"{run} is not a Rollfolio run. `rollfolio runs` lists them.")
    check_format(folder, manifest)
    if manifest["status"] != "complete":
        raise ConfigError(
            f"{folder} is not complete: its status is {status_of(folder, manifest)}. "
            "Run the same command again to resume it."
        )
    if status := rerun_status(folder):
        logging.getLogger("rollfolio").warning(
            "%s has the results of %s. A later run there has not replaced them: its status is %s.",
            *(folder, manifest["started"], status),
        )
    return folder, manifest
