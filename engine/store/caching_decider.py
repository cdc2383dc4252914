"""A decider that replays the decisions in the cache, and makes and saves the others."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from rollfolio.engine.simulation.decider import Accounts, Decider, Estimated
from rollfolio.engine.simulation.windows import Window
from rollfolio.engine.store import records
from rollfolio.engine.store.fits_ahead import Taker
from rollfolio.engine.store.records import Record
from rollfolio.engine.store.work_cache import FINAL, PROVISIONAL, ChunkSlots, WorkCache
from rollfolio.estimators import Estimate
from rollfolio.strategies import Strategy
from rollfolio.strategies.decision import Decision

# Estimates are kept for allocators added later, unless they are large and quick to fit again.
ALWAYS_KEPT_BYTES = 2**17
KEPT_BYTES_PER_SECOND = 2**22
MOST_KEPT_BYTES = 2**23


@dataclass
class _Chunk:
    """The work on one chunk of windows so far, whether loaded or made."""

    slots: ChunkSlots
    decisions: dict[str, list[Record]] = field(default_factory=dict)
    to_decide: set[str] = field(default_factory=set)
    loaded_fits: list[Record] | None = None
    made_fits: list[Record] = field(default_factory=list)


class CachingDecider(Decider):
    def __init__(
        self,
        strategies: Sequence[Strategy],
        cache: WorkCache,
        freezes: bool,
        ahead: Taker | None = None,
    ) -> None:
        super().__init__(strategies, freezes)
        self.cache, self._ahead = cache, ahead
        self._starts = {slots.fits.numbers[0]: slots for slots in cache.chunks.values()}
        self._has_failed: set[str] = set()
        self._tables_read: dict[str, set[str]] = defaultdict(set)

    def decide(
        self, window: Window, accounts: Accounts, live: Collection[str] = ()
    ) -> dict[str, Decision]:
        if window.number in self._starts:
            self._begin(self._starts[window.number], live)
        chunk = self._chunk
        places = {n: chunk.slots.decisions[n].numbers.index(window.number) for n in accounts}
        missing = {n: own for n, own in accounts.items() if len(chunk.decisions[n]) <= places[n]}
        must_fit = missing or chunk.to_decide.intersection(live)
        decisions = super().decide(window, missing) if must_fit else {}
        for name in accounts:
            if name not in missing:
                decisions[name] = records.decision_from(chunk.decisions[name][places[name]])
            self._remember(name, decisions[name])
            if name in missing:
                self._save(name, decisions[name])
        if len(chunk.made_fits) == len(chunk.slots.fits.numbers):
            tables = {name for fit in chunk.made_fits for name in fit.fields["fit"]["tables"]}
            self.cache.save(chunk.slots.fits, chunk.made_fits, tables)
        return {name: decisions[name] for name in accounts}

    def _begin(self, slots: ChunkSlots, live: Collection[str]) -> None:
        # What a strategy holds depends on all that went before: on tables, and on any failure.
        self._has_failed &= self.path_dependent
        for name in set(live) - self.path_dependent:
            self._tables_read[name].clear()
        self._chunk = _Chunk(slots)
        for name in live:
            slot = slots.decisions[name]
            final = [] if name in self._has_failed else self.cache.load(slot)
            self._chunk.decisions[name] = final or self.cache.load(slot, PROVISIONAL)
            if slot.numbers and not self._chunk.decisions[name]:
                self._chunk.to_decide.add(name)

    def _remember(self, name: str, decision: Decision) -> None:
        self._tables_read[name].update(decision.tables, decision.fit.tables if decision.fit else ())
        if decision.failure:
            self._has_failed.add(name)

    def _save(self, name: str, decision: Decision) -> None:
        slot, so_far = self._chunk.slots.decisions[name], self._chunk.decisions[name]
        so_far.append(records.record_of_decision(decision))
        if decision.failure or len(so_far) == len(slot.numbers):
            suffix = PROVISIONAL if name in self._has_failed else FINAL
            self.cache.save(slot, so_far, self._tables_read[name], suffix)

    def estimate(self, window: Window) -> Estimated:
        chunk = self._chunk
        if chunk.loaded_fits is None:
            chunk.loaded_fits = self.cache.load(chunk.slots.fits)
        if chunk.loaded_fits:
            record = chunk.loaded_fits[chunk.slots.fits.numbers.index(window.number)]
            return *records.estimate_from(record, window.assets), None
        taken = self._ahead.take(window.number) if self._ahead else None
        estimate, fit, shared = taken or super().estimate(window)
        # A subclass may behave in ways that its matrix does not show.
        if type(estimate) is Estimate and fit is not None:
            record = records.record_of_estimate(estimate, fit)
            if _is_worth_keeping(record, fit.seconds):
                chunk.made_fits.append(Record(record.fields, list(map(np.copy, record.arrays))))
        return estimate, fit, shared


def _is_worth_keeping(record: Record, seconds: float) -> bool:
    most = min(MOST_KEPT_BYTES, max(ALWAYS_KEPT_BYTES, KEPT_BYTES_PER_SECOND * seconds))
    return sum(array.nbytes for array in record.arrays) <= most
