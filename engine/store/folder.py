"""A run's folder: who may write to it, and what state it says that it is in."""

import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from rollfolio.datasets.atomic import PARTIAL_SUFFIX, replacing
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.store.manifest import FORMAT, check_format, read_manifest, versions

DEFAULT_ROOT = Path("runs", "out")
LOCK = ".lock"
TABLES = (
    "returns",
    "weights",
    "rebalances",
    "universe",
    "diagnostics",
    "notices",
    "edges",
    "errors",
)


def status_of(folder: Path, manifest: dict[str, Any]) -> str:
    """A run that says it is running, while no process holds its lock, was killed."""
    if manifest["status"] == "running":
        with suppress(Timeout, OSError), FileLock(folder / LOCK, timeout=0):
            return "interrupted"
    return str(manifest["status"])


class RunFolder:
    """Holds the folder's lock. Nothing of an earlier run changes until `begin`."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path.resolve(), name
        self.work = self.path / "work"
        self.staged_data = self.work / "returns.float64"
        self._lock = FileLock(self.path / LOCK, timeout=0.5)
        self._running: dict[str, Any] | None = None

    def __enter__(self) -> Self:
        self._check_contents()
        self._existed = self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise ConfigError(
                f"{self.path} is in use by another run. Wait for it, or choose another --out."
            ) from None
        try:
            self._is_new = self._check_contents() is None
            if self._is_new:
                claim = {"format": FORMAT, "status": "running", "name": self.name}
                self.write_manifest(claim | {"versions": versions()})
            self.work.mkdir(exist_ok=True)
        except BaseException:
            self._lock.release()
            raise
        return self

    def _check_contents(self) -> dict[str, Any] | None:
        manifest = read_manifest(self.path)
        if manifest is not None:
            check_format(self.path, manifest)
            if manifest["name"] != self.name:
                raise ConfigError(
                    f"{self.path} holds the run {manifest['name']!r}, not {self.name!r}. "
                    "Choose another --out."
                )
        elif self.path.is_file() or any(
            entry.name != LOCK and entry.suffix != PARTIAL_SUFFIX for entry in self.path.glob("*")
        ):
            raise ConfigError(
                f"{self.path} holds something that is not a Rollfolio run, and is left alone. "
                "Choose a new or empty folder with --out."
            )
        return manifest

    def begin(self, manifest: dict[str, Any]) -> None:
        """Mark the run as not complete, then clear what an earlier one wrote."""
        self.write_manifest(manifest)
        self._running = manifest
        outputs = ["summary.csv", "report.html", *(f"{table}.parquet" for table in TABLES)]
        stale = [self.path / name for name in outputs]
        for pattern in ("tearsheets/*.html", "work/*.failed.npz", f"**/.*{PARTIAL_SUFFIX}"):
            stale += self.path.glob(pattern)
        for file in stale:
            file.unlink(missing_ok=True)

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        with replacing(self.path / "manifest.json") as temporary:
            temporary.write_text(json.dumps(manifest, indent=2, ensure_ascii=False), "utf-8")

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with suppress(OSError):  # on a full disk the manifest keeps saying "running"
            self.staged_data.unlink(missing_ok=True)
            if kind and self._running:
                status = "interrupted" if issubclass(kind, KeyboardInterrupt) else "failed"
                self.write_manifest(self._running | {"status": status})
            elif kind and self._is_new:
                shutil.rmtree(self.work)
                for name in ("manifest.json", LOCK):
                    (self.path / name).unlink()
                if not self._existed:
                    self.path.rmdir()
        self._lock.release()
