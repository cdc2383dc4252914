"""Small tables about assets: index membership, groups, costs and holdings."""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rollfolio.datasets.errors import DataError
from rollfolio.datasets.options import FileOptions
from rollfolio.datasets.panel import Dates, Notes
from rollfolio.datasets.reading import decoding, text, vocabulary
from rollfolio.datasets.reading.dates import parse_dates
from rollfolio.datasets.reading.numbers import NumberReader, UnreadableCell, is_missing

HEADINGS = {
    "asset": vocabulary.ASSET,
    "start": ["start", "startdate", "from", "mbrstartdt", "added"],
    "end": ["end", "enddate", "ending", "thru", "to", "mbrenddt", "removed"],
    "group": ["group", "sector", "industry", "country"],
    "cost_bps": ["costbps", "bps", "cost"],
    "weight": ["weight", "weights", "target", "holding"],
}


def read_membership(source: Any) -> tuple[list[str], Dates, Dates]:
    """Each spell's asset, first date and last date. A blank date leaves that side open."""
    assets, starts, ends = _columns(source, ["asset", "start", "end"])
    texts = sorted({cell for cell in starts + ends if not is_missing(cell) and cell[:4] != "9999"})
    try:
        parsed = dict(zip(texts, parse_dates(texts, "start or end", None, Notes()), strict=True))
    except DataError as error:
        cause = str(error).rsplit(". ", 1)[0]
        raise DataError(f"membership: {cause}. Write the dates as YYYY-MM-DD.") from None
    first = np.array([parsed.get(cell, "0001-01-01") for cell in starts], "datetime64[D]")
    last = np.array([parsed.get(cell, "9999-12-31") for cell in ends], "datetime64[D]")
    if (backward := np.flatnonzero(last < first)).size:
        raise DataError(f"membership: {assets[backward[0]]} ends before it starts")
    return assets, first, last


def read_groups(path: Path) -> dict[str, tuple[str, ...]]:
    groups: dict[str, tuple[str, ...]] = {}
    for asset, group in zip(*_columns(path, ["asset", "group"]), strict=True):
        if group:
            groups[asset] = (*groups.get(asset, ()), group)
    for alike in vocabulary.look_alikes({group for own in groups.values() for group in own}):
        raise DataError(f"{path.name} spells one group as {alike[0]!r} and {alike[1]!r}")
    return groups


def read_amounts(source: Any, heading: str) -> dict[str, float]:
    """One number per asset, from a mapping or from a table with that column."""
    if hasattr(source, "items") and not hasattr(source, "columns"):
        return _one_each(source.items(), heading, "the table")
    assets, cells = _columns(source, ["asset", heading])
    reader = NumberReader(None, None, percent_sign=0.01 if heading == "weight" else 100.0)
    try:
        values = reader.read(pa.array(cells, pa.string()))
    except UnreadableCell as cell:
        raise DataError(
            f"the {heading} of {assets[cell.position]}, {str(cell)!r}, is no number"
        ) from None
    name = source if isinstance(source, str | Path) else "the table"
    return _one_each(zip(assets, values.tolist(), strict=True), heading, name)


def _one_each(pairs: Iterable[tuple[Any, Any]], heading: str, source: Any) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for asset, value in pairs:
        if _text(asset) in amounts or not np.isfinite(value):
            raise DataError(f"{asset} must have exactly one {heading} in {source}")
        amounts[_text(asset)] = float(value)
    return amounts


def _text(cell: Any) -> str:
    """A number that names an asset is the same, whether it was read as an integer or a float."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


def _columns(source: Any, wanted: Sequence[str]) -> list[list[str]]:
    """The cells under each wanted heading, wherever the header row is."""
    name = Path(source).name if isinstance(source, str | Path) else "the table"
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        candidates = _row_sets(source, Path(scratch))
    for rows in candidates:
        for number, header in enumerate(rows[:50]):
            found = [vocabulary.first_named(header, HEADINGS[heading]) for heading in wanted]
            positions = [position for position in found if position is not None]
            if len(positions) == len(wanted):
                return _under_header(rows[number + 1 :], header, positions, name)
    raise DataError(f"{name} needs a header row with the columns {', '.join(wanted)}")


def _under_header(
    rows: list[list[str]], header: list[str], positions: list[int], name: str
) -> list[list[str]]:
    table = []
    for row in rows:
        cells = [vocabulary.label(cell) for cell in row] + [""] * len(header)
        if any(cells[len(header) :]):
            raise DataError(f"{name}: the row {row} has more cells than the header")
        picked = [cells[position] for position in positions]
        is_remark = not any(picked[1:]) and (" " in picked[0] or picked[0].startswith("#"))
        if row == header or not any(picked) or (is_remark and len(row) < len(header)):
            continue
        if not picked[0]:
            raise DataError(f"{name}: the row {row} names no asset")
        table.append([_unguarded(picked[0]), *picked[1:]])
    return [[row[k] for row in table] for k in range(len(positions))]


def _unguarded(name: str) -> str:
    """Undo the apostrophe that keeps a name from being a formula in a CSV file."""
    return name[1:] if name[:1] == "'" and name[1:2] in ("=", "+", "-", "@") else name


def _row_sets(source: Any, scratch: Path) -> list[list[list[str]]]:
    """The rows under each way of reading the source."""
    if not isinstance(source, str | Path):
        if hasattr(source, "index") and _is_indexed_by_asset(source):
            source = source.reset_index(names="asset")
        return [_table_rows(pa.table(source))]
    path = Path(source)
    if not path.is_file():
        raise DataError(f"file not found: {path}")
    form = decoding.file_format(path)
    if form in ("gzip", "zip"):
        members = decoding.unpack(path, form, scratch)
        plain = [file for file, _ in members if decoding.file_format(file) not in ("gzip", "zip")]
        return [rows for file in plain for rows in _row_sets(file, scratch)]
    if form == "parquet":
        return [_table_rows(pq.read_table(path))]
    if form == "spreadsheet":
        return [rows for _, rows in text.sheets(path, FileOptions())]
    encoding = decoding.encoding_of(path)
    return [list(text.text_rows(path, encoding, mark)) for mark in text.SEPARATORS]


def _is_indexed_by_asset(frame: Any) -> bool:
    names = [str(name) for name in (*frame.columns, *frame.index.names)]
    is_row_count = type(frame.index).__name__ == "RangeIndex"
    return not is_row_count and vocabulary.first_named(names, HEADINGS["asset"]) is None


def _table_rows(table: Any) -> list[list[str]]:
    rows = (row.values() for row in table.to_pylist())
    return [table.column_names, *(list(map(_text, row)) for row in rows)]
