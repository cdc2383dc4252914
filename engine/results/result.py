"""`Result`: a run's manifest, and the registry of its tables.

To add a table, write a method of `Result` under `@declared`. It is then an attribute, is stored
with the run, and is opened with it. Nothing else needs to know of it.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array, places_in
from rollfolio.datasets.atomic import replacing
from rollfolio.datasets.known_tables import KnownTable
from rollfolio.datasets.panel import Panel
from rollfolio.engine.analysis.accuracy import ERROR_MEASURES
from rollfolio.engine.analysis.alignment import Stretch
from rollfolio.engine.analysis.metrics import SUMMARY_COLUMNS, Metric
from rollfolio.engine.analysis.noise import varies
from rollfolio.engine.analysis.replications import MEASURES, SETTING, baselines_of, summarise_study
from rollfolio.engine.analysis.signals import (
    FEWEST_ASSETS,
    HORIZONS,
    factor_loadings,
    signal_quality,
)
from rollfolio.engine.analysis.summary import (
    renamed,
    summarise,
    with_swept_settings,
)
from rollfolio.engine.events import Rebalanced
from rollfolio.engine.files import EXPORTS, from_home, read_csv, write_table
from rollfolio.engine.results import attribution
from rollfolio.engine.results.logs import DATE, ContributionsLog, Log, WeightsLog
from rollfolio.engine.results.manifest import (
    complete_run,
    current_file,
    current_manifest,
    manifest_of,
)
from rollfolio.engine.results.recorder import ACCOUNT, Recorder
from rollfolio.engine.results.warnings import typed_notices, warnings_of
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.study import Study
from rollfolio.engine.spec.spec import Spec
from rollfolio.engine.spec.strategies import full_name
from rollfolio.errors import ConfigError, check_strategy_name, nearest
from rollfolio.frequency import usual_horizon
from rollfolio.notices import ROUTINE, Notes, Notice, as_texts, message_html
from rollfolio.settings import is_built_in, parts_of
from rollfolio.strategies.base import Allocator
from rollfolio.strategies.forecasts import Forecast

HEADLINE = (
    "strategy status annual_net_return annual_volatility horizon_volatility annual_net_sharpe "
    "max_drawdown annual_turnover"
).split()
STUDY_FIGURES = ("n", "p", "replications")
# What a maker returns: the table; None if it has no rows; or a function that makes it when asked.
Made = pd.DataFrame | Callable[[], pd.DataFrame] | None

# These may be too large for memory, so they are written as they are made, and read when asked for.
LOGS: dict[str, type[Log]] = {"weights": WeightsLog, "contributions": ContributionsLog}

FEWEST_RISK_BARS = 60
RATE_NAMES = ("rf", "risk_free", "riskfree")
# Signals up to this size stay in memory, and are judged only if someone asks.
MOST_CELLS_KEPT = 1_000_000


@dataclass(eq=False)
class ResultTable:
    name: str
    columns: list[str]
    make: Callable[["Result"], Made]
    is_required: bool  # or else its file exists only if it has rows
    in_studies: bool
    reads_data: bool

    @property
    def file(self) -> str:
        return "summary.csv" if self.name == "summary" else f"{self.name}.parquet"

    def __get__(self, result: "Result | None", owner: type) -> pd.DataFrame:
        return self if result is None else result.table(self.name)  # type: ignore[return-value]

    def __set__(self, result: "Result", frame: object) -> None:
        raise AttributeError(f"a result's {self.name} cannot be replaced")


TABLES: dict[str, ResultTable] = {}


def declared(
    columns: str, *, is_required: bool = False, in_studies: bool = False, reads_data: bool = False
) -> Callable[[Callable[["Result"], Made]], ResultTable]:
    """Declare a table, by its `columns` and the method that makes it from a run just finished.

    The method may read other tables, the manifest and `self._recorder`. Its frame's index is not
    stored. It is called when the table is first used, unless it `reads_data`: a result keeps no
    data, so it is then called as the run ends.
    """

    def declare(make: Callable[["Result"], Made]) -> ResultTable:
        name = make.__name__
        TABLES[name] = ResultTable(name, columns.split(), make, is_required, in_studies, reads_data)
        TABLES[name].__doc__ = make.__doc__
        return TABLES[name]

    return declare


class Result:
    """What `backtest` and `load_run` return. The constructor is not public.

    The tables are DataFrames, whose columns docs/results.md explains. `manifest` has the settings,
    the data's description and the versions, and `folder` is where the run is stored, if it is.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", "gmv")
    >>> result = rf.backtest(rf.Equity(n_assets=4), strategy, window=252, rebalance="monthly")
    >>> result.weights_wide("ledoit-wolf+gmv").iloc[-1].round(2).tolist()
    [0.28, 0.35, 0.2, 0.17]
    >>> result.attribution("ledoit-wolf+gmv", "2003", "2003")["contribution"].round(3).to_dict()
    {'SYN3': 0.143, 'SYN2': 0.058, 'SYN0': 0.048, 'SYN1': 0.002, 'cash': 0.0, 'costs': 0.0}
    """

    def __init__(
        self, manifest: dict[str, Any], source: Recorder | Path, metrics: Sequence[Metric] = ()
    ) -> None:
        self.manifest, self._source = manifest, source
        self.folder = source if isinstance(source, Path) else None
        self.metrics = metrics  # the objects themselves, which a stored run only names
        self._tables: dict[str, Made] = {}

    def table(self, name: str) -> pd.DataFrame:
        """Return the table with this `name`, such as "returns"."""
        if name not in TABLES:
            raise ConfigError(f"there is no table {name!r}. {nearest(name, TABLES)}")
        if name not in self._tables:
            self._tables[name] = self._made(TABLES[name])
        if callable(made := self._tables[name]):
            made = made()
        if made is None:
            made = pd.DataFrame(columns=TABLES[name].columns)
        self._tables[name] = made
        return made

    def _made(self, table: ResultTable) -> Made:
        if table not in _tables_of(self):
            if table.is_required:
                raise ConfigError(
                    f"a study has no {table.name}: it measures errors, and keeps no ledger"
                )
            return None
        if isinstance(self._source, Path):
            return _read_table(table, self._source, self.manifest)
        made = table.make(self)
        if isinstance(made, pd.DataFrame) and self.manifest["kind"] == "backtest":
            missing = [column for column in table.columns if column not in made.columns]
            assert not missing, f"{table.name} lacks the columns {missing}. Are they in its index?"
        return made

    @property
    def _recorder(self) -> Recorder:
        assert isinstance(self._source, Recorder)
        return self._source

    def _recorded(self, name: str) -> pd.DataFrame:
        return self._recorder.frame(name, TABLES[name].columns)

    @declared(" ".join(SUMMARY_COLUMNS), is_required=True, in_studies=True)
    def summary(self) -> Made:
        """A row per strategy, with its status, return, risk, Sharpe ratio and turnover."""
        if self.manifest["kind"] == "study":
            baselines = baselines_of(self.manifest, self.notices)
            summary = summarise_study(self.errors, self.notices, baselines)
        else:
            whole, notes = whole_stretch(self), Notes()
            summary = _summary(self, whole, notes)
            self.manifest["data"]["warnings"] += as_texts(notes.warnings, self.manifest)
        return with_swept_settings(summary, self.manifest.get("sweeps", {}))

    @declared(" ".join(["date strategy", *ACCOUNT]), is_required=True)
    def returns(self) -> Made:
        """Each strategy's gross and net total return, turnover and cost, bar by bar."""
        return self._recorder.returns(list(self.manifest["strategies"]))

    @declared(" ".join(WeightsLog.schema.names), is_required=True)
    def weights(self) -> Made:
        """Each asset's drifted, target and held weight at each rebalance, and its share of risk."""
        return self._recorder.logs and self._recorder.logs.weights.frame()

    @declared(" ".join(ContributionsLog.schema.names))
    def contributions(self) -> Made:
        """What each asset and factor made in each month, from which `attribution` is computed."""
        return self._recorder.logs and self._recorder.logs.contributions.frame()

    @declared("date strategy assets weights")
    def fills(self) -> Made:
        """The weights that orders reached which had waited for closed assets."""
        return self._recorded("fills")

    @declared("asset group", reads_data=True)
    def groups(self) -> Made:
        """The groups that were given for the report."""
        groups = self._recorder.backtest.spec.groups or {}
        rows = [(asset, name) for asset, names in groups.items() for name in names]
        return pd.DataFrame(rows, columns=TABLES["groups"].columns) if rows else None

    @declared(
        "date strategy assets turnover leverage predicted_variance forecast_variance traded "
        "long short predicted_tracking_error",
        is_required=True,
    )
    def rebalances(self) -> Made:
        """Each rebalance's turnover, leverage and predicted variance per period."""
        return self._recorded("rebalances")

    @declared("date size entered exited", is_required=True)
    def universe(self) -> Made:
        """The assets that entered and left, whenever the eligible ones changed."""
        return self._recorded("universe")

    @declared(
        "date estimator penalty edges factors converged repairs seconds",
        is_required=True,
        in_studies=True,
    )
    def diagnostics(self) -> Made:
        """A row per fit: its penalty, edges, convergence, repairs and seconds."""
        return self._recorded("diagnostics")

    @declared(
        "date strategy kind message traceback code severity subject assets",
        is_required=True,
        in_studies=True,
    )
    def notices(self) -> Made:
        """Every failure, ruin, repair, unconverged fit, hold and delisting, with its date."""
        return self._recorded("notices")

    @declared("date estimator first second partial_correlation", in_studies=True)
    def edges(self) -> Made:
        """The strongest partial correlations at the last rebalance."""
        return self._recorded("edges")

    @declared(" ".join(["market n p replication date strategy", *ERROR_MEASURES]), in_studies=True)
    def errors(self) -> Made:
        """On a synthetic market, each portfolio's distance from the true one."""
        return self._recorded("errors")

    @declared("strategy asset weight risk_share contribution", reads_data=True)
    def positions(self) -> Made:
        """Each asset's last target weight, its share of the risk, and its part in the returns."""
        backtest, logs, parts = self._recorder.backtest, self._recorder.logs, []
        assert logs is not None
        assets = np.array(backtest.panel.assets, dtype=object)
        for name, trade in self._recorder.last_trades.items():
            shares = _risk_shares(trade, backtest.panel, backtest.spec.window)
            gains = logs.contributions.total_gains.get(name, np.zeros(len(assets)))
            kept = (trade.target != 0) | (gains != 0)
            names = np.full(len(assets), name, dtype=object)
            parts.append([column[kept] for column in (names, assets, trade.target, shares, gains)])
        joined = map(np.concatenate, zip(*parts, strict=True))
        columns = dict(zip(TABLES["positions"].columns, joined, strict=False))
        return partial(pd.DataFrame, columns) if parts else None

    @declared("date strategy fees")
    def order_fees(self) -> Made:
        """What fees in money would have cost on each bar, at other multiples of the wealth."""
        rows = [
            (pd.Timestamp(day), name, fees)
            for name, books in self._recorder.books.items()
            for day, fees in books.ledger.order_fees.items()
        ]
        return pd.DataFrame(rows, columns=TABLES["order_fees"].columns)

    @declared("date factor value", reads_data=True)
    def factors(self) -> Made:
        """The factor returns that `loadings` is computed from."""
        backtest = self._recorder.backtest
        name = backtest.spec.factors
        return None if name is None else _factor_returns(backtest, name)

    @declared("table horizon ic t spread", reads_data=True)
    def signals(self) -> Made:
        """The figures of `signal_report`, for each table that a strategy read as a signal."""
        return _signal_qualities(self._recorder.backtest, self._recorder.tables_read)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each strategy's annual alpha and factor loadings, with Newey–West t-statistics."""
        finished = set(self.summary["strategy"][self.summary["status"] == "ok"])
        groups = self.returns.groupby("strategy", sort=False) if len(self.factors) else ()
        accounts = {str(name): account for name, account in groups if name in finished}
        return factor_loadings(accounts, self.factors, self.manifest["data"]["periods_per_year"])

    @property
    def warnings(self) -> list[Notice]:
        """What is suspect in the data, then the notices, with repeats folded into one line."""
        return warnings_of(self)

    def returns_wide(self, column: str = "net") -> pd.DataFrame:
        """Dates by strategies, of one `column` of `returns`: "net", "gross", "cost" and so on."""
        figures = [name for name in self.returns.columns if name not in ("date", "strategy")]
        if column not in figures:
            raise ConfigError(f"there is no column {column!r}. {nearest(column, figures)}")
        wide = self.returns.pivot(index="date", columns="strategy", values=column)
        return wide.reindex(columns=list(self.summary["strategy"]))

    def weights_wide(self, strategy: str) -> pd.DataFrame:
        """One strategy's target weights, decision dates by assets. What it does not hold is 0."""
        names = list(self.summary["strategy"])
        strategy = full_name(strategy, names, self.manifest.get("sweeps", {}))
        check_strategy_name(strategy, names, "name")
        rows = self.weights[self.weights["strategy"] == strategy]
        return rows.pivot(index="date", columns="asset", values="target").fillna(0.0)

    def holdings(self, strategy: str, date: Any = None) -> pd.DataFrame:
        """What a `strategy` held after its last trade on or before a `date`; by default, its last.

        By asset, it has the `weight`, the `group` and the `risk_share`, which is under that
        rebalance's estimate, and NaN if there was none.
        """
        return attribution.holdings(self, strategy, date)

    def attribution(
        self,
        strategy: str,
        start: Any = None,
        end: Any = None,
        by: str = "asset",
        against: str | None = None,
    ) -> pd.DataFrame:
        """Why a strategy earned what it did: each `contribution` to its compound net return.

        The last two rows are `cash` and `costs`, and the column adds up exactly.

        Arguments:
            strategy: Its name.
            start, end: Dates, months or years, inclusive. Each is widened to its whole month.
            by: "asset", "group" or "factor".
            against: Another strategy, or "cash". It then adds up to the difference of the returns.
        """
        return attribution.attribution(self, strategy, start, end, by, against)

    def _in_batches(self, name: str, first: Any = None, last: Any = None) -> Iterator[pd.DataFrame]:
        """For the modules that this one imports."""
        return in_batches(self, name, first, last)

    def save(self, folder: str | Path) -> None:
        """Store the run in a new or empty `folder`, with its report, for `load_run` to open.

        A name that ends in .html gets the report alone, and .csv, .xlsx or .tex its table.
        """
        from rollfolio.engine.reports.comparison import export_result
        from rollfolio.engine.run.runner import store_copy

        path = from_home(folder).resolve()
        if path.suffix.lower() in EXPORTS and not path.is_dir():
            export_result(self, path)
        elif self.folder != path:
            store_copy(self, path)

    def plot(self, chart: str = "wealth") -> Any:
        """Draw one of the report's charts, as a plotly figure.

        Arguments:
            chart: "wealth", "drawdown", "volatility", "forecast", "turnover" or "cost"; or, for a
                run with market impact, "capacity".
        """
        from rollfolio.engine.reports.comparison import figure_for_notebook

        return figure_for_notebook(self, chart)

    def _headline(self) -> pd.DataFrame:
        if self.manifest["kind"] != "backtest":
            return self.summary.filter([*SETTING, "status", "replications", *MEASURES])
        metrics = [metric["label"] for metric in self.manifest.get("metrics", ())]
        # A run that was stored without annual_turnover has only the mean per rebalance.
        older = ["turnover"] * ("annual_turnover" not in self.summary)
        return self.summary.filter([*HEADLINE, *older, *metrics])

    def _remarks(self) -> list[str]:
        rate = self.manifest["data"].get("risk_free")
        return [*([f"Risk-free rate: {rate}."] if rate else []), *self.warnings]

    def __repr__(self) -> str:
        table = self._headline().to_string(index=False, na_rep="-", float_format="{:.4f}".format)
        return "\n".join([table, *self._remarks()])

    def _repr_html_(self) -> str:
        table = self._headline().to_html(index=False, na_rep="–", float_format="{:.4f}".format)
        return table + "".join(f"<p>{message_html(remark)}</p>" for remark in self._remarks())


def result_of(recorder: Recorder, with_data_tables: bool = True) -> Result:
    """The result of a run that has just ended. The tables that read its data may be left out."""
    experiment, spec = recorder.experiment, recorder.experiment.spec
    manifest: dict[str, Any] = manifest_of(spec) | {"status": "complete"}
    result = Result(manifest, recorder, spec.metrics)
    if isinstance(experiment, Study):
        manifest["data"], notes = _described_study(spec)
    else:
        panel, rows = experiment.panel, experiment.earning_rows
        manifest["data"], notes = _described_data(panel), panel.notes
        manifest["horizon"] = spec.horizon or usual_horizon(panel.periods_per_year or 1)
        if spec.benchmark is not None and experiment.benchmark is not None:
            recorder.record_benchmark(
                spec.benchmark, panel.dates[rows], experiment.benchmark, panel.rf[rows]
            )
        if recorder.logs is not None:
            manifest["attribution"] = recorder.logs.contributions.model
            unknown = attribution.unknown_exposures(manifest)
            manifest["data"]["warnings"] += as_texts(unknown, manifest)
        for table in TABLES.values():
            if table.reads_data and with_data_tables:
                result._tables[table.name] = table.make(result)
    manifest["data"]["warnings"][:0] = as_texts(notes.warnings, manifest)
    del recorder.experiment  # a result keeps none of the data
    if spec.metrics:
        result.table("summary")  # now, so that a metric's failure is among the warnings
    return result


def _described_data(panel: Panel) -> dict[str, Any]:
    return {
        "source": panel.source,
        "synthetic": panel.market is not None,
        "assets": len(panel.assets),
        "periods": len(panel.dates),
        "periods_per_year": panel.periods_per_year,
        "risk_free": panel.risk_free,
        "facts": panel.notes.facts,
        "warnings": [],
    }


def _described_study(spec: Spec) -> tuple[dict[str, Any], Notes]:
    notes, names = Notes(), ", ".join(market.display_name for market in spec.source.markets)
    notes.warn("The data is synthetic: no asset is real.", "synthetic-data", ROUTINE)
    if "backtest" in spec.config:
        notes.warn("A study keeps no ledger, so [backtest] is not used.", "unused-setting")
    if spec.baseline not in ("", *(strategy.name for strategy in spec.strategies)):
        text = f"The baseline {spec.baseline!r} is none of the study's strategies, and is not used."
        notes.warn(text, "unused-setting")
    if spec.metrics:
        notes.warn("A study has no returns, so its metrics are not measured.", "unused-setting")
    return {
        "source": f"synthetic market {names}",
        "synthetic": True,
        "facts": [],
        "warnings": [],
    }, notes


def _risk_shares(trade: Rebalanced, panel: Panel, window: int) -> Array:
    """wᵢ cov(rᵢ, r) / var(r) over the bars up to the decision, which needs no risk model."""
    stop = int(np.searchsorted(panel.dates, np.datetime64(trade.decided))) + 1
    returns = panel.rows(max(stop - max(window, FEWEST_RISK_BARS), 0), stop)
    portfolio = returns @ trade.target
    if np.isnan(portfolio).any():
        returns = np.nan_to_num(returns)
        portfolio = returns @ trade.target
    portfolio -= portfolio.mean()
    variance = float(portfolio @ portfolio)
    return (
        trade.target * (portfolio @ returns) / variance
        if varies(portfolio)
        else np.full(len(trade.target), np.nan)
    )


def _factor_returns(backtest: Backtest, name: str) -> pd.DataFrame:
    """Return a table of factors on the bars that the strategies earn."""
    panel, table, where = backtest.panel, backtest.tables.known[name], f"table {name!r}"
    dates = pd.Index(panel.dates[backtest.earning_rows].astype(DATE), name="date")
    values = table.rows(backtest.earning_rows.start, len(panel.dates))
    wide = pd.DataFrame(values, dates, list(table.known.assets))
    for rate in [column for column in wide.columns if column.lower() in RATE_NAMES]:
        panel.notes.fact(f"{rate} in {where} is a risk-free rate, and is not used as a factor.")
        if wide.pop(rate).abs().sum() and not panel.rf.any():
            text = (
                f"The run has no risk-free rate, but {where} has. Alpha then includes that rate, "
                "unless the book is dollar-neutral. Set `risk_free`."
            )
            panel.notes.warn(text, "no-risk-free-rate")
    if missing := int(wide.isna().any(axis=1).sum()):
        text = f"Loadings leave out the {missing:,} bar(s) on which {where} has a gap."
        panel.notes.warn(text, "factor-gaps")
    return wide.melt(var_name="factor", ignore_index=False).reset_index()


def _signal_qualities(
    backtest: Backtest, tables_read: Collection[str]
) -> pd.DataFrame | Callable[[], pd.DataFrame] | None:
    """Judge the tables that are named as signals, and others that a user's plugin read as one."""
    panel, parts = backtest.panel, parts_of([s.allocator for s in backtest.spec.strategies])
    has_users = any(isinstance(p, Forecast | Allocator) and not is_built_in(p) for p in parts)
    signals = {}
    for name, table in backtest.tables.known.items():
        roles = backtest.tables.roles.get(name, set())
        matched = np.count_nonzero(places_in(table.known.assets, panel.assets) >= 0)
        is_free = roles <= {"exposure"} and matched >= FEWEST_ASSETS
        is_read = has_users and name in tables_read and is_free
        if "signal" in roles or is_read:
            signals[name] = table
    if not signals:
        return None
    if len(signals) * len(panel.dates) * len(panel.assets) > MOST_CELLS_KEPT:
        return _judged(signals, panel)
    return partial(
        _judged, {n: table.in_memory() for n, table in signals.items()}, panel.in_memory()
    )


def _judged(signals: dict[str, KnownTable], panel: Panel) -> pd.DataFrame:
    frames = {name: signal_quality(table, panel, HORIZONS) for name, table in signals.items()}
    return pd.concat(frames, names=["table"]).reset_index()


def summary_between(
    result: Result, first: np.datetime64, last: np.datetime64, notes: Notes
) -> pd.DataFrame:
    """The summary of the bars from `first` to `last` alone."""
    whole = whole_stretch(result)
    return _summary(result, whole.between(pd.Timestamp(first), pd.Timestamp(last)), notes)


def _summary(result: Result, stretch: Stretch, notes: Notes) -> pd.DataFrame:
    manifest = result.manifest
    terms = manifest["data"]["periods_per_year"], manifest["horizon"], manifest["baseline"]
    raises = manifest["config"].get("backtest", {}).get("on_error") == "raise"
    return summarise(list(manifest["strategies"]), stretch, *terms, result.metrics, notes, raises)


def _tables_of(result: Result) -> list[ResultTable]:
    return [t for t in TABLES.values() if t.in_studies or result.manifest["kind"] == "backtest"]


def write_tables(result: Result, folder: Path) -> None:
    """Write all but the logs, which are written as they are made."""
    for table in _tables_of(result):
        if table.name not in LOGS and (len(frame := result.table(table.name)) or table.is_required):
            write_table(frame, folder / table.file)


def write_logs(result: Result, folder: Path) -> None:
    """Copy them with the columns that they have. A run may have been stored with fewer."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    for name in LOGS if "attribution" in result.manifest else ["weights"]:
        first = next(batches := in_batches(result, name))
        schema = pa.schema(map(LOGS[name].schema.field, first.columns))
        with replacing(folder / TABLES[name].file) as file, ParquetWriter(file, schema) as writer:
            for batch in chain([first], batches):
                writer.write_table(pa.Table.from_pandas(batch, schema), max(len(batch), 1))


def in_batches(
    run: Result, name: str, first: Any = None, last: Any = None
) -> Iterator[pd.DataFrame]:
    """A log, some whole rebalances or months at a time. There is always at least one batch.

    Those that lie wholly outside the dates from `first` to `last` may be left out.
    """
    from pyarrow.parquet import ParquetFile

    table, source = TABLES[name], run._source
    if name in run._tables:
        file = None
    elif run.folder and run.folder != source:  # it is being stored there
        file = run.folder / table.file
    elif isinstance(source, Path):
        file = _stored_file(table, source, run.manifest)
    else:
        file = getattr(source.logs, name).file
    if file is None:
        yield run.table(name)
        return
    with _reading(file), ParquetFile(file) as stored:
        groups = list(range(stored.num_row_groups))
        if first is not None:
            spans = [stored.metadata.row_group(k).column(0).statistics for k in groups]
            groups = [k for k, s in enumerate(spans) if not s or (s.min <= last and first <= s.max)]
        for some in [[group] for group in groups] or [[]]:
            yield stored.read_row_groups(some).to_pandas()


def whole_stretch(run: Result) -> Stretch:
    """The tables that its summary is made from. `has_target` marks a volatility target's trades."""
    strategies, trades = run.manifest["strategies"], _completed_rebalances(run)
    targeted = [name for name, parts in strategies.items() if parts.get("target_volatility")]
    trades = trades.assign(has_target=trades["strategy"].isin(targeted))
    return Stretch(run.returns, trades, run.notices)


def _completed_rebalances(run: Result) -> pd.DataFrame:
    """Its rebalances, with `traded`, `long` and `short` even if it was stored without them."""
    trades = run.rebalances
    if "long" in trades:
        return trades
    trades = trades.assign(traded=trades.get("traded", trades["date"]), long=0.0, short=0.0)
    keys = ["date", "strategy"]
    batches = (
        batch[keys].assign(long=batch["target"].clip(lower=0), short=batch["target"].clip(upper=0))
        for batch in in_batches(run, "weights")
    )
    trades = trades.set_index(keys)
    for batch in batches:
        trades.update(batch.groupby(keys).sum())
    return trades.reset_index()


def load_run(run: str | Path) -> Result:
    """Open a complete `run`, by its folder or by its name under runs/out.

    Example:
    >>> import rollfolio as rf
    >>> rf.backtest(rf.Equity(n_assets=4), [], window=252).save("my-run")
    >>> rf.load_run("my-run").summary["strategy"].tolist()
    ['equal-weight']
    """
    folder, manifest = complete_run(run)
    if manifest["kind"] == "race":
        raise ConfigError(f"{folder} is a race: see its report.html, or open it with load_race")
    result = Result(manifest, folder)
    # Once loaded, they stay usable if the folder is run again. The logs may be too large.
    for table in _tables_of(result):
        if table.name not in LOGS:
            result.table(table.name)
    return result


def _stored_file(table: ResultTable, folder: Path, manifest: dict[str, Any]) -> Path | None:
    now = current_manifest(folder) or {}
    if now.get("id", now) != manifest.get("id", manifest):
        raise ConfigError(f"{folder} has been run again since it was opened. Open it again.")
    file = current_file(folder, table.file)
    is_needed = table.is_required or (table.name in LOGS and "attribution" in manifest)
    return file or (folder / table.file if is_needed else None)


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise ConfigError(f"{file} is missing or damaged ({error}). Run it again.") from None


def _read_table(table: ResultTable, folder: Path, manifest: dict[str, Any]) -> pd.DataFrame | None:
    if (file := _stored_file(table, folder, manifest)) is None:
        return None
    with _reading(file):
        if table.name == "summary":
            swept = {
                key for sweep in manifest.get("sweeps", {}).values() for key in sweep["settings"]
            }
            figures = SUMMARY_COLUMNS if manifest["kind"] == "backtest" else STUDY_FIGURES
            metrics = manifest.get("metrics", ()) if manifest["kind"] == "backtest" else ()
            labels = [metric["label"] for metric in metrics]
            moved = renamed(swept, [*figures, *labels], "setting")
            text = {moved.get(key, key) for key in swept}
            return read_csv(file, ("strategy", "market", "reason", *text))
        frame = pd.read_parquet(file)
    return typed_notices(frame) if table.name == "notices" else frame
