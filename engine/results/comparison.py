"""`Compared`: the strategies of one run or several, on the dates that they share."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.alignment import Stretch, shared_dates, span_of
from rollfolio.engine.analysis.books import RANKED, books_of
from rollfolio.engine.analysis.capacity import Capacity, CapacityAccount, capacity_of
from rollfolio.engine.analysis.metrics import METRICS, RISK_COLUMNS, Metric, clear_of_risk_columns
from rollfolio.engine.analysis.noise import ratio
from rollfolio.engine.analysis.performance import deflated_sharpe, moments
from rollfolio.engine.analysis.signals import LOADINGS, factor_loadings
from rollfolio.engine.analysis.statistics import (
    PAIRED_COLUMNS,
    TestedReturns,
    baseline_tests,
)
from rollfolio.engine.analysis.summary import metrics_renamed, summarise, with_text_columns
from rollfolio.engine.files import export, from_home, refuse_overwriting
from rollfolio.engine.results.folder import result_files
from rollfolio.engine.results.result import Result, load_run, whole_stretch
from rollfolio.engine.results.verdict import answer, details
from rollfolio.engine.spec.config import day_of
from rollfolio.engine.spec.strategies import CASH, Sweeps, short_label
from rollfolio.errors import ConfigError, check_strategy_name
from rollfolio.frequency import are_alike, usual_horizon
from rollfolio.notices import Notes, Notice, message_html
from rollfolio.strategies.allocators.simple import BENCHMARK

COSTS_BPS = np.arange(0.0, 101.0)


Runs = Result | str | os.PathLike[str] | Iterable[Result | str | os.PathLike[str]]


@dataclass(frozen=True)
class ComparedStrategy:
    name: str  # as it is shown
    run: Result
    strategy: str  # as its run stores it
    full_name: str

    @property
    def sweeps(self) -> Sweeps:
        sweeps: Sweeps = self.run.manifest.get("sweeps", {})
        return sweeps

    @property
    def is_benchmark(self) -> bool:
        parts = self.run.manifest["strategies"][self.strategy]
        return parts["estimator"] is None and parts["allocator"]["name"] in (BENCHMARK, "benchmark")


class Compared:
    """What `compare` returns. Only `table`, `verdict`, `baseline` and `save` are public.

    A strategy goes by its label here: its short label, after its run's name if there are several.
    Each run keeps all of its own bars from the first shared period to the last, so that its wealth
    skips none.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", "gmv")
    >>> result = rf.backtest(rf.Equity(n_assets=30), strategy, window=252, rebalance="monthly")
    >>> rf.compare(result).table["volatility_ratio"].dropna().round(2).to_dict()
    {'ledoit-wolf+gmv': 0.87}
    """

    def __init__(
        self,
        results: Runs,
        baseline: str | None = None,
        start: Any = None,
        end: Any = None,
        metrics: Sequence[Metric] = (),
        horizon: int | None = None,
    ) -> None:
        given = [results] if isinstance(results, Result | str | os.PathLike) else list(results)
        if not given:
            raise ConfigError("there are no runs to compare")
        runs = [run if isinstance(run, Result) else load_run(Path(run)) for run in given]
        ends = day_of(start, "start"), day_of(end, "end")
        self.runs = dict(zip(_run_names(runs), runs, strict=True))
        self.periods_per_year = _common_frequency(self.runs)
        own_horizon = runs[0].manifest.get("horizon") or usual_horizon(self.periods_per_year)
        self.horizon: int = horizon or own_horizon
        self.prefixes = {name: f"{name}: " if len(runs) > 1 else "" for name in self.runs}
        entries = (
            ComparedStrategy(
                self.name_of(name, strategy), run, strategy, self.prefixes[name] + strategy
            )
            for name, run in self.runs.items()
            for strategy in run.summary["strategy"]
        )
        self.entries = {entry.name: entry for entry in entries}
        self.baseline_label = self._found(baseline or runs[0].manifest.get("baseline", BENCHMARK))
        self.is_against_cash = self.baseline_label not in self.entries

        self._all_dates = {name: np.unique(run.returns["date"]) for name, run in self.runs.items()}
        self._shared = shared_dates(self._all_dates, self.periods_per_year, *ends)
        self.dates = pd.DatetimeIndex(next(iter(self._shared.values())))
        self._stretches = {name: self._stretch(name) for name in self.runs}
        whole = Stretch(*map(pd.concat, zip(*self._stretches.values(), strict=True)))
        self.returns = {str(n): rows for n, rows in whole.returns.groupby("strategy", sort=False)}
        self.rebalances = whole.rebalances

        notes, known = Notes(warnings=_on_different_data(self.runs)), self._metrics(metrics)
        terms = self.periods_per_year, self.horizon, self.baseline_label, known, notes
        self.summary = summarise(list(self.entries), whole, *terms).set_index("strategy")
        self.warnings, self.metric_names = notes.warnings, [metric.display_name for metric in known]
        self._add_stored_metrics()
        added = [*PAIRED_COLUMNS, "deflated_sharpe", "break_even_bps"]
        added += ["capacity", "capacity_above", "break_even_capital"] * any(
            map(_has_capacity, runs)
        )
        self.metric_columns = metrics_renamed(self.metric_names, added, notes)
        self.finished = list(self.summary.index[self.summary["status"] == "ok"])
        self.has_baseline = self.is_against_cash or self.baseline_label in self.finished
        self.books = books_of(self.summary.loc[self.finished].reset_index(), "strategy")
        kinds = (
            RANKED if self.is_against_cash else {self.books.get(self.baseline_label)} & {*RANKED}
        )
        self.like_the_baseline = [name for name in self.finished if self.books[name] in kinds]
        self.benchmarks = {name for name, entry in self.entries.items() if entry.is_benchmark}

    def _stretch(self, name: str) -> Stretch:
        """A run's tables on the shared dates, by label. `is_shared` marks the bars all have."""
        run, shared = self.runs[name], self._shared[name]
        stretch = whole_stretch(run)
        if len(self._all_dates[name]) > len(shared):
            stretch = stretch.between(shared[0], shared[-1])
        labels = {strategy: self.name_of(name, strategy) for strategy in run.summary["strategy"]}
        returns, *others = (t.assign(strategy=t["strategy"].map(labels)) for t in stretch)
        return Stretch(returns.assign(is_shared=returns["date"].isin(shared)), *others)

    @property
    def baseline(self) -> str:
        """The strategy that the others are tested against."""
        entry = self.entries.get(self.baseline_label)
        return self.baseline_label if entry is None else entry.full_name

    @property
    def verdict(self) -> str:
        """Which strategy was best, on which dates, and which differences are more than chance."""
        return f"{answer(self)}\n{self.span} {details(self)}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`: the report as .html, or the table as .csv, .xlsx or .tex."""
        from rollfolio.engine.reports.comparison import write_comparison
        from rollfolio.engine.reports.latex import comparison_latex

        folders = [run.folder for run in self.runs.values() if run.folder]
        path = from_home(path)
        refuse_overwriting([path], [f / name for f in folders for name in result_files(f)])
        page, latex = partial(write_comparison, self), partial(comparison_latex, self)
        export(path, page, latex, lambda: self.table.reset_index())

    def __repr__(self) -> str:
        return f"{self.table.T.to_string(na_rep='-')}\n{self.verdict}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(na_rep="–", float_format="{:.4f}".format)
        return f"<p>{message_html(self.verdict)}</p>{table}"

    def name_of(self, run: str, strategy: str) -> str:
        """The label of a `run`'s `strategy`."""
        return self.prefixes[run] + short_label(strategy, self.runs[run].manifest.get("sweeps", {}))

    def _found(self, wanted: str) -> str:
        """Find a strategy by its name or its short label, with or without its run's name."""
        for name, entry in self.entries.items():
            if wanted in (name, entry.full_name):
                return name
        for name, entry in self.entries.items():
            if wanted in (entry.strategy, short_label(entry.strategy, entry.sweeps)):
                return name
        check_strategy_name(wanted, [*self.entries, CASH], "baseline")
        return wanted

    @cached_property
    def settings(self) -> pd.DataFrame:
        """By strategy, the settings that sweeps vary, as text."""
        rows = [
            entry.sweeps.get(entry.strategy, {}).get("settings", {})
            for entry in self.entries.values()
        ]
        return pd.DataFrame(rows, list(self.entries)).fillna("")

    def _metrics(self, given: Sequence[Metric]) -> list[Metric]:
        """Gather the metrics that can be measured here: those given, and the runs' own."""
        found = {metric.display_name: metric for metric in given}
        for run in self.runs.values():
            for metric in run.metrics:
                found.setdefault(metric.display_name, metric)
            for spec in run.manifest.get("metrics", ()):
                with suppress(ValueError):  # its plugin is not loaded
                    metric = clear_of_risk_columns(METRICS.build(spec))
                    found.setdefault(metric.display_name, metric)
        return list(found.values())

    def _add_stored_metrics(self) -> None:
        """Copy a metric that cannot be measured here, if its dates and baseline are the same."""
        for name, run in self.runs.items():
            stored = run.summary.set_index("strategy").rename(partial(self.name_of, name))
            is_whole = len(self._stretches[name].returns) == len(run.returns)
            stored_baseline = str(run.manifest.get("baseline"))
            is_same = is_whole and self.baseline_label in (
                stored_baseline,
                self.name_of(name, stored_baseline),
            )
            for label in (spec["label"] for spec in run.manifest.get("metrics", ())):
                column = f"{label}_metric" if label in RISK_COLUMNS else label
                if column in self.metric_names:
                    continue
                if is_same:
                    self.metric_names.append(column)
                    self.summary[column] = stored[label]
                else:
                    text = (
                        f"The metric {label!r} of {name} is left out: its plugin is not loaded, so "
                        "it cannot be measured on these dates against this baseline."
                    )
                    self.warnings.append(Notice(text, "metric-left-out"))

    @property
    def span(self) -> str:
        """The dates that are compared, in words."""
        text = f"{span_of(self.dates.to_numpy())}, {len(self.dates):,} periods out of sample."
        is_cut = any(len(dates) > len(self.dates) for dates in self._all_dates.values())
        if is_cut and len(set(map(span_of, self._all_dates.values()))) > 1:
            text += " The runs cover different dates, and are compared on those they share."
        extra = {
            n: s.returns["date"].nunique() - len(self.dates) for n, s in self._stretches.items()
        }
        if more := [f"{name} has {count:,}" for name, count in extra.items() if count]:
            text += (
                f" Between those, some have bars that others lack ({', '.join(more)}), which count"
                " in their own figures and charts, but not in the paired tests."
            )
        return text

    def excess(self, name: str) -> Array:
        """The net excess returns of the strategy with this `name`."""
        return np.asarray(self.returns[name]["net"] - self.returns[name]["rf"])

    def shared_excess(self, name: str) -> Array:
        """The same for this `name`, on the dates that all runs have."""
        return np.asarray(self.excess(name)[self.returns[name]["is_shared"].to_numpy()])

    def tested_returns(self, name: str) -> TestedReturns:
        """The same for this `name`, as the paired tests take them."""
        return TestedReturns.of(self.shared_excess(name), self.horizon)

    @cached_property
    def cost_curves(self) -> dict[str, Array]:
        """The annual net Sharpe ratio at each of COSTS_BPS, in place of the run's own costs."""
        curves = {}
        for name in self.finished:
            before, per_bp = self._cost_terms(name)
            ratios = [moments(before - cost * per_bp)[2] for cost in COSTS_BPS]
            curves[name] = np.array(ratios) * np.sqrt(self.periods_per_year)
        return curves

    def _cost_terms(self, name: str) -> tuple[Array, Array]:
        account = self.returns[name]
        per_bp = 1e-4 * (1 + account["gross"]) * account["turnover"]
        return np.asarray(account["gross"] - account["rf"]), np.asarray(per_bp)

    def _break_even(self, name: str) -> tuple[float, str]:
        """The cost at which the mean excess return is zero, and where the baseline is level."""
        before, per_bp = self._cost_terms(name)
        zero = 1e4 * ratio(max(before.mean(), 0.0), max(1e4 * per_bp.mean(), 0.0))
        if name == self.baseline_label or not self.has_baseline:
            return zero, ""
        lead = self.cost_curves[name] - self.cost_curves.get(self.baseline_label, 0.0)
        if not np.isfinite(lead).all() or np.abs(lead).max() < 1e-9:
            return zero, ""
        side = "ahead" if lead[0] > 0 else "behind"
        if not (crossings := np.flatnonzero(np.diff(lead > 0))).size:
            return zero, f"{side} throughout"
        k = crossings[0]
        return zero, f"{side} up to {COSTS_BPS[k] + lead[k] / (lead[k] - lead[k + 1]):.1f} bps"

    @cached_property
    def trials(self) -> Array:
        """The Sharpe ratio of each variant tried. Benchmarks are no trial."""
        tried = [n for n in self.returns if n not in self.benchmarks]
        ratios = self.summary.loc[tried, "net_sharpe"].to_numpy(dtype=np.float64)
        return ratios[np.isfinite(ratios)]

    @cached_property
    def tests(self) -> pd.DataFrame:
        """By finished strategy: the paired tests, deflated Sharpe ratio and break-even costs."""
        returns = {name: self.tested_returns(name) for name in self.finished}
        baseline = None if self.is_against_cash else self.baseline_label
        tests = pd.DataFrame(
            baseline_tests(returns, baseline, self.periods_per_year), self.finished
        )
        tests["deflated_sharpe"] = [
            deflated_sharpe(self.excess(n), self.trials) for n in self.finished
        ]
        break_evens = pd.DataFrame(
            list(map(self._break_even, self.finished)),
            self.finished,
            ["break_even_bps", "against_baseline"],
        )
        return tests.join(break_evens)

    @cached_property
    def capacity(self) -> Capacity:
        """Empty unless a run was charged for market impact."""
        charged = [run for run in self.runs.values() if _has_capacity(run)]
        wholes = {run: dict(list(run.returns.groupby("strategy"))) for run in charged}
        accounts = {}
        for name in self.finished:
            account, entry = self.returns[name], self.entries[name]
            if entry.run in wholes:
                whole = wholes[entry.run][entry.strategy]
                capital = entry.run.manifest["config"]["backtest"]["capital"]
                fees = entry.run.table("order_fees")
                by_date = dict(
                    fees[fees["strategy"] == entry.strategy][["date", "fees"]].to_numpy()
                )
                is_compared = whole["date"].isin(account["date"])
                accounts[name] = CapacityAccount(whole, is_compared, capital, by_date)
        level = self.summary["annual_net_sharpe"].get(self.baseline_label, 0.0)
        return capacity_of(accounts, self.baseline_label, level, self.periods_per_year)

    @cached_property
    def table(self) -> pd.DataFrame:
        """By strategy: the summary's figures, and the paired tests' intervals and p-values."""
        table = self.summary.rename(columns=self.metric_columns)
        table = table.join(self.tests.drop(columns="against_baseline").astype(float))
        if self.capacity.curves:
            gone_at = pd.Series(self.capacity.lead_gone_at, dtype=float)
            table["capacity"] = gone_at.replace(np.inf, np.nan)
            table["capacity_above"] = gone_at.map({np.inf: self.capacity.capitals[-1]})
            stops_at = pd.Series(self.capacity.stops_paying_at, dtype=float)
            table["break_even_capital"] = stops_at.replace(np.inf, np.nan)
        table = with_text_columns(table, self.settings)
        return table.rename(lambda name: self.entries[name].full_name).rename_axis("strategy")

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """Each strategy's factor loadings on these dates, by its own run's factors."""
        frames = []
        for run in self.runs.values():
            names = [name for name in self.finished if self.entries[name].run is run]
            if len(factors := run.table("factors")):
                accounts = {name: self.returns[name] for name in names}
                frames.append(factor_loadings(accounts, factors, self.periods_per_year))
        return pd.concat(frames) if frames else pd.DataFrame(columns=LOADINGS)


def _on_different_data(runs: dict[str, Result]) -> list[Notice]:
    described = {name: run.manifest["data"] for name, run in runs.items()}
    # Runs that were stored without a checksum have a fingerprint, unless they were made in memory.
    hashes = (
        key for key in ("checksum", "fingerprint") if all(d.get(key) for d in described.values())
    )
    keys = [next(hashes, "source"), "assets", "periods"]
    if len({tuple(data[key] for key in keys) for data in described.values()}) == 1:
        return []
    each_run = "; ".join(
        f"{name} has {data['source']} ({data['assets']:,} assets, {data['periods']:,} periods)"
        for name, data in described.items()
    )
    text = (
        "The runs used different data, in their assets, dates, returns or risk-free rate, so a "
        f"difference may not come from the strategies: {each_run}."
    )
    return [Notice(text, "different-data")]


def _has_capacity(run: Result) -> bool:
    options = run.manifest["config"]["backtest"]
    is_charged = options.get("impact") or ("impact" in run.returns and run.returns["impact"].any())
    return bool(options.get("capital") and is_charged)


def _run_names(runs: Sequence[Result]) -> list[str]:
    """The runs' own names, or else as much of their paths as tells them apart."""
    for names in (
        [run.manifest["name"] for run in runs],
        [run.folder.name if run.folder else "" for run in runs],
        [str(run.folder or f"run {number}") for number, run in enumerate(runs, 1)],
    ):
        if len(set(names)) == len(runs) and all(names):
            return names
    raise ConfigError("the same run is listed twice")


def _common_frequency(runs: dict[str, Result]) -> float:
    for name, run in runs.items():
        if run.manifest["kind"] != "backtest":
            raise ConfigError(f"{name} is a study, which has errors and no returns to compare")
    periods = {name: run.manifest["data"]["periods_per_year"] for name, run in runs.items()}
    if not are_alike(max(periods.values()), min(periods.values())):
        each_run = ", ".join(f"{name} has {value:g}" for name, value in periods.items())
        raise ConfigError(
            f"runs of different frequency cannot be compared: {each_run} periods a year"
        )
    return float(next(iter(periods.values())))
