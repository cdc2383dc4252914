"""What may be known at a rebalance: the eligible assets, and their past returns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeVar

import numpy as np

from rollfolio.assets import Array, Dates, Names
from rollfolio.datasets.known_tables import KnownTable
from rollfolio.datasets.panel import BLOCK_ROWS, Panel, Truth
from rollfolio.engine.analysis.accuracy import forecast_scores
from rollfolio.engine.simulation.bars import Eligibility, Membership, bar_at, closed_cells
from rollfolio.engine.simulation.young_assets import bars_to_skip, filled_in
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import listed
from rollfolio.estimators import Estimate
from rollfolio.estimators.base import Estimator
from rollfolio.estimators.context import Gaps
from rollfolio.notices import ROUTINE, Notice
from rollfolio.strategies import Strategy

if TYPE_CHECKING:
    import pandas as pd

# Warm starts and rolling sums begin afresh this often. Each such chunk of rebalances can then run
# anywhere, in any order, with the same result.
CHUNK = 32
# Large fits that are far apart gain little from a warm start, and are worth a core each.
LARGE_FROM_ASSETS, BARS_IN_A_LARGE_CHUNK = 1000, 63

NOT_A_MEMBER, DELISTED = "no membership", "no recent return"

# Scores an estimate for each of the strategies that are named.
Scoring = Callable[[Estimate, list[str]], Mapping[str, list[list[float]]]]


def chunk_length(assets: int, bars_apart: int) -> int:
    if assets < LARGE_FROM_ASSETS:
        return CHUNK
    return min(CHUNK, max(2, BARS_IN_A_LARGE_CHUNK // bars_apart))


@dataclass(slots=True)
class TablesOnBar:
    """The tables as a plugin may see them on one bar, and a record of which it has asked for."""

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
        index = pd.DatetimeIndex(self.last_dates(bars, back).astype("datetime64[us]"), name="date")
        rows = self.tables[name].rows(stop - bars, stop).copy()
        return pd.DataFrame(rows, index, list(self.columns(name)), copy=False)

    def date(self, back: int) -> date:
        day: date = self.dates[self.stop - 1 - back].item()
        return day

    def last_dates(self, bars: int, back: int) -> Dates:
        return self.dates[: self.stop - back][-bars:]


@dataclass(slots=True)
class Window:
    """Its returns and truth are made only if someone asks for them."""

    number: int
    date: date
    assets: tuple[str, ...]
    columns: np.ndarray
    periods_per_year: float
    load: Callable[[], tuple[Array, Truth | None]]
    warm: bool = False  # it may start from the previous window's fit
    records_edges: bool = False  # its strongest edges are recorded
    is_last: bool = True
    is_optional: bool = False  # no later fit depends on this one
    closed: np.ndarray | None = None  # marks the eligible assets that are closed on its last bar
    tables: Callable[[], TablesOnBar] = lambda: TablesOnBar({}, np.empty(0, "datetime64[D]"), 0)
    score: Scoring | None = None
    gaps: Gaps | None = None
    repairs: Sequence[Notice] = ()  # what was done for young assets
    _contents: tuple[Array, Truth | None] | None = None

    @property
    def contents(self) -> tuple[Array, Truth | None]:
        """The read-only excess returns, without gaps, and the truth behind them if it is known."""
        if self._contents is None:
            self._contents = self.load()
            self._contents[0].flags.writeable = False
        return self._contents


class Windows(Protocol):
    """A backtest's rebalances, or a study's replications."""

    @property
    def chunk(self) -> int: ...

    def __len__(self) -> int: ...

    def __getitem__(self, number: int) -> Window: ...

    def part(self, numbers: range) -> Self: ...

    def unload(self) -> None: ...


class _LoadedRows:
    """The rows that the next few windows need, which is all of the history that is in memory.

    They run from the panel's row `start`, and serve the windows that end on `ends`.
    """

    def __init__(
        self, panel: Panel, start: int, first_end: int, rows: np.ndarray, max_gap_days: int
    ) -> None:
        stop = min(first_end + BLOCK_ROWS, len(panel.dates))
        self.start, self.ends = start, range(first_end, stop)
        self._total, self.rf = panel.rows(start, stop), panel.rf[start:stop]
        self.has_rate = bool(self.rf.any())
        self.days: list[date] = panel.dates[start:stop].tolist()
        self._has_gaps = bool(np.isnan(self._total.min()))
        self.closed = (
            closed_cells(panel, start, self._total, max_gap_days) if self._has_gaps else None
        )
        ends = rows[slice(*np.searchsorted(rows, [first_end, stop]))]
        self.eligibility = Eligibility(self._total, self.rf, self.closed, ends - start)

    def missing(self, first: int, last: int, columns: np.ndarray) -> np.ndarray:
        return np.asarray(np.isnan(self._total[first : last + 1, columns]))

    @cached_property
    def excess(self) -> Array:
        """A gap is a total return of zero, as it is in the ledger."""
        total = np.nan_to_num(self._total) if self._has_gaps else self._total
        return total - self.rf[:, None] if self.has_rate else total


@dataclass(eq=False)
class RollingWindows:
    """The windows that end on these `rows`. The `spec` says how long they are, and who is in."""

    panel: Panel
    tables: Mapping[str, KnownTable]
    spec: Spec
    membership: Membership | None
    rows: np.ndarray
    chunk: int = CHUNK
    warm_starts: bool = True  # without them, a window that no strategy needs is not fitted
    needs_returns: bool = True  # an asset that is closed for most of the window is not eligible
    first_number: int = 0  # of a part of the windows
    # In a race, for each strategy and window: the last row that its estimate is scored on.
    horizons: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._loaded: _LoadedRows | None = None
        self._latest: Window | None = None
        self._universe: tuple[bytes, np.ndarray, tuple[str, ...]] = (b"", np.empty(0), ())

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))  # without the rows in memory

    def __len__(self) -> int:
        return self.first_number + len(self.rows)

    def start_of(self, last_row: int) -> int:
        """The first row of the window that ends on this one."""
        spec = self.spec
        if spec.max_window is not None:
            return max(last_row + 1 - spec.max_window, 0)
        return 0 if spec.expanding else max(last_row + 1 - spec.window, 0)

    def _places(self, numbers: range) -> slice:
        return slice(numbers.start - self.first_number, numbers.stop - self.first_number)

    def span(self, numbers: range) -> tuple[int, int]:
        """The panel's rows that these windows depend on, with those that say what is closed."""
        places, days = self._places(numbers), self.panel.dates.view(np.int64)
        last = max(int(ends[places].max()) for ends in (self.rows, *self.horizons.values()))
        start = self.start_of(int(self.rows[places][0]))
        oldest = max(int(days[start]) - self.spec.max_gap_days, int(days[0]))
        return int(np.searchsorted(days, oldest)), last + 1

    def part(self, numbers: range, with_history: bool = False) -> Self:
        """These windows, with only the rows that they need.

        An account needs them `with_history`: every earlier row, as a cost may read any, and one
        more, so that their last bar is not taken for the end of the data.
        """
        (start, stop), places = self.span(numbers), self._places(numbers)
        if with_history:
            start, stop = 0, min(stop + 1, len(self.panel.dates))
        return replace(
            self,
            panel=self.panel.between(start, stop),
            tables={name: table.between(start, stop) for name, table in self.tables.items()},
            rows=self.rows[places] - start,
            first_number=numbers.start,
            horizons={name: ends[places] - start for name, ends in self.horizons.items()},
        )

    def unload(self) -> None:
        """Let go of the rows in memory. They are read again if a window needs them."""
        self._loaded = self._latest = None

    def __getitem__(self, number: int) -> Window:
        if self._latest is None or self._latest.number != number:
            self._latest = self._window(number)
        return self._latest

    def _window(self, number: int) -> Window:
        panel, spec = self.panel, self.spec
        row = self.rows.item(number - self.first_number)
        start = self.start_of(row)
        loaded = self._loaded
        if loaded is None or row not in loaded.ends:
            self._loaded = self._latest = loaded = None  # or two sets of rows would be in memory
            loaded = self._loaded = _LoadedRows(panel, start, row, self.rows, spec.max_gap_days)
        first, last = start - loaded.start, row - loaded.start
        recent = first if spec.min_history is None else max(first, last + 1 - spec.min_history)
        eligible = loaded.eligibility.in_window(recent, last, spec.min_coverage, self.needs_returns)
        if self.membership:
            eligible = eligible & self.membership.on(panel.dates[row], len(eligible))
        if eligible.tobytes() != self._universe[0]:
            columns = np.flatnonzero(eligible)
            self._universe = eligible.tobytes(), columns, tuple(panel.assets[i] for i in columns)
        _, columns, assets = self._universe

        absent, repairs = None, list[Notice]()
        if recent > first:
            first, absent, repairs = self._young_assets(loaded, first, last)

        def load() -> tuple[Array, Truth | None]:
            returns, truth = loaded.excess[first : last + 1], panel.truth
            if len(columns) < len(panel.assets):
                returns = returns.take(columns, axis=1)
                if truth:
                    truth = Truth(truth.mean[columns], truth.covariance[np.ix_(columns, columns)])
            if absent is not None:
                returns = filled_in(returns, absent, assets)
            return returns, truth

        place, is_last = number % self.chunk, number == len(self) - 1
        return Window(
            number,
            loaded.days[last],
            assets,
            columns,
            panel.periods_per_year or 1.0,
            load,
            warm=place > 0 and self.warm_starts,
            # Stored work must not depend on whether more dates follow.
            records_edges=is_last or place == self.chunk - 1,
            is_last=is_last,
            is_optional=not self.warm_starts,
            closed=None if loaded.closed is None else loaded.closed[last, columns],
            tables=lambda: TablesOnBar(self.tables, panel.dates, row + 1),
            score=partial(self.scores, number, columns) if self.horizons else None,
            gaps=Gaps(
                lambda: ~loaded.missing(first, last, columns),
                absent,
                first > start - loaded.start,
                loaded.rf[first : last + 1] if loaded.has_rate else None,
            ),
            repairs=repairs,
        )

    def left_out(self, number: int) -> dict[str, list[str]]:
        """Return the assets that are not eligible in a window, by the reason."""
        panel, row = self.panel, self.rows.item(number - self.first_number)
        bars = min(row + 1 - self.start_of(row), self.spec.min_history or row + 1)
        returns = panel.rows(row + 1 - bars, row + 1)
        is_member = np.ones(len(panel.assets), dtype=bool)
        if self.membership:
            is_member = self.membership.on(panel.dates[row], len(is_member))
        bar = bar_at(panel, row, self.spec.max_gap_days)
        reasons = {
            NOT_A_MEMBER: ~is_member,
            DELISTED: bar.delisted,
            "a loss of 100%": bar.gone,
            f"too few returns in the last {bars} bars": (
                np.isnan(returns).mean(axis=0) > 1 - self.spec.min_coverage + 1e-9
            ),
            f"a constant return in the last {bars} bars": np.ones_like(is_member),
        }
        first_reason = np.argmax(list(reasons.values()), axis=0)
        first_reason[self[number].columns] = -1
        found = (np.flatnonzero(first_reason == k) for k in range(len(reasons)))
        named = ([panel.assets[column] for column in columns] for columns in found)
        return {reason: assets for reason, assets in zip(reasons, named, strict=True) if assets}

    def _young_assets(
        self, loaded: _LoadedRows, first: int, last: int
    ) -> tuple[int, np.ndarray | None, list[Notice]]:
        """Return the window's first row, the cells to fill in, and a record of both."""
        spec, (_, columns, assets) = self.spec, self._universe
        if loaded.closed is None or not assets:
            return first, None, []
        absent = loaded.missing(first, last, columns) & ~loaded.closed[first : last + 1, columns]
        skipped, repairs = bars_to_skip(absent, spec.min_history or 0), []
        absent = absent[skipped:]
        if skipped:
            text = f"too few assets cover the window, so it was cut to {len(absent)} bars"
            repairs.append(Notice(text, "window-cut", ROUTINE))
        if young := [assets[column] for column in np.flatnonzero(absent.any(axis=0))]:
            text = f"earlier returns of {len(young)} asset(s) were filled in: {listed(young)}"
            repairs.append(Notice(text, "returns-filled", ROUTINE, young))
        return first + skipped, absent if young else None, repairs

    def scores(
        self, number: int, columns: np.ndarray, estimate: Estimate, names: list[str]
    ) -> dict[str, list[list[float]]]:
        """Score an estimate of these `columns` on the bars after a window, for some strategies."""
        place = number - self.first_number
        start = self.rows.item(place) + 1
        stops = {name: self.horizons[name].item(place) + 1 for name in names}
        by_stop = {}
        for stop in set(stops.values()):
            later = self.panel.rows(start, stop)[:, columns] - self.panel.rf[start:stop, None]
            by_stop[stop] = forecast_scores(estimate, np.where(np.isnan(later), 0.0, later))
        return {name: by_stop[stop] for name, stop in stops.items()}


AnyWindows = TypeVar("AnyWindows", bound=Windows, covariant=True)


@dataclass(frozen=True, eq=False)
class FitGroup(Generic[AnyWindows]):
    """Strategies that share an estimator and its windows, and so each fit."""

    strategies: Sequence[Strategy]
    windows: AnyWindows
    label: str
    # In a backtest, the rows on which each one rebalances. There is a window for each row.
    rows: Mapping[str, np.ndarray] = field(default_factory=dict)
    schedule_kinds: Sequence[str] = ()  # which stay the same when dates are added

    @property
    def estimator(self) -> Estimator | None:
        return self.strategies[0].estimator

    def only(self, names: Collection[str]) -> Self:
        return replace(self, strategies=[s for s in self.strategies if s.name in names])
