"""Writing to a run's folder, so that one whole set of results is readable at every moment.

New results are written to a folder of their own, whose manifest says "complete" last of all. From
then on they are the run's results, wherever each file is, and any process may finish moving them.
"""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from rollfolio.datasets.atomic import PARTIAL_SUFFIX, is_system_file
from rollfolio.engine.files import refuse_overwriting
from rollfolio.engine.results.manifest import (
    FORMAT,
    INCOMING,
    LOCK,
    MANIFEST,
    check_format,
    committed_manifest,
    current_manifest,
    read_manifest,
    versions,
    write_manifest,
)
from rollfolio.engine.results.result import TABLES
from rollfolio.errors import ConfigError, RunError

# A failure may be passing, so work that met one is kept for this run only.
PROVISIONAL = ".failed.npz"


RACE_FILES = ["cells.parquet", "cells.csv", "tests.parquet", "race.tex"]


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


def result_files(folder: Path) -> list[str]:
    """The files in `folder` that a run writes, besides its manifest."""
    names = [*(table.file for table in TABLES.values()), "report.html", *RACE_FILES]
    names += [f"tearsheets/{file.name}" for file in sorted(folder.glob("tearsheets/*.html"))]
    return [name for name in names if (folder / name).is_file()]


def finish_publishing(folder: Path) -> None:
    """Move committed results into place, if there are any. The caller holds the folder's lock."""
    manifest, incoming = committed_manifest(folder), folder / INCOMING
    if manifest is None:
        return
    for name in set(result_files(folder)) - set(manifest["files"]):
        (folder / name).unlink()
    for name in (*result_files(incoming), MANIFEST):
        (folder / name).parent.mkdir(exist_ok=True)
        (incoming / name).replace(folder / name)
    for emptied in (incoming / "tearsheets", incoming):
        with suppress(OSError):
            emptied.rmdir()
