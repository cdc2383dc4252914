"""From a file's values to simple returns in decimals."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rollfolio.assets import Array, Dates
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import LastPrices
from rollfolio.errors import DataError, listed
from rollfolio.notices import Notes

if TYPE_CHECKING:
    from rollfolio.datasets.reading.values import Values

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
    read: "Values", options: ReadOptions, last_prices: LastPrices | None = None
) -> Iterator[tuple[Dates, Array, Array]]:
    """Dates, returns, and the risk-free column (with no width if there is none) of each block."""
    assets, notes = read.names[: -1 if options.rate_column else None], read.notes
    last_price, unusable = np.full(len(assets), np.nan), _UnusablePrices(assets, options)
    codes, scale = (CODES, 100) if options.unit == "percent" else (DECIMAL_CODES, 1)
    for (dates, block), adjustment in zip(read.blocks, read.adjustments, strict=False):
        block = without_codes(block, codes, notes)
        values, rates = block[:, : len(assets)], block[:, len(assets) :]
        if options.kind == "prices":
            values = unusable.as_gaps(dates, values)
            _refuse_negative(values, dates, assets)
            if last_prices is not None:
                kept = np.searchsorted(dates, np.datetime64(options.end or "9999-12-31"), "right")
                last_prices.update(assets, dates[:kept], values[:kept])
            if adjustment.factors is not None:
                values = values * adjustment.factors[:, : len(assets)]
            values, last_price = _price_changes(values, last_price)
            if adjustment.is_unknown is not None:
                values[adjustment.is_unknown[:, : len(assets)]] = np.nan
        elif options.unit == "percent":
            values = values / scale
        if options.kind == "log_returns":
            with np.errstate(over="ignore"):
                values = np.expm1(values)
        is_delisted = adjustment.is_delisted
        if is_delisted is not None:
            is_delisted = is_delisted[:, : len(assets)] & ~np.isnan(values)
        if adjustment.delisting_returns is not None:
            last = without_codes(adjustment.delisting_returns[:, : len(assets)], codes, notes)
            values = _with_delistings(values, last / scale, adjustment.are_included)
            is_delisted = ~np.isnan(last) | (False if is_delisted is None else is_delisted)
        for row, column in () if is_delisted is None else np.argwhere(is_delisted):
            read.delistings[assets[column]] = dates[row]
        yield dates, values, rates
    unusable.report(notes)


def _with_delistings(returns: Array, delistings: Array, are_included: bool) -> Array:
    """A return that equals the delisting return is that very one."""
    is_in = are_included | (returns == delistings)
    compounded = np.where(is_in, returns, (1 + returns) * (1 + delistings) - 1)
    return np.where(
        np.isnan(delistings), returns, np.where(np.isnan(returns), delistings, compounded)
    )


class _UnusablePrices:
    """A price of zero or infinity is a gap. By default, a zero among prices is refused."""

    def __init__(self, assets: list[str], options: ReadOptions) -> None:
        self.assets, self.options = assets, options
        self.found: dict[str, dict[str, str]] = {"zero": {}, "infinite": {}}
        self.had_zero, self.goes_on = np.zeros(len(assets), dtype=bool), False

    def as_gaps(self, dates: Dates, prices: Array) -> Array:
        is_zero, is_infinite = prices == 0, np.isinf(prices)
        if not (is_zero.any() or is_infinite.any() or self.had_zero.any()):
            return prices
        start, end = self.options.start or "0001-01-01", self.options.end or "9999-12-31"
        in_range = ((dates >= np.datetime64(start)) & (dates <= np.datetime64(end)))[:, None]
        for kind, cells in (("zero", is_zero & in_range), ("infinite", is_infinite & in_range)):
            for column in np.flatnonzero(cells.any(axis=0)).tolist():
                first = f"{self.assets[column]} on {dates[cells[:, column].argmax()]}"
                self.found[kind].setdefault(self.assets[column], first)
        after_zero = np.logical_or.accumulate(is_zero & in_range) | self.had_zero
        self.goes_on |= bool((after_zero & in_range & (prices > 0)).any())
        self.had_zero = after_zero[-1]
        return np.where(is_zero | is_infinite, np.nan, prices)

    def report(self, notes: Notes) -> None:
        zero, infinite = (listed(places.values()) for places in self.found.values())
        if self.goes_on and self.options.bad_returns == "refuse":
            raise DataError(
                f"there is a price of zero for {zero}. If a zero price means that there is none, "
                "set missing_values = [0]."
            )
        if zero:
            notes.warn(
                f"A price of zero was read as missing: {zero}. If a zero price means none, set "
                "missing_values = [0]; for a total loss, see `delisting_return`.",
                "zero-price",
            )
        if infinite:
            notes.warn(f"An infinite price was read as missing: {infinite}.", "infinite-price")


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
