"""A table as its source holds it, before anything is known of its layout."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rollfolio.datasets.options import ReadOptions
from rollfolio.notices import Notes

SAMPLE_ROWS = 300
BATCH_CELLS = 600_000
# Larger batches of Parquet are no quicker, and leave more memory behind them.
MOST_COLUMNAR_ROWS = 50_000
COLUMNS_AT_ONCE, MOST_GROUPS = 24, 20


@dataclass
class RawTable:
    """`read(columns)` yields those columns as Arrow arrays, a batch of rows at a time."""

    name: str
    headers: list[list[str]]
    sample: list[Any]
    read: Callable[[Sequence[int]], Iterator[list[Any]]]
    date_column: int | None = None
    separator: str | None = None
    # Columns that are bookkeeping unless they hold the date or the asset: indexes, partitions.
    incidental: set[int] = field(default_factory=set)
    timezones: dict[int, str] = field(default_factory=dict)
    title: str | None = None  # the asset that is named above its columns
    is_columnar: bool = False  # reading a few columns costs only what they take
    is_turned: bool = False  # its dates ran across the page


@dataclass
class Session:
    """What all the files of one source share while it is read."""

    options: ReadOptions
    scratch: Path
    notes: Notes
    careful: bool = False  # go through every line of a large text file, however slowly
    hurried: bool = False  # some file was handed to DuckDB without that
    connections: list[Any] = field(default_factory=list)

    def connect(self, database: Path | None = None) -> Any:
        """A DuckDB connection that installs nothing, and cannot write to a user's database."""
        import duckdb

        if database is None and self.connections:
            return self.connections[0]
        connection = duckdb.connect(str(database or ":memory:"), read_only=database is not None)
        self.connections.append(connection)
        connection.execute("SET autoinstall_known_extensions = false; SET TimeZone = 'UTC'")
        # In Jupyter without ipywidgets the bar is off already, and DuckDB refuses any change to it.
        with suppress(duckdb.InvalidInputException):
            connection.execute("SET enable_progress_bar = false")
        return connection


def from_relation(
    name: str, relation: Any, headers: list[list[str]], is_columnar: bool = False
) -> RawTable:
    """A DuckDB relation, streamed in Arrow batches."""

    def chosen(columns: Sequence[int]) -> Any:
        return relation.project(", ".join(f"#{column + 1}" for column in columns))

    def read(columns: Sequence[int]) -> Iterator[list[Any]]:
        rows = max(64, BATCH_CELLS // len(columns))
        rows = min(rows, MOST_COLUMNAR_ROWS) if is_columnar else rows
        for batch in chosen(columns).to_arrow_reader(rows):
            yield batch.columns

    parts = map(chosen, in_groups(range(len(relation.columns)))) if is_columnar else [relation]
    heads = (part.limit(SAMPLE_ROWS).to_arrow_table() for part in parts)
    sample = [column.combine_chunks() for head in heads for column in head.columns]
    return RawTable(name, headers, sample, read, is_columnar=is_columnar)


def in_groups(columns: Sequence[int]) -> list[Sequence[int]]:
    """Split a wide Parquet file's columns, since DuckDB holds all the rows of those it reads."""
    step = max(COLUMNS_AT_ONCE, len(columns) // MOST_GROUPS)
    return [columns[first : first + step] for first in range(0, len(columns) or 1, step)]


def from_arrays(name: str, arrays: list[Any], headers: list[list[str]]) -> RawTable:
    def read(columns: Sequence[int]) -> Iterator[list[Any]]:
        step = max(64, BATCH_CELLS // len(columns))
        for first in range(0, len(arrays[0]), step):
            yield [arrays[column][first : first + step] for column in columns]

    return RawTable(name, headers, [array[:SAMPLE_ROWS] for array in arrays], read)


def literal_path(path: Path) -> str:
    """`path` for DuckDB, which would take brackets and stars in it for a pattern."""
    return "".join(f"[{char}]" if char in "*?[" else char for char in str(path.resolve()))
