"""Any other dated data: signals, market values, traded value, factor returns, someone's weights."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from rollfolio.assets import Names
from rollfolio.datasets.options import (
    BesideData,
    Day,
    FileOptions,
    TableReading,
    has_side_file_keys,
    reading_as,
    with_frame_under,
)


class Table(FileOptions):
    """Dated values, and when each may be known. One without dates holds on every date.

    Arguments:
        frame_or_path: Anything that `read_returns` reads; or values by asset, as a Series, a dict
            or a file with `asset, value`. A dict with a `path` holds these settings.
        path: The table's file.
        frame: Or else its values, in memory.
        kind: "levels", where each cell holds until its next value; "weights", where each row is a
            whole portfolio, in which an absent asset is 0; or "returns", where a value belongs to
            its own bar alone. "prices" and "log_returns" are turned into returns.
        lag_days: The calendar days from the end of a row's period until it may be known.
        max_age_days: A value is unknown once its row's date is more than so many days back.
        unit: "decimal", or "percent" to divide by 100.
        assets, exclude, start, end, asset_column, value_column, table, query, sheet, date_column,
            date_format, timezone, encoding, separator, decimal, missing_values, where, dated_by,
            bad_returns, adjustments: These say how it is read, as they do for the returns.

    Example:
    >>> import rollfolio as rf
    >>> tables = {"mine": rf.Table({"SYN0": 0.6, "SYN1": 0.4}, kind="weights")}
    >>> rf.optimise(rf.Equity(n_assets=3), rf.Given(table="mine"), tables=tables).weights.tolist()
    [0.6, 0.4, 0.0]
    """

    path: Path | None = None
    frame: Any = Field(default=None, exclude=True, repr=False)
    kind: Literal["levels", "weights", "returns", "log_returns", "prices"] = "levels"
    lag_days: NonNegativeInt = Field(default=0, le=36_500)
    max_age_days: NonNegativeInt | None = None
    unit: Literal["decimal", "percent"] = "decimal"
    asset_column: str | None = None
    value_column: str | None = None
    assets: Names | None = None
    exclude: Names = ()
    start: Day | None = None
    end: Day | None = None
    bad_returns: Literal["refuse", "missing", "keep"] = "refuse"
    adjustments: Literal["auto", "apply", "ignore"] = "auto"

    def __init__(self, frame_or_path: Any = None, **settings: Any) -> None:
        if has_side_file_keys(frame_or_path):
            settings = {**frame_or_path, **settings}
        elif frame_or_path is not None:
            is_path = isinstance(frame_or_path, str | os.PathLike)
            settings["path" if is_path else "frame"] = frame_or_path
        super().__init__(**with_frame_under("frame", settings))

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.path is None) == (self.frame is None):
            raise ValueError("a table needs a `path`, or in Python a frame")
        if self.max_age_days is not None and self.max_age_days < self.lag_days:
            raise ValueError("max_age_days counts from a row's date, so it must exceed lag_days")
        of_returns = self.model_fields_set & {"bad_returns", "adjustments"}
        if of_returns and "kind" in self.model_fields_set and not holds_returns(self):
            raise ValueError(f"`{min(of_returns)}` cannot apply to a table of {self.kind}")
        return self


def holds_returns(table: Table) -> bool:
    return table.kind not in ("levels", "weights")


def reading_of(table: Table, assets: Iterable[str]) -> BesideData:
    if holds_returns(table):
        return reading_as(BesideData, table, kind=table.kind, data_assets=frozenset(assets))
    is_weights = table.kind == "weights"
    return reading_as(TableReading, table, data_assets=frozenset(assets), holds_weights=is_weights)
