"""The data check: one pass over the returns, and what it finds."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import BLOCK_ROWS, Panel
from rollfolio.datasets.reading import vocabulary
from rollfolio.errors import DataError, listed
from rollfolio.frequency import DAY, frequency_name, infer_periods_per_year, is_daily, long_gaps
from rollfolio.notices import ROUTINE, SERIOUS, Severity
from rollfolio.twins import TWIN_CORRELATION, possible_twins

Position = tuple[int, int]

CRASH, REBOUND, SPIKE = -0.8, 3.0, 8.0
UNDONE_WITHIN = 5
# A glitch may take in further steps so near, each this many times the asset's median move.
GLITCH_REACH, GLITCH_PROMINENCE = 10, 6
LIVE_FOR = 14 * DAY
SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
# How far from such a ratio a split may be: the bar has a move of its own too.
LEAST_SPLIT_TOLERANCE, MOST_SPLIT_TOLERANCE = 0.03, 0.07
LARGE_FALL, LARGE_RISE = -0.28, 0.88
# A split comes out of the blue: it is this many times the moves just before and after it.
SPLIT_PROMINENCE = 8
# Among more large moves than this that are no split, some crashes are near a ratio by chance.
MANY_CRASHES = 10
FEWEST_TWIN_PERIODS, MOST_TWIN_PAIRS = 24, 1000
MOST_SPLITS_NAMED = 5
# A move by this factor, up or down, is extreme. So is a smaller one that may be a 2-for-1 split.
EXTREME, EXTREME_SPLIT = math.log(3), math.log(1.8)


# Each entry of a warning, and the columns that it concerns.
Suspects = Mapping[str, Sequence[int]]


@dataclass
class Findings:
    """Cells that fall under `bad_returns`, with the reason; and why the unit looks wrong."""

    bad: dict[Position, tuple[float, str]] = field(default_factory=dict)
    wrong_unit: str | None = None

    def describe(self, panel: Panel) -> list[str]:
        """A line for each asset with bad cells, the worst asset first."""
        worst_first = sorted(self.bad, key=lambda cell: -_size(self.bad[cell][0]))
        by_column: dict[int, list[str]] = {column: [] for _, column in worst_first}
        for (row, column), (value, reason) in sorted(self.bad.items()):
            by_column[column].append(f"{value:+,.1%} on {panel.dates[row]} ({reason})")
        return [f"{panel.assets[k]}: {listed(cells, 2)}" for k, cells in by_column.items()]


def _size(value: float) -> float:
    """A halving is as large as a doubling."""
    return abs(math.log1p(value)) if value > -1 else math.inf


class _Scan:
    """Totals per asset, and the few large moves, gathered block by block."""

    def __init__(self, panel: Panel, stale_from: int) -> None:
        p = len(panel.assets)
        self.count = np.zeros(p, int)
        self.first, self.last = np.full(p, len(panel.dates)), np.zeros(p, int)
        self.hashes = np.zeros(p, np.uint64)
        self.zero_run, self.longest_zero_run = np.zeros(p, int), np.zeros(p, int)
        self.large: list[tuple[np.ndarray, ...]] = []
        self.negative = np.zeros(p, int)
        self.per_row: list[np.ndarray] = []  # the number of returns on each date
        samples = []
        salts = np.random.default_rng(0).integers(2**63, size=len(panel.dates), dtype=np.uint64)
        for start, block in panel.blocks():
            present = ~np.isnan(block)
            complete = present.all()
            filled = block if complete else np.where(present, block, 0.0)
            self._count(start, present, complete)
            self.negative += (filled < 0).sum(axis=0, dtype=np.int16)
            bits = np.ascontiguousarray(filled).view(np.uint64)
            odd_salts = salts[start : start + len(block)] | np.uint64(1)
            self.hashes += odd_salts @ (bits ^ (bits >> 32))
            self._count_zeros(block == 0, stale_from)
            if filled.min() <= LARGE_FALL or filled.max() >= LARGE_RISE:
                rows, columns = np.nonzero((filled <= LARGE_FALL) | (filled >= LARGE_RISE))
                self.large.append((rows + start, columns, block[rows, columns]))
            values = block.ravel() if complete else block[present]
            samples.append(values[:: len(values) // 2000 + 1].copy())
        self.sample = np.concatenate(samples)

    def _count(self, start: int, present: np.ndarray, complete: np.bool_) -> None:
        rows = len(present)
        if complete:
            present = present[:1]  # one row says it all
        self.count += rows if complete else present.sum(axis=0)
        self.per_row.append(np.broadcast_to(present.sum(axis=1), rows))
        seen = present.any(axis=0)
        self.first[seen] = np.minimum(self.first, start + present.argmax(axis=0))[seen]
        self.last[seen] = (start + rows - 1 - present[::-1].argmax(axis=0))[seen]

    def _count_zeros(self, zero: np.ndarray, stale_from: int) -> None:
        columns = np.flatnonzero(
            zero[-1] | (zero.sum(axis=0, dtype=np.int16) + self.zero_run >= stale_from)
        )
        steps = np.arange(1, len(zero) + 1)[:, None]
        moved = np.maximum.accumulate(np.where(zero[:, columns], -self.zero_run[columns], steps))
        runs = steps - moved
        self.longest_zero_run[columns] = np.maximum(
            self.longest_zero_run[columns], runs.max(axis=0)
        )
        self.zero_run[:] = 0
        self.zero_run[columns] = runs[-1]


def inspect(panel: Panel, options: ReadOptions, of_assets: bool = True) -> Findings:
    """Add facts and warnings to the panel's notes, and return what may stop a run.

    A benchmark or factors are not `of_assets`: they may be a rate, or alike.
    """
    periods = panel.periods_per_year
    stale_from = 10 if is_daily(periods or 252) else 5
    scan = _Scan(panel, stale_from)
    panel.widest = int(max(counts.max() for counts in scan.per_row))
    if of_assets:
        _describe(panel, scan)
        _question_fields(panel, options)
    if options.periods_per_year:
        _check_stated_frequency(panel, options.periods_per_year)
    findings = Findings(wrong_unit=_wrong_unit(scan, options, periods or 12))
    if findings.wrong_unit:
        return findings

    moves: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for rows, columns, values in scan.large:
        for row, column, value in zip(
            rows.tolist(), columns.tolist(), values.tolist(), strict=True
        ):
            moves[column].append((row, value))
    others: dict[Position, float] = {}
    for column, series in moves.items():
        bad = _bad_moves(series, panel, column)
        findings.bad |= {(row, column): cell for row, cell in bad.items()}
        others |= {(row, column): x for row, x in series if row not in bad}
    _warn_of_large_moves(panel, others)

    annual_move = np.abs(scan.sample).mean() * (periods or 12) ** 0.5
    if options.unit == "percent" and 0 < annual_move < 0.005:
        panel.notes.warn(
            'The returns are tiny. If they are decimals, set unit = "decimal".', "unit-doubted"
        )
    if of_assets:
        _warn_of_assets_and_dates(panel, scan, stale_from)
    return findings


def _warn_of_large_moves(panel: Panel, moves: dict[Position, float]) -> None:
    """Name possible splits and extreme returns, the largest first, since each list is cut short."""

    def where(cell: Position) -> str:
        return f"{panel.assets[cell[1]]} {moves[cell]:+,.0%} on {panel.dates[cell[0]]}"

    cells = sorted(moves, key=lambda cell: -_size(moves[cell]))
    splits = [cell for cell in cells if _is_split(moves[cell], panel, *cell)]
    is_crowded = len(cells) - len(splits) > max(MANY_CRASHES, len(splits))
    named = [c for c in splits if not is_crowded or _is_clear_split(moves[c], panel, *c)]
    if named:
        text = f"Possible unadjusted splits: {listed(map(where, named), MOST_SPLITS_NAMED)}."
        panel.notes.warn(text, "possible-splits", assets=(panel.assets[k] for _, k in named))
    extreme = {cell for cell, value in moves.items() if EXTREME <= _size(value) < math.inf}
    extreme |= {cell for cell in splits if _size(moves[cell]) > EXTREME_SPLIT}
    extreme -= set(named[:MOST_SPLITS_NAMED])
    suspects = {where(cell): cell[1:] for cell in cells if cell in extreme}
    _warn_of(panel, "Extreme returns, used as they are", "extreme-returns", SERIOUS, suspects)


def _question_fields(panel: Panel, options: ReadOptions) -> None:
    if options.assets is None and (fields := vocabulary.fields_among(panel.assets)):
        panel.notes.warn(
            f"Named like a field, but read as an asset: {listed(fields)}. If it is none, set "
            f"exclude = {json.dumps(fields, ensure_ascii=False)}.",
            "field-among-assets",
            assets=fields,
        )


def _warn_of(panel: Panel, title: str, code: str, severity: Severity, suspects: Suspects) -> None:
    if suspects:
        assets = (panel.assets[k] for columns in suspects.values() for k in columns)
        panel.notes.warn(f"{title}: {listed(suspects, 20)}.", code, severity, assets)


def _warn_of_assets_and_dates(panel: Panel, scan: _Scan, stale_from: int) -> None:
    def named(mask: np.ndarray) -> Suspects:
        return {panel.assets[k]: [k] for k in np.flatnonzero(mask).tolist()}

    warn, runs, alike = partial(_warn_of, panel), scan.longest_zero_run, defaultdict(list)
    stale = {f"{name} ({runs[k[0]]} periods)": k for name, k in named(runs >= stale_from).items()}
    warn("Stale prices (returns of exactly zero in a row)", "stale-prices", SERIOUS, stale)
    for column in np.flatnonzero(scan.hashes).tolist():
        alike[scan.hashes[column]].append(column)
    copies = {
        " = ".join(panel.assets[k] for k in same): same for same in alike.values() if same[1:]
    }
    warn("Duplicate assets (identical returns)", "duplicate-assets", ROUTINE, copies)
    twins = _near_twins(panel, scan)
    warn("Near twins (with their correlation over some stretch)", "near-twins", ROUTINE, twins)
    rates = named((scan.count >= 24) & (scan.negative <= 0.01 * scan.count))
    warn("Assets that never fall, and so may be rates (see `risk_free`)", "rates", SERIOUS, rates)
    warn("Assets without any return", "empty-assets", SERIOUS, named(scan.count == 0))
    thin = dict.fromkeys(_thin_rows(panel, scan), ())
    warn("Dates on which most live assets have no return", "thin-dates", ROUTINE, thin)
    gaps = long_gaps(panel.dates, panel.periods_per_year) if panel.periods_per_year else []
    warn("No dates from", "missing-dates", ROUTINE, dict.fromkeys(gaps, ()))


def _near_twins(panel: Panel, scan: _Scan) -> Suspects:
    closest_first = sorted(_twin_pairs(panel).items(), key=lambda twins: -abs(twins[1]))
    return {
        f"{panel.assets[one]} ≈ {panel.assets[other]} ({correlation:.4f})": (one, other)
        for (one, other), correlation in closest_first
        if scan.hashes[one] != scan.hashes[other]
    }


def _thin_rows(panel: Panel, scan: _Scan) -> list[str]:
    """An asset is live from its first return until shortly after its last."""
    has_returns, rows = scan.count > 0, len(panel.dates)
    last = scan.last[has_returns]
    stops = np.searchsorted(panel.dates, panel.dates[last] + LIVE_FOR, side="right")
    changes = np.bincount(scan.first[has_returns], minlength=rows + 2)
    changes -= np.bincount(np.maximum(stops, last + 2), minlength=rows + 2)
    live, present = changes.cumsum()[:rows], np.concatenate(scan.per_row)
    thin = np.flatnonzero(2 * present < live)
    emptiest_first = thin[np.argsort(present[thin] / live[thin], kind="stable")]
    return [f"{panel.dates[row]} ({present[row]} of {live[row]})" for row in emptiest_first]


def _check_stated_frequency(panel: Panel, stated: float) -> None:
    inferred = infer_periods_per_year(panel.dates)
    if inferred is not None and not 1 / 1.6 < stated / inferred < 1.6:
        panel.notes.warn(
            f"periods_per_year = {stated:g}, but the dates are {frequency_name(inferred)}. "
            f"Did you mean periods_per_year = {inferred:g}?",
            "frequency-doubted",
        )


def _describe(panel: Panel, scan: _Scan) -> None:
    periods, has_returns = panel.periods_per_year, scan.count > 0
    frequency = f"{frequency_name(periods)}, {periods:g} a year" if periods else "irregular"
    panel.notes.fact(
        f"{len(panel.dates):,} dates from {panel.dates[0]} to {panel.dates[-1]} ({frequency}); "
        f"{len(panel.assets):,} assets: {listed(panel.assets, 5)}."
    )
    gaps = int((scan.last - scan.first + 1 - scan.count)[has_returns].sum())
    late, early = (scan.first > 0) & has_returns, (scan.last < len(panel.dates) - 1) & has_returns
    panel.notes.fact(
        f"Gaps: {gaps:,} missing return(s) inside the assets' histories; "
        f"{late.sum()} asset(s) start late and {early.sum()} end early."
    )
    if gaps > scan.count.sum():
        panel.notes.warn(
            f"The table is mostly gaps: {gaps / (gaps + scan.count.sum()):.0%} of the returns "
            "inside the assets' histories are missing, so those left may span several days.",
            "mostly-gaps",
        )


def _wrong_unit(scan: _Scan, options: ReadOptions, periods: float) -> str | None:
    moving = np.abs(scan.sample[scan.sample != 0])
    if options.kind == "prices" or len(moving) < 4:
        return None
    typical = float(np.median(moving))
    written = typical * (100 if options.unit == "percent" else 1)
    # No market's typical move comes near this; a bond fund's in percent does.
    ceiling = 0.1 if is_daily(periods) else 1.0 / periods**0.45
    if scan.negative.sum() <= 0.005 * scan.count.sum() and typical > min(ceiling, 0.3) / 2:
        cure = ', or unit = "percent" if they are returns in percent' if typical < 3 else ""
        return (
            f"these look like prices, not returns: they are positive, typically {written:.4g}. "
            f'Set kind = "prices"{cure}. In Python, prices.pct_change() gives returns.'
        )
    impossible = (scan.sample < -1).sum()
    if options.unit == "decimal" and (typical > ceiling or impossible > max(3, 0.02 * len(moving))):
        return (
            f"these look like percentages, not decimals: a typical return is {typical:.0%}. "
            'Set unit = "percent" (--unit percent on the command line).'
        )
    return None


def _bad_moves(
    series: list[tuple[int, float]], panel: Panel, column: int
) -> dict[int, tuple[float, str]]:
    """From one asset's large moves, find the rows that cannot be real, with values and reasons."""
    found: dict[int, tuple[float, str]] = {}
    for position, (row, value) in enumerate(series):
        for later, second in series[position + 1 : position + 1 + UNDONE_WITHIN]:
            low, high = sorted((value, second))
            is_reversal = low <= CRASH and (high >= REBOUND or high < -1)
            if later - row > UNDONE_WITHIN or not is_reversal or {row, later} <= found.keys():
                continue
            steps = _glitch(panel, column, row, later)
            # After a total loss any rebound is false, whatever its size.
            level = 1.0 if value <= -0.99 else (1 + value) * (1 + second)
            if not steps and (value <= CRASH or value >= SPIKE) and 0.4 <= level <= 2.5:
                near = ((k, x) for k, x in series if row - 1 <= k <= later + 1)
                steps = {k: x for k, x in near if row <= k <= later or not CRASH < x < REBOUND}
            if steps:
                kind = "crash" if steps[min(steps)] < 0 else "spike"
                found = {k: (x, f"a {kind} that is undone") for k, x in steps.items()} | found
                break
    for row, value in series:
        if value < -1 or np.isinf(value):
            found[row] = value, "below -100%" if value < 0 else "infinite"
    return found


def _glitch(panel: Panel, column: int, first: int, last: int) -> dict[int, float]:
    """The unusual moves around two rows that take the price far away and back, or else none."""
    start = max(first - 3 * GLITCH_REACH, 0)
    returns = panel.rows(start, min(last + 3 * GLITCH_REACH, len(panel.dates)))[:, column]
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(1 + returns))
    rows, large = start + np.arange(len(logs)), _size(LARGE_FALL)
    moving = np.abs(logs[np.abs(logs) > 0])
    unusual = min(GLITCH_PROMINENCE * np.median(moving), large) if len(moving) else large
    is_step = (np.abs(logs) >= unusual) & np.isfinite(logs)
    # Outside the two rows, a move that stands alone is more likely to be real.
    is_joined = (np.convolve(is_step, [1, 0, 1])[1:-1] > 0) | ((first <= rows) & (rows <= last))
    is_step &= is_joined | (np.abs(logs) >= 2 * unusual)
    is_step &= (first - GLITCH_REACH <= rows) & (rows <= last + GLITCH_REACH)
    rows, levels = rows[is_step], np.append(0, logs[is_step].cumsum())
    if first not in rows or last not in rows:
        return {}
    # A further step joins only if it brings the price clearly nearer to where it was.
    begin, end = min(
        product(np.flatnonzero(rows <= first), np.flatnonzero(rows >= last) + 1),
        key=lambda run: abs(levels[run[1]] - levels[run[0]]) + (run[1] - run[0]) * unusual / 2,
    )
    path = np.expm1(levels[begin : end + 1] - levels[begin])
    is_far = path.min() <= CRASH or path.max() >= SPIKE
    is_undone = is_far and _size(path[-1]) < large
    return {k: float(returns[k - start]) for k in rows[begin:end].tolist() if is_undone}


def _is_split(value: float, panel: Panel, row: int, column: int) -> bool:
    ratio = 1 + value if value > 0 else 1 / max(1 + value, 1e-9)
    distance = np.abs(ratio / SPLITS - 1).min()
    if distance >= MOST_SPLIT_TOLERANCE:
        return False
    first = max(row - 3, 0)
    around = np.delete(panel.rows(first, min(row + 4, len(panel.dates)))[:, column], row - first)
    around = np.abs(around[~np.isnan(around)])
    usual = np.median(around) if len(around) else 0.0
    # Falls of a third are common enough to need more than the usual prominence.
    prominence = SPLIT_PROMINENCE * (1.5 if ratio < 1.75 else 1)
    is_near = distance < max(LEAST_SPLIT_TOLERANCE, 3 * usual)
    return bool(is_near and abs(value) > prominence * usual)


def _is_clear_split(value: float, panel: Panel, row: int, column: int) -> bool:
    """Whether it is at least 2-for-1, far beyond the asset's usual moves, and followed by calm."""
    ratio, first = 1 + value if value > 0 else 1 / (1 + value), max(row - 60, 0)
    sizes = np.abs(panel.rows(first, min(row + 4, len(panel.dates)))[:, column])
    before, after = (
        side[~np.isnan(side)] for side in (sizes[: row - first], sizes[row - first + 1 :])
    )
    usual = np.median(before) if len(before) else 0.0
    is_calm = not len(after) or np.median(after) <= 2.5 * usual
    is_near = np.abs(ratio / SPLITS[1:] - 1).min() < LEAST_SPLIT_TOLERANCE
    return bool(is_near and is_calm and abs(value) > 3 * SPLIT_PROMINENCE * usual)


def enforce(panel: Panel, findings: Findings, options: ReadOptions) -> None:
    """Refuse, blank or keep the bad cells, as `bad_returns` says."""
    if findings.wrong_unit:
        if options.bad_returns != "keep":
            raise DataError(f'{findings.wrong_unit} (bad_returns = "keep" takes them as they are.)')
        panel.notes.warn(f"Kept as they are, but {findings.wrong_unit}", "unit-doubted")
    if not findings.bad:
        return
    lines = findings.describe(panel)
    if options.bad_returns == "refuse":
        names = [panel.assets[column] for column in sorted({column for _, column in findings.bad})]
        quoted = ", ".join(f'"{name}"' for name in names)
        raise DataError(
            f"{len(findings.bad)} return(s) in {len(names)} asset(s) cannot be right:\n  "
            + "\n  ".join(lines[:12])
            + f"\nLeave the assets out with exclude = [{quoted}], treat the cells as gaps with "
            'bad_returns = "missing", or use them with bad_returns = "keep".'
        )
    if options.bad_returns == "missing":
        panel.blank(findings.bad)
    elif any(np.isinf(value) for value, _ in findings.bad.values()):
        raise DataError(f'infinite returns cannot be kept; set bad_returns = "missing". {lines[0]}')
    action = "treated as missing" if options.bad_returns == "missing" else "kept"
    panel.notes.warn(
        f"{len(findings.bad)} bad return(s) {action}. {'; '.join(lines[:20])}"
        + (f"; and in {len(lines) - 20} more assets." if lines[20:] else "."),
        "bad-returns",
        assets=(panel.assets[column] for _, column in findings.bad),
    )


def _twin_pairs(panel: Panel) -> dict[tuple[int, int], float]:
    """The pairs of columns that are twins over some stretch of dates, with their correlation.

    A gap is a return of zero, as it is for an estimator.
    """
    found: dict[tuple[int, int], float] = {}
    rows = len(panel.dates)
    for stop in (*range(BLOCK_ROWS, rows, BLOCK_ROWS), rows):
        block = panel.rows(max(stop - BLOCK_ROWS, 0), stop)
        # Shorter stretches find the twins that list, or end, within a block.
        has_gaps = np.isnan(block.min())
        for stretch in (block, *(np.array_split(block, len(block) // 60 + 1) if has_gaps else ())):
            if len(stretch) >= FEWEST_TWIN_PERIODS and len(found) < MOST_TWIN_PAIRS:
                found = _twins_in(_filled(stretch) if has_gaps else stretch) | found
    return found


def _twins_in(returns: Array) -> dict[tuple[int, int], float]:
    with np.errstate(all="ignore"):
        suspects = possible_twins(returns, TWIN_CORRELATION)[: 2 * MOST_TWIN_PAIRS].tolist()
    if len(suspects) < 2:
        return {}
    correlations = np.triu(np.corrcoef(returns[:, suspects], rowvar=False), 1)
    pairs = np.argwhere(np.abs(correlations) >= TWIN_CORRELATION)[:MOST_TWIN_PAIRS]
    return {(suspects[i], suspects[j]): float(correlations[i, j]) for i, j in pairs}


def _filled(returns: Array) -> Array:
    """With zeros in the gaps, and throughout the columns that are mostly gaps."""
    known = np.isfinite(returns)
    return np.where(known & (known.mean(axis=0) >= 0.5), returns, 0.0)
