"""Finding the table among the rows of a text file or a sheet: past titles, up to footers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rollfolio.datasets.options import FileOptions
from rollfolio.datasets.reading import vocabulary
from rollfolio.datasets.reading.dates import is_bare_number, is_date
from rollfolio.datasets.reading.numbers import is_missing, looks_numeric
from rollfolio.errors import DataError, listed
from rollfolio.notices import Notes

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
    data_above: list[int]  # the lines before it that look like data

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
    labelled = [n for n in filled if _labels_date(head[n], column)]
    for position, number in enumerate(filled):
        others = head[number][:column] + head[number][column + 1 :]
        # A title may hold a date too, but it has no numbers, or the header is still to come.
        following = filled[position + 1 : position + 2]
        goes_on = all(n in dated for n in following)
        has_numbers = any(map(looks_numeric, others)) and not (
            labelled and labelled[:1] == following
        )
        if number in dated and others and (goes_on or has_numbers):
            above = [head[n] for n in filled[max(0, position - HEADER_ROWS) : position]]
            body = [head[n] for n in sorted(dated) if n >= number]
            strays = [n + 1 for n in filled[:position] if _looks_like_data(head[n])]
            above = [row for row in above if not _looks_like_data(row) or len(row) > 1]
            return Start(number, column, _headers(above, body, column), len(body), strays)
    return None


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
    under_header = any(_labels_date(row, column) for row in above[:-1])
    has_decimals = any(looks_numeric(cell) and not cell.strip().isdigit() for cell in above[-1])
    if _is_stray_data(above[-1], column) or (under_header and has_decimals):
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
    skipped: list[tuple[int, Row]] = []
    short = []
    for number, row in enumerate(rows, start.row + 1):
        known = column < len(row) and row[column] in seen
        if not known and not _is_dated(row, column, options):
            if _is_filled(row):
                between.append((number, row))
            continue
        if between:
            if _begins_another_table([r for _, r in between], row[column], seen, start):
                notes.warn(
                    f"{name}: only the first table was read; another has data at line {number}.",
                    "second-table",
                )
                break
            for line, stray in between:
                if any(map(looks_numeric, stray[1:])) and not _names_columns(stray, start):
                    raise _undated(stray, column, f"on line {line}")
            skipped += between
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
        if any(map(looks_numeric, stray[1:])) and not _names_columns(stray, start):
            notes.warn(
                f"{name}: line {line} has numbers but no date, and was taken for a footer.",
                "footer-assumed",
            )
    _report_skipped(skipped + between, start, notes, name)
    if short:
        notes.warn(
            f"{name}: line(s) {listed(short)} end early; their last cells count as missing.",
            "short-lines",
        )


def _report_skipped(skipped: list[tuple[int, Row]], start: Start, notes: Notes, name: str) -> None:
    if skipped:
        notes.fact(
            f"{name}: text on line(s) {listed([line for line, _ in skipped])} was passed over."
        )
    strays = start.data_above + [line for line, row in skipped if _looks_like_data(row)]
    if strays:
        notes.warn(
            f"{name}: line {listed(strays)} looks like data, with a date and a number, but does "
            "not fit the table, and was passed over. Check its separators.",
            "stray-lines",
        )


def _looks_like_data(row: Row) -> bool:
    """Whether it has a date and a number, and little else, under any separator."""
    parts = [part for part in re.split(r"[,;|\s]+", " ".join(row).replace('"', "")) if part]
    dated = [
        part for part in parts[:3] if is_date(part) and len(part) > 5 and not _is_decimal(part)
    ]
    numbers = [part for part in parts if looks_numeric(part) and part not in dated[:1]]
    is_mostly_figures = len(numbers) + 1 >= len(parts) / 2 and not all(map(is_date, parts))
    return bool(dated and numbers) and is_mostly_figures


def _is_decimal(part: str) -> bool:
    return part.count(".") == 1


def _begins_another_table(between: list[Row], date: str, seen: set[str], start: Start) -> bool:
    """A header starts a new table, unless it is this table's own, repeated at a page break."""
    headers = [row for row in between if _names_columns(row, start)]
    if not headers:
        return False
    repeated = [cell.strip() for cell in _fitted(headers[-1], start.width)] in start.headers
    if len(headers) == len(between) and repeated:
        return False
    # After a title, the same header goes on only with new dates of the same kind.
    other_kind = date.strip().isdigit() and len(date.strip()) not in {len(d.strip()) for d in seen}
    return date in seen or other_kind or not repeated


def _labels_date(row: Row, column: int) -> bool:
    return column < len(row) > 1 and vocabulary.key(row[column]) in vocabulary.DATE


def _names_columns(row: Row, start: Start) -> bool:
    """Whether a row below the first data is a header, and not a remark."""
    column = start.date_column
    if _labels_date(row, column) or [c.strip() for c in _fitted(row, start.width)] in start.headers:
        return sum(bool(cell.strip()) for cell in row) > 1 or not row[0].strip()
    words = [cell for cell in row if not (is_missing(cell) or looks_numeric(cell))]
    blank_corner = column < len(row) and not row[column].strip()
    return blank_corner and bool(words) and not any(map(looks_numeric, row))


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
