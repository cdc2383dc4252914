"""Finding the table among the rows of a text file or a sheet: past titles, up to footers."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rollfolio.datasets.errors import DataError, some
from rollfolio.datasets.options import FileOptions
from rollfolio.datasets.panel import Notes
from rollfolio.datasets.reading import vocabulary
from rollfolio.datasets.reading.dates import is_bare_number, is_date
from rollfolio.datasets.reading.numbers import is_missing, looks_numeric

Row = list[str]

HEAD_ROWS = 300
HEADER_ROWS = 6
DATE_COLUMNS = 40


@dataclass(frozen=True)
class Start:
    """Where a table's data begins, and the rows above it that may name its columns."""

    row: int
    date_column: int
    headers: list[Row]
    dated_rows: int

    @property
    def width(self) -> int:
        return len(self.headers[0])


def find_start(head: list[Row], options: FileOptions) -> Start | None:
    """The first run of dated rows in `head`, or None if there is none."""
    column = _date_column(head, options)
    if column is None:
        return None
    filled = [number for number, row in enumerate(head) if _is_filled(row)]
    dated = {number for number in filled if _is_dated(head[number], column, options)}
    for position, number in enumerate(filled):
        others = head[number][:column] + head[number][column + 1 :]
        has_values = any(map(looks_numeric, others)) or all(map(is_missing, others))
        # A title may hold a date too, but it is followed by the header.
        following = [head[n] for n in filled[position + 1 : position + 2] if n not in dated]
        titled = any(_names_columns(row, column) for row in following)
        if number in dated and others and has_values and not titled:
            above = [head[n] for n in filled[max(0, position - HEADER_ROWS) : position]]
            body = [head[n] for n in sorted(dated) if n >= number]
            return Start(number, column, _headers(above, body, column), len(body))
    return None


def is_transposed(head: list[Row], options: FileOptions) -> bool:
    """Whether the dates run across the page."""
    for row in head[:20]:
        cells = [cell for cell in row[1:] if cell.strip()][:50]
        if len(cells) >= 3 and all(
            is_date(cell, options.date_format) and not is_bare_number(cell) for cell in cells
        ):
            return not _is_dated(row, 0, options)
    return False


def _date_column(head: list[Row], options: FileOptions) -> int | None:
    counts: Counter[int] = Counter()
    spelled_out, labels = set(), {}
    wanted = [vocabulary.key(options.date_column)] if options.date_column else vocabulary.DATE
    for row in head:
        for column, cell in enumerate(row[:DATE_COLUMNS]):
            if is_date(cell, options.date_format):
                counts[column] += 1
                if not is_bare_number(cell):
                    spelled_out.add(column)
            elif vocabulary.key(cell) in wanted:
                labels[column] = wanted.index(vocabulary.key(cell))
    common = [column for column, count in counts.items() if 2 * count >= max(counts.values())]
    return min(common, key=lambda c: (labels.get(c, 99), c not in spelled_out, c), default=None)


def _headers(above: list[Row], body: list[Row], column: int) -> list[Row]:
    if not above:
        raise DataError("the table has no header row. Add one that names the date and the assets.")
    if _is_stray_data(above[-1], column):
        raise _undated(above[-1], column, "above the first dated row")
    usual = Counter(map(len, body)).most_common(1)[0][0]
    last = above[-1]
    # R leaves the corner cell out of the header.
    cornerless = len(last) == usual - 1 and column == 0 and all(row[-1].strip() for row in body[:5])
    if cornerless and vocabulary.key(last[0]) not in ("", *vocabulary.DATE):
        above = [*above[:-1], ["", *last]]
    width = max(usual, len(above[-1]))
    return [[cell.strip() for cell in _fitted(row, width)] for row in above]


def body(
    rows: Iterable[Row], start: Start, options: FileOptions, notes: Notes, name: str
) -> Iterator[Row]:
    """The table's dated rows, all of one width. `rows` begins at `start.row`."""
    column, width = start.date_column, start.width
    seen: set[str] = set()
    between: list[tuple[int, Row]] = []
    skipped, short = [], []
    for number, row in enumerate(rows, start.row + 1):
        known = column < len(row) and row[column] in seen
        if not known and not _is_dated(row, column, options):
            if _is_filled(row):
                between.append((number, row))
            continue
        if between:
            if _begins_another_table([r for _, r in between], row[column], seen, start):
                notes.warn(
                    f"{name}: only the first table was read; another has data at line {number}."
                )
                break
            for line, stray in between:
                if any(map(looks_numeric, stray[1:])) and not _names_columns(stray, column):
                    raise _undated(stray, column, f"on line {line}")
            skipped += [line for line, _ in between]
            between = []
        seen.add(row[column])
        if len(row) > width and _is_filled(row[width:]):
            raise DataError(
                f"line {number} has {len(row)} cells and the header has {width}. "
                "If numbers hold the separator, they must be quoted."
            )
        if len(row) < width and any(start.headers[-1][len(row) :]):
            short.append(number)
        yield row if len(row) == width else _fitted(row, width)
    for line, stray in between:
        if _is_stray_data(stray, column):
            raise _undated(stray, column, f"on line {line}")
        if any(map(looks_numeric, stray[1:])) and not _names_columns(stray, column):
            notes.warn(f"{name}: line {line} has numbers but no date, and was taken for a footer.")
    if skipped := skipped + [line for line, _ in between]:
        notes.fact(f"{name}: text on line(s) {some(skipped)} was passed over.")
    if short:
        notes.warn(f"{name}: line(s) {some(short)} end early; their last cells count as missing.")


def _begins_another_table(between: list[Row], date: str, seen: set[str], start: Start) -> bool:
    """A header starts a new table, unless it is this table's own, repeated at a page break."""
    headers = [row for row in between if _names_columns(row, start.date_column)]
    if not headers:
        return False
    repeated = [cell.strip() for cell in _fitted(headers[-1], start.width)] in start.headers
    if len(headers) == len(between) and repeated:
        return False
    # After a title, the same header goes on only with new dates of the same kind.
    other_kind = date.strip().isdigit() and len(date.strip()) not in {len(d.strip()) for d in seen}
    return date in seen or other_kind or not repeated


def _names_columns(row: Row, column: int) -> bool:
    if len(row) < 2 or column >= len(row):
        return False
    if vocabulary.key(row[column]) in vocabulary.DATE:
        return True
    cells = [cell for cell in row[:column] + row[column + 1 :] if cell.strip()]
    words = [cell for cell in cells if not looks_numeric(cell) and len(cell) < 40]
    return bool(cells) and len(words) == len(cells) and not row[column].strip().startswith("#")


def _is_stray_data(row: Row, column: int) -> bool:
    """Whether a row without a readable date has a mangled one, and values beside it."""
    cell = row[column] if column < len(row) else ""
    others = row[:column] + row[column + 1 :]
    return 2 * sum(map(str.isdigit, cell)) > len(cell.strip()) and any(map(looks_numeric, others))


def _undated(row: Row, column: int, where: str) -> DataError:
    cell = row[column] if column < len(row) else ""
    return DataError(f"{cell!r} {where} is not a date. Mend that row, or set `date_format`.")


def _is_dated(row: Row, column: int, options: FileOptions) -> bool:
    return column < len(row) and is_date(row[column], options.date_format)


def _is_filled(row: Row) -> bool:
    return any(cell.strip(" \t\x1a\ufeff\u00a0") for cell in row)


def _fitted(row: Row, width: int) -> Row:
    return row[:width] + [""] * (width - len(row))
