"""A race's markets, read and checked, and their cells: ordinary backtests on parts of them."""

import copy
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from fractions import Fraction
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.datasets.panel import Panel
from rollfolio.engine.config.races import RaceOptions
from rollfolio.engine.execution.backtests import keep_the_books
from rollfolio.engine.planning.plan import Plan, bars_apart, plan_for, plan_for_cell
from rollfolio.engine.planning.races import MarketJob
from rollfolio.engine.results.overlap import endings_until, rebalances_within
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.standings import ALL
from rollfolio.engine.results.summary import ByStrategy, summarise, with_metrics
from rollfolio.engine.simulation.decider import Accounts, Decider
from rollfolio.engine.simulation.scores import FORECAST_SCORES, mean_scores
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.simulation.windows import FitGroup, Window
from rollfolio.engine.store import keys
from rollfolio.errors import ConfigError, DataError
from rollfolio.frequency import usual_schedule
from rollfolio.notices import Notes
from rollfolio.strategies import Given, Strategy
from rollfolio.strategies.allocators.simple import BENCHMARK
from rollfolio.strategies.decision import Decision


@dataclass(frozen=True)
class Cell:
    window: int
    offset: int
    subset: int


class RaceMarket:
    """A market with its data and tables read, and everything checked that a backtest checks."""

    def __init__(self, given: MarketJob, options: RaceOptions, folder: Path, in_file: bool) -> None:
        self.label, self.job, self.options = given.label, given.job, options
        try:
            panel = self.job.read(folder / "returns" if in_file else None)
            self.windows = self._distinct(self._schedule(given.windows, panel), panel)
            self.whole = plan_for(self.job, panel, folder)
            self.baseline = self.job.checked_baseline()
            self.subsets = self._drawn(panel)
            self.offsets = self._offsets(panel)
            if min(self.windows) == 1 and any(
                s.estimator and not s.window for s in self.job.strategies
            ):
                raise ConfigError("windows: an estimator needs at least 2 bars")
        except (ConfigError, DataError) as error:
            raise type(error)(f"market {self.label!r}: {error}") from None
        self.panel = panel
        self.dates = panel.dates[self.whole.rules.first_row + 1 + self.whole.rules.options.delay :]
        self.periods = {n: ends for n, ends in options.periods.items() if self._has_bars(n, *ends)}

    def _schedule(self, windows: tuple[int, ...], panel: Panel) -> tuple[int, ...]:
        """Return the windows, and choose by the data's frequency what the race leaves open."""
        a_year, options = panel.periods_per_year or 1, self.job.options
        assert isinstance(options, BacktestOptions)
        window, _, rebalance = usual_schedule(a_year)
        chosen = {} if windows else {"window": max(min(window, len(panel.dates) // 2), 2)}
        is_open = not windows or self.options.rebalance_by_frequency
        if is_open and "rebalance" not in options.model_fields_set:
            chosen["rebalance"] = rebalance
        if chosen:
            self.job.options = options.model_copy(update=chosen)
            settings = ", ".join(f"{key} = {value}" for key, value in chosen.items())
            panel.notes.fact(f"Chosen by its frequency: {settings}.")
        return windows or (chosen["window"],)

    def _distinct(self, windows: tuple[int, ...], panel: Panel) -> tuple[int, ...]:
        """Keep one of the windows that would give the same backtest, so that it counts once."""
        options = self.job.options
        assert isinstance(options, BacktestOptions)
        rivals = [own for own in self.job.strategies if own.name != BENCHMARK]
        if len(windows) == 1 or not rivals or any(uses_window(own, options) for own in rivals):
            return windows
        panel.notes.warn(
            f"Only the window {max(windows)} is raced. The others would give the same backtests, "
            "as every strategy's window expands, or is its own.",
            "windows-alike",
        )
        return (max(windows),)

    def _drawn(self, panel: Panel) -> list[np.ndarray]:
        """Nothing but the seed, the market's label and the draw's number decides a subset."""
        wanted, count = self.options.subsets, len(panel.assets)
        if wanted is None or wanted.assets >= count:
            return [np.arange(count)]
        for own in self.job.strategies:
            if isinstance(own.allocator, Given) and not own.allocator.normalise:
                raise ConfigError(
                    f"{own.name} has given weights, so a subset would leave part of it in cash. "
                    "Set normalise = true on its allocator, or race it without `subsets`."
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

    def cells(self) -> Iterator[Cell]:
        numbers = product(self.windows, range(self.offsets), range(len(self.subsets)))
        return (Cell(*own) for own in numbers)

    def plan(self, cell: Cell) -> Plan:
        shift = Fraction(cell.offset, self.offsets)
        return plan_for_cell(self.job, self.whole, cell.window, shift, self.subsets[cell.subset])

    def work_folder(self, cell: Cell, work: Path) -> Path:
        """Each cell has its own, which stays the same when others are added."""
        shift, size = Fraction(cell.offset, self.offsets), len(self.subsets[cell.subset])
        return work / keys.digest(self.label, cell.window, str(shift), cell.subset, size)[:16]

    def described(self) -> dict[str, Any]:
        return {
            "source": self.panel.source,
            "synthetic": self.panel.market is not None,
            "assets": len(self.panel.assets),
            "first": str(self.dates[0]),
            "last": str(self.dates[-1]),
            "windows": list(self.windows),
            "offsets": self.offsets,
            "subsets": [[self.panel.assets[k] for k in columns] for columns in self.subsets],
            "risk_free": self.panel.risk_free,
            "facts": self.panel.notes.facts,
            "config": self.job.manifest()["config"],
        }


def uses_window(strategy: Strategy, options: BacktestOptions) -> bool:
    return not (strategy.window or strategy.max_window or options.max_window or options.expanding)


def _within(dates: Any, start: date, end: date) -> np.ndarray:
    days = np.asarray(dates).astype("datetime64[D]")
    return np.asarray((days >= np.datetime64(start)) & (days <= np.datetime64(end)))


class _Scorekeeper(Decider):
    """Passes decisions on without their scores, which know the future."""

    def __init__(self, decider: Decider, group: FitGroup, scores: dict[str, Array]) -> None:
        vars(self).update(vars(decider))
        self._decider, self._group, self._scores = decider, group, scores
        self._last_fitted: dict[str, int] = {}  # the window of each strategy's latest estimate

    def decide(
        self, window: Window, accounts: Accounts, live: Collection[str] = ()
    ) -> dict[str, Decision]:
        decisions, dates = (
            self._decider.decide(window, accounts, live),
            self._group.windows.panel.dates,
        )
        first = int(np.searchsorted(dates, np.datetime64(window.date))) + 1
        for name, decision in decisions.items():
            scores = decision.scores
            if scores:
                self._last_fitted[name] = window.number
            elif decision.failure and self.estimator is not None:
                scores = self._of_latest_estimate(name, window.number)
            if scores:
                if name not in self._scores:
                    self._scores[name] = np.full((len(dates), len(FORECAST_SCORES)), np.inf)
                self._scores[name][first : first + len(scores)] = scores
        return {n: replace(own, scores=None) if own.scores else own for n, own in decisions.items()}

    def _of_latest_estimate(self, name: str, number: int) -> list[list[float]]:
        """Score the bars after a failed fit, or failing could improve a score. NaN if none can."""
        windows = copy.copy(self._group.windows)  # so that the loop's own does not go back
        with suppress(Exception):
            earlier = windows[self._last_fitted[name]]
            estimate, *_ = Decider(self._group.strategies).estimate(earlier)
            if estimate is not None:
                return windows.scores(number, earlier.columns, estimate, [name])[name]
        bars = windows.horizons[name][number] - windows.rows[number]
        return [[np.nan] * len(FORECAST_SCORES)] * int(bars)


@dataclass(frozen=True)
class Outcome:
    rows: list[dict[str, Any]]  # by period and strategy
    excess: dict[str, Array]  # the net excess returns of the strategies that finished
    warnings: list[str]


def run_cell(market: RaceMarket, plan: Plan, deciders: list[Decider]) -> Outcome:
    scores: dict[str, Array] = {}
    keepers: list[Decider] = [
        _Scorekeeper(*own, scores) for own in zip(deciders, plan.groups, strict=True)
    ]
    result = keep_the_books(market.job, plan, keepers, lambda done, total: None)
    summaries = {ALL: result.summary}
    summaries |= {name: _summary_within(result, *ends) for name, ends in market.periods.items()}
    rows: list[dict[str, Any]] = []
    for period, summary in summaries.items():
        counted = _within(market.dates, *market.periods.get(period, (date.min, date.max)))
        for values in summary.to_numpy():
            row, by_bar = dict(zip(summary.columns, values, strict=True)), np.empty((0, 3))
            if row["strategy"] in scores and row["status"] == "ok":
                by_bar = scores[row["strategy"]][-len(counted) :][counted]
            means = mean_scores(by_bar[~np.isinf(by_bar[:, 0])])  # of the bars that had assets
            rows.append(row | {"period": period} | dict(zip(FORECAST_SCORES, means, strict=True)))
    accounts = ByStrategy(result.returns)
    finished = [row["strategy"] for row in rows if (row["period"], row["status"]) == (ALL, "ok")]
    excess = {name: accounts.of(name)["net"] - accounts.of(name)["rf"] for name in finished}
    return Outcome(rows, excess, result.warnings)


def _summary_within(result: Result, start: date, end: date) -> pd.DataFrame:
    returns = result.returns[_within(result.returns["date"], start, end)]
    first, last = returns["date"].min(), returns["date"].max()
    trades, notices = rebalances_within(result.rebalances, first, last), result.notices
    if end < result.returns["date"].max().date():
        notices = endings_until(notices, pd.Timestamp(end) if pd.isna(last) else last)
    about = result.manifest["data"]["periods_per_year"], result.manifest["baseline"]
    summary = summarise(list(result.summary["strategy"]), returns, trades, notices, *about)
    return with_metrics(summary, returns, result.metrics, *about, Notes())
