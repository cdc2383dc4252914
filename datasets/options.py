"""The reading options: the keys of a config's [data] table."""

import codecs
import os
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from rollfolio.errors import DataError, nearest
from rollfolio.settings import Settings, checked

# These keys apply even where there is no file to read: to a frame, or a synthetic market.
KEYS_OF_ANY_SOURCE = ("risk_free", "periods_per_year", "bad_returns")


def _as_names(names: Any) -> Any:
    return [str(name) for name in ([names] if isinstance(names, str | Real) else names)]


def _as_day(value: Any) -> Any:
    return value.date() if isinstance(value, datetime) else value


NameList = Annotated[tuple[str, ...], BeforeValidator(_as_names)]


def _as_choices(values: Any) -> Any:
    return tuple(values) if isinstance(values, list | tuple | set) else (values,)


Where = dict[
    str, Annotated[tuple[str | bool | int | float | date, ...], BeforeValidator(_as_choices)]
]
Day = Annotated[date, BeforeValidator(_as_day)]


def with_frame_under(key: str, values: Any) -> Any:
    """Move a `path` that is a table in memory to its own key."""
    path = values.get("path") if isinstance(values, Mapping) else None
    if path is None or isinstance(path, str | os.PathLike) or values.get(key) is not None:
        return values
    return {**values, "path": None, key: path}


class FileOptions(Settings):
    """How to find a table in a file and read its cells. All are detected unless given."""

    table: str | None = None
    query: str | None = None
    sheet: str | int | None = None
    date_column: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    separator: str | None = Field(default=None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    missing_values: NameList = ()
    where: Where = {}
    dated_by: Literal["start", "end"] | None = None

    @field_validator("missing_values")
    @classmethod
    def _trimmed_as_cells_are(cls, codes: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(code.strip() for code in codes)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            return encoding and codecs.lookup(encoding).name
        except LookupError:
            raise ValueError(f'unknown encoding {encoding!r}; try "utf-8" or "cp1252"') from None

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, zone: str | None) -> str | None:
        if zone is not None and zone not in (known := available_timezones()):
            raise ValueError(f"unknown time zone {zone!r}. {nearest(zone, known)}")
        return zone

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if self.table is not None and self.query is not None:
            raise ValueError("give `table` or `query`, not both")
        return self


class RiskFree(FileOptions):
    """The risk-free rate.

    Settings:
        rate: A constant, a year.
        column: A column of the data, which is then no asset; or one of the file in `path`.
        path: A file of its own.
        series: A Series.
        unit: "annual_percent" or "annual_decimal"; or "percent" or "decimal", per period.
    """

    column: str | None = None
    path: Path | None = None
    series: Any = Field(default=None, exclude=True)
    rate: float | None = None
    unit: Literal["decimal", "percent", "annual_decimal", "annual_percent"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _number_is_a_rate(cls, value: Any) -> Any:
        if isinstance(value, str | os.PathLike):
            raise ValueError(
                f'must be a number such as 0.02, {{ column = "rf" }} or {{ path = "rf.csv" }}, '
                f"not {str(value)!r}"
            )
        if hasattr(value, "axes"):
            return {"series": value}
        if isinstance(value, Mapping) and hasattr(value.get("path"), "axes"):
            return with_frame_under("series", value)
        return {"rate": value} if isinstance(value, Real) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        is_table = self.column is not None or self.path is not None or self.series is not None
        if (self.rate is not None) == is_table or (self.path and self.series is not None):
            raise ValueError("give one of `column`, `path` and `rate`")
        if self.series is not None and not hasattr(self.series, "axes"):
            raise ValueError("`series` takes a pandas Series. Give a file as `path`")
        if self.rate is not None and self.unit in ("decimal", "percent"):
            raise ValueError(
                '`rate` is a year\'s: its unit is "annual_decimal" or "annual_percent"'
            )
        return self


class ReadOptions(FileOptions):
    """Everything that turns a table into returns."""

    kind: Literal["returns", "log_returns", "prices"] = "returns"
    unit: Literal["decimal", "percent"] = "decimal"
    risk_free: RiskFree | None = None
    bad_returns: Literal["refuse", "missing", "keep"] = "refuse"
    adjustments: Literal["auto", "apply", "ignore"] = "auto"
    asset_column: str | None = None
    value_column: str | None = None
    assets: NameList | None = None
    exclude: NameList = ()
    start: Day | None = None
    end: Day | None = None
    periods_per_year: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _prices_have_no_unit(self) -> Self:
        if self.kind == "prices" and self.unit == "percent":
            raise ValueError('unit = "percent" is for returns; leave it out with kind = "prices"')
        return self

    @property
    def rate_is_in_percent(self) -> bool:
        unit = self.risk_free and self.risk_free.unit
        return (unit or self.unit).endswith("percent")

    @property
    def rate_column(self) -> str | None:
        """The column of the data itself that holds the risk-free rate."""
        spec = self.risk_free
        return spec.column if spec and spec.path is None and spec.series is None else None


class BesideData(ReadOptions):
    """For a file about the data's assets, whose names can show which of its columns has them."""

    data_assets: frozenset[str] = frozenset()


class TableReading(BesideData):
    """For a table of signals, sizes or weights, whose column of values may have any name."""

    holds_weights: bool = False


class QuoteReading(BesideData):
    """For prices to trade at: an unadjusted close is preferred, and is left as it is."""


class SideFile(FileOptions):
    """A file of holdings, prices, groups, costs or members, with its reading options.

    Settings:
        path: The file.
        frame: Or else a table in memory.
        unit: "decimal" or "percent". It is detected by default.
        kind: For holdings: whether the amounts are "weights", "values" or "shares".
        cash: For holdings: symbols that count as cash, such as ["VMFXX"].
        currency: For holdings: the currency that all values are in, whatever the rows say.
        lots: For holdings: whether the dates are those of purchases, and not of snapshots.
    """

    path: Path | None = None
    frame: Any = Field(default=None, exclude=True, repr=False)
    asset_column: str | None = None
    value_column: str | None = None
    unit: Literal["decimal", "percent"] | None = None
    assets: NameList | None = None
    exclude: NameList = ()
    cash: NameList = ()
    kind: Literal["weights", "values", "shares"] | None = None
    currency: str | None = None
    lots: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _frame_in_place_of_path(cls, values: Any) -> Any:
        return with_frame_under("frame", values)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.frame is None):
            raise ValueError("needs a `path`")
        return self

    @property
    def source(self) -> Any:
        return self.path or self.frame


def has_side_file_keys(value: Any) -> bool:
    """Whether it is `{ path = … }` with options, and not a mapping by asset."""
    if not isinstance(value, Mapping):
        return False
    return any(not isinstance(value.get(key, 0), Real) for key in ("path", "frame"))


def side_file(source: Any, what: str, *unusable: str) -> SideFile:
    """Check a path, a table or a dict of options. The `unusable` ones cannot apply to `what`."""
    try:
        if not isinstance(source, SideFile):
            source = checked(SideFile, source if has_side_file_keys(source) else {"path": source})
        refuse_unusable(source, unusable, "here")
    except DataError as error:
        raise DataError(f"{what}: {error}") from None
    found: SideFile = source
    return found


def refuse_unusable(options: BaseModel, keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if getattr(options, key) not in (None, (), {}):
            raise DataError(f"`{key}` cannot apply {reason}")


Reading = TypeVar("Reading", bound=ReadOptions)


def reading_as(model: type[Reading], options: BaseModel, /, **settings: Any) -> Reading:
    """Carry over the reading options that were given, apart from `kind`."""
    given = options.model_fields_set & set(ReadOptions.model_fields) - {"kind"}
    values = {key: value for key in given if (value := getattr(options, key)) is not None}
    return checked(model, values | settings)
