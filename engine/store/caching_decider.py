"""A decider that replays the decisions in the cache, and makes and saves the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rollfolio.engine.events import Decision, Fit
from rollfolio.engine.simulation.decider import Decider, Holdings
from rollfolio.engine.simulation.windows import CHUNK, Window
from rollfolio.engine.store import records
from rollfolio.engine.store.records import Record
from rollfolio.engine.store.work_cache import FINAL, PROVISIONAL, WorkCache
from rollfolio.estimators import Estimate
from rollfolio.strategies import Strategy

# Estimates are kept for allocators added later, unless they are large and quick to fit again.
ALWAYS_KEPT_BYTES = 2**17
KEPT_BYTES_PER_SECOND = 2**22
MOST_KEPT_BYTES = 2**23


@dataclass
class _Chunk:
    """The work on one chunk of windows so far, whether loaded or made."""

    decisions: dict[str, list[Record]] = field(default_factory=dict)
    loaded_fits: list[Record] | None = None
    made_fits: list[Record] = field(default_factory=list)
    has_failed: set[str] = field(default_factory=set)


class CachingDecider(Decider):
    def __init__(self, strategies: Sequence[Strategy], cache: WorkCache) -> None:
        super().__init__(strategies)
        self.cache = cache
        self._chunk = _Chunk()

    def decide(self, window: Window, holdings: Holdings) -> dict[str, Decision]:
        place = window.number % CHUNK
        if place == 0:
            # What a strategy holds after a failure is as provisional as the failure.
            self._chunk = _Chunk(has_failed=self._chunk.has_failed & self.path_dependent)
            self._chunk.decisions = {name: self._load(name, window) for name in holdings}
        known = self._chunk.decisions
        missing = {name: held for name, held in holdings.items() if len(known[name]) <= place}
        decisions = super().decide(window, missing) if missing else {}
        for name in holdings:
            if name not in missing:
                decisions[name] = records.decision_from(known[name][place])
            if decisions[name].failure:
                self._chunk.has_failed.add(name)
            if name in missing:
                self._save(name, window, decisions[name])
        if self.cache.ends_chunk(window.number) and len(self._chunk.made_fits) == place + 1:
            self.cache.save(self.cache.fits_key, window.number, self._chunk.made_fits)
        return {name: decisions[name] for name in holdings}

    def _load(self, name: str, window: Window) -> list[Record]:
        key, number = self.cache.decision_keys[name], window.number
        final = [] if name in self._chunk.has_failed else self.cache.load(key, number)
        return final or self.cache.load(key, number, PROVISIONAL)

    def _save(self, name: str, window: Window, decision: Decision) -> None:
        so_far = self._chunk.decisions[name]
        so_far.append(records.record_of_decision(decision))
        if decision.failure or self.cache.ends_chunk(window.number):
            suffix = PROVISIONAL if name in self._chunk.has_failed else FINAL
            self.cache.save(self.cache.decision_keys[name], window.number, so_far, suffix)

    def fit(self, window: Window) -> tuple[Estimate, Fit]:
        chunk = self._chunk
        if chunk.loaded_fits is None:
            chunk.loaded_fits = self.cache.load(self.cache.fits_key, window.number)
        if chunk.loaded_fits:
            return records.estimate_from(chunk.loaded_fits[window.number % CHUNK], window.assets)
        estimate, fit = super().fit(window)
        # A subclass may behave in ways that its matrix does not show.
        if type(estimate) is Estimate:
            record = records.record_of_estimate(estimate, fit)
            if _is_worth_keeping(record, fit.seconds):
                chunk.made_fits.append(Record(record.fields, list(map(np.copy, record.arrays))))
        return estimate, fit


def _is_worth_keeping(record: Record, seconds: float) -> bool:
    most = min(MOST_KEPT_BYTES, max(ALWAYS_KEPT_BYTES, KEPT_BYTES_PER_SECOND * seconds))
    return sum(array.nbytes for array in record.arrays) <= most
