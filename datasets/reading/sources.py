"""From a path or a table in memory to the tables that it holds."""

import ast
import glob
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rollfolio.datasets.options import FileOptions, refuse_unusable
from rollfolio.datasets.reading import binary, decoding, grid, text
from rollfolio.datasets.reading.table import (
    RawTable,
    Session,
    from_arrays,
    from_relation,
    literal_path,
)
from rollfolio.errors import DataError, listed, nearest
from rollfolio.frequency import CALENDAR_PERIODS
from rollfolio.notices import Notes


def open_tables(source: Any, session: Session) -> Iterator[RawTable]:
    if not isinstance(source, str | os.PathLike):
        refuse_unusable(session.options, ("table", "query", "sheet"), "to a table in memory")
        yield from _each_on_its_own_dates(_from_memory(source), session)
        return
    files, root = _files(Path(source).expanduser(), session)
    for path in files:
        partitions = [part.split("=", 1) for part in path.relative_to(root).parts[:-1]]
        constants = {part[0]: unquote(part[1]) for part in partitions if len(part) == 2}
        yield from _open_file(path, path.name, constants, session)


def _files(path: Path, session: Session) -> tuple[list[Path], Path]:
    """The files that a path or pattern stands for, and the folder that they are under."""
    if path.is_file():
        return [path], path.parent
    if path.is_dir():
        root, found = path, sorted(file for file in path.rglob("*") if file.is_file())
    else:
        root = next((parent for parent in path.parents if parent.is_dir()), path.parent)
        pattern = str(path.relative_to(root))
        matches = sorted(glob.glob(pattern, root_dir=root, recursive=True))  # noqa: PTH207
        found = [root / match for match in matches if (root / match).is_file()]
        if not found:
            hint = nearest(path.name, os.listdir(root)) if root == path.parent else ""  # noqa: PTH208
            raise DataError(f"file not found: {path}. {hint if hint.startswith('Did') else ''}")
    files = [root / n for n in decoding.data_files(f.relative_to(root).as_posix() for f in found)]
    if not files:
        raise DataError(f"{path} holds no CSV, spreadsheet or Parquet file")
    session.notes.fact(f"{len(files)} file(s) under {root.name or root}.")
    if others := [file.name for file in sorted(set(found) - set(files))]:
        session.notes.fact(f"Not read: {listed(others)}.")
    return files, root


def _open_file(
    path: Path, name: str, constants: dict[str, str], session: Session, packed: bool = False
) -> Iterator[RawTable]:
    form, options = decoding.file_format(path), session.options
    if form in ("gzip", "zip"):
        members = [] if packed else decoding.unpack(path, form, session.scratch)
        if not members:
            raise DataError(f"{name} holds no data file, or only another archive")
        for member, member_name in members:
            yield from _open_file(member, member_name, constants, session, packed=True)
        return
    check_options_apply(form, name, options, session.notes)
    try:
        if form == "spreadsheet":
            tables = text.open_spreadsheet(path, name, session)
        elif form == "text":
            tables = text.open_text(path, name, session)
        else:
            tables = _each_on_its_own_dates(_open_typed(path, name, form, session), session)
    except (DataError, duckdb.Error, pa.ArrowException) as error:
        raise DataError(f"{name}: {error}") from None
    yield from (_with_constants(table, constants) for table in tables)


def check_options_apply(form: str, name: str, options: FileOptions, notes: Notes) -> None:
    if form != "duckdb" and (options.table or options.query):
        raise DataError(f"`table` and `query` are for DuckDB files, and {name} is not one")
    if form != "spreadsheet" and options.sheet is not None:
        raise DataError(f"`sheet` is for spreadsheets, and {name} is not one")
    if form != "text" and (options.encoding or options.separator):
        notes.warn(
            f"`encoding` and `separator` are for text files, and do nothing for {name}.",
            "unused-setting",
        )


def _open_typed(path: Path, name: str, form: str, session: Session) -> RawTable:
    if form == "parquet":
        return _open_parquet(path, name, session)
    if form == "duckdb":
        return open_database(path, name, session)
    session.notes.fact(f"{form}.")
    return _from_memory(
        binary.read_frame(path, form, session.options.timezone, session.notes), name
    )


def _each_on_its_own_dates(table: RawTable, session: Session) -> list[RawTable]:
    """Series that stand side by side are told apart as they are in a sheet."""
    columns = [column for column in range(len(table.sample)) if column not in table.incidental]
    if sum(not pa.types.is_floating(table.sample[column].type) for column in columns) < 2:
        return [table]

    def as_rows(arrays: list[Any]) -> list[list[str]]:
        cells = zip(*(array.to_pylist() for array in arrays), strict=True)
        return [["" if cell is None else str(cell) for cell in row] for row in cells]

    headers = [[row[column] for column in columns] for row in table.headers]
    head = as_rows([table.sample[column][: grid.SAMPLED_ROWS] for column in columns])
    if not grid.date_columns(headers + head, session.options):
        return [table]
    body = [row for batch in table.read(columns) for row in as_rows(batch)]
    return text.from_rows(headers + body, table.name, session)


def _open_parquet(path: Path, name: str, session: Session) -> RawTable:
    session.notes.fact("Parquet.")
    # DuckDB renames columns that differ only in case, and drops time zones; the schema has both.
    schema = pq.read_schema(path)
    # Each thread would hold rows that it has read ahead, and one is quick enough to feed us.
    connection = session.connect().execute("SET threads = 1")
    relation = connection.read_parquet(literal_path(path), hive_partitioning=False)
    headers = _header_rows([_levels(column) for column in schema.names])
    table = from_relation(name, relation, headers, is_columnar=True)
    for number, column in enumerate(schema):
        if column.name.startswith("__index_level_"):
            table.incidental.add(number)
        if zone := getattr(column.type, "tz", None):
            table.timezones[number] = zone
        if frequency := _period_frequency(column):
            _convert_periods(table, number, frequency)
    return table


def _period_frequency(column: Any) -> str | None:
    """pandas stores a period as a number, and its frequency beside the column."""
    marks = column.metadata or {}
    if marks.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(marks[b"ARROW:extension:metadata"])["freq"])
    return getattr(column.type, "freq", None)


def _convert_periods(table: RawTable, number: int, frequency: str) -> None:
    import pandas as pd

    def as_dates(array: Any) -> Any:
        ordinals = getattr(array, "storage", array).fill_null(np.iinfo(np.int64).min).to_numpy()
        years = re.sub(r"^A(?=-|$)", "Y", frequency)  # as older versions spelled them
        return _as_arrow(pd.PeriodIndex.from_ordinals(ordinals, freq=years))

    def read(columns: Any) -> Iterator[list[Any]]:
        for batch in stored(columns):
            yield [as_dates(a) if c == number else a for c, a in zip(columns, batch, strict=True)]

    stored, table.read = table.read, read
    table.sample[number] = as_dates(table.sample[number])


def _levels(name: str) -> tuple[str, ...]:
    """pandas stores a two-level column name as the text of a tuple."""
    is_pair = re.fullmatch(r"\('[^'\\]*', '[^'\\]*'\)", name)
    return tuple(ast.literal_eval(name)) if is_pair else (name,)


def _header_rows(names: list[tuple[str, ...]]) -> list[list[str]]:
    depth = max(map(len, names), default=1)
    return [[name[min(level, len(name) - 1)] for name in names] for level in range(depth)]


def open_database(path: Path, name: str, session: Session) -> RawTable:
    connection, query, chosen = session.connect(path), session.options.query, session.options.table
    if query is None:
        listing = "SELECT table_schema, table_name FROM information_schema.tables"
        tables = {
            table if schema == "main" else f"{schema}.{table}": (schema, table)
            for schema, table in connection.execute(listing).fetchall()
        }
        if chosen is None and len(tables) != 1:
            raise DataError(f"choose with `table` or `query`. Tables: {listed(tables) or 'none'}")
        chosen = (chosen or next(iter(tables))).removeprefix("main.")
        match = next((t for t in tables if t.casefold() == chosen.casefold()), None)
        if match is None:
            raise DataError(f"there is no table {chosen!r}. {nearest(chosen, tables)}")
        quoted = ('"' + part.replace('"', '""') + '"' for part in tables[match])
        query = f"SELECT * FROM {'.'.join(quoted)}"
    elif not _only_reads(connection.extract_statements(query)):
        raise DataError("`query` must be a SELECT: Rollfolio never writes to your files")
    session.notes.fact(f"DuckDB, read-only: {query}")
    if (relation := connection.sql(query)) is None:
        raise DataError("`query` must be a SELECT")
    return from_relation(name, relation, [list(relation.columns)])


def _only_reads(statements: list[Any]) -> bool:
    # A PIVOT is a CREATE of a temporary type and a SELECT; from DuckDB 2 on, a MULTI of the two.
    allowed = ("SELECT", "CREATE", "MULTI")
    return bool(statements) and all(statement.type.name in allowed for statement in statements)


def _from_memory(source: Any, table_name: str = "table") -> RawTable:
    import pandas as pd

    if isinstance(source, pd.Series):
        source = source.rename("value") if source.name is None else source
        source = source.to_frame()
    names: list[Any]
    if isinstance(source, pd.DataFrame):
        index = [source.index.get_level_values(k) for k in range(source.index.nlevels)]
        columns = [*index, *(source.iloc[:, k] for k in range(source.shape[1]))]
        names = [*(level.name or "" for level in index), *source.columns]
        arrays = [_as_arrow(column) for column in columns]
    elif hasattr(source, "__arrow_c_stream__"):
        arrow = pa.table(source)
        index, names, arrays = [], arrow.column_names, [c.combine_chunks() for c in arrow.columns]
    else:
        raise DataError(
            f"expected a path, a DataFrame or an Arrow table, not {type(source).__name__}"
        )
    levels = [tuple(map(str, name if isinstance(name, tuple) else [name])) for name in names]
    table = from_arrays(table_name, arrays, _header_rows(levels))
    table.incidental.update(range(len(index)))
    for number, column in enumerate(() if isinstance(source, pd.DataFrame) else arrow.schema):
        if frequency := _period_frequency(column):
            _convert_periods(table, number, frequency)
    table.timezones = {k: a.type.tz for k, a in enumerate(arrays) if getattr(a.type, "tz", None)}
    return table


def _as_arrow(column: Any) -> Any:
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(column)
        column = periods.to_timestamp(how="end").normalize()
        if periods.freqstr in CALENDAR_PERIODS:  # as text, they stay periods
            column = periods.astype(str)
    try:
        array = pa.array(column, from_pandas=True)
    except pa.ArrowException:
        array = pa.array([None if pd.isna(cell) else str(cell) for cell in column], pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _with_constants(table: RawTable, constants: dict[str, str]) -> RawTable:
    """Add the columns that a partitioned folder keeps in its paths."""
    added = [name for name in constants if name not in table.headers[-1]]
    if not added:
        return table
    width, read = len(table.sample), table.read

    def repeated(column: int, rows: int) -> Any:
        return pa.repeat(constants[added[column - width]], rows)

    def read_all(columns: Any) -> Iterator[list[Any]]:
        for batch in read([column for column in columns if column < width] or [0]):
            stored = iter(batch)
            yield [next(stored) if c < width else repeated(c, len(batch[0])) for c in columns]

    numbers = range(width, width + len(added))
    table.headers = [row + added for row in table.headers]
    table.sample += [repeated(column, len(table.sample[0])) for column in numbers]
    table.incidental.update(numbers)
    table.read = read_all
    return table
