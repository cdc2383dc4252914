"""A small file or a table in memory as rows of text, under each way of reading it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from rollfolio.datasets.options import FileOptions, ReadOptions, reading_as, refuse_unusable
from rollfolio.datasets.reading import binary, decoding, sources, text, vocabulary
from rollfolio.datasets.reading.spreadsheets import sheets
from rollfolio.datasets.reading.table import Session
from rollfolio.errors import DataError
from rollfolio.notices import Notes

Rows = list[list[str]]


def readings(source: Any, options: FileOptions, scratch: Path, notes: Notes) -> Iterator[Rows]:
    if not isinstance(source, str | Path):
        refuse_unusable(options, ("table", "query", "sheet"), "to a table in memory")
        yield _rows_in_memory(source)
        return
    path = Path(source).expanduser()
    if not path.is_file():
        raise DataError(f"file not found: {path}")
    form = decoding.file_format(path)
    if form in ("gzip", "zip"):
        for file, _ in decoding.unpack(path, form, scratch):
            if decoding.file_format(file) not in ("gzip", "zip"):
                yield from readings(file, options, scratch, notes)
        return
    sources.check_options_apply(form, path.name, options, notes)
    if form == "parquet":
        yield _rows_in_memory(pq.read_table(path))
    elif form == "duckdb":
        yield _rows_of_database(path, options, scratch)
    elif form in binary.READABLE:
        yield _rows_in_memory(binary.read_frame(path, form, options.timezone, notes))
    elif form == "spreadsheet":
        yield from (rows for _, rows in sheets(path, options, True, marks_errors=True))
    else:
        encoding = options.encoding or decoding.encoding_of(path)
        for mark in [options.separator] if options.separator else text.SEPARATORS:
            yield list(text.text_rows(path, encoding, mark))


def _rows_of_database(path: Path, options: FileOptions, scratch: Path) -> Rows:
    import duckdb

    session = Session(reading_as(ReadOptions, options), scratch, Notes())
    try:
        table = sources.open_database(path, path.name, session)
        batches = table.read(range(len(table.sample)))
        rows = (
            row for batch in batches for row in zip(*(c.to_pylist() for c in batch), strict=True)
        )
        return [table.headers[0], *(list(map(cell_text, row)) for row in rows)]
    except duckdb.Error as error:
        raise DataError(f"{path.name}: {error}") from None
    finally:
        for connection in session.connections:
            connection.close()


def _rows_in_memory(source: Any) -> Rows:
    if is_mapping(source):
        name = getattr(source, "name", None)
        header = ["asset", name if isinstance(name, str) else ""]
        return [header, *([cell_text(asset), cell_text(value)] for asset, value in source.items())]
    if hasattr(source, "itertuples"):  # a DataFrame, whose columns may mix text and numbers
        index = source.index
        if _is_indexed_by_asset(source):
            source = source.reset_index(names="asset")
        elif any(index.names) or type(index).__name__ in ("DatetimeIndex", "PeriodIndex"):
            source = source.reset_index(allow_duplicates=True)
        cells = source.astype(object).where(source.notna(), None).itertuples(index=False)
        return [list(map(str, source.columns)), *(list(map(cell_text, row)) for row in cells)]
    try:
        table = pa.table(source)
    except (TypeError, ValueError, AttributeError):
        raise DataError(
            f"expected a path, a mapping or a table, not {type(source).__name__}"
        ) from None
    rows = (row.values() for row in table.to_pylist())
    return [table.column_names, *(list(map(cell_text, row)) for row in rows)]


def is_mapping(source: Any) -> bool:
    """Whether it is a dict or a Series, with one value for each asset."""
    if not hasattr(source, "items") or hasattr(source, "columns"):
        return False
    return not isinstance(source, dict) or not any(
        isinstance(value, list) for value in source.values()
    )


def _is_indexed_by_asset(frame: Any) -> bool:
    names = [str(name) for name in (*frame.columns, *frame.index.names)]
    is_other = type(frame.index).__name__ in ("RangeIndex", "DatetimeIndex", "PeriodIndex")
    is_named = vocabulary.first_named(names, vocabulary.CODES + vocabulary.LOCAL_CODES) is not None
    return not is_other and frame.index.nlevels == 1 and not is_named


def cell_text(cell: Any) -> str:
    """A number that names an asset is the same, whether it was read as an integer or a float."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, list | tuple) or bool(getattr(cell, "shape", ())):
        return ",".join(map(cell_text, cell))
    return "" if cell is None else str(cell)
