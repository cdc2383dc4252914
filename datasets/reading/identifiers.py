"""Which column of a long table names the assets."""

import re
from typing import Any

import pyarrow as pa

from rollfolio.datasets.options import BesideData, ReadOptions
from rollfolio.datasets.reading import vocabulary as words
from rollfolio.datasets.reading.filtering import distinct_labels
from rollfolio.datasets.reading.numbers import is_missing, looks_numeric
from rollfolio.datasets.reading.table import RawTable
from rollfolio.errors import DataError, listed

# A heading that is longer than this is no ticker of a wide table.
LONGEST_TICKER = 4


def sampled(column: Any, most: int = 40) -> list[str]:
    return [str(cell) for cell in column.drop_null()[:most].to_pylist()]


def kind_of(column: Any) -> str:
    """Say whether the sampled cells are "text", "integer" or, if that or blank, "number"."""
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return "number"
    if pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
        return "text"
    cells = [cell for cell in sampled(column) if not is_missing(cell)]
    if all(cell.strip().isdigit() for cell in cells):
        return "integer" if cells else "number"
    return "number" if any(map(looks_numeric, cells)) else "text"


def asset_column(
    table: RawTable, names: list[str], kinds: dict[int, str], date: int, options: ReadOptions
) -> int | None:
    """Return None for a wide table, and for a table of one asset that its file names."""
    if options.asset_column:
        return words.required_column(names, options.asset_column, "asset_column")
    if isinstance(options, BesideData):
        found = _matching_the_data(table, names, kinds, options.data_assets)
        if found is not None:
            return found
    keys = {words.key(names[column]): column for column in reversed(kinds)}
    has_values = not words.FIELDS.isdisjoint(keys) or len(kinds) == 2

    def identifies(word: str) -> bool:
        # A wide file may have a ticker called ID or NAME, so the cells must agree with the name.
        cells = [cell.strip() for cell in sampled(table.sample[keys[word]])]
        whole = all(re.fullmatch(r"\d+(\.0)?", cell) for cell in cells)
        worded = any(cell[:1].isalpha() and cell != "nan" for cell in cells)
        few = len(set(cells)) <= len(cells) / 2
        is_text = kinds[keys[word]] == "text" or (worded and len(word) > LONGEST_TICKER)
        return bool(cells) and (is_text or ((whole or worded or few) and has_values))

    for word in words.CODES:
        if word in keys and identifies(word):
            return keys[word]
    # A code beats a name, which may change. One stock's export has both, and is named by its file.
    local_codes = [keys[word] for word in words.LOCAL_CODES if word in keys and has_values]
    if local_codes:
        return next((column for column in local_codes if _varies(table, column)), None)
    for word in words.NAMES:
        if word in keys and identifies(word):
            return keys[word]
    for word in words.LOCAL_NAMES:
        if word in keys and has_values and _varies(table, keys[word]):
            return keys[word]
    dates = sampled(table.sample[date], 300)
    is_long = has_values or len(set(dates)) < 0.75 * len(dates)
    return _only_text(table, names, kinds, options) if is_long else None


def _matching_the_data(
    table: RawTable, names: list[str], kinds: dict[int, str], assets: frozenset[str]
) -> int | None:
    """Of several identifiers, take the one with the most of the data's assets."""
    candidates = [
        column
        for column, kind in kinds.items()
        if (kind == "text" or words.key(names[column]) in words.ASSET)
        and names[column] not in assets
    ]
    if not candidates or sum(name in assets for name in names) > 1:
        return None
    candidates.sort(key=lambda column: words.rank(names[column], words.ASSET))
    found: list[set[str]] = [set() for _ in candidates]
    whole = table.read(candidates) if len(candidates) > 1 else ()
    for batch in ([table.sample[column] for column in candidates], *_first(whole)):
        for in_column, cells in zip(found, batch, strict=True):
            in_column.update(assets.intersection(distinct_labels(cells)[0]))
    counts = list(map(len, found))
    return candidates[counts.index(max(counts))] if max(counts) else None


def _first(batches: Any) -> list[Any]:
    return [batch for batch, _ in zip(batches, range(1), strict=False)]


def _only_text(
    table: RawTable, names: list[str], kinds: dict[int, str], options: ReadOptions
) -> int | None:
    others = words.FIELDS.union(words.LOCAL_CODES, words.LOCAL_NAMES, words.DATE)
    texts = [
        column
        for column, kind in kinds.items()
        if kind == "text"
        and words.key(names[column]) not in others
        and not all(re.match(r"\d\d?:\d\d", cell) for cell in sampled(table.sample[column]))
        and words.column_named(list(options.where), names[column]) is None
    ]
    if len(texts) > 1:
        candidates = listed([repr(names[column]) for column in texts])
        raise DataError(f"the assets could be in {candidates}. Choose with `asset_column`.")
    return texts[0] if texts else None


def _varies(table: RawTable, column: int) -> bool:
    seen = set()
    for (cells,) in table.read([column]):
        seen.update(cells.unique().drop_null().to_pylist())
        if len(seen) > 1:
            return True
    return False
