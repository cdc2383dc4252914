"""What marks a folder as a run: its manifest's format and versions."""

import json
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rollfolio.datasets.atomic import replacing
from rollfolio.errors import ConfigError

FORMAT = 1
MANIFEST = "manifest.json"
LIBRARIES = ("rollfolio", "numpy", "scipy", "numba", "pandas", "duckdb", "piqp", "quantstats")


@cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest, if the folder holds a Rollfolio run."""
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text("utf-8"))
        return manifest if manifest["format"] and manifest["versions"]["rollfolio"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with replacing(folder / MANIFEST) as temporary:
        temporary.write_text(json.dumps(manifest, indent=2, ensure_ascii=False), "utf-8")


def check_format(folder: Path, manifest: dict[str, Any]) -> None:
    if manifest["format"] != FORMAT:
        raise ConfigError(f"{folder} has format {manifest['format']}: it needs a newer Rollfolio")
