"""A history of returns that is read a block of dates at a time."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Dates = NDArray[np.datetime64]

BLOCK_ROWS = 256


@dataclass
class Notes:
    """How the data was read, and what a user should know about it."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def fact(self, text: str) -> None:
        if text not in self.facts:
            self.facts.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


@dataclass(frozen=True)
class Truth:
    """A synthetic market's true mean and covariance of excess returns, per period."""

    mean: Array
    covariance: Array


@dataclass
class Panel:
    """Total returns, dates × assets, with NaN where there is none.

    `values` is an array, or a file of its rows, which any process can read from any date on.
    """

    dates: Dates
    assets: tuple[str, ...]
    values: Array | Path
    rf: Array
    periods_per_year: float | None
    notes: Notes = field(default_factory=Notes)
    source: str = "a table in memory"
    market: str | None = None  # the name of a synthetic market
    truth: Truth | None = None
    widest: int = 0  # the most assets with a return on one date

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Array]]:
        """Each block's first row number and its returns."""
        stop = len(self.dates) if stop is None else stop
        for first in range(start, stop, BLOCK_ROWS):
            yield first, self.rows(first, min(first + BLOCK_ROWS, stop))

    def rows(self, start: int, stop: int) -> Array:
        if not isinstance(self.values, Path):
            return self.values[start:stop]
        width = len(self.assets)
        flat = np.fromfile(self.values, count=(stop - start) * width, offset=8 * start * width)
        return flat.reshape(stop - start, width)

    def moved_to(self, file: Path) -> "Panel":
        """The same panel with its returns in a file, where other processes can read them."""
        blocks = (block for _, block in self.blocks())
        return replace(self, values=collect(blocks, len(self.assets), file))

    def blank(self, cells: Iterable[tuple[int, int]]) -> None:
        """Make these (row, column) cells missing."""
        if not isinstance(self.values, Path):
            self.values = self.values.copy()
            for cell in cells:
                self.values[cell] = np.nan
            return
        with self.values.open("r+b") as file:
            for row, column in cells:
                file.seek(8 * (row * len(self.assets) + column))
                file.write(np.float64(np.nan).tobytes())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that a backtest can see."""
        digest = hashlib.sha256(json.dumps([self.assets, self.periods_per_year]).encode())
        truth = (self.truth.mean, self.truth.covariance) if self.truth else ()
        for array in (self.dates, self.rf, *truth):
            digest.update(array.tobytes())
        for _, block in self.blocks():
            digest.update(np.where(np.isnan(block), np.nan, block).tobytes())
        return digest.hexdigest()


def collect(blocks: Iterable[Array], width: int, file: Path | None) -> Array | Path:
    """A panel's `values` from its blocks: in `file`, or in memory without one."""
    if file is None:
        parts = list(blocks)
        rows = np.empty((sum(map(len, parts)), width))
        return np.concatenate(parts, out=rows) if parts else rows
    with file.open("wb") as output:
        for block in blocks:
            output.write(np.ascontiguousarray(block, dtype=np.float64).data)
    return file
