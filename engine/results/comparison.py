"""The strategies of one run or several, on the dates that they share."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.results import statistics
from rollfolio.engine.results.capacity import Capacity, CapacityAccount, capacity_of
from rollfolio.engine.results.factors import LOADINGS, factor_loadings
from rollfolio.engine.results.metrics import METRICS, Metric
from rollfolio.engine.results.names import CASH, Sweeps, short_label
from rollfolio.engine.results.overlap import Overlap
from rollfolio.engine.results.performance import moments
from rollfolio.engine.results.summary import summarise, with_metrics, with_text_columns
from rollfolio.engine.results.tables import RunTables
from rollfolio.errors import ConfigError, check_strategy_name
from rollfolio.frequency import are_alike
from rollfolio.notices import Notes, Notice
from rollfolio.strategies.allocators.simple import BENCHMARK

COSTS_BPS = np.arange(0.0, 101.0)
MEASURES = {"sharpe": statistics.sharpe_ratio, "risk": statistics.log_variance}


@dataclass(frozen=True)
class Entry:
    name: str  # as it is shown
    run: RunTables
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


class Comparison:
    def __init__(
        self,
        runs: Sequence[RunTables],
        baseline: str | None = None,
        start: date | None = None,
        end: date | None = None,
        metrics: Sequence[Metric] = (),
    ) -> None:
        self.runs = dict(zip(_run_names(runs), runs, strict=True))
        self.periods_per_year = _common_frequency(self.runs)
        self.prefixes = {name: f"{name}: " if len(runs) > 1 else "" for name in self.runs}
        entries = (
            Entry(self.name_of(name, strategy), run, strategy, self.prefixes[name] + strategy)
            for name, run in self.runs.items()
            for strategy in run.summary["strategy"]
        )
        self.entries = {entry.name: entry for entry in entries}
        self.baseline = self._found(baseline or runs[0].manifest.get("baseline", BENCHMARK))
        self.is_against_cash = self.baseline not in self.entries

        self.overlap = Overlap(self.runs, self.periods_per_year, start, end)
        self.dates = self.overlap.dates
        returns = self._stacked(self.overlap.returns)
        self.returns = {str(name): own for name, own in returns.groupby("strategy", sort=False)}
        self.rebalances = self._stacked(self.overlap.rebalances)
        others = self.rebalances, self._stacked(self.overlap.endings)
        notes = Notes(warnings=_on_different_data(self.runs))
        self.warnings = notes.warnings
        terms = self.periods_per_year, self.baseline
        summary = summarise(list(self.entries), returns, *others, *terms)
        known = self._metrics(metrics)
        summary = with_metrics(summary, returns, known, *terms, notes)
        self.summary = summary.set_index("strategy")
        self.metric_names = [metric.display_name for metric in known]
        self._add_stored_metrics()
        self.finished = list(self.summary.index[self.summary["status"] == "ok"])
        self.has_baseline = self.is_against_cash or self.baseline in self.finished
        self._differences: dict[tuple[str, str], statistics.Difference] = {}

    def name_of(self, run: str, strategy: str) -> str:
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
            own.sweeps.get(own.strategy, {}).get("settings", {}) for own in self.entries.values()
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
                    found.setdefault(spec["label"], METRICS.build(spec))
        return list(found.values())

    def _add_stored_metrics(self) -> None:
        """Copy a metric that cannot be measured here, if its dates and baseline are the same."""
        for name, run in self.runs.items():
            stored = run.summary.set_index("strategy").rename(partial(self.name_of, name))
            is_whole = len(self.overlap.returns(name)) == len(run.returns)
            own = str(run.manifest.get("baseline"))
            is_same = is_whole and self.baseline in (own, self.name_of(name, own))
            for label in (spec["label"] for spec in run.manifest.get("metrics", ())):
                if label in self.metric_names:
                    continue
                if is_same:
                    self.metric_names.append(label)
                    self.summary[label] = stored[label]
                else:
                    text = (
                        f"The metric {label!r} of {name} is left out: its plugin is not loaded, so "
                        "it cannot be measured on these dates against this baseline."
                    )
                    self.warnings.append(Notice(text, "metric-left-out"))

    def _stacked(self, table_of: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
        frames = []
        for name in self.runs:
            frame = table_of(name)
            names = {own: self.name_of(name, own) for own in frame["strategy"].unique()}
            frames.append(frame.assign(strategy=frame["strategy"].map(names)))
        return pd.concat(frames)

    @property
    def span(self) -> str:
        return self.overlap.description

    def paired_excess(self, name: str) -> Array:
        return np.asarray(self.excess(name)[self.returns[name]["is_shared"].to_numpy()])

    def excess(self, name: str) -> Array:
        return np.asarray(self.returns[name]["net"] - self.returns[name]["rf"])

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
        own = self.returns[name]
        per_bp = 1e-4 * (1 + own["gross"]) * own["turnover"]
        return np.asarray(own["gross"] - own["rf"]), np.asarray(per_bp)

    def _break_even(self, name: str) -> tuple[float, str]:
        """The cost at which the mean excess return is zero, and where the baseline is level."""
        before, per_bp = self._cost_terms(name)
        zero = max(before.mean(), 0.0) / per_bp.mean() if per_bp.mean() > 0 else np.nan
        if name == self.baseline or not self.has_baseline:
            return zero, ""
        lead = self.cost_curves[name] - self.cost_curves.get(self.baseline, 0.0)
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
        tried = [n for n in self.returns if not self.entries[n].is_benchmark]
        ratios = self.summary.loc[tried, "net_sharpe"].to_numpy(dtype=np.float64)
        return ratios[np.isfinite(ratios)]

    @property
    def _comparisons(self) -> int:
        return len(self.finished) - (not self.is_against_cash)

    def difference(self, name: str, test: str) -> statistics.Difference:
        """Test a finished strategy's "sharpe" or "risk" against the baseline's, once."""
        is_paired = not self.is_against_cash and name != self.baseline and self.has_baseline
        if not (is_paired or (self.is_against_cash and test == "sharpe")):
            return statistics.Difference(*[np.nan] * 4)
        if (name, test) not in self._differences:
            pair = (
                self.paired_excess(name),
                self.paired_excess(self.baseline) if is_paired else None,
            )
            found = statistics.paired_test_among(*pair, MEASURES[test], self._comparisons)
            self._differences[name, test] = found
        return self._differences[name, test]

    def deciding_p_value(self, name: str, test: str) -> float:
        """Return a p-value on the same side of 5% as Holm's, with no more tests than that needs."""
        alone = self.difference(name, test).p_value
        if not statistics.LEVEL / self._comparisons <= alone < statistics.LEVEL:
            return alone
        every = np.array([self.difference(other, test).p_value for other in self.finished])
        return float(statistics.holm(every)[self.finished.index(name)])

    @cached_property
    def tests(self) -> pd.DataFrame:
        """For each finished strategy: annual Sharpe difference, volatility ratio, and p-values."""
        rows, root = {}, np.sqrt(self.periods_per_year)
        for name in self.finished:
            sharpe, risk = self.difference(name, "sharpe"), self.difference(name, "risk")
            rows[name] = [
                *(root * value for value in (sharpe.estimate, sharpe.low, sharpe.high)),
                sharpe.p_value,
                *(np.exp(value / 2) for value in (risk.estimate, risk.low, risk.high)),
                risk.p_value,
                statistics.deflated_sharpe(self.excess(name), self.trials),
                *self._break_even(name),
            ]
        columns = (
            "sharpe sharpe_low sharpe_high sharpe_p risk risk_low risk_high risk_p "
            "deflated break_even against_baseline"
        )
        tests = pd.DataFrame.from_dict(rows, orient="index", columns=columns.split())
        for test in ("sharpe", "risk"):
            tests[f"{test}_holm"] = statistics.holm(tests[f"{test}_p"].to_numpy(dtype=np.float64))
        return tests

    @cached_property
    def capacity(self) -> Capacity:
        """Empty unless a run was charged for market impact."""
        charged = [run for run in self.runs.values() if _has_capacity(run)]
        wholes = {run: dict(list(run.returns.groupby("strategy"))) for run in charged}
        accounts = {}
        for name in self.finished:
            own, entry = self.returns[name], self.entries[name]
            if entry.run in wholes:
                whole = wholes[entry.run][entry.strategy]
                capital = entry.run.manifest["config"]["backtest"]["capital"]
                fees = entry.run.table("order_fees")
                by_date = dict(
                    fees[fees["strategy"] == entry.strategy][["date", "fees"]].to_numpy()
                )
                is_compared = whole["date"].isin(own["date"])
                accounts[name] = CapacityAccount(whole, is_compared, capital, by_date)
        level = self.summary["annual_net_sharpe"].get(self.baseline, 0.0)
        return capacity_of(accounts, self.baseline, level, self.periods_per_year)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The summary and the tests, under names that can stand alone."""
        names = {"deflated": "deflated_sharpe", "break_even": "break_even_bps"}
        for test, name in (("sharpe", "sharpe_difference"), ("risk", "volatility_ratio")):
            names |= {test + end: name + end for end in ("", "_low", "_high", "_p")}
            names[f"{test}_holm"] = f"{name}_p_holm"
        order = [*list(names)[2:], *list(names)[:2]]
        table = self.summary.join(self.tests[order].astype(float).rename(columns=names))
        if self.capacity.curves:
            table["capacity"] = pd.Series(self.capacity.lead_gone_at, dtype=float)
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


def _on_different_data(runs: dict[str, RunTables]) -> list[Notice]:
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


def _has_capacity(run: RunTables) -> bool:
    options = run.manifest["config"]["backtest"]
    is_charged = options.get("impact") or ("impact" in run.returns and run.returns["impact"].any())
    return bool(options.get("capital") and is_charged)


def _run_names(runs: Sequence[RunTables]) -> list[str]:
    """The runs' own names, or else as much of their paths as tells them apart."""
    for names in (
        [run.manifest["name"] for run in runs],
        [run.folder.name if run.folder else "" for run in runs],
        [str(run.folder or f"run {number}") for number, run in enumerate(runs, 1)],
    ):
        if len(set(names)) == len(runs) and all(names):
            return names
    raise ConfigError("the same run is listed twice")


def _common_frequency(runs: dict[str, RunTables]) -> float:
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
