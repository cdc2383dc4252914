"""What a plugin may know at a rebalance, besides the returns themselves."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar, cast

import numpy as np

from rollfolio.assets import Array, Dates, Names, asset_name, labels_of, positions
from rollfolio.errors import nearest
from rollfolio.estimators.estimate import EstimationError

if TYPE_CHECKING:
    import pandas as pd

Done = TypeVar("Done")


class TableError(ValueError):
    """A table is not there, or does not hold what is needed."""


class KnownTables(Protocol):
    """The tables as they were known on a window's bars. `back` counts bars before its last."""

    def names(self) -> Sequence[str]: ...

    def has(self, name: str) -> bool: ...

    def columns(self, name: str) -> Names: ...

    def values(self, name: str, assets: Names, back: int) -> Array:
        """The table's row along `assets`, with NaN where a value is unknown."""

    def rows(self, name: str, assets: Names, bars: int, back: int) -> Array: ...

    def history(self, name: str, bars: int, back: int) -> "pd.DataFrame": ...

    def date(self, back: int) -> date: ...

    def last_dates(self, bars: int, back: int) -> Dates:
        """The dates of the last so many bars; none, if the window has no dates."""


@dataclass(frozen=True)
class Gaps:
    """Which of a window's returns are real, and which were filled in for young assets."""

    observed: Callable[[], np.ndarray]
    filled: np.ndarray | None = None
    is_shortened: bool = False  # as too few assets cover the whole window
    risk_free: Array | None = None  # by bar. A price that stands still has minus this return

    def part(self, rows: slice = slice(None), columns: Any = slice(None)) -> "Gaps":
        filled = None if self.filled is None else self.filled[rows, columns]
        rates = None if self.risk_free is None else self.risk_free[rows]
        return Gaps(lambda: self.observed()[rows, columns], filled, self.is_shortened, rates)


class FitContext:
    """What an estimator with `needs_context = True` gets beside its window. Nothing later is in it.

    `returns` is the read-only window of excess returns up to `date`, with a column for each of
    `assets`, and `periods_per_year` rows a year. To make one yourself, give `tables` as a mapping
    from each name to a DataFrame by date, or to its values by asset. `gaps` is the engine's.
    """

    def __init__(
        self,
        date: date,
        assets: tuple[str, ...],
        returns: Array | Callable[[], Array],
        periods_per_year: float,
        tables: KnownTables | Mapping[str, Any] | None = None,
        *,
        gaps: Gaps | None = None,
    ) -> None:
        self.date, self._gaps = date, gaps
        self.assets = assets
        self._returns = returns if isinstance(returns, np.ndarray) else _in_order(returns, assets)
        self.periods_per_year = periods_per_year
        if not hasattr(tables, "has"):
            tables = _GivenTables({} if tables is None else cast(Any, tables), date, assets)
        self._tables: KnownTables = tables  # type: ignore[assignment]
        self._back = 0

    @property
    def returns(self) -> Array:
        """The window of excess returns, periods by `assets`."""
        if callable(self._returns):  # most costs and triggers never look
            self._returns = self._returns()
        return self._returns

    @returns.setter
    def returns(self, returns: Array | Callable[[], Array]) -> None:
        self._returns = returns

    @property
    def observed(self) -> np.ndarray:
        """Marks the `returns` that are real: not a gap taken as 0, and not filled in."""
        return np.ones(self.returns.shape, bool) if self._gaps is None else self._gaps.observed()

    def table(self, name: str) -> Array:
        """Return the table `name` along `assets`, as known on `date`; NaN where it is unknown."""
        return self._tables.values(self._checked(name), self.assets, self._back)

    def whole_row(self, name: str) -> dict[str, float]:
        """Return every column of the table `name`, as known on `date`, eligible or not."""
        columns = self._tables.columns(self._checked(name))
        return dict(
            zip(columns, self._tables.values(name, columns, self._back).tolist(), strict=True)
        )

    def recent(self, name: str, bars: int) -> Array:
        """Return the table `name` along `assets` for the last `bars`, each as it was known."""
        return self._tables.rows(self._checked(name), self.assets, bars, self._back)

    def history(self, name: str) -> "pd.DataFrame":
        """Return the table `name` on the window's dates, each row as it was known on its bar."""
        return self._tables.history(self._checked(name), len(self.returns), self._back)

    def narrowed(self, assets: Names | None = None, periods: int | None = None) -> Self:
        """The context of some of the `assets`, or of the window's first so many `periods`."""
        part = copy.copy(self)
        if assets is not None and assets != self.assets:
            columns = positions(assets, self.assets, "the narrower window", partial=True)
            part.assets, part.returns = assets, self.returns[:, columns]
            part._gaps = part._gaps and part._gaps.part(columns=columns)
        if periods is not None:
            part._back += len(self.returns) - periods
            part.date, part.returns = self._tables.date(part._back), part.returns[:periods]
            part._gaps = part._gaps and part._gaps.part(np.s_[:periods])
        return part

    def _checked(self, name: str) -> str:
        if not self._tables.has(name):
            known = self._tables.names()
            hint = nearest(name, known) if known else "Add it under [tables], or to `tables=`."
            raise TableError(f"there is no table {name!r}. {hint}")
        return name


def required_context(memory: "Memory") -> FitContext:
    """The context of the assets in `memory`, for an estimator that cannot do without one."""
    if memory.context is None:
        raise EstimationError("this estimator reads tables, so it needs fit(returns, context)")
    is_named_alike = set(memory.assets) <= set(memory.context.assets)
    return memory.context.narrowed(memory.assets if memory.assets and is_named_alike else None)


def filled_cells(context: FitContext) -> np.ndarray | None:
    """Return a mask of the returns that were filled in, or None if there are none."""
    return None if context._gaps is None else context._gaps.filled


def risk_free_rates(memory: "Memory", periods: int) -> Array:
    """Return, as a column, what was taken off the window's total returns; zeros if unknown."""
    gaps = None if memory.context is None else memory.context._gaps
    rates = None if gaps is None else gaps.risk_free
    return rates[:, None] if rates is not None and len(rates) == periods else np.zeros((periods, 1))


def window_dates(memory: "Memory", periods: int) -> Dates | None:
    """Return the dates of a window of so many periods, if they are known."""
    context = memory.context
    if context is None or len(context.returns) != periods:
        return None
    dates = context._tables.last_dates(periods, context._back)
    return dates if len(dates) == periods else None


def unchanged_window(returns: Array, memory: "Memory") -> Array:
    """Return the window as it was before any `LeadLag`, unless a wrapper has cut it since."""
    unchanged = memory.unchanged
    return unchanged if unchanged is not None and unchanged.shape == returns.shape else returns


def is_rescaled(returns: Array, memory: "Memory") -> bool:
    """Whether a wrapper has made these of the context's returns, so that none is left as it was."""
    return memory.context is not None and not np.isin(returns[-1], memory.context.returns[-1]).any()


def is_shortened(context: FitContext) -> bool:
    return context._gaps is not None and context._gaps.is_shortened


def latest_part(context: FitContext, periods: int) -> FitContext:
    """Return the context of the window's last so many periods."""
    part = copy.copy(context)
    part.returns = context.returns[-periods:]
    part._gaps = part._gaps and part._gaps.part(np.s_[-periods:])
    return part


def _in_order(returns: Any, assets: Iterable[Any]) -> Any:
    labels = labels_of(returns, 1)
    if labels is None:
        return returns
    return returns.iloc[:, np.argsort(positions(labels, tuple(map(asset_name, assets)), "returns"))]


class _GivenTables:
    """Tables in memory, for a context that is made by hand. Their rows are taken as they stand."""

    def __init__(self, tables: Mapping[str, Any], today: date, assets: Iterable[Any]) -> None:
        self._tables, self._today, self._assets = tables, today, assets

    def names(self) -> Sequence[str]:
        return list(self._tables)

    def has(self, name: str) -> bool:
        return name in self._tables

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        table = self._tables[name]
        if not isinstance(table, pd.DataFrame):
            row = pd.Series(table, None if labels_of(table) else list(self._assets), np.float64)
            return row.to_frame(pd.Timestamp(self._today)).T.rename(columns=asset_name)
        if isinstance(table.index, pd.DatetimeIndex):
            table = table[table.index.date <= self._today]
        return table.rename(columns=asset_name)

    def columns(self, name: str) -> Names:
        return tuple(self._frame(name).columns)

    def values(self, name: str, assets: Names, back: int) -> Array:
        frame = self._frame(name)
        row = frame.iloc[max(len(frame) - 1 - back, 0)]
        return np.array(row.reindex(list(map(asset_name, assets))), dtype=np.float64)

    def rows(self, name: str, assets: Names, bars: int, back: int) -> Array:
        frame = self.history(name, bars, back).reindex(columns=list(map(asset_name, assets)))
        return frame.to_numpy(np.float64)

    def history(self, name: str, bars: int, back: int) -> "pd.DataFrame":
        frame = self._frame(name)
        return frame.iloc[: max(len(frame) - back, 1)].tail(bars).copy()

    def date(self, back: int) -> date:
        return self._today

    def last_dates(self, bars: int, back: int) -> Dates:
        return np.empty(0, "datetime64[D]")


@dataclass
class Memory:
    """What one estimator carries from a window to the next.

    `assets` names the current window's columns, and `context` is the rebalance's: both are set
    before each call. `state` is the estimator's own. Inside `LeadLag`, `unchanged` is the window
    as it came, since only that shows where a price stood still.
    """

    assets: tuple[str, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    context: FitContext | None = None
    unchanged: Array | None = None
    # The functions below say what these mean.
    _work: dict[Hashable, tuple[Any, Array]] | None = field(default=None, init=False, repr=False)
    _wants_precision: bool = field(default=False, init=False, repr=False)

    def part(self, key: str) -> "Memory":
        """Return a separate memory, kept under `key`, for an estimator inside another."""
        part = _with_sharing(self, self._work, self._wants_precision)
        part.state = self.state.setdefault(key, {})
        return part


def _with_sharing(memory: Memory, work: dict[Hashable, Any] | None, precision: bool) -> Memory:
    changed = Memory(memory.assets, memory.state, memory.context, memory.unchanged)
    changed._work, changed._wants_precision = work, precision
    return changed


def sharing(memory: Memory, precision: bool = False) -> Memory:
    """Return the memory for one fit, whose parts then do any work on the same window `once`."""
    return _with_sharing(memory, {} if memory._work is None else memory._work, precision)


def apart(memory: Memory, precision: bool = False) -> Memory:
    """Return the memory for an estimator that shares no work."""
    return _with_sharing(memory, None, precision)


def wants_precision(memory: Memory) -> bool:
    """Whether a covariance would only be inverted, so that its `precision` may be given instead."""
    return memory._wants_precision


def once(memory: Memory, window: Array, task: Hashable, compute: Callable[[], Done]) -> Done:
    """Do this `task` on a window, unless another part of the fit has. Do not change its result."""
    if (work := memory._work) is None:
        return compute()
    if (key := (id(window), task)) not in work:
        work[key] = compute(), window  # which is kept, so that no other gets its id
    return cast(Done, work[key][0])
