"""One estimator's work, in the forms that a worker can do."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.simulation.contexts import AccountState
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, Window, Windows
from rollfolio.engine.store.caching_decider import CachingDecider
from rollfolio.engine.store.fits_ahead import FitsAhead, Taker
from rollfolio.engine.store.records import record_of_decision
from rollfolio.engine.store.work_cache import PROVISIONAL, WorkCache
from rollfolio.estimators import Estimator
from rollfolio.strategies import Strategy
from rollfolio.strategies.decision import Decision

Files = dict[str, bytes]


@dataclass(frozen=True)
class Assignment:
    """One estimator's strategies on some windows, and where their work is kept.

    Calling it does the work. With `rules` it runs a ledger too, for those that are path-dependent.
    """

    windows: Windows
    strategies: list[Strategy]
    cache: WorkCache
    holds_on_error: bool = False
    freezes: bool = False
    rules: Rules | None = None
    ahead: FitsAhead | None = None
    origin: int = 0  # the same for the chunks of one assignment

    def decider(self) -> CachingDecider:
        taker = Taker(self.ahead) if self.ahead and self.ahead.is_open else None
        return CachingDecider(self.strategies, self.cache, self.freezes, taker)

    @property
    def estimator(self) -> Estimator:
        assert self.strategies[0].estimator is not None
        return self.strategies[0].estimator

    def __call__(self) -> None:
        if self.rules is None:
            for _ in self.decisions():
                pass  # the decider saves each one
        else:
            self._simulate(self.rules)
        if isinstance(self.windows, RollingWindows):
            self.windows.unload()  # a finished task is kept until the last one is done

    def _simulate(self, rules: Rules) -> None:
        assert isinstance(self.windows, RollingWindows)
        slots = [chunk.decisions for chunk in self.cache.chunks.values()]
        rows = {n: self.windows.rows[[k for s in slots for k in s[n].numbers]] for n in slots[0]}
        group = FitGroup(self.strategies, self.windows, rows, "", [])
        Simulation(rules, [(group, self.decider())]).run()
        if self.ahead:
            self.ahead.close()

    def with_fits_ahead(self, folder: Path) -> "Assignment":
        """Let other processes fit for a task that decides in order, if they can be of use."""
        cache, windows = self.cache, self.windows
        if self.rules is None or not isinstance(windows, RollingWindows):
            return self
        if all(own.trigger for own in self.strategies) and not windows.rules.warm_starts:
            return self  # it fits only when a trigger fires
        slots = (own.fits for k, own in cache.chunks.items() if cache.unfinished(k))
        chunks = [range(s.numbers[0], s.numbers[-1] + 1) for s in slots if not cache.file_of(s)]
        if len(chunks) < 2:
            return self
        ahead = FitsAhead(folder, windows, self.strategies[0], chunks)
        ahead.open()
        return replace(self, ahead=ahead)

    def fail(self, cause: str) -> None:
        """Store a failure in place of every decision that is still to be made."""
        failure = record_of_decision(Decision(failure=cause))
        for name in (strategy.name for strategy in self.strategies):
            has_failed = False
            for slot in (chunk.decisions[name] for chunk in self.cache.chunks.values()):
                has_failed = has_failed or bool(slot.numbers and not self.cache.file_of(slot))
                if has_failed:
                    self.cache.save(slot, [failure] * len(slot.numbers), (), PROVISIONAL)

    def fail_first_chunk(self, cause: str) -> bool:
        """Store failures for the first chunk that is unfinished. False if there is none."""
        load = self.cache.load
        for chunk, slots in self.cache.chunks.items():
            own = {name: slots.decisions[name] for name in self.cache.unfinished(chunk)}
            names = [n for n in own if len(load(own[n], PROVISIONAL)) < len(own[n].numbers)]
            if names:
                self.of_chunk(chunk, names).fail(cause)
                return True
        return False

    def decisions(self) -> Iterator[tuple[Window, dict[str, Decision]]]:
        """Decide without a ledger. A strategy that fails is not asked again, unless it holds."""
        decider, live = self.decider(), [strategy.name for strategy in self.strategies]
        for slots in self.cache.chunks.values():
            for number in slots.fits.numbers:
                if not live:
                    return
                window = self.windows[number]
                # Only a study comes here with a path-dependent strategy, and it holds nothing.
                cash = AccountState(np.zeros(window.columns.max(initial=0) + 1))
                due = [name for name in live if number in slots.decisions[name].numbers]
                accounts = {n: cash if n in decider.path_dependent else None for n in due}
                decisions = decider.decide(window, accounts, live)
                yield window, decisions
                if not self.holds_on_error:
                    live = [n for n in live if n not in due or decisions[n].failure is None]

    def of_chunk(self, chunk: int, names: list[str]) -> "Assignment":
        windows, numbers = self.windows, self.cache.chunks[chunk].fits.numbers
        if isinstance(windows, RollingWindows):
            windows = windows.part(range(numbers[0], numbers[-1] + 1))
        strategies = [strategy for strategy in self.strategies if strategy.name in names]
        cache = self.cache.only(chunk)
        return Assignment(windows, strategies, cache, self.holds_on_error, origin=id(self))

    def portable(self) -> "_Portable":
        """The same work, with all that it reads, for a machine that shares no folder with this."""
        slots = [s for c in self.cache.chunks.values() for s in (c.fits, *c.decisions.values())]
        files = {
            file.name: file.read_bytes() for file in filter(None, map(self.cache.file_of, slots))
        }
        windows = self.windows
        if isinstance(windows, RollingWindows):
            windows = windows.in_memory()
        return _Portable(replace(self, windows=windows), files)

    def receive(self, files: Files) -> None:
        for name, contents in files.items():
            with replacing(self.cache.folder / Path(name).name) as temporary:
                temporary.write_bytes(contents)


@dataclass(frozen=True)
class _Portable:
    assignment: Assignment
    files: Files

    def __call__(self) -> Files:
        """Do the work in a folder of its own, and return the files that it made."""
        with tempfile.TemporaryDirectory(prefix="rollfolio-") as folder:
            cache = WorkCache(Path(folder), self.assignment.cache.chunks)
            here = replace(self.assignment, cache=cache)
            here.receive(self.files)
            here()
            made = (file for file in cache.folder.iterdir() if file.name not in self.files)
            return {file.name: file.read_bytes() for file in made}
