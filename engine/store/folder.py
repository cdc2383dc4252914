"""A run's folder: who may write to it, and what state it says that it is in."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from rollfolio.datasets.atomic import PARTIAL_SUFFIX, is_system_file
from rollfolio.engine.store.inputs import refuse_overwriting
from rollfolio.engine.store.manifest import (
    FORMAT,
    MANIFEST,
    check_format,
    read_manifest,
    versions,
    write_manifest,
)
from rollfolio.engine.store.publishing import (
    INCOMING,
    current_manifest,
    finish_publishing,
    result_files,
)
from rollfolio.engine.store.work_cache import PROVISIONAL
from rollfolio.errors import ConfigError, RunError

DEFAULT_ROOT = Path("runs", "out")
LOCK = ".lock"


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


class RunFolder:
    """Holds the folder's lock. New results go to `incoming`, and replace the old on `publish`."""

    def __init__(self, path: Path, name: str, inputs: Sequence[Path] = ()) -> None:
        self.path, self.name, self.inputs = path.resolve(), name, inputs
        self.work, self.incoming = self.path / "work", self.path / INCOMING
        self._lock = FileLock(self.path / LOCK, timeout=0.5)
        self._running: dict[str, Any] | None = None

    def __enter__(self) -> Self:
        self._check_contents()
        refuse_overwriting(map(self.path.joinpath, result_files(self.path)), self.inputs)
        self._existed = self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise ConfigError(
                f"{self.path} is in use by another run. Wait for it, or choose another --out."
            ) from None
        try:
            self._claim()
        except BaseException:
            self._lock.release()
            raise
        return self

    def _claim(self) -> None:
        manifest = self._check_contents()
        self._is_new = manifest is None
        has_results = manifest is not None and manifest["status"] == "complete"
        # Finished results keep their manifest until new ones are whole.
        self._status_folder = self.incoming if has_results else self.path
        self._move_results_into_place()
        if self._is_new:
            claim = {"format": FORMAT, "status": "running", "name": self.name}
            write_manifest(self.path, claim | {"versions": versions()})
        self.staged.mkdir(parents=True, exist_ok=True)

    @property
    def staged(self) -> Path:
        """The folder for the data, which workers read while the run lasts."""
        return self.work / "data"

    def _check_contents(self) -> dict[str, Any] | None:
        manifest = current_manifest(self.path)
        if manifest is not None:
            check_format(self.path, manifest)
            if manifest["name"] != self.name:
                raise ConfigError(
                    f"{self.path} holds the run {manifest['name']!r}, not {self.name!r}. "
                    "Choose another --out."
                )
        elif self.path.is_file() or not all(map(_is_leftover, self.path.glob("*"))):
            raise ConfigError(
                f"{self.path} holds something that is not a Rollfolio run, and is left alone. "
                "Choose a new or empty folder with --out."
            )
        return manifest

    def begin(self, manifest: dict[str, Any]) -> None:
        """Clear what an unfinished run left, and say that this one is running."""
        shutil.rmtree(self.incoming, ignore_errors=True)
        for pattern in (f"work/**/*{PROVISIONAL}", f"**/.*{PARTIAL_SUFFIX}"):
            for file in list(self.path.glob(pattern)):
                file.unlink(missing_ok=True)
        self.incoming.mkdir(exist_ok=True)
        write_manifest(self._status_folder, manifest)
        self._running = manifest

    def publish(self, manifest: dict[str, Any]) -> None:
        """Make the results in `incoming` the run's own."""
        write_manifest(self.incoming, manifest | {"files": result_files(self.incoming)})
        self._running, self._is_new = None, False
        self._move_results_into_place()

    def amend(self, manifest: dict[str, Any]) -> None:
        """Add to the published manifest what came after it: tear-sheets and timings."""
        write_manifest(self.path, manifest | {"files": result_files(self.path)})

    def _move_results_into_place(self) -> None:
        try:
            finish_publishing(self.path)
        except PermissionError as error:
            raise RunError(
                f"{error.filename2 or error.filename} cannot be replaced: close any program that "
                "has it open. The new results are safe, and `load_run` opens them."
            ) from None

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        shutil.rmtree(self.staged, ignore_errors=True)
        is_abandoned = kind is not None and self._running is None and self._is_new
        try:
            with suppress(OSError):  # on a full disk the manifest keeps saying "running"
                if kind is not None:
                    self._record_stop(kind)
                if is_abandoned:
                    shutil.rmtree(self.work)
                    (self.path / MANIFEST).unlink()
        finally:
            self._lock.release()
        if is_abandoned:
            with suppress(OSError):
                (self.path / LOCK).unlink(missing_ok=True)
                if not self._existed:
                    self.path.rmdir()

    def _record_stop(self, kind: type[BaseException]) -> None:
        staged = read_manifest(self.incoming)
        if self._running is None or (staged and staged["status"] == "complete"):
            return
        for name in result_files(self.incoming):
            (self.incoming / name).unlink()
        status = "interrupted" if issubclass(kind, KeyboardInterrupt) else "failed"
        write_manifest(self._status_folder, self._running | {"status": status})


def _is_leftover(entry: Path) -> bool:
    return entry.name == LOCK or entry.suffix == PARTIAL_SUFFIX or is_system_file(entry)
