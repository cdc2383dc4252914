"""A race: many backtests, its cells, each of which leaves a few rows of one table."""

import time
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction
from functools import partial
from itertools import product, starmap
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array, Dates
from rollfolio.datasets.panel import Panel
from rollfolio.engine.analysis.accuracy import FORECAST_SCORES, mean_scores
from rollfolio.engine.analysis.books import books_of
from rollfolio.engine.analysis.summary import ByStrategy, metrics_renamed, renamed
from rollfolio.engine.results.manifest import manifest_of, new_manifest
from rollfolio.engine.results.race import ALL, KEYS, TEST_COLUMNS, CellMeans, Race, write_race_files
from rollfolio.engine.results.recorder import Recorder
from rollfolio.engine.results.result import Result, result_of, summary_between
from rollfolio.engine.results.warnings import wording_of
from rollfolio.engine.run import keys
from rollfolio.engine.run.runner import Runner
from rollfolio.engine.simulation.backtest import Backtest, prepare_backtest
from rollfolio.engine.simulation.schedule import bars_apart, rebalance_rows
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows
from rollfolio.engine.spec.races import MarketSpec, RaceOptions, RaceSpec
from rollfolio.engine.spec.spec import Spec
from rollfolio.engine.spec.strategies import CASH
from rollfolio.errors import ConfigError, DataError
from rollfolio.frequency import usual_horizon, usual_schedule
from rollfolio.notices import Notes, Notice, as_texts, prefixed
from rollfolio.settings import parts_of
from rollfolio.strategies.allocators.simple import BENCHMARK, Given

# So many cells are in memory at once: enough to keep the workers busy.
CELLS_AT_ONCE = 12


@dataclass(frozen=True)
class Cell:
    window: int
    offset: int
    subset: int


def run_race(runner: Runner, race: RaceSpec) -> Race:
    """Every market is read and checked first, so that a bad one is refused before any fit."""
    started, inputs = time.perf_counter(), [f for m in race.markets for f in m.spec.inputs]
    with runner.workspace(race.name, inputs):
        markets = [RaceMarket(runner, m, race.options, k) for k, m in enumerate(race.markets)]
        notes = Notes(warnings=list(race.warnings))
        names, baseline = _shared_names(markets, notes)
        columns = _columns_renamed(markets[0].spec, notes)
        for market in markets:
            notes.include(market.panel.notes.warnings, f"{market.label}: ")
        manifest: dict[str, Any] = _manifest(race, markets) | {"baseline": baseline}
        manifest["data"]["warnings"] = as_texts(notes.warnings, manifest)
        runner.announce(notes.warnings)
        if runner.folder is not None:
            runner.folder.begin(manifest)

        rows, tests = list[dict[str, Any]](), list[dict[str, Any]]()
        notices: dict[tuple[str, ...], dict[Cell, Notice]] = {}
        for market, cells in _results(runner, markets):
            if names.get(market.spec.baseline, market.spec.baseline) != baseline:
                market.spec = market.spec.changed(baseline=baseline)
            losses = {window: CellMeans(market.horizon) for window in market.windows}
            first_row = len(rows)
            for cell, recorder in cells:
                result, of_periods = result_of(recorder, with_data_tables=False), Notes()
                for row in market.rows_of(result, recorder.scores, columns, of_periods):
                    name = names.get(row["strategy"], row["strategy"])
                    rows.append(row | {"market": market.label, "strategy": name} | vars(cell))
                losses[cell.window].add({names.get(n, n): r for n, r in _excess(result).items()})
                for notice in (*result.warnings, *of_periods.warnings):
                    subject = notice.subject or wording_of(notice)
                    topic = market.label, notice.code, notice.severity, subject
                    notices.setdefault(topic, {}).setdefault(cell, notice)
            for window, means in losses.items():
                where = {"market": market.label, "window": window}
                whole = (r for r in rows[first_row:] if (r["window"], r["period"]) == (window, ALL))
                books = books_of(pd.DataFrame(whole), "strategy")
                tests += [where | t for t in means.tests(books, baseline, market.periods_per_year)]

        folded = [
            prefixed(f"{label}, in {len(by_cell)} cell(s), such as: ", next(iter(by_cell.values())))
            for (label, *_), by_cell in notices.items()
        ]
        manifest |= {
            "status": "complete",
            "work": runner.work,
            "timings": {"total": time.perf_counter() - started},
            "notices": as_texts(folded, manifest),
        }
        table = pd.DataFrame(rows)
        table = table[[*KEYS, *table.columns.drop(KEYS)]]
        finished = Race(manifest, table, pd.DataFrame(tests, columns=TEST_COLUMNS))
        if runner.folder is not None:
            write_race_files(finished, runner.folder.incoming, runner.report)
            runner.folder.publish(manifest)
        return finished


class RaceMarket:
    """A market with its data and tables read, and everything checked that a backtest checks."""

    def __init__(
        self, runner: Runner, given: MarketSpec, options: RaceOptions, number: int
    ) -> None:
        self.label, self.options = given.label, options
        self.spec = given.spec.changed(groups=None, exposures=())  # a race attributes nothing
        (folder := runner.scratch() / str(number)).mkdir(exist_ok=True)
        try:
            self.panel = panel = self.spec.source.read(runner.cache and folder / "returns")
            self.windows = self._distinct(self._schedule(given.windows, panel), panel)
            self.whole = prepare_backtest(self.spec, panel, folder)
            self.spec, self.periods_per_year = self.whole.spec, panel.periods_per_year or 1.0
            self.horizon = self.spec.horizon or usual_horizon(self.periods_per_year)
            self.subsets, self.offsets = self._drawn(panel), self._offsets(panel)
            if min(self.windows) == 1 and any(
                s.estimator and not s.window for s in self.spec.strategies
            ):
                raise ConfigError("windows: an estimator needs at least 2 bars")
        except (ConfigError, DataError) as error:
            raise type(error)(f"market {self.label!r}: {error}") from None
        self.dates = panel.dates[self.whole.earning_rows]
        self.periods = {n: ends for n, ends in options.periods.items() if self._has_bars(n, *ends)}
        numbers = product(self.windows, range(self.offsets), range(len(self.subsets)))
        self.cells = list(starmap(Cell, numbers))
        is_whole = len(self.subsets[0]) == len(panel.assets)
        runner.fit_workers_to_memory(
            self.whole if is_whole else self.backtest(self.cells[0]), panel.notes
        )

    def _schedule(self, windows: tuple[int, ...], panel: Panel) -> tuple[int, ...]:
        """Return the windows, and choose by the data's frequency what the race leaves open."""
        usual = usual_schedule(panel.periods_per_year or 1)
        chosen = {} if windows else {"window": max(min(usual.window, len(panel.dates) // 2), 2)}
        is_open = not windows or self.options.rebalance_by_frequency
        if is_open and "rebalance" not in self.spec.model_fields_set:
            chosen["rebalance"] = usual.in_bars
        if chosen:
            self.spec = self.spec.changed(**chosen)
            settings = ", ".join(f"{key} = {value}" for key, value in chosen.items())
            panel.notes.fact(f"Chosen by its frequency: {settings}.")
        return windows or (chosen["window"],)

    def _distinct(self, windows: tuple[int, ...], panel: Panel) -> tuple[int, ...]:
        """Keep one of the windows that would give the same backtest, so that it counts once."""
        rivals = [strategy for strategy in self.spec.strategies if strategy.name != BENCHMARK]
        expands = self.spec.max_window or self.spec.expanding
        is_used = not expands and any(not (s.window or s.max_window) for s in rivals)
        if len(windows) == 1 or not rivals or is_used:
            return windows
        text = (
            f"Only the window {max(windows)} is raced. The others would give the same backtests, "
            "as every strategy's window expands, or is its own."
        )
        panel.notes.warn(text, "windows-alike")
        return (max(windows),)

    def _drawn(self, panel: Panel) -> list[np.ndarray]:
        """Nothing but the seed, the market's label and the draw's number decides a subset."""
        wanted, count = self.options.subsets, len(panel.assets)
        if wanted is None or wanted.assets >= count:
            return [np.arange(count)]
        for strategy in self.spec.strategies:
            if any(isinstance(p, Given) and not p.normalise for p in parts_of(strategy.allocator)):
                raise ConfigError(
                    f"{strategy.name} has given weights, so a subset would leave part of it in "
                    "cash. Set normalise = true on its allocator, or race it without `subsets`."
                )
        by_name, label = np.argsort(panel.assets), zlib.crc32(self.label.encode())
        draws = (np.random.default_rng([self.options.seed, label, k]) for k in range(wanted.count))
        return [np.sort(rng.choice(by_name, wanted.assets, replace=False)) for rng in draws]

    def _offsets(self, panel: Panel) -> int:
        most = max(bars_apart(rows) for group in self.whole.groups for rows in group.rows.values())
        if most < self.options.offsets:
            panel.notes.warn(
                f"Its rebalances are {most} bar(s) apart, so it has {most} offset(s).",
                "fewer-offsets",
            )
        return min(most, self.options.offsets)

    def _has_bars(self, name: str, start: date, end: date) -> bool:
        if (count := int(_within(self.dates, start, end).sum())) < 2:
            self.panel.notes.warn(
                f"It earns on {count} bar(s) of the period {name!r}, which is left out.",
                "period-left-out",
            )
        return count >= 2

    def backtest(self, cell: Cell) -> Backtest:
        """The cell's assets, with each rebalance later by its offset's share of a period.

        Every cell makes its first purchase on the same bar as the whole market does.
        """
        shift, columns = Fraction(cell.offset, self.offsets), self.subsets[cell.subset]
        # Each cell has its own folder in the cache, which stays the same when others are added.
        name = keys.digest(self.label, cell.window, str(shift), cell.subset, len(columns))[:16]
        spec = self.spec.changed(window=cell.window)
        backtest, rows_of = replace(self.whole.of_assets(columns), spec=spec, cache_name=name), {}
        for strategy in spec.strategies:
            dates, window, rebalance = backtest.schedule_of(strategy)
            rows, is_counted = rebalance_rows(dates, window, rebalance), isinstance(rebalance, int)
            later = int(shift * (rebalance if is_counted else bars_apart(rows)))
            rows = np.union1d(backtest.first_row, rows[0 if is_counted else 1 :] + later)
            rows_of[strategy.name] = backtest.traded(rows)
        backtest = backtest.rebalancing_on(rows_of)
        return replace(backtest, groups=list(map(_scored, backtest.groups)))

    def rows_of(
        self, result: Result, scores: Mapping[str, Array], columns: Mapping[str, str], notes: Notes
    ) -> Iterator[dict[str, Any]]:
        """A cell's summary, and its estimates' mean scores, by period and strategy."""
        for period, ends in {ALL: (date.min, date.max), **self.periods}.items():
            counted = _within(self.dates, *ends)
            first, last = self.dates[counted][[0, -1]]
            summary = (
                result.summary if period == ALL else summary_between(result, first, last, notes)
            )
            names = [columns.get(name, name) for name in summary.columns]
            for values in summary.to_numpy():
                row, by_bar = dict(zip(names, values, strict=True)), np.empty((0, 3))
                if row["strategy"] in scores and row["status"] == "ok":
                    by_bar = scores[row["strategy"]][-len(counted) :][counted]
                means = mean_scores(by_bar[~np.isinf(by_bar[:, 0])])  # of the bars that had assets
                yield row | {"period": period} | dict(zip(FORECAST_SCORES, means, strict=True))

    def described(self) -> dict[str, Any]:
        return {
            "source": self.panel.source,
            "synthetic": self.panel.market is not None,
            "assets": len(self.panel.assets),
            "first": str(self.dates[0]),
            "last": str(self.dates[-1]),
            "windows": list(self.windows),
            "horizon": self.horizon,
            "offsets": self.offsets,
            "subsets": [[self.panel.assets[k] for k in columns] for columns in self.subsets],
            "risk_free": self.panel.risk_free,
            "facts": self.panel.notes.facts,
            "config": manifest_of(self.spec)["config"],
        }


def _columns_renamed(spec: Spec, notes: Notes) -> dict[str, str]:
    """New names for the metrics and swept settings that are called as a race's own columns are."""
    own, labels = [*KEYS, *FORECAST_SCORES], [metric.display_name for metric in spec.metrics]
    swept = {key for sweep in spec.sweeps.values() for key in sweep["settings"]} - {*labels}
    return renamed(swept, [*own, *labels], "setting") | metrics_renamed(labels, own, notes)


def _within(dates: Dates, start: date, end: date) -> np.ndarray:
    return np.asarray((dates >= np.datetime64(start)) & (dates <= np.datetime64(end)))


def _scored(group: FitGroup[RollingWindows]) -> FitGroup[RollingWindows]:
    """Have each estimate scored on the bars up to its strategy's next rebalance."""
    windows, horizons = group.windows, {}
    if group.estimator is None:
        return group
    for name, rows in group.rows.items():
        following = np.append(rows, len(windows.panel.dates) - 1)
        horizons[name] = following[np.searchsorted(rows, windows.rows, side="right")]
    return replace(group, windows=replace(windows, horizons=horizons))


def _results(
    runner: Runner, markets: list[RaceMarket]
) -> Iterator[tuple[RaceMarket, Iterator[tuple[Cell, Recorder]]]]:
    """Run each market's cells, a few at a time, under one measure of progress."""
    fits = [sum(len(g.windows) for g in m.whole.groups if g.estimator) or 1 for m in markets]
    done, total = 0, sum(size * len(m.cells) for size, m in zip(fits, markets, strict=True))
    at_once = 1 if runner.cache is None else CELLS_AT_ONCE

    def advance(share: int, stage: str, part: int, whole: int) -> None:
        if stage == "Fitting":
            runner.progress("Racing", done + share * part // (whole + 1), total)

    def cells_of(market: RaceMarket, size: int) -> Iterator[tuple[Cell, Recorder]]:
        nonlocal done
        for first in range(0, len(market.cells), at_once):
            cells = market.cells[first : first + at_once]
            backtests = list(map(market.backtest, cells))
            progress = partial(advance, size * len(cells))
            yield from zip(cells, runner.simulate(backtests, progress=progress), strict=True)
            done += size * len(cells)
            runner.progress("Racing", done, total)

    runner.progress("Racing", 0, total)
    return ((m, cells_of(m, size)) for m, size in zip(markets, fits, strict=True))


def _excess(result: Result) -> dict[str, Array]:
    """The net excess returns of the strategies that finished."""
    accounts, summary = ByStrategy(result.returns), result.summary
    finished = summary["strategy"].to_numpy()[summary["status"].to_numpy() == "ok"]
    return {name: accounts.of(name)["net"] - accounts.of(name)["rf"] for name in finished}


def _shared_names(markets: list[RaceMarket], notes: Notes) -> tuple[dict[str, str], str]:
    """Return one name for the markets' benchmarks, if they have several, and the baseline."""
    taken = {strategy.name for strategy in markets[0].spec.strategies}
    benchmarks = {market.spec.benchmark for market in markets} - {None}
    is_renamed = len(benchmarks) > 1 and "benchmark" not in taken
    names = {str(name): "benchmark" for name in benchmarks if is_renamed}
    baselines = {names.get(market.spec.baseline, market.spec.baseline) for market in markets}
    if baselines == {CASH} and CASH not in taken:
        reason = "Cash has no risk to rank by"
    elif len(baselines) > 1:
        reason = "The markets have no benchmark in common"
    else:
        return names, baselines.pop()
    notes.warn(f"{reason}, so the baseline is {BENCHMARK}.", "baseline-replaced")
    return names, BENCHMARK


def _manifest(race: RaceSpec, markets: list[RaceMarket]) -> dict[str, Any]:
    return new_manifest(race.name, "race") | {
        "race": race.options.model_dump(mode="json"),
        "markets": {market.label: market.described() for market in markets},
        "strategies": manifest_of(markets[0].spec)["strategies"],
        "sweeps": markets[0].spec.sweeps,
        "contenders": list(race.contenders),
        "data": {
            "source": ", ".join(market.label for market in markets),
            "synthetic": any(market.panel.market is not None for market in markets),
        },
    }
