"""`where`: keeping the rows that match, and advising it where rows clash."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from rollfolio.datasets.options import Where
from rollfolio.datasets.reading import vocabulary
from rollfolio.datasets.reading.numbers import is_text, looks_numeric
from rollfolio.datasets.reading.table import SAMPLE_ROWS, RawTable
from rollfolio.errors import DataError, listed

MOST_KINDS = 30


def matches(cell: str, wanted: Sequence[Any]) -> bool:
    """Text must be the same. A number also matches other spellings of itself, such as 01 for 1."""
    for value in wanted:
        if isinstance(value, bool) and cell.casefold() == str(value).casefold():
            return True
        is_number = (
            isinstance(value, int | float) and cell.lstrip("-").replace(".", "", 1).isdecimal()
        )
        if cell.removesuffix(" 00:00:00") == str(value) or (is_number and float(cell) == value):
            return True
    return False


def text_rows_where(header: list[str], rows: list[list[str]], where: Where) -> list[list[str]]:
    """Keep the rows of a small table that match."""
    for name, wanted in where.items():
        column = vocabulary.required_column(header, name, "where")
        kept = [row for row in rows if matches(vocabulary.label(row[column]), wanted)]
        if rows and not kept:
            raise no_match(where, {row[column] for row in rows})
        rows = kept
    return rows


def no_match(where: Where, found: Collection[str] = ()) -> DataError:
    wanted = " and ".join(f"{name} = {listed(values)}" for name, values in where.items())
    offered = f" The values are: {listed(sorted(filter(None, found)))}." if found else ""
    return DataError(f"`where`: no row has {wanted}.{offered}")


def rows_where(table: RawTable, where: Where, found: set[str]) -> RawTable | None:
    """Drop the other rows; return None if none is left. `found` gains the values seen."""
    columns = {
        vocabulary.required_column(_row_naming(table, name), name, "where"): wanted
        for name, wanted in where.items()
    }

    def read(chosen: Sequence[int]) -> Iterator[list[Any]]:
        for batch in table.read([*chosen, *columns]):
            keep = np.ones(len(batch[0]), dtype=bool)
            for cells, wanted in zip(batch[len(chosen) :], columns.values(), strict=True):
                labels, numbers = distinct_labels(cells)
                found.update(labels[:MOST_KINDS])
                keep &= np.array([matches(label, wanted) for label in labels])[numbers]
            if keep.any():
                yield [cells.filter(pa.array(keep)) for cells in batch[: len(chosen)]]

    batches = []
    for batch in read(range(len(table.sample))):
        batches.append(batch)
        if sum(len(sampled[0]) for sampled in batches) >= SAMPLE_ROWS:
            break
    if not batches:
        return None
    sample = [pa.concat_arrays(parts)[:SAMPLE_ROWS] for parts in zip(*batches, strict=True)]
    return replace(table, sample=sample, read=read, incidental=table.incidental | set(columns))


def _row_naming(table: RawTable, name: str) -> list[str]:
    rows = [row for row in table.headers if vocabulary.column_named(row, name) is not None]
    return (rows or table.headers)[-1]


def distinct_labels(column: Any) -> tuple[list[str], np.ndarray]:
    """Return a column's distinct cells as text, with "" last, and each cell's number among them."""
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    distinct = encoded.dictionary
    if pa.types.is_date32(distinct.type) and not distinct.null_count:  # the same text, but sooner
        labels = [*distinct.cast(pa.string()).to_pylist(), ""]
    else:
        labels = [*map(vocabulary.cell_label, distinct.to_pylist()), ""]
    return labels, encoded.indices.cast(pa.int32()).fill_null(len(labels) - 1).to_numpy()


def advice_on_clash(table: RawTable, cells: dict[int, Collection[str]]) -> str | None:
    """Find a column that tells apart the rows which have these cells, and say how to choose."""
    others = [
        k for k, in_column in enumerate(table.sample) if k not in cells and is_text(in_column)
    ]
    clashing: dict[int, set[str]] = {column: set() for column in others}
    counts: dict[int, Counter[str]] = {column: Counter() for column in others}
    for batch in table.read([*cells, *others]):
        is_clash = np.ones(len(batch[0]), dtype=bool)
        for in_column, wanted in zip(batch, cells.values(), strict=False):
            labels, numbers = distinct_labels(in_column)
            is_clash &= np.array([label.removesuffix(" 00:00:00") in wanted for label in labels])[
                numbers
            ]
        for column, in_column in zip(others, batch[len(cells) :], strict=True):
            labels, numbers = distinct_labels(in_column)
            clashing[column].update(labels[number] for number in numbers[is_clash])
            if len(labels) <= MOST_KINDS:
                counts[column].update(
                    dict(zip(labels, np.bincount(numbers).tolist(), strict=False))
                )
    for column, kinds in clashing.items():
        if len(kinds) > 1 and not any(map(looks_numeric, kinds)):
            usual = max(sorted(kinds), key=counts[column].__getitem__)
            return where_advice(table.headers[-1][column], kinds, usual)
    return None


def where_advice(heading: str, kinds: Collection[str], example: str) -> str:
    name = heading if heading.isidentifier() and heading.isascii() else f'"{heading}"'
    return (
        f"The rows differ in {heading!r} ({listed(sorted(kinds))}). "
        f'Keep one kind, as with where = {{ {name} = "{example}" }}.'
    )
