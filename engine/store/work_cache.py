"""Finished work, a chunk of rebalances to a file: arrays and JSON in .npz, never a pickle."""

import json
import logging
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.events import Decision, Fit
from rollfolio.engine.simulation.decider import Decider, Holdings
from rollfolio.engine.simulation.windows import CHUNK, Window
from rollfolio.estimators import Estimate, LowRank
from rollfolio.strategies import Strategy

FAILED = ".failed.npz"
# Estimates are kept for allocators added later, unless they are large and quick to fit again.
ALWAYS_KEPT_BYTES = 2**17
KEPT_BYTES_PER_SECOND = 2**22
MOST_KEPT_BYTES = 2**23

# What JSON can hold, and the arrays that go with it.
Entry = tuple[dict[str, Any], list[np.ndarray]]


@dataclass(frozen=True)
class WorkCache:
    """Where one decider's work is, by the keys of its fits and of each strategy's decisions."""

    folder: Path
    count: int
    fits: str
    decisions: dict[str, str]

    def file(self, key: str, number: int, suffix: str = ".npz") -> Path:
        return self.folder / f"{key}-{number // CHUNK}{suffix}"

    def unfinished(self, number: int) -> list[str]:
        return [name for name, key in self.decisions.items() if not self.file(key, number).exists()]

    def ends_chunk(self, number: int) -> bool:
        return number % CHUNK == CHUNK - 1 or number == self.count - 1

    def save(self, key: str, number: int, entries: list[Entry], suffix: str = ".npz") -> None:
        arrays: dict[str, Any] = {
            f"{k}-{m}": array for k, (_, own) in enumerate(entries) for m, array in enumerate(own)
        }
        records = json.dumps([[record, len(own)] for record, own in entries]).encode()
        with replacing(self.file(key, number, suffix)) as temporary, temporary.open("wb") as file:
            np.savez(file, records=np.frombuffer(records, np.uint8), **arrays)

    def load(self, key: str, number: int) -> list[Entry]:
        """The chunk's entries. There are none if it is missing or damaged."""
        files = [self.file(key, number, suffix) for suffix in (".npz", FAILED)]
        if (file := next((file for file in files if file.exists()), None)) is None:
            return []
        try:
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                records = json.loads(arrays["records"].tobytes())
                return [
                    (record, [arrays[f"{k}-{m}"] for m in range(size)])
                    for k, (record, size) in enumerate(records)
                ]
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError):
            logging.getLogger("rollfolio").warning("%s is damaged: its work is done again.", file)
            return []


class CachingDecider(Decider):
    """Replays the decisions that are on the cache, and makes and saves the others."""

    def __init__(self, strategies: Sequence[Strategy], cache: WorkCache) -> None:
        super().__init__(strategies)
        self.cache = cache

    def decide(self, window: Window, holdings: Holdings) -> dict[str, Decision]:
        cache, number, place = self.cache, window.number, window.number % CHUNK
        if place == 0:
            self._stored = {name: cache.load(cache.decisions[name], number) for name in holdings}
            self._made: dict[str, list[Entry]] = defaultdict(list)
            self._stored_fits: list[Entry] | None = None
            self._made_fits: list[Entry] = []
        decisions = {n: _decision(*self._stored[n][place]) for n in holdings if self._stored[n]}
        if waiting := {name: held for name, held in holdings.items() if name not in decisions}:
            decisions |= super().decide(window, waiting)
        for name in waiting:
            decision = decisions[name]
            record = asdict(replace(decision, target=None))
            self._made[name].append((record, [] if decision.target is None else [decision.target]))
            if decision.failure or cache.ends_chunk(number):
                # A failure may be passing, so it is saved for this run only.
                suffix = FAILED if decision.failure else ".npz"
                cache.save(cache.decisions[name], number, self._made[name], suffix)
        if cache.ends_chunk(number) and len(self._made_fits) == place + 1:
            cache.save(cache.fits, number, self._made_fits)
        return {name: decisions[name] for name in holdings}

    def fit(self, window: Window) -> tuple[Estimate, Fit]:
        if self._stored_fits is None:
            self._stored_fits = self.cache.load(self.cache.fits, window.number)
        if self._stored_fits:
            return _estimate(*self._stored_fits[window.number % CHUNK])
        estimate, fit = super().fit(window)
        record, arrays = _entry(estimate, fit)
        worth = min(MOST_KEPT_BYTES, max(ALWAYS_KEPT_BYTES, KEPT_BYTES_PER_SECOND * fit.seconds))
        if type(estimate) is Estimate and sum(array.nbytes for array in arrays) <= worth:
            self._made_fits.append((record, [np.copy(array) for array in arrays]))
        return estimate, fit


def _decision(record: dict[str, Any], arrays: list[np.ndarray]) -> Decision:
    fit = record["fit"] and Fit(**record["fit"])
    return replace(Decision(**record), fit=fit, target=arrays[0] if arrays else None)


def _entry(estimate: Estimate, fit: Fit) -> Entry:
    """The mean, then the dense part of the matrix, if any, then the sparse part, if any."""
    matrix, parts = estimate.given, []
    if isinstance(matrix, LowRank):
        matrix, parts = matrix.specific, [matrix.loadings]
    if isinstance(matrix, np.ndarray):
        parts.append(matrix)
    else:
        parts += [matrix.data, matrix.indices, matrix.indptr]
    record = {"kind": estimate.kind, "symmetric": estimate.symmetric, "fit": asdict(fit)}
    return record, [estimate.mean, *parts]


def _estimate(record: dict[str, Any], arrays: list[np.ndarray]) -> tuple[Estimate, Fit]:
    from scipy.sparse import csr_array

    (mean, *parts), fit = arrays, Fit(**record["fit"])
    matrix = parts[0] if len(parts) == 1 else csr_array(tuple(parts[-3:]), (len(mean),) * 2)
    if len(parts) == 4:
        matrix = LowRank(parts[0], matrix)
    given = {record["kind"]: matrix, "symmetric": record["symmetric"]}
    estimate = Estimate(mean, diagnostics=fit.diagnostics, **given)
    estimate.repairs = list(fit.repairs)
    return estimate, fit
