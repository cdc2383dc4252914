"""A table as it was known on each of the data's bars. It is streamed to a file, as returns are."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rollfolio.assets import Array, Names, places_in
from rollfolio.datasets import limits
from rollfolio.datasets.load import open_values
from rollfolio.datasets.panel import Panel, collect
from rollfolio.datasets.reading import vocabulary
from rollfolio.datasets.side_files.lists import read_undated
from rollfolio.datasets.tables.matching import Matcher, RowsSeen, Use
from rollfolio.datasets.tables.table import Table, holds_returns, reading_of
from rollfolio.errors import DataError
from rollfolio.notices import Notes

NEED_DATES = ("lag_days", "max_age_days", "start", "end", "dated_by", "timezone")


@dataclass(frozen=True)
class KnownTable:
    """`known` has a row for each bar, or just one if the table has no dates."""

    kind: str
    known: Panel
    is_dated: bool = True

    def rows(self, start: int, stop: int) -> Array:
        if self.is_dated:
            return self.known.rows(start, stop)
        return self.known.rows(0, 1).repeat(stop - start, axis=0)

    def along(self, assets: Names, start: int, stop: int) -> Array:
        """Some bars' rows, with a column for each of `assets`."""
        rows = self.rows(start, stop)
        absent = np.full(len(rows), np.nan)
        if self.kind == "weights":
            absent[~np.isnan(rows[:, 0])] = 0.0
        return np.column_stack([rows, absent])[:, places_in(self.known.assets, assets)]

    def between(self, start: int, stop: int) -> "KnownTable":
        return replace(self, known=self.known.between(start, stop)) if self.is_dated else self

    def in_memory(self) -> "KnownTable":
        return replace(self, known=self.known.in_memory())


def as_known(table: Table, bars: Panel, file: Path, use: Use) -> tuple[KnownTable, RowsSeen]:
    """Read a table, and give each bar what it may see of it."""
    source, options = table.path or table.frame, reading_of(table, bars.assets)
    kind, seen, notes = "returns" if holds_returns(table) else table.kind, RowsSeen(), Notes()
    undated = read_undated(source, options, notes)
    if undated is not None:
        if unusable := [key for key in NEED_DATES if getattr(table, key)]:
            raise DataError(f"it has no dates, so `{unusable[0]}` cannot apply")
        _refuse_two_spellings(list(undated), bars.assets)
        row = np.array([list(undated.values())]).reshape(1, -1)
        row = np.nan_to_num(row) if kind == "weights" else row
        known = Panel(bars.dates[:1], tuple(undated), row, np.zeros(1), None, notes)
        return KnownTable(kind, known, is_dated=False), seen
    with open_values(source, options) as values:
        limits.check_shape(len(bars.dates), len(values.names))
        _refuse_two_spellings(values.names, bars.assets)
        matcher = Matcher(table, values, bars, use, seen)
        stored = collect(matcher.rows(file.with_suffix(".own")), len(values.names), file)
    if not len(seen.dates):
        raise DataError("it has no values")
    known = Panel(bars.dates, tuple(values.names), stored, bars.rf, None, values.notes)
    return KnownTable(kind, known), seen


def _refuse_two_spellings(names: list[str], assets: tuple[str, ...]) -> None:
    known = set(assets)
    for alike in vocabulary.look_alikes(names):
        if not known.isdisjoint(alike) and not known.issuperset(alike):
            raise DataError(
                f"{alike[0]!r} and {alike[1]!r} look like one asset spelled two ways. "
                "Mend the table or, if they are different, leave one out with `exclude`."
            )
