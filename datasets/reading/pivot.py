"""Cells in any order to blocks of dates × assets, through files, so that memory stays flat."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rollfolio.assets import Array, Dates
from rollfolio.datasets.reading.cells import CELL
from rollfolio.errors import DataError
from rollfolio.notices import Notes

BLOCK_CELLS = 500_000
DROPPED = -1


class TwoValues(DataError):
    def __init__(self, asset: str, date: np.datetime64, values: str) -> None:
        self.asset, self.date = asset, date
        self.problem = f"{asset} has two values on {date}: {values}."
        super().__init__(
            f"{self.problem} Keep one value per day and asset: pick rows with `where` or, if the "
            "table is long, set `asset_column`."
        )


def pivot(
    spool: Path,
    rows: np.ndarray,
    columns: np.ndarray,
    dates: Dates,
    assets: list[str],
    notes: Notes,
) -> Iterator[tuple[Dates, Array]]:
    """`rows` and `columns` give the place of each date and asset number in the file `spool`."""
    height = max(1, BLOCK_CELLS // len(assets))
    buckets = [spool.with_suffix(f".{number}") for number in range(0, len(dates), height)]
    for cells in _chunks(spool):
        cells["date"], cells["asset"] = rows[cells["date"]], columns[cells["asset"]]
        if (columns == DROPPED).any():
            cells = cells[cells["asset"] != DROPPED]
        bucket = (cells["date"] // height).astype(np.uint16)
        cells = cells.take(np.argsort(bucket, kind="stable"))
        ends = np.cumsum(np.bincount(bucket, minlength=len(buckets)))
        for file, part in zip(buckets, np.split(cells, ends[:-1]), strict=True):
            if len(part):
                with file.open("ab") as output:
                    output.write(part.data)
    spool.unlink(missing_ok=True)

    for number, file in enumerate(buckets):
        block_dates = dates[number * height : (number + 1) * height]
        block = np.full((len(block_dates), len(assets)), np.nan)
        flat, count = block.reshape(-1), 0
        for cells in _chunks(file):
            places = (cells["date"] - number * height) * len(assets) + cells["asset"]
            values, before = cells["value"], flat[places]
            flat[places] = values
            other = np.where(np.isnan(before), flat[places], before)
            if (clash := other != values).any():
                first = int(clash.argmax())
                asset, date = assets[cells["asset"][first]], dates[cells["date"][first]]
                raise TwoValues(asset, date, f"{values[first]:g} and {other[first]:g}")
            count += len(cells)
        if count > np.count_nonzero(~np.isnan(block)):
            notes.fact("Values that are repeated exactly were counted once.")
        file.unlink(missing_ok=True)
        yield block_dates, block


def _chunks(file: Path) -> Iterator[np.ndarray]:
    if file.exists():
        with file.open("rb") as stream:
            while len(cells := np.fromfile(stream, CELL, BLOCK_CELLS)):
                yield cells
