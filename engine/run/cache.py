"""Finished work, a chunk of rebalances to a file: arrays and JSON in .npz, never a pickle.

A file's name says what its chunk depends on, so a change of the data refits only what saw it.
"""

import json
import logging
import zipfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.datasets.atomic import replacing
from rollfolio.datasets.known_tables import KnownTable
from rollfolio.engine.results.folder import PROVISIONAL
from rollfolio.engine.run import keys
from rollfolio.engine.simulation.backtest import Backtest, history_of
from rollfolio.engine.simulation.contexts import COSTS_READ
from rollfolio.engine.simulation.decider import is_path_dependent
from rollfolio.engine.simulation.schedule import schedule_kind
from rollfolio.engine.simulation.study import Replications
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, Windows
from rollfolio.engine.spec.spec import Affects
from rollfolio.estimators import Estimate, LowRank
from rollfolio.notices import Notice, fields_of
from rollfolio.strategies import Strategy
from rollfolio.strategies.decision import Decision, Fit
from rollfolio.strategies.optimiser.program import Program, Row

FINAL = ".npz"
# Each array in a .npz file costs time, so small ones are joined.
MOST_JOINED_BYTES = 2**16
DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, EOFError)

# Of a strategy's settings. A label changes nothing, and the windows cover the others.
KEYED_ELSEWHERE = ("label", "estimator", "window", "max_window", "min_history", "rebalance")


@dataclass(frozen=True)
class Entry:
    """A decision or an estimate: what JSON can hold of it, and the arrays that go with that."""

    fields: dict[str, Any]
    arrays: list[np.ndarray]


@dataclass(frozen=True)
class Slot:
    """Where one chunk's fits, or one strategy's decisions in it, are kept.

    `lineage` stays the same when dates are added, and `contents` hashes the data that was seen.
    Which tables a plugin reads is known only afterwards, so their hashes are kept inside the file.
    """

    lineage: str
    contents: str
    numbers: tuple[int, ...]  # of its windows
    table_hashes: Mapping[str, str]
    chunk_length: int

    def name(self, suffix: str) -> str:
        return f"{self.lineage}-{self.chunk_length}-{self.contents}{suffix}"


@dataclass(frozen=True)
class ChunkSlots:
    fits: Slot
    decisions: dict[str, Slot]  # of the strategies that decide in this chunk

    @property
    def numbers(self) -> range:
        return range(self.fits.numbers[0], self.fits.numbers[-1] + 1)


@dataclass(frozen=True)
class WorkCache:
    """One estimator's work, by chunk. `borrowed` is another run's folder, which is only read."""

    folder: Path
    chunks: list[ChunkSlots]
    borrowed: Path | None = None

    def file_of(self, slot: Slot, suffix: str = FINAL) -> Path | None:
        """The slot's file, if there is one and the tables that it read are unchanged."""
        folders = [self.folder, self.borrowed if suffix == FINAL else None]
        for file in (folder / slot.name(suffix) for folder in folders if folder is not None):
            try:
                with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                    read = json.loads(arrays["tables"].tobytes())
            except FileNotFoundError:
                continue
            except DAMAGE:
                _discard(file, self.folder)
                continue
            if all(slot.table_hashes.get(name) == seen for name, seen in read.items()):
                return file
        return None

    def unfinished(self, chunk: int) -> list[str]:
        """The strategies whose decisions in this chunk are still to be made."""
        slots = self.chunks[chunk].decisions
        return [name for name, slot in slots.items() if not self.file_of(slot)]

    def load_decisions(self, slot: Slot, trusts_final: bool = True) -> dict[int, Decision]:
        """By the window's number. What this run made after a failure comes before any other."""
        entries = self.load(slot, PROVISIONAL) or (self.load(slot) if trusts_final else [])
        return dict(zip(slot.numbers, map(_decision_from, entries), strict=False))

    def save_decisions(
        self, slot: Slot, decisions: Collection[Decision], tables: Collection[str], has_failed: bool
    ) -> None:
        suffix = PROVISIONAL if has_failed or len(decisions) < len(slot.numbers) else FINAL
        self.save(slot, list(map(_entry_of_decision, decisions)), tables, suffix)

    def save(
        self, slot: Slot, entries: list[Entry], tables: Collection[str], suffix: str = FINAL
    ) -> None:
        arrays: dict[str, Any] = {}
        small = bytearray()

        def put(array: np.ndarray) -> str | list[Any]:
            if array.nbytes > MOST_JOINED_BYTES or not array.flags.c_contiguous:
                arrays[name := str(len(arrays))] = array
                return name
            small.extend(array.tobytes())
            return [array.shape, array.dtype.str, len(small) - array.nbytes]

        arrays["entries"] = _as_bytes([[e.fields, list(map(put, e.arrays))] for e in entries])
        arrays["small"] = np.frombuffer(small, np.uint8)
        arrays["tables"] = _as_bytes({name: slot.table_hashes.get(name) for name in tables})
        with replacing(self.folder / slot.name(suffix)) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    def load(self, slot: Slot, suffix: str = FINAL) -> list[Entry]:
        """The slot's entries. There are none if it is missing or damaged."""
        file = self.file_of(slot, suffix)
        if file is None:
            return []
        try:
            with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                index, small = json.loads(arrays["entries"].tobytes()), arrays["small"]

                def get(place: str | list[Any]) -> np.ndarray:
                    if isinstance(place, str):
                        return np.asarray(arrays[place])
                    return np.ndarray(place[0], place[1], small, offset=place[2]).copy()

                return [Entry(fields, list(map(get, places))) for fields, places in index]
        except (*DAMAGE, FileNotFoundError):
            _discard(file, self.folder)
            return []

    def remove_outgrown(self) -> None:
        """Delete the shorter versions of the last two chunks, or each new day would leave one."""
        for chunk in self.chunks[-2:]:
            for slot in (chunk.fits, *chunk.decisions.values()):
                for file in self.folder.glob(f"{slot.lineage}-*{FINAL}"):
                    if int(file.name.split("-")[1]) < slot.chunk_length:
                        file.unlink(missing_ok=True)


def _as_bytes(values: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(values).encode(), np.uint8)


def _discard(file: Path, writable: Path) -> None:
    logging.getLogger("rollfolio").warning("%s is damaged: its work is done again.", file)
    if file.parent == writable:
        file.unlink(missing_ok=True)


def _chunks_of(windows: Windows) -> list[range]:
    count, length = len(windows), windows.chunk
    return [range(first, min(first + length, count)) for first in range(0, count, length)]


def _identities(
    strategies: Sequence[Strategy], inputs: object, reuse_plugins: bool
) -> tuple[str, dict[str, str]]:
    """Return the key of the fits, and that of each strategy's decisions."""
    identity = partial(keys.identity, reuse_plugins=reuse_plugins)
    fits = keys.digest(keys.code_version(), inputs, identity(strategies[0].estimator))
    settings = {
        strategy.name: {k: v for k, v in vars(strategy).items() if k not in KEYED_ELSEWHERE}
        for strategy in strategies
    }
    return fits, {name: keys.digest(fits, identity(values)) for name, values in settings.items()}


def study_slots(group: FitGroup[Replications], reuse_plugins: bool) -> list[ChunkSlots]:
    windows = group.windows
    market = keys.identity(windows.market, reuse_plugins), windows.market.display_name
    drawn = [market, windows.seed, windows.count, windows.zero_mean]
    fits, decisions = _identities(group.strategies, drawn, reuse_plugins)

    def slot(key: str, numbers: range) -> Slot:
        return Slot(keys.digest(key, numbers.start), "drawn", tuple(numbers), {}, len(numbers))

    return [
        ChunkSlots(slot(fits, numbers), {n: slot(key, numbers) for n, key in decisions.items()})
        for numbers in _chunks_of(windows)
    ]


def backtest_slots(
    group: FitGroup[RollingWindows], backtest: Backtest, reuse_plugins: bool
) -> list[ChunkSlots]:
    windows, panel = group.windows, group.windows.panel

    def settings(what: Affects) -> object:
        return keys.identity(backtest.spec.keys_that_affect(what), reuse_plugins)

    shape = history_of(windows.spec), windows.warm_starts, windows.needs_returns
    market = panel.periods_per_year, panel.truth and vars(panel.truth)
    inputs = [settings(Affects.FITS), shape, market, bool(windows.horizons)]
    fits, decisions = _identities(group.strategies, inputs, reuse_plugins)
    is_due = {s.name: np.isin(windows.rows, group.rows[s.name]) for s in group.strategies}
    rebalances = {s.name: s.rebalance for s in group.strategies}
    delistings = (
        sorted(map(str, panel.delistings.items())) if backtest.spec.delisting_return else []
    )
    path = keys.digest(panel.assets, settings(Affects.HOLDINGS), backtest.first_row, delistings)
    so_far = {s.name: path for s in group.strategies if is_path_dependent(s, backtest.freezes)}
    costs = keys.digest(settings(Affects.WEALTH)) if so_far else ""
    today = backtest.today
    real_account = None if today is None or today.held is None else [today.held, today.wealth]
    slots, tables_so_far, done = [], dict.fromkeys(windows.tables, ""), 0
    for numbers in _chunks_of(windows):
        start, stop = windows.span(numbers)
        seen, tables = _contents(windows, numbers), _table_hashes(windows.tables, start, stop)
        drifted = _table_hashes(windows.tables, min(start, done), stop)
        # Holdings drift on every bar, even one that is in no window.
        since = [rows[done:stop] for rows in (panel.dates, panel.rf, panel.row_hashes)]
        tables_so_far = {n: keys.digest(tables_so_far[n], drifted[n]) for n in tables}
        # The wealth depends on every cost, and a cost may read any table.
        with_costs = tables_so_far | {COSTS_READ: keys.digest(costs, tables_so_far)}
        account = real_account if numbers.stop == len(windows) else None
        opening = [group.schedule_kinds, str(panel.dates[windows.rows[numbers.start]])]
        by_strategy = {}
        for name, key in decisions.items():
            due = tuple(number for number in numbers if is_due[name][number])
            scored = (
                windows.horizons[name][numbers.start : numbers.stop] if windows.horizons else None
            )
            contents, hashes = keys.digest(seen, due, scored), tables
            if name in so_far:
                so_far[name] = keys.digest(so_far[name], contents, since)
                contents, hashes = keys.digest(so_far[name], account), with_costs
            if due:
                lineage = keys.digest(key, opening, schedule_kind(rebalances[name]))
                by_strategy[name] = Slot(lineage, contents, due, hashes, len(numbers))
        of_fits = Slot(keys.digest(fits, opening), seen, tuple(numbers), tables, len(numbers))
        slots.append(ChunkSlots(of_fits, by_strategy))
        done = stop
    return slots


def _contents(windows: RollingWindows, numbers: range) -> str:
    """An asset that lists later, or joins the index later, changes nothing here."""
    panel, (start, stop) = windows.panel, windows.span(numbers)
    listed = np.flatnonzero(panel.first_rows < stop)
    dates = panel.dates[windows.rows[numbers.start : numbers.stop]]
    membership = windows.membership
    members = membership and [membership.on(date, len(panel.assets))[listed] for date in dates]
    rows = [values[start:stop] for values in (panel.dates, panel.rf, panel.row_hashes)]
    return keys.digest([panel.assets[column] for column in listed], dates, members, rows)


def _table_hashes(tables: Mapping[str, KnownTable], start: int, stop: int) -> dict[str, str]:
    return {
        name: keys.digest(
            table.kind,
            table.known.assets,
            table.known.row_hashes[start:stop] if table.is_dated else table.known.row_hashes,
        )
        for name, table in tables.items()
    }


def _entry_of_decision(decision: Decision) -> Entry:
    """Store the target, if there is one, then any limits, and last any variances."""
    plain = {field.name: getattr(decision, field.name) for field in fields(decision)}
    plain |= {"target": None, "fit": decision.fit and _plain_fit(decision.fit)}
    plain["notes"] = [[note, fields_of(note)] for note in decision.notes]
    arrays = [] if decision.target is None else [decision.target]
    if decision.limits is not None:
        plain["limits"], packed = _packed(decision.limits)
        arrays += packed
    if decision.variance_by_asset is not None:
        plain["variance_by_asset"] = True
        arrays.append(decision.variance_by_asset)
    return Entry(plain, arrays)


def _decision_from(entry: Entry) -> Decision:
    plain, arrays = entry.fields, list(entry.arrays)
    parts: dict[str, Any] = {
        "target": arrays[0] if arrays else None,
        "variance_by_asset": arrays.pop() if plain["variance_by_asset"] else None,
        "fit": plain["fit"] and _fit_from(plain["fit"]),
        "notes": [Notice(text, **rest) for text, rest in plain["notes"]],
    }
    if plain["limits"]:
        parts["limits"] = _unpacked(plain["limits"], len(arrays[0]), *arrays[1:])
    return Decision(**plain | parts)


def _plain_fit(fit: Fit) -> dict[str, Any]:
    return vars(fit) | {"repairs": [[repair, fields_of(repair)] for repair in fit.repairs]}


def _fit_from(plain: dict[str, Any]) -> Fit:
    return replace(Fit(**plain), repairs=[Notice(text, **rest) for text, rest in plain["repairs"]])


def _packed(program: Program) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Keep a constant vector as one number, and of the others only the entries that are not 0."""
    varying: list[np.ndarray] = []

    def pack(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if (value == value[0]).all():
            return {"constant": float(value[0])}
        varying.append(value)
        return {"row": len(varying) - 1}

    names = [
        field.name for field in fields(program) if field.name not in ("rows", "risk", "objective")
    ]
    settings = {name: pack(getattr(program, name)) for name in names}
    settings["rows"] = [list(map(pack, vars(row).values())) for row in program.rows]
    matrix = np.array(varying).reshape(len(varying), len(program.lower))
    return settings, [np.packbits(matrix != 0, axis=1), matrix[matrix != 0]] if varying else []


def _unpacked(settings: dict[str, Any], size: int, *arrays: np.ndarray) -> Program:
    matrix = np.zeros((len(arrays[0]) if arrays else 0, size))
    if arrays:
        matrix[np.unpackbits(arrays[0], axis=1, count=size).astype(bool)] = arrays[1]

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(value) if isinstance(value, list) else value
        return matrix[value["row"]] if "row" in value else np.full(size, value["constant"])

    rows = [Row(*map(unpack, row)) for row in settings["rows"]]
    return Program(rows, **{key: unpack(value) for key, value in settings.items() if key != "rows"})


def entry_of_estimate(estimate: Estimate, fit: Fit) -> Entry:
    """The mean, then the dense part of the matrix, if any, then the sparse part, if any."""
    matrix, parts, sign = estimate.given, [], 1
    if isinstance(matrix, LowRank):
        matrix, parts, sign = matrix.specific, [matrix.loadings], matrix.sign
    if isinstance(matrix, np.ndarray):
        parts.append(matrix)
    else:
        parts += [matrix.data, matrix.indices, matrix.indptr]
    plain = {
        "kind": estimate.kind,
        "symmetric": estimate.symmetric,
        "sign": sign,
        "fit": _plain_fit(fit),
    }
    return Entry(plain, [estimate.mean, *parts])


def estimate_from(entry: Entry, assets: tuple[str, ...]) -> tuple[Estimate, Fit]:
    from scipy.sparse import csr_array

    (mean, *parts), fit = entry.arrays, _fit_from(entry.fields["fit"])
    matrix = parts[0] if len(parts) == 1 else csr_array(tuple(parts[-3:]), (len(mean),) * 2)
    if len(parts) == 4:
        matrix = LowRank(parts[0], matrix, entry.fields["sign"])
    given = {entry.fields["kind"]: matrix, "symmetric": entry.fields["symmetric"]}
    estimate = Estimate(mean, diagnostics=fit.diagnostics, **given)
    estimate.repairs, estimate.assets = list(fit.repairs), assets
    return estimate, fit
