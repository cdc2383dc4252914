"""One entry for each asset: groups, costs, prices, or any value that has no date."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rollfolio.datasets.load import open_values
from rollfolio.datasets.options import (
    BesideData,
    QuoteReading,
    SideFile,
    TableReading,
    reading_as,
    refuse_unusable,
    side_file,
)
from rollfolio.datasets.panel import LastPrices
from rollfolio.datasets.reading import vocabulary
from rollfolio.datasets.reading.currencies import named_in, sign_in, warn_of_several_currencies
from rollfolio.datasets.reading.dates import is_bare_number, is_date
from rollfolio.datasets.reading.filtering import where_advice
from rollfolio.datasets.reading.numbers import (
    is_flag,
    is_missing,
    looks_numeric,
    numeric_codes,
    refuse_error_cells,
)
from rollfolio.datasets.side_files.finding import (
    HEADINGS,
    SideTable,
    as_columns,
    cell_text,
    find_sections,
    has_all,
    is_mapping,
    names_a_column,
    side_table,
    wanted_assets,
)
from rollfolio.errors import DataError
from rollfolio.notices import Notes

# A larger source has more rows than there can be assets.
MOST_UNDATED_BYTES, MOST_UNDATED_CELLS = 2**22, 200_000
OF_HOLDINGS = ("cash", "kind", "currency", "lots")
OF_DATES = ("date_column", "date_format", "timezone", "dated_by")
OF_COLUMNS = ("asset_column", "value_column", "where", "table", "query", "sheet", *OF_DATES)
BASIS_POINTS = {"decimal": 1e4, "percent": 100.0, None: 1.0}


def read_groups(source: Any, assets: Collection[str], notes: Notes) -> dict[str, tuple[str, ...]]:
    file = side_file(source, "groups", "unit", *OF_HOLDINGS, *OF_DATES)
    if is_mapping(file.source) or _has_lists_by_asset(file, assets):
        file = file.model_copy(update={"frame": as_columns(file.source, "group")})
    table, groups = side_table(file, "group", set(assets), notes), dict[str, tuple[str, ...]]()
    for asset, group in zip(table.assets(), table.cells("group"), strict=True):
        if group and group not in groups.get(asset, ()):
            groups[asset] = (*groups.get(asset, ()), group)
    several = {
        asset for asset, names in groups.items() if names[1:] and (asset in assets or not assets)
    }
    refuse_lookalike_rows(table, several, vocabulary.DATE + vocabulary.ASSET)
    for alike in vocabulary.look_alikes({group for names in groups.values() for group in names}):
        raise DataError(f"{table.name} spells one group as {alike[0]!r} and {alike[1]!r}")
    notes.fact(f"Groups are from the column {table.header[table.position('group')]!r}.")
    return groups


def _has_lists_by_asset(file: SideFile, assets: Collection[str]) -> bool:
    """Whether it is a dict whose keys are assets, and not the headings of columns."""
    if not isinstance(file.source, dict) or file.value_column or file.asset_column:
        return False
    keys = list(map(str, file.source))
    has_heading = has_all(keys, "asset") or has_all(keys, "group")
    return not has_heading or any(key in assets for key in keys)


def refuse_lookalike_rows(table: SideTable, repeated: set[str], headings: Collection[str]) -> None:
    """Refuse rows under one name that differ in such a column: they are not of one thing."""
    names = table.assets()
    for column, heading in enumerate(table.header):
        kinds = defaultdict[str, list[str]](list)
        is_telling = vocabulary.key(heading) in headings
        for name, cell in zip(names, table.cells(column), strict=True) if is_telling else ():
            if name in repeated and cell and cell not in kinds[name]:
                kinds[name].append(cell)
        for name, cells in ((name, cells) for name, cells in kinds.items() if cells[1:]):
            advice = where_advice(heading, cells, cells[-1])
            raise DataError(
                f"{name} is listed twice in {table.name}. {advice} Or "
                f'choose another `asset_column`, or leave it out with exclude = ["{name}"].'
            )


def read_costs(source: Any, assets: Collection[str], notes: Notes) -> dict[str, float]:
    """Read each asset's cost in basis points."""
    file = side_file(source, "asset_cost_bps", *OF_HOLDINGS, *OF_DATES)
    if is_mapping(file.source):
        costs = _from_mapping(file.source, file, "cost_bps", may_lack=False)
        return {asset: BASIS_POINTS[file.unit] * cost for asset, cost in costs.items()}
    table = side_table(file, "cost_bps", set(assets), notes)
    scale = BASIS_POINTS[file.unit or ("percent" if table.unit("cost_bps") == 0.01 else None)]
    values = scale * table.numbers("cost_bps", percent_sign=100.0 / scale)
    return one_each(zip(table.assets(), values.tolist(), strict=True), "cost_bps", table.name)


def read_prices(source: Any, assets: Collection[str], notes: Notes) -> LastPrices:
    """Read a list by asset, or each asset's last price in a table by date."""
    file, own_notes = side_file(source, "prices", "unit", *OF_HOLDINGS), Notes()
    options = reading_as(QuoteReading, file, kind="prices", data_assets=frozenset(assets))
    undated = read_undated(file.source, options, own_notes)
    last = LastPrices(undated or {}, {})
    if undated is None:
        with open_values(file.source, options) as values:
            for dates, block in values.blocks:
                last.update(values.names, dates, block)
        own_notes, last.are_adjusted = values.notes, values.are_adjusted
    notes.include(own_notes.warnings, "Prices: ")
    return last


def one_each(
    pairs: Iterable[tuple[Any, Any]], heading: str, source: str, may_lack: bool = False
) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for asset, value in pairs:
        rule = f"{asset} must have exactly one {heading} in {source}"
        if cell_text(asset) in amounts:
            raise DataError(f"{rule}, but is listed twice. Pick rows with `where`.")
        if np.isinf(value) or (np.isnan(value) and not may_lack):
            raise DataError(f"{rule}, but it is {'infinite' if np.isinf(value) else 'missing'}")
        amounts[cell_text(asset)] = float(value)
    return amounts


def _from_mapping(source: Any, options: Any, heading: str, may_lack: bool) -> dict[str, float]:
    refuse_unusable(options, OF_COLUMNS, "to values by asset, which have no columns")
    # A value without a name is kept under "None" or "nan", and so is reported as unknown.
    named = [(cell_text(asset) or str(asset), value) for asset, value in source.items()]
    wanted = wanted_assets([asset for asset, _ in named], options)
    codes = numeric_codes(options.missing_values)
    pairs = []
    for asset, value in (pair for pair in named if pair[0] in wanted):
        is_unknown = cell_text(value).strip() in ("", *options.missing_values)
        try:
            number = np.nan if is_unknown else float(value)
        except (TypeError, ValueError):
            raise DataError(f"the {heading} of {asset} must be a number, not {value!r}") from None
        pairs.append((asset, np.nan if number in codes else number))
    return one_each(pairs, heading, "the table", may_lack)


def read_undated(source: Any, options: BesideData, notes: Notes) -> dict[str, float] | None:
    """Read a value for each asset. Return None if the source has dates."""
    scale = 0.01 if options.unit == "percent" else 1.0
    if is_mapping(source):
        first = next(iter(source.keys()), "")
        if isinstance(first, tuple) or _is_spelled_date(str(first)):
            return None
        amounts = _from_mapping(source, options, "value", may_lack=True)
        return {asset: scale * value for asset, value in amounts.items()}
    table = _undated_table(source, options, notes) if _is_small(source) else None
    if table is None:
        return None
    column = _value_column(table, options)
    table = table.with_any("asset", column).of_wanted_assets(notes)
    if isinstance(options, QuoteReading) and not options.data_assets.isdisjoint(table.assets()):
        rows = zip(table.rows, table.assets(), strict=True)
        table = table.with_rows([row for row, name in rows if name in options.data_assets])
    names = table.assets()
    if table.unit(column) < 1 and "unit" not in options.model_fields_set:
        scale = table.unit(column)
        notes.fact(f"{table.header[column]!r} was multiplied by {scale:g}, as its heading says.")
    if isinstance(options, TableReading):
        cells = pa.array(table.cells(column), pa.string())
        refuse_error_cells(cells, names.__getitem__, options.holds_weights, options, notes)
    repeated = {name for name, count in Counter(names).items() if count > 1}
    texts = [h for k, h in enumerate(table.header) if not any(map(looks_numeric, table.cells(k)))]
    refuse_lookalike_rows(table, repeated, list(map(vocabulary.key, texts)))
    heading = table.header[column]
    is_money = isinstance(options, QuoteReading) or vocabulary.is_money(heading)
    if is_money and not named_in(heading):
        at = vocabulary.currency_column(table.header, heading)
        shown = map(sign_in, table.cells(column)) if at is None else table.cells(at)
        warn_of_several_currencies(zip(names, shown, strict=True), notes)
    values = scale * table.numbers(column, 0.01 / scale, isinstance(options, TableReading))
    return one_each(zip(names, values.tolist(), strict=True), "value", table.name, may_lack=True)


def _is_small(source: Any) -> bool:
    if isinstance(source, str | Path):
        path = Path(source).expanduser()
        packing = 8 if path.suffix.lower() in (".parquet", ".pq") else 1
        return path.is_file() and path.stat().st_size < MOST_UNDATED_BYTES / packing
    is_dated = type(getattr(source, "index", None)).__name__ in ("DatetimeIndex", "PeriodIndex")
    return not is_dated and math.prod(getattr(source, "shape", [math.inf])) < MOST_UNDATED_CELLS


def _is_spelled_date(cell: str) -> bool:
    return is_date(cell) and not is_bare_number(cell)


def _undated_table(source: Any, options: BesideData, notes: Notes) -> SideTable | None:
    def is_header(row: list[str]) -> bool:
        return has_all(row, "asset") or names_a_column(row, options.asset_column)

    if options.date_column or options.date_format:
        return None
    try:
        tables = find_sections(source, is_header, options, options.data_assets, notes)
    except (ValueError, TypeError):  # the reader of dated tables says what is wrong
        return None
    if not tables or tables[0].has("date") or any(map(is_date, tables[0].header)):
        return None
    first_cells = (cell for row in tables[0].rows[:5] for cell in row)
    return None if any(map(_is_spelled_date, first_cells)) else tables[0]


def _value_column(table: SideTable, options: BesideData) -> int:
    header = table.header
    if options.value_column is not None:
        return vocabulary.required_column(header, options.value_column, "value_column")
    numeric = [
        column
        for column in range(len(header))
        if column != table.position("asset")
        and any(looks_numeric(cell) and not is_missing(cell) for cell in table.cells(column))
    ]
    if not numeric and isinstance(options, TableReading):
        others = (column for column in range(len(header)) if column != table.position("asset"))
        numeric = [column for column in others if any(map(is_flag, table.cells(column)))]
    names, usual = [header[column] for column in numeric], vocabulary.VALUES["of_tables"]
    if options.kind == "prices":
        usual = HEADINGS["price"]
    elif isinstance(options, TableReading) and options.holds_weights:
        usual = HEADINGS["weight"] + usual
    found = 0 if len(names) == 1 else vocabulary.first_named(names, usual + vocabulary.NEUTRAL)
    if found is None:
        choice = vocabulary.headings(names or header)
        raise DataError(f"choose the values with `value_column`, from: {choice}")
    return numeric[found]
