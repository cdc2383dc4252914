"""Finished work, a chunk of rebalances to a file: arrays and JSON in .npz, never a pickle."""

import json
import logging
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.simulation.windows import CHUNK
from rollfolio.engine.store.records import Record

FINAL = ".npz"
# A failure may be passing, so work that met one is kept for this run only.
PROVISIONAL = ".failed.npz"


@dataclass(frozen=True)
class WorkCache:
    """Where one estimator's work is, by the keys of its fits and of each strategy's decisions.

    A chunk is found by the `number` of any window in it.
    """

    folder: Path
    windows: int
    fits_key: str
    decision_keys: dict[str, str]

    def _file(self, key: str, number: int, suffix: str) -> Path:
        return self.folder / f"{key}-{number // CHUNK}{suffix}"

    def unfinished(self, number: int) -> list[str]:
        """The strategies whose decisions in this chunk are still to be made."""
        keys = self.decision_keys
        return [name for name in keys if not self._file(keys[name], number, FINAL).exists()]

    def ends_chunk(self, number: int) -> bool:
        return number % CHUNK == CHUNK - 1 or number == self.windows - 1

    def save(self, key: str, number: int, records: list[Record], suffix: str = FINAL) -> None:
        arrays: dict[str, Any] = {
            f"{place}-{k}": array
            for place, record in enumerate(records)
            for k, array in enumerate(record.arrays)
        }
        index = json.dumps([[record.fields, len(record.arrays)] for record in records]).encode()
        with replacing(self._file(key, number, suffix)) as temporary, temporary.open("wb") as file:
            np.savez(file, records=np.frombuffer(index, np.uint8), **arrays)

    def load(self, key: str, number: int, suffix: str = FINAL) -> list[Record]:
        """The chunk's records. There are none if it is missing or damaged."""
        file = self._file(key, number, suffix)
        if not file.exists():
            return []
        try:
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                index = json.loads(arrays["records"].tobytes())
                return [
                    Record(fields, [arrays[f"{place}-{k}"] for k in range(size)])
                    for place, (fields, size) in enumerate(index)
                ]
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
            logging.getLogger("rollfolio").warning("%s is damaged: its work is done again.", file)
            return []
