"""From a file's values to simple returns in decimals."""

from collections.abc import Iterator

import numpy as np

from rollfolio.datasets.errors import DataError
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import Array, Dates, Notes

# Ken French's and CRSP's codes. In percent, CRSP's could be real returns.
CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
DECIMAL_CODES = (*CODES, -44.0, -55.0, -66.0, -77.0, -88.0, -99.0)


def without_codes(values: Array, codes: tuple[float, ...], notes: Notes) -> Array:
    if not (values <= max(codes)).any():
        return values
    coded = np.isin(values, codes) | np.isin(values, np.array(codes, np.float32))
    for code in np.unique(values[coded]):
        notes.fact(f"Read as missing: the code {code:g}.")
    return np.where(coded, np.nan, values)


def as_returns(
    blocks: Iterator[tuple[Dates, Array]], assets: list[str], options: ReadOptions, notes: Notes
) -> Iterator[tuple[Dates, Array, Array]]:
    """Dates, returns, and the risk-free column (with no width if there is none) of each block."""
    last_price = np.full(len(assets), np.nan)
    for dates, block in blocks:
        codes = CODES if options.unit == "percent" else DECIMAL_CODES
        block = without_codes(block, codes, notes)
        values, rates = block[:, : len(assets)], block[:, len(assets) :]
        if options.kind == "prices":
            _refuse_negative(values, dates, assets)
            values, last_price = _price_changes(values, last_price)
        elif options.unit == "percent":
            values = values / 100
        if options.kind == "log_returns":
            with np.errstate(over="ignore"):
                values = np.expm1(values)
        yield dates, values, rates


def _price_changes(prices: Array, last_price: Array) -> tuple[Array, Array]:
    """A price that returns after a gap books the whole move on that day."""
    stacked = np.vstack([last_price, prices])
    latest = np.where(np.isnan(stacked), 0, np.arange(len(stacked))[:, None])
    carried = np.take_along_axis(stacked, np.maximum.accumulate(latest, axis=0), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return prices / carried[:-1] - 1, carried[-1]


def _refuse_negative(prices: Array, dates: Dates, assets: list[str]) -> None:
    if (negative := prices < 0).any():
        row, column = np.argwhere(negative)[0]
        raise DataError(
            f"{assets[column]} has the price {prices[row, column]:g} on {dates[row]}. If these are "
            'returns, set kind = "returns"; if it is a code, add it to `missing_values`.'
        )
