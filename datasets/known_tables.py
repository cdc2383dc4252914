"""A table as it was known on each of the data's bars. It is streamed to a file, as returns are.

Levels and weights are carried forward to the bars that may see them. Returns and traded values are
gathered into the bars whose spans hold them.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import numpy as np

from rollfolio.assets import Array, Dates, Names, places_in
from rollfolio.datasets import limits, quality
from rollfolio.datasets.load import open_values
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import BLOCK_ROWS, Panel, collect
from rollfolio.datasets.reading import vocabulary
from rollfolio.datasets.reading.values import Values
from rollfolio.datasets.returns import CODES, as_returns, without_codes
from rollfolio.datasets.side_files.lists import read_undated
from rollfolio.datasets.spans import Spans, coverage, first_bar_seeing, spans_of
from rollfolio.datasets.table import Table, holds_returns, reading_of
from rollfolio.datasets.zones import warn_of_other_zone
from rollfolio.errors import DataError, listed
from rollfolio.notices import Notes

NEED_DATES = ("lag_days", "max_age_days", "start", "end", "dated_by", "timezone")

Blocks = Iterator[tuple[Dates, Array]]
LONG_AGO = -(2**30)

# A hole of so many trading days is more than a usual holiday, and of so many more than any.
NOTED_HOLE, REFUSED_HOLE = 4, 8
NOTED_SHARE = 0.3
# One way of reading the dates must fit better than the others by so many standard errors.
CLEAR_EVIDENCE, FEWEST_BARS = 3.0, 8
# A value is old after three of its usual spacings and 100 days, or after twelve and three weeks.
FEW_SPACINGS, MANY_DAYS, MANY_SPACINGS, FEW_DAYS = 3, 100, 12, 21


@dataclass(frozen=True)
class Use:
    """What a backtest wants of a table."""

    first_row: int = 0  # of the bars that must be covered
    is_benchmark: bool = False
    is_factors: bool = False
    is_traded_value: bool = False
    skips_blank_rows: bool = False  # even as weights


@dataclass
class RowsSeen:
    """What was seen of a table's own rows."""

    dates: Dates = field(default_factory=lambda: np.empty(0, "datetime64[D]"))
    first_bars: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # that see each row
    first_bars_without_lag: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    stale: int = 0  # cells that max_age_days made unknown
    off_calendar: int = 0  # rows of returns that belong to no bar
    carried: set[str] = field(default_factory=set)  # assets with a blank that kept an older value
    old_from: int | None = None  # the days after which a value is far older than is usual
    old: dict[str, int] = field(default_factory=dict)  # the greatest age of such values, by column


@dataclass(frozen=True)
class KnownTable:
    """`known` has a row for each bar, or just one if the table has no dates."""

    kind: str
    known: Panel
    is_dated: bool = True

    def rows(self, start: int, stop: int) -> Array:
        if self.is_dated:
            return self.known.rows(start, stop)
        return self.known.rows(0, 1).repeat(stop - start, axis=0)

    def along(self, assets: Names, start: int, stop: int) -> Array:
        """Some bars' rows, with a column for each of `assets`."""
        rows = self.rows(start, stop)
        absent = np.full(len(rows), np.nan)
        if self.kind == "weights" and self.known.assets:
            absent[~np.isnan(rows[:, 0])] = 0.0
        return np.column_stack([rows, absent])[:, places_in(self.known.assets, assets)]

    def between(self, start: int, stop: int) -> "KnownTable":
        return replace(self, known=self.known.between(start, stop)) if self.is_dated else self

    def in_memory(self) -> "KnownTable":
        return replace(self, known=self.known.in_memory())


def as_known(table: Table, bars: Panel, file: Path, use: Use) -> tuple[KnownTable, RowsSeen]:
    """Read a table, and give each bar what it may see of it."""
    source, options = table.path or table.frame, reading_of(table, bars.assets)
    kind, seen, notes = "returns" if holds_returns(table) else table.kind, RowsSeen(), Notes()
    undated = read_undated(source, options, notes)
    if undated is not None:
        if unusable := [key for key in NEED_DATES if getattr(table, key)]:
            raise DataError(f"it has no dates, so `{unusable[0]}` cannot apply")
        _refuse_two_spellings(list(undated), bars.assets)
        row = np.array([list(undated.values())]).reshape(1, -1)
        row = np.nan_to_num(row) if kind == "weights" else row
        known = Panel(bars.dates[:1], tuple(undated), row, np.zeros(1), None, notes)
        return KnownTable(kind, known, is_dated=False), seen
    with open_values(source, options) as values:
        limits.check_shape(len(bars.dates), len(values.names))
        _refuse_two_spellings(values.names, bars.assets)
        warn_of_other_zone(values.zone, bars.zone, table.timezone, values.notes)
        matcher = _Matcher(table, values, bars, use, seen)
        stored = collect(matcher.rows(file.with_suffix(".own")), len(values.names), file)
    if not len(seen.dates):
        raise DataError("it has no values")
    known = Panel(bars.dates, tuple(values.names), stored, bars.rf, None, values.notes)
    return KnownTable(kind, known), seen


def _refuse_two_spellings(names: list[str], assets: tuple[str, ...]) -> None:
    known = set(assets)
    for alike in vocabulary.look_alikes(names):
        if not known.isdisjoint(alike) and not known.issuperset(alike):
            raise DataError(
                f"{alike[0]!r} and {alike[1]!r} look like one asset spelled two ways. "
                "Mend the table or, if they are different, leave one out with `exclude`."
            )


def _old_after(spacing: Array) -> Array:
    return np.maximum(FEW_SPACINGS * spacing, np.clip(MANY_SPACINGS * spacing, FEW_DAYS, MANY_DAYS))


class _Ages:
    """How far apart each column's values usually are, and how old they become while in use."""

    def __init__(self, names: list[str], panel: Panel, first_row: int) -> None:
        self.names, self.panel, self.first_row = names, panel, first_row
        self.columns = places_in(panel.assets, tuple(names))
        self.gaps = Counter[int]()
        self.updates, self.spanned, self.longest, self.oldest = np.zeros((4, len(names)), int)

    def add_rows(self, stamps: np.ndarray) -> None:
        gaps = np.where(stamps[:-1] == LONG_AGO, 0, np.diff(stamps, axis=0))
        counts = np.bincount(gaps.ravel())
        self.gaps.update({gap: counts[gap] for gap in np.flatnonzero(counts).tolist() if gap})
        self.updates += (gaps > 0).sum(axis=0)
        self.spanned += gaps.sum(axis=0)
        self.longest = np.maximum(self.longest, gaps.max(axis=0))

    def add_bars(self, numbers: np.ndarray, ages: np.ndarray) -> None:
        """An asset's value counts only while it has returns."""
        ages = ages * (numbers >= self.first_row)[:, None]
        if ages.max() > FEW_DAYS and (self.columns >= 0).any():
            returns = self.panel.rows(numbers[0], numbers[-1] + 1)[:, self.columns]
            ages = ages * (~np.isnan(returns) & (self.columns >= 0))
        self.oldest = np.maximum(self.oldest, ages.max(axis=0))

    def record(self, seen: RowsSeen, lag_days: int) -> None:
        if not self.gaps:
            return
        gaps = sorted(self.gaps)
        counts = np.cumsum([self.gaps[gap] for gap in gaps])
        places = np.searchsorted(counts, np.floor(counts[-1] * np.r_[0.5, 0.9]))
        usual, long = np.take(gaps, places)
        if long > max(2 * usual, 7) or len(seen.dates) < 4:  # it has no usual spacing
            usual = max(gaps[-1], MANY_DAYS / FEW_SPACINGS)
        # One company may report yearly, and the others quarterly. Its longest gap does not count.
        of_column = (self.spanned - self.longest) / np.maximum(self.updates - 1, 1)
        is_old = self.oldest > _old_after(np.maximum(usual, of_column)) + lag_days
        seen.old_from = int(_old_after(usual)) + lag_days
        seen.old = {self.names[k]: int(self.oldest[k]) for k in np.flatnonzero(is_old)}


class _Matcher:
    """Turns one table's dated rows into a row for each bar."""

    def __init__(
        self, table: Table, values: Values, panel: Panel, use: Use, seen: RowsSeen
    ) -> None:
        self.table, self.values, self.panel, self.use, self.seen = table, values, panel, use, seen
        self.notes, self.bars = values.notes, spans_of(panel.dates, *panel.dating)

    def rows(self, scratch: Path) -> Iterator[Array]:
        if holds_returns(self.table):
            return self._gathered(scratch)
        spans = self._spans(self.values.dates)
        if self.use.is_traded_value and spans.is_daily and spans.is_finer_than(self.bars):
            self.notes.fact("Its daily values were added up into each bar.")
            return self._gathered(scratch)
        if self.use.is_traded_value and spans.a_year and self.bars.is_finer_than(spans):
            self.notes.warn(
                f"It has {spans.a_year:g} rows a year, and each is taken as the value traded in "
                "one bar. If they are totals of longer periods, divide them first.",
                "traded-value-period",
            )
        elif self.use.is_traded_value and spans.a_year and spans.is_finer_than(self.bars):
            self.notes.fact("Its values were added up into each bar.")
            return self._gathered(scratch)
        return self._forward_filled(spans)

    def _spans(self, dates: Dates) -> Spans:
        return spans_of(dates, self.table.dated_by, self.values.period_months)

    def _first_bars(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        """Return the first bar that sees each row, with the table's lag and without it."""
        lags = (self.table.lag_days, 0)
        places, unlagged = (first_bar_seeing(spans, self.bars, lag) for lag in lags)
        if spans.is_dated_by_start and not self.bars.is_dated_by_start and not self.table.dated_by:
            text = (
                "Its rows are dated by the first day of their periods, so each is known only when "
                'its period ends. If each is known on its own date, set dated_by = "end".'
            )
            if holds_returns(self.table):
                self.notes.fact(text)
            else:
                self.notes.warn(text, "dating-assumed")
        return places, unlagged

    def _warn_of_doubt(self, spans: Spans) -> None:
        """Name the option that settles what a date stands for, if that changes any match."""
        if spans.doubt and spans.doubt == self.bars.doubt:
            return  # both are surely dated the same way
        places = first_bar_seeing(spans, self.bars, self.table.lag_days)
        for doubted, other, whose, where in (
            (spans, (spans.if_by_start, self.bars), "Its rows", "for the table"),
            (self.bars, (spans, self.bars.if_by_start), "The bars", "under [data]"),
        ):
            if doubted.doubt and other[0] and other[1]:
                otherwise = first_bar_seeing(other[0], other[1], self.table.lag_days)
                if not np.array_equal(places, otherwise):
                    self.notes.warn(
                        f"{whose} are dated by {doubted.doubt}, which was taken as the end of each "
                        f'period. If it is the start, set dated_by = "start" {where}; '
                        'else dated_by = "end".',
                        "dating-assumed",
                    )

    def _blocks(self) -> Blocks:
        """Yield small blocks of decimals, without the rows that say nothing or are out of range."""
        table, values = self.table, self.values
        if holds_returns(table):
            blocks = _in_small_blocks(part[:2] for part in as_returns(values, values.options))
        else:
            scale = 0.01 if values.options.unit == "percent" else 1.0
            small = _in_small_blocks(values.blocks)
            blocks = ((d, scale * without_codes(block, CODES, self.notes)) for d, block in small)
        kept, all_cash, has_begun = [self.seen.dates], [], False
        for dates, block in blocks:
            for row, column in np.argwhere(np.isinf(block))[:1]:
                raise DataError(
                    f"{values.names[column]} is infinite on {dates[row]}. "
                    'To take it as unknown, set missing_values = ["inf"].'
                )
            keep = dates >= np.datetime64(table.start or "0001-01-01")
            keep &= dates <= np.datetime64(table.end or "9999-12-31")
            is_blank = np.isnan(block).all(axis=1)
            begun = np.logical_or.accumulate(keep & ~is_blank) | has_begun
            has_begun = bool(begun[-1])
            is_cash = is_blank & begun & (table.kind == "weights" and not self.use.skips_blank_rows)
            all_cash += list(dates[keep & is_cash])
            keep &= ~is_blank | is_cash
            kept.append(dates[keep])
            if keep.any():
                yield dates[keep], block[keep]
        self.seen.dates = np.concatenate(kept)
        if all_cash:
            self.notes.warn(
                f"A row without any weight is all cash: {listed(all_cash, 4)}. If such rows mean "
                "that nothing changes, drop them.",
                "all-cash-rows",
            )

    def _forward_filled(self, spans: Spans) -> Iterator[Array]:
        """Forward-fill, starting each block from the previous block's last row."""
        table, seen, names, done = self.table, self.seen, self.values.names, 0
        self._warn_of_doubt(spans)
        first_bars, unlagged = self._first_bars(spans)
        values = np.full((1, len(names)), np.nan)
        stamps, places = np.full(values.shape, LONG_AGO, np.int32), first_bars[:0]
        was_carried = np.zeros(len(names), dtype=bool)
        usage = _Ages(names, self.panel, self.use.first_row)

        def rows_until(stop: int) -> Iterator[Array]:
            for first in range(done, stop, BLOCK_ROWS):
                numbers = np.arange(first, min(first + BLOCK_ROWS, stop))
                latest = np.searchsorted(places, numbers, side="right")
                rows = values[latest]
                ages = (self.bars.as_of[numbers, None] - stamps[latest]) * ~np.isnan(rows)
                if table.max_age_days is None:
                    usage.add_bars(numbers, ages)
                else:
                    is_stale = ages > table.max_age_days
                    seen.stale += int(is_stale.sum())
                    rows[is_stale] = np.nan
                yield rows

        for dates, block in self._blocks():
            source_rows = np.searchsorted(self.values.dates, dates)
            block = np.nan_to_num(block) if table.kind == "weights" else block
            values = np.vstack([values[-1], block])
            stamps = np.vstack(
                [stamps[-1], spans.as_of[source_rows, None].repeat(len(names), axis=1)]
            )
            for row in range(1, len(values)):
                is_blank = np.isnan(values[row])
                np.copyto(values[row], values[row - 1], where=is_blank)
                np.copyto(stamps[row], stamps[row - 1], where=is_blank)
            usage.add_rows(stamps)
            was_carried |= (np.isnan(block) & ~np.isnan(values[1:])).any(axis=0)
            places = first_bars[source_rows]
            yield from rows_until(int(places[-1]))
            done = int(places[-1])
        yield from rows_until(len(self.bars.dates))
        kept = np.searchsorted(self.values.dates, seen.dates)
        seen.first_bars, seen.first_bars_without_lag = first_bars[kept], unlagged[kept]
        if table.max_age_days is None:
            usage.record(seen, table.lag_days)
        seen.carried = {names[column] for column in np.flatnonzero(was_carried)}

    def _gathered(self, scratch: Path) -> Iterator[Array]:
        """Compound returns, or add up traded values, within each bar."""
        seen, use, lag_days = self.seen, self.use, self.table.lag_days
        stored = collect((block for _, block in self._blocks()), len(self.values.names), scratch)
        if not len(seen.dates):
            return iter(())
        spans, names = self._spans(seen.dates), tuple(self.values.names)
        table_rows = Panel(
            seen.dates, names, stored, np.zeros(len(seen.dates)), spans.a_year, self.notes
        )
        if use.is_benchmark or use.is_factors:
            self._check_returns(table_rows, spans)
        spans = self._settled(table_rows, spans)
        places, seen.first_bars_without_lag = self._first_bars(spans)
        bars, seen.first_bars = self.bars, places
        belongs = spans.last + lag_days >= bars.first[0]
        is_by_day = (bars.is_daily or bars.a_year is None) and not bars.is_finer_than(spans)
        if is_by_day and not (use.is_benchmark or lag_days):
            belongs = np.isin(spans.dates, bars.dates)
            seen.off_calendar = int((~belongs & (places > 0) & (places < len(bars.dates))).sum())
        is_alike = np.isin(spans.dates, bars.dates).all() and spans.a_year is None
        must_cover = spans.is_finer_than(bars) or use.is_benchmark or use.is_factors
        if must_cover and not (is_by_day or is_alike):
            _check_coverage(spans, bars, use.first_row, self.notes)
        return _into_bars(table_rows, places, belongs, len(bars.dates), holds_returns(self.table))

    def _settled(self, table_rows: Panel, spans: Spans) -> Spans:
        """Let the returns say whether doubtful dates begin or end their periods."""
        is_open = holds_returns(self.table) and (spans.if_by_start or self.bars.if_by_start)
        found = _read_by_correlation(table_rows, spans, self.panel, self.bars) if is_open else None
        if found is None or spans.doubt == self.bars.doubt != "":
            self._warn_of_doubt(spans)
            return spans
        for whose, before, after in zip(
            ("Its", "The data's"), (spans, self.bars), found, strict=True
        ):
            if before.if_by_start is not None:
                side = "start" if after.is_dated_by_start else "end"
                self.notes.fact(
                    f"{whose} dates are each period's {side}, by how the returns match."
                )
                if before is self.bars:
                    self.panel.dating = side, None
        spans, self.bars = (replace(settled, if_by_start=None, doubt="") for settled in found)
        return spans

    def _check_returns(self, table_rows: Panel, spans: Spans) -> None:
        """Give a benchmark or factors the data's own check."""
        if spans.a_year and self.bars.a_year and self.bars.is_finer_than(spans):
            raise DataError(
                f"it has {spans.a_year:g} returns a year, and the data has {self.bars.a_year:g}. "
                "Give it at the data's frequency or a finer one"
            )
        options: ReadOptions = self.values.options
        quality.enforce(table_rows, quality.inspect(table_rows, options, of_assets=False), options)


def _in_small_blocks(blocks: Blocks) -> Blocks:
    for dates, block in blocks:
        for first in range(0, len(dates), BLOCK_ROWS):
            yield dates[first : first + BLOCK_ROWS], block[first : first + BLOCK_ROWS]


def _into_bars(
    table: Panel, places: np.ndarray, belongs: np.ndarray, bars: int, compounds: bool
) -> Iterator[Array]:
    """Compound or add up the rows that belong to each bar."""
    for first in range(0, bars, BLOCK_ROWS):
        stop = min(first + BLOCK_ROWS, bars)
        rows = np.full((stop - first, len(table.assets)), np.nan)
        for start, block in table.blocks(*map(int, np.searchsorted(places, [first, stop]))):
            for row, new in enumerate(block, start):
                if belongs[row]:
                    old = rows[places[row] - first]
                    growth = np.nan_to_num(new) * (1 + old if compounds else 1)
                    old[:] = np.where(np.isnan(old), new, old + growth)
        yield rows


def _read_by_correlation(
    table: Panel, rows: Spans, panel: Panel, bars: Spans
) -> tuple[Spans, Spans] | None:
    """Return the way of reading both sets of dates under which the returns move together.

    None means that the returns do not tell.
    """
    theirs, ours = _mean_returns(table), _mean_returns(panel)
    scores: dict[bytes, tuple[float, Spans, Spans]] = {}
    for row_spans, bar_spans in product(rows.readings(), bars.readings()):
        places = first_bar_seeing(row_spans, bar_spans)
        inside = (places > 0) & (places < len(ours))
        used = np.unique(places[inside])
        if len(used) < FEWEST_BARS:
            return None
        summed = np.bincount(places[inside], theirs[inside])[used]
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.nan_to_num(np.corrcoef(summed, ours[used])[0, 1])
        score = float(np.arctanh(min(abs(correlation), 1 - 1e-9)) * ((len(used) - 3) / 2) ** 0.5)
        scores.setdefault(places.tobytes(), (score, row_spans, bar_spans))
    best, *others = sorted(scores.values(), key=lambda entry: -entry[0])
    return best[1:] if others and best[0] - others[0][0] > CLEAR_EVIDENCE else None


def _mean_returns(panel: Panel) -> Array:
    blocks = (block for _, block in panel.blocks())
    return np.concatenate([np.nansum(b, 1) / np.maximum((b == b).sum(1), 1) for b in blocks])


def _check_coverage(rows: Spans, bars: Spans, first_row: int, notes: Notes) -> None:
    """Warn of the bars that the rows cover only in part, and refuse any that is mostly missing."""
    places = first_bar_seeing(rows, bars)
    readings = product(rows.readings(), bars.readings())
    alike = (pair for pair in readings if np.array_equal(first_bar_seeing(*pair), places))
    covered = min((coverage(r, places, b) for r, b in alike), key=lambda found: found.missing.sum())
    numbers, missing = np.arange(len(bars.dates)), covered.missing
    matters = (numbers >= first_row) & np.isin(numbers, places)
    if rows.is_daily or rows.a_year is None:
        is_partial = (covered.longest_hole >= NOTED_HOLE) & (missing > 0)
        is_partial |= missing > np.maximum(2, NOTED_SHARE * covered.days)
        is_refused = np.maximum(missing, covered.longest_hole) >= REFUSED_HOLE
    else:
        is_partial = is_refused = missing > 0
    # The data's last bar may itself be cut short, and a table may begin or end within a bar.
    is_refused = is_refused & (places[0] < numbers) & (numbers < min(places[-1], numbers[-1]))
    is_refused &= 2 * missing > covered.days

    def days_left_out(chosen: np.ndarray) -> str:
        days = bars.dates.astype("datetime64[D]")
        counts = (f"{days[k]} ({missing[k]} of {covered.days[k]})" for k in np.flatnonzero(chosen))
        return listed(counts, 4)

    if (is_refused & matters).any():
        raise DataError(
            "its rows leave out most of the days in these bars: "
            f"{days_left_out(is_refused & matters)}. "
            "Supply them, or set `start` or `end` under [data]. If the dates begin their periods, "
            'set dated_by = "start".'
        )
    if (is_partial & matters).any():
        notes.warn(
            "Its rows cover some bars only in part. The days that are left out: "
            f"{days_left_out(is_partial & matters)}.",
            "partial-bars",
        )
