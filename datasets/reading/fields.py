"""One asset's fields are never several assets: they are known by their names, or by their shape."""

from itertools import combinations, permutations

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.reading import vocabulary as words
from rollfolio.datasets.reading.dates import parse_dates
from rollfolio.datasets.reading.numbers import NumberReader
from rollfolio.datasets.reading.table import RawTable
from rollfolio.errors import DataError
from rollfolio.notices import Notes

VALUES = {*words.RETURNS, *words.LOG_RETURNS, *words.PRICES}
NO_TICKERS = {"close", "volume", "pxlast", *words.ADJUSTED}
MOST_FIELDS, FEWEST_BARS = 25, 5
# Vendors' bars have a few faults, and a bar's range is a small multiple of its usual move.
ORDERED_SHARE, WIDEST_RANGE_IN_MOVES = 0.97, 10


def are_fields(names: list[str]) -> bool:
    """Whether these columns describe one asset. LOW, OPEN and Value can also name assets."""
    keys = {words.key(name) for name in names if name}
    if len(keys) == 1:
        return keys <= VALUES.union(words.NEUTRAL)
    known = keys & words.FIELDS
    of_a_family = {words.key(name) for name in names if name.casefold().startswith(words.PREFIXES)}
    if known & of_a_family:
        return True
    if not keys & VALUES:
        return False
    # No ticker is written outside ASCII, or is as long as "zamkniecie".
    is_a_word = any(not key.isascii() or len(key) > 7 for key in known)
    are_many = len(known) >= 4 and len(known) >= len(keys) / 2
    return keys == known or are_many or bool(keys & NO_TICKERS) or (is_a_word and len(known) > 1)


def refuse_price_bars(
    table: RawTable, series: dict[int, str], date: int, options: ReadOptions
) -> None:
    """In any language, high ≥ open, close ≥ low gives a price bar away."""
    if not 4 <= len(series) <= MOST_FIELDS:
        return
    columns = _positive_columns(table, series, options)
    for high, low in permutations(columns, 2):
        inside = [
            name
            for name in columns
            if name not in (high, low) and _is_within(columns[low], columns[name], columns[high])
        ]
        for one, other in combinations(inside, 2):
            if (columns[one] > columns[other]).any() and (columns[one] < columns[other]).any():
                close = _close_of(one, other, columns, table, date, options)
                raise DataError(
                    f"these look like one asset's fields, not several assets: {high!r} ≥ {one!r}, "
                    f"{other!r} ≥ {low!r} on every row. If {close!r} is the close, set "
                    f'value_column = "{close}" and kind = "prices". If they are assets, list them '
                    "in `assets`."
                )


def _positive_columns(
    table: RawTable, series: dict[int, str], options: ReadOptions
) -> dict[str, Array]:
    columns = {}
    for column, name in series.items():
        reader = NumberReader(options.decimal, table.separator, 1.0, options.missing_values, True)
        try:
            values = reader.read(table.sample[column])
        except DataError:
            continue
        if (values > 0).sum() >= FEWEST_BARS and not (values < 0).any():
            columns[name] = np.where(values > 0, values, np.nan)
    return columns


def _is_within(low: Array, middle: Array, high: Array) -> bool:
    known = ~np.isnan(low + middle + high)
    low, middle, high = low[known], middle[known], high[known]
    if len(low) < FEWEST_BARS or ((low <= middle) & (middle <= high)).mean() < ORDERED_SHARE:
        return False
    is_narrow = np.median(high - low) <= WIDEST_RANGE_IN_MOVES * np.abs(np.diff(middle)).mean()
    moves_together = np.corrcoef(low, high)[0, 1] > 0.5 if low.std() * high.std() else False
    return bool(is_narrow and moves_together)


def _close_of(
    one: str,
    other: str,
    columns: dict[str, Array],
    table: RawTable,
    date: int,
    options: ReadOptions,
) -> str:
    """A close is nearer to the next open than an open is to the next close."""
    try:
        texts = [str(cell) for cell in table.sample[date].to_pylist()]
        order = np.argsort(parse_dates(texts, "", options.date_format, Notes()))
    except DataError:
        return other
    first, second = columns[one][order], columns[other][order]
    if_one = np.nanmean(np.abs(second[1:] - first[:-1]))
    return one if if_one < np.nanmean(np.abs(first[1:] - second[:-1])) else other
