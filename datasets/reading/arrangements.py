"""Two ways to arrange a page that are turned into plain tables: dates across, and side by side."""

import re
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from rollfolio.datasets.options import BesideData, ReadOptions
from rollfolio.datasets.reading import vocabulary as words
from rollfolio.datasets.reading.dates import is_bare_number, is_date
from rollfolio.datasets.reading.filtering import text_rows_where
from rollfolio.datasets.reading.grid import Row
from rollfolio.datasets.reading.numbers import is_missing, looks_numeric
from rollfolio.errors import listed
from rollfolio.notices import Notes

MOST_LABEL_COLUMNS = 12
SAMPLED_ROWS, SAMPLED_COLUMNS = 40, 60
GENERIC = words.FIELDS.union(words.DATE, ["unnamed"])


def dates_across(head: list[Row], options: ReadOptions) -> tuple[int, int] | None:
    """If the dates run across the page: their row, and the number of columns before them."""
    for number, row in enumerate(head[:20]):
        is_dated = [is_date(cell, options.date_format) for cell in row[:MOST_LABEL_COLUMNS]]
        if not any(is_dated[1:]) or is_dated[0]:
            continue
        labels = is_dated.index(True)
        cells = [cell.strip() for cell in row[labels:] if cell.strip()][:50]
        if len(cells) < 3 or not all(is_date(cell, options.date_format) for cell in cells):
            continue
        if not any(map(is_bare_number, cells)):
            below = (cell for later in head[number + 1 : number + 4] for cell in later[labels:][:3])
            if labels == 1 or any(map(looks_numeric, below)):
                return number, labels
        elif _are_calendar_numbers(cells) and not _has_dates_down(head[number + 1 :], labels):
            return number, labels
    return None


def _are_calendar_numbers(cells: list[str]) -> bool:
    """Years, YYYYMM or YYYYMMDD in order. Assets' numbers may look like dates too."""
    in_order = cells in (sorted(set(cells)), sorted(set(cells), reverse=True))
    is_calendar = all(re.fullmatch(r"(18|19|20)\d\d(\d\d){0,2}", cell) for cell in cells)
    return (
        in_order
        and is_calendar
        and all(abs(int(a[:4]) - int(b[:4])) <= 1 for a, b in pairwise(cells))
    )


def _has_dates_down(rows: list[Row], labels: int) -> bool:
    columns = zip_longest(*(row[:labels] for row in rows[:SAMPLED_ROWS]), fillvalue="")
    first = [cell for cell in next(columns, ()) if cell.strip()]
    return bool(first) and sum(is_date(c) and len(c.strip()) != 5 for c in first) > 0.8 * len(first)


def turned(rows: list[Row], at: tuple[int, int], options: ReadOptions, notes: Notes) -> list[Row]:
    """With the dates down the page. Of several labels, the best identifier names each asset."""
    (top, labels), wanted = at, options.asset_column
    header, body = rows[top], [row + [""] * labels for row in rows[top + 1 :]]
    names = [cell.strip() for cell in header[:labels]]
    body = text_rows_where(names, body, options.where)
    chosen = words.first_named(names, words.ASSET) or 0
    if wanted is not None:
        chosen = words.required_column(names, wanted, "asset_column")
    elif isinstance(options, BesideData):
        counts = [sum(row[k].strip() in options.data_assets for row in body) for k in range(labels)]
        chosen = chosen if counts[chosen] == max(counts) else counts.index(max(counts))
    notes.fact("The dates run across the page.")
    if labels > 1:
        notes.fact(f"Each row's asset is named by {names[chosen]!r}.")
    kept = [[options.date_column or header[0] if labels == 1 else "date", *header[labels:]]]
    empty = []
    for line, row in enumerate(body, top + 2):
        name = next((cell for cell in (row[chosen], *row[:labels]) if not _is_blank(cell)), "")
        if any(cell.startswith("$$ER") for cell in row) and not any(
            map(looks_numeric, row[labels:])
        ):
            empty.append(line)
        else:
            kept.append([name if labels > 1 else row[0], *row[labels:]])
    if empty:
        notes.warn(
            f"Line(s) {listed(empty)} have a vendor's error and no data, and were passed over.",
            "vendor-errors",
        )
    return [list(column) for column in zip_longest(*kept, fillvalue="")]


def _is_blank(cell: str) -> bool:
    return cell.strip().upper() in ("", "NA", "#N/A", "#ERROR")


@dataclass(frozen=True)
class Series:
    """Some columns that have their own dates, and the asset that is named above them, if one is."""

    rows: list[Row]
    title: str | None


def date_columns(head: list[Row], options: ReadOptions) -> list[int]:
    """Where each series starts, if there are several alike, side by side. Otherwise none."""
    first = _first_data_row(head, options)
    if not first or options.asset_column:
        return []
    body = list(zip_longest(*head[first : first + SAMPLED_ROWS], fillvalue=""))
    header = head[first - 1] + [""] * len(body)
    headings = [words.key(cell) for cell in header]
    starts = [c for c, cells in enumerate(body) if _holds_dates(cells, header[c], options)]
    date_headings = {headings[start].rstrip("0123456789") for start in starts}
    are_alike = len(date_headings) == 1
    used = {column for column, cells in enumerate(body) if not all(map(is_missing, cells))}
    if not starts or min(used) < starts[0]:
        return []
    if are_alike and date_headings.issubset(words.DATE):
        # An asset that lists late has only its headings in these rows.
        alike = (c for c in range(len(body)) if headings[c].rstrip("0123456789") in date_headings)
        starts = sorted({*starts, *(column for column in alike if column not in used)})
        used.update(column for column in range(len(body)) if _unnumbered(header[column]))
    if len(starts) < 2:
        return []
    blocks = [
        [column for column in range(start + 1, stop) if column in used]
        for start, stop in pairwise([*starts, len(body)])
    ]
    if not all(blocks) or not all(_holds_numbers(body[c]) for block in blocks for c in block):
        return []
    values = [tuple(headings[column] for column in block) for block in blocks]
    has_other_fields = len(set(values)) > 1 and any(words.FIELDS.intersection(v) for v in values)
    return starts if are_alike or not has_other_fields else []


def _first_data_row(rows: list[Row], options: ReadOptions) -> int | None:
    """The first with a date and a number; or the rows of dates alone that lead up to it."""

    def filled(row: Row) -> Row:
        return [cell for cell in row[:SAMPLED_COLUMNS] if not is_missing(cell)]

    def is_dated(cell: str) -> bool:
        return is_date(cell, options.date_format)

    for number, cells in enumerate(map(filled, rows)):
        if cells and is_dated(cells[0]) and any(map(looks_numeric, cells[1:])):
            while number and filled(rows[number - 1]) and is_dated(filled(rows[number - 1])[0]):
                number -= 1
            return number
    return None


def _holds_dates(cells: tuple[str, ...], heading: str, options: ReadOptions) -> bool:
    is_named = words.key(heading).rstrip("0123456789") in words.DATE
    sample = next((cell for cell in cells if cell.strip()), "")
    if not is_named and (is_bare_number(sample) or not is_date(sample, options.date_format)):
        return False
    filled = [cell for cell in cells if not is_missing(cell)]
    dates = {cell for cell in filled if is_date(cell, options.date_format)}
    return len(dates) > 0.8 * len(filled)


def _holds_numbers(cells: tuple[str, ...]) -> bool:
    return 2 * sum(looks_numeric(cell) or is_missing(cell) for cell in cells) > len(cells)


def side_by_side(
    rows: list[Row], starts: list[int], options: ReadOptions, notes: Notes
) -> list[Series]:
    first, width = _first_data_row(rows, options), max(map(len, rows))
    assert first
    padded = [row + [""] * (width - len(row)) for row in rows]
    spans = _spans_with_values(padded[first:], starts)
    read = {column for start, stop in spans for column in range(start, stop)}
    left_out = [
        cell.strip()
        for row in padded[:first]
        for column, cell in enumerate(row)
        if column not in read and _is_name(cell)
    ]
    if left_out:
        notes.warn(
            f"Columns without any value were passed over: {listed(left_out)}.", "empty-columns"
        )
    found = []
    for (start, stop), title in zip(spans, _titles(padded[:first], spans), strict=True):
        block = [row[start:stop] for row in padded]
        header = [_unnumbered(cell) for cell in block[first - 1][1:]]
        if not any(header):
            header[0] = title or ""
        above = [[""] * len(block[0])] * (first - 1)  # so that the lines keep their numbers
        found.append(
            Series([*above, [options.date_column or "date", *header], *block[first:]], title)
        )
    return found


def _spans_with_values(body: list[Row], starts: list[int]) -> list[tuple[int, int]]:
    """Each ends at its last value, so that the name of a series with none goes to no other."""
    spans = []
    for start, stop in pairwise([*starts, len(body[0])]):
        filled = [c for c in range(start + 1, stop) if not all(is_missing(row[c]) for row in body)]
        if filled:
            spans.append((start, filled[-1] + 1))
    return spans


def _is_name(cell: str) -> bool:
    return bool(cell.strip()) and words.key(cell).rstrip("0123456789") not in GENERIC


def _titles(above: list[Row], spans: list[tuple[int, int]]) -> list[str | None]:
    """From the lowest row that names every series; else from the lowest that names each."""

    def name_in(cells: Row) -> str | None:
        return next((cell.strip() for cell in reversed(cells) if _is_name(cell)), None)

    by_row = [[name_in(row[start:stop]) for start, stop in spans] for row in reversed(above)]
    each = [next(filter(None, names), None) for names in zip(*by_row, strict=True)]
    return next((names for names in by_row if all(names) and len(set(names)) > 1), each)


def _unnumbered(heading: str) -> str:
    """pandas renames a repeated PX_LAST to PX_LAST.1, and a blank to Unnamed: 2."""
    plain = re.sub(r"\.\d+$", "", heading)
    return plain if words.key(plain) in words.FIELDS else re.sub(r"^Unnamed: \d+$", "", heading)
