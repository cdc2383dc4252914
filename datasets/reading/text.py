"""Delimited text and spreadsheets, as rows of text."""

import csv
from collections.abc import Iterable, Iterator
from datetime import date
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from rollfolio.datasets import limits
from rollfolio.datasets.errors import DataError, nearest
from rollfolio.datasets.options import FileOptions
from rollfolio.datasets.reading import grid
from rollfolio.datasets.reading.decoding import detect_encoding, scratch_file
from rollfolio.datasets.reading.table import Session, Table, from_relation, literal_path

# Commas and spaces also occur inside dates and numbers, so they are tried last.
SEPARATORS = ("\t", ";", "|", ",", " ")
LONGEST_LINE = 2**24
# A larger file is first offered to DuckDB as it is, which refuses it unless it is tidy.
LARGE_BYTES = 4 * 2**20
NO_TABLE = (
    "no table with a column of dates and a column of numbers was found. "
    "Set `separator`, `date_column` or `date_format` if they are unusual."
)


def text_rows(path: Path, encoding: str, separator: str) -> Iterator[grid.Row]:
    # Under the wrong separator a whole line is one field.
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    try:
        with path.open(encoding=encoding) as file:
            lines = (line.strip().replace("\t", " ") for line in file) if separator == " " else file
            yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except UnicodeError as error:
        raise DataError(f"the text is not {encoding} ({error}). Set `encoding`.") from None
    except csv.Error as error:
        raise DataError(f"this is not readable as delimited text: {error}") from None


def open_text(path: Path, name: str, session: Session) -> Table:
    options = session.options
    encoding = options.encoding or detect_encoding(path, session.notes)
    found: list[tuple[grid.Start, str]] = []
    failure = None
    for separator in [options.separator] if options.separator else SEPARATORS:
        if separator == " " and (found or failure):
            break
        head = list(islice(text_rows(path, encoding, separator), grid.HEAD_ROWS))
        try:
            if grid.is_transposed(head, options):
                return _from_rows(list(text_rows(path, encoding, separator)), name, session)
            if start := grid.find_start(head, options):
                found.append((start, separator))
                if 2 * start.dated_rows > len(head):
                    break
        except DataError as error:
            failure = failure or error
    if not found:
        raise failure or DataError(NO_TABLE)
    start, separator = max(found, key=lambda entry: entry[0].dated_rows)
    limits.check_shape(1, start.width - 2)
    session.notes.fact(f"Text in {encoding}, separated by {separator!r}.")
    plain = encoding.startswith("utf-8") and separator != " "
    if plain and not session.careful and path.stat().st_size > LARGE_BYTES:
        session.hurried = True
        table = _through_duckdb(path, name, start, session, separator, start.row)
    else:
        rows = islice(text_rows(path, encoding, separator), start.row, None)
        table = _tidied(rows, name, start, session)
    table.separator = separator
    return table


def sheets(path: Path, options: FileOptions) -> Iterator[tuple[str, list[grid.Row]]]:
    """The chosen sheet, or else every sheet, with its name."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names, chosen = workbook.sheet_names, options.sheet
        if isinstance(chosen, int) and 0 <= chosen < len(names):
            chosen = names[chosen]
        if chosen is not None and str(chosen) not in names:
            raise DataError(f"there is no sheet {chosen!r}. {nearest(str(chosen), names)}")
        for sheet in names if chosen is None else [str(chosen)]:
            cells = workbook.get_sheet_by_name(sheet).to_python()
            yield sheet, [[_cell_text(cell) for cell in row] for row in cells]
    except CalamineError as error:
        raise DataError(f"the spreadsheet cannot be opened: {error}") from None


def open_spreadsheet(path: Path, name: str, session: Session) -> Table:
    options, usable = session.options, {}
    for sheet, rows in sheets(path, options):
        head = rows[: grid.HEAD_ROWS]
        if grid.is_transposed(head, options) or grid.find_start(head, options):
            usable[sheet] = rows
    if not usable:
        raise DataError(NO_TABLE)
    if len(usable) > 1:
        raise DataError(f"several sheets hold a table: {', '.join(usable)}. Choose with `sheet`.")
    sheet, rows = usable.popitem()
    session.notes.fact(f"Spreadsheet, sheet {sheet!r}.")
    return _from_rows(rows, name, session)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        # In exponent form, a number can be mistaken for no other decimal convention.
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _from_rows(rows: list[grid.Row], name: str, session: Session) -> Table:
    options = session.options
    if grid.is_transposed(rows, options):
        first = next(n for n, row in enumerate(rows) if grid.is_transposed([row], options))
        rows = [list(column) for column in zip_longest(*rows[first:], fillvalue="")]
        session.notes.fact("The dates run across the page.")
    if (start := grid.find_start(rows[: grid.HEAD_ROWS], options)) is None:
        raise DataError(NO_TABLE)
    return _tidied(rows[start.row :], name, start, session)


def _tidied(rows: Iterable[grid.Row], name: str, start: grid.Start, session: Session) -> Table:
    tidy = scratch_file(session.scratch)
    with tidy.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            grid.body(rows, start, session.options, session.notes, name)
        )
    return _through_duckdb(tidy, name, start, session, ",", 0)


def _through_duckdb(
    path: Path, name: str, start: grid.Start, session: Session, separator: str, skip: int
) -> Table:
    relation = session.connect().read_csv(
        literal_path(path),
        columns={f"c{column}": "VARCHAR" for column in range(start.width)},
        sep=separator,
        quotechar='"',
        escapechar='"',
        header=False,
        skiprows=skip,
        auto_detect=False,
        compression="none",
        hive_partitioning=False,
    )
    table = from_relation(name, relation, start.headers)
    table.date_column = start.date_column
    return table
