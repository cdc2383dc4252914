"""The whole of reading: a source in, blocks of dated values out."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from rollfolio.datasets.errors import DataError, nearest
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import Array, Dates, Notes
from rollfolio.datasets.reading.adjustments import Adjustment, adjusted
from rollfolio.datasets.reading.cells import CellReader
from rollfolio.datasets.reading.dates import is_date, parse_dates, period_months
from rollfolio.datasets.reading.decoding import with_any_guess
from rollfolio.datasets.reading.layout import Layout, find_layout
from rollfolio.datasets.reading.pivot import DROPPED, pivot
from rollfolio.datasets.reading.sources import open_tables
from rollfolio.datasets.reading.table import Session, Table
from rollfolio.datasets.reading.vocabulary import ADJUSTED, HABITS, is_log_return, key


@dataclass
class Values:
    """The numbers as the file has them. The risk-free column, if there is one, comes last."""

    names: list[str]
    blocks: Iterator[tuple[Dates, Array]]
    notes: Notes
    are_log_returns: bool = False  # by the name of their column
    period_months: int | None = None  # where each date was written as a month, quarter or year
    are_adjusted: bool = False  # prices, by their column's name
    adjustments: Iterator[Adjustment] = field(default_factory=lambda: repeat(Adjustment()))


@contextmanager
def read_values(source: Any, options: ReadOptions) -> Iterator[Values]:
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as folder:
        session = Session(options, Path(folder), Notes())
        try:
            try:
                values = _read(source, options, session)
            except DataError:
                if not session.hurried:
                    raise
                session = Session(options, Path(folder), Notes(), careful=True)
                values = _read(source, options, session)
            yield values
        except DataError as error:
            raise with_any_guess(error, session.notes) from None


def _read(source: Any, options: ReadOptions, session: Session) -> Values:
    notes, spool = session.notes, session.scratch / "cells"
    reader = CellReader(options, notes)
    long, date_name = False, "date"
    are_adjusted, headings = False, dict[str, str]()
    for stale in session.scratch.glob("cells-*"):
        stale.unlink()
    named_as_logs: dict[bool, str] = {}
    try:
        with spool.open("wb") as output:
            for table in open_tables(source, session):
                try:
                    layout = find_layout(table, options, notes)
                    long, date_name = long or layout.asset is not None, layout.date_name
                    named_as_logs[is_log_return(layout.value_name)] = table.name
                    are_adjusted |= key(layout.value_name) in ADJUSTED
                    for cells in reader.read(table, layout):
                        output.write(cells.data)
                    headings |= _spool_adjusters(reader, table, layout, spool)
                except (DataError, duckdb.Error, pa.ArrowException) as error:
                    raise DataError(f"{table.name}: {error}") from None
    except PermissionError as error:
        raise DataError(f"cannot read {error.filename}: {error.strerror}") from None
    finally:
        for connection in session.connections:
            connection.close()

    if len(named_as_logs) > 1 and "kind" not in options.model_fields_set:
        raise DataError(
            f"{named_as_logs[True]} has log returns and {named_as_logs[False]} has not. Read them "
            "apart or, if they are alike, say which they are with `kind`."
        )
    date_format = None if reader.typed_dates else options.date_format
    texts = list(reader.dates)
    if session.hurried and not all(is_date(text, date_format) for text in texts):
        raise DataError("not every row is dated")
    dates, rows = np.unique(parse_dates(texts, date_name, date_format, notes), return_inverse=True)
    # A long table's row order means nothing, so it must not decide the assets' order.
    names = chosen_names(sorted(reader.assets) if long else list(reader.assets), options)
    columns = np.full(len(reader.assets), DROPPED)
    columns[[reader.assets[name] for name in names]] = np.arange(len(names))
    blocks = pivot(spool, rows, columns, dates, names, notes)
    months = period_months(texts, date_format)
    values = Values(names, blocks, notes, True in named_as_logs, months, are_adjusted)
    if headings:
        files = {role: spool.with_name(f"cells-{role}") for role in headings}
        others = {role: pivot(f, rows, columns, dates, names, notes) for role, f in files.items()}
        values.blocks, values.adjustments = adjusted(
            blocks, others, headings, names, options, notes, session.scratch
        )
    return values


def _spool_adjusters(
    reader: CellReader, table: Table, layout: Layout, spool: Path
) -> dict[str, str]:
    """Each adjusting column's cells go to a file of their own. Returns the columns' names."""
    for role, own in layout.adjusters.items():
        with spool.with_name(f"cells-{role}").open("ab") as output:
            for cells in reader.read(table, own):
                output.write(cells.data)
    if (
        "delisting_returns" in layout.adjusters
        and key(layout.value_name) in HABITS["with_delistings"]
    ):
        reader.notes.warn(
            f"CRSP's {layout.value_name} may include the delisting returns, which were compounded "
            'into it. If it does, set adjustments = "ignore".'
        )
    return {role: own.value_name for role, own in layout.adjusters.items()}


def chosen_names(available: list[str], options: ReadOptions) -> list[str]:
    """The assets that `assets` and `exclude` leave, then the risk-free column."""
    known = set(available)
    rate = options.rate_column
    if rate is not None and rate not in known:
        rate = next((name for name in available if name.casefold() == rate.casefold()), rate)
    rates = [] if rate is None else [rate]
    for option, names in (
        ("assets", options.assets),
        ("exclude", options.exclude),
        ("risk_free", rates),
    ):
        for name in names or ():
            if name not in known:
                raise DataError(f"`{option}`: the data has no {name!r}. {nearest(name, available)}")
    left_out = {*options.exclude, *rates}
    wanted = available if options.assets is None else dict.fromkeys(options.assets)
    if not (assets := [name for name in wanted if name not in left_out]):
        raise DataError("no asset is left to read")
    return assets + rates
