"""The tables as a plugin may see them on one bar, and a record of which it has asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

from rollfolio.assets import Array, Dates, Names
from rollfolio.datasets.tables.as_known import KnownTable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(slots=True)
class TablesOnBar:
    tables: Mapping[str, KnownTable]
    dates: Dates
    stop: int  # the row after the bar's
    asked_for: set[str] = field(default_factory=set)

    def names(self) -> Sequence[str]:
        return list(self.tables)

    def has(self, name: str) -> bool:
        self.asked_for.add(name)
        return name in self.tables

    def columns(self, name: str) -> Names:
        return self.tables[name].known.assets

    def values(self, name: str, assets: Names, back: int) -> Array:
        stop = self.stop - back
        return self.tables[name].along(assets, stop - 1, stop).ravel()

    def rows(self, name: str, assets: Names, bars: int, back: int) -> Array:
        stop = self.stop - back
        return self.tables[name].along(assets, max(stop - bars, 0), stop)

    def history(self, name: str, bars: int, back: int) -> "pd.DataFrame":
        import pandas as pd

        stop = self.stop - back
        index = pd.DatetimeIndex(
            self.dates[stop - bars : stop].astype("datetime64[us]"), name="date"
        )
        rows = self.tables[name].rows(stop - bars, stop).copy()
        return pd.DataFrame(rows, index, list(self.columns(name)), copy=False)

    def date(self, back: int) -> date:
        day: date = self.dates[self.stop - 1 - back].item()
        return day
