"""Returns and traded values, gathered into the bars whose spans hold them."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import BLOCK_ROWS, Panel
from rollfolio.datasets.spans import Spans, coverage, first_bar_seeing
from rollfolio.errors import DataError, listed
from rollfolio.notices import Notes

# A hole of so many trading days is more than a usual holiday, and of so many more than any.
NOTED_HOLE, REFUSED_HOLE = 4, 8
NOTED_SHARE = 0.3
# One way of reading the dates must fit better than the others by so many standard errors.
CLEAR_EVIDENCE, FEWEST_BARS = 3.0, 8


def gathered(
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


def by_correlation(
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


def check_coverage(rows: Spans, bars: Spans, first_row: int, notes: Notes) -> None:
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
