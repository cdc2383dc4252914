"""The figures that strategies are compared by."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.alignment import Stretch, paired_rows
from rollfolio.engine.analysis.books import book_figures
from rollfolio.engine.analysis.metrics import (
    ABSOLUTE_COLUMNS,
    ANNUAL_COLUMNS,
    RISK_COLUMNS,
    SUMMARY_COLUMNS,
    Metric,
    Record,
    checked_measure,
)
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.engine.analysis.performance import (
    Relative,
    against,
    annual_return,
    drawdown,
    horizon_volatility,
    moments,
    wealth,
)
from rollfolio.errors import plain_text
from rollfolio.notices import Notes, Notice

# The first few forecasts rest on too short a record to be judged.
UNCORRECTED_REBALANCES = 3


Columns = dict[str, np.ndarray]


@np.errstate(over="ignore", invalid="ignore")  # growth that overflows is left blank
def summarise(
    strategies: Sequence[str],
    stretch: Stretch,
    periods_per_year: float,
    horizon: int,
    baseline: str,
    metrics: Sequence[Metric],
    notes: Notes,
    raises: bool = False,
) -> pd.DataFrame:
    """A row per strategy. One that failed has no figures: they would cover other dates."""
    returns, rebalances, notices = stretch
    statuses, endings, told = {"failure": "failed", "ruin": "ruined"}, {}, defaultdict(list)
    for notice in notices.to_dict("records") if len(notices) else ():
        if notice["kind"] in statuses:
            reason = f"{notice['date']:%Y-%m-%d}: {notice['message']}"
            endings[notice["strategy"]] = statuses[notice["kind"]], reason
        told[notice["strategy"]].append(notice)
    accounts, trades = ByStrategy(returns), ByStrategy(rebalances)
    rows, theirs, is_cash = [], accounts.of(baseline), baseline not in strategies
    for name in strategies:
        (status, reason), account = endings.get(name, ("ok", "")), accounts.of(name)
        values, calibration, relative = [np.nan] * len(ABSOLUTE_COLUMNS), np.nan, Relative()
        annual, risks = [np.nan] * len(ANNUAL_COLUMNS), [np.nan] * len(RISK_COLUMNS)
        if status != "failed" and len(account["net"]):
            values = _figures(account, trades.of(name), periods_per_year)
            annual = _annual_figures(account, periods_per_year)
            calibration = _realised_over_forecast(account, trades.of(name))
            relative = _relative(account, None if is_cash else theirs, periods_per_year)
            risks = [
                horizon_volatility(account["net"] - account["rf"], horizon, periods_per_year),
                *book_figures(account["date"], trades.of(name), told[name]),
            ]
        record = [name, status, *values, len(account["net"]), reason, calibration]
        rows.append([*record, *relative, *annual, *risks])
    summary = pd.DataFrame(rows, columns=SUMMARY_COLUMNS).replace([np.inf, -np.inf], np.nan)
    return _with_metrics(summary, returns, metrics, periods_per_year, baseline, notes, raises)


def _with_metrics(
    summary: pd.DataFrame,
    returns: pd.DataFrame,
    metrics: Sequence[Metric],
    periods_per_year: float,
    baseline: str,
    notes: Notes,
    raises: bool,
) -> pd.DataFrame:
    """Add a column for each metric. Unless it `raises`, an error gives NaN and a note."""
    if not metrics:
        return summary
    accounts = {name: account.set_index("date") for name, account in returns.groupby("strategy")}
    is_cash = baseline not in set(summary["strategy"])
    columns = {metric.display_name: np.full(len(summary), np.nan) for metric in metrics}
    for row, (name, status) in enumerate(zip(summary["strategy"], summary["status"], strict=True)):
        for metric in metrics if status != "failed" and name in accounts else ():
            account = accounts[name]
            theirs = account.assign(net=account["rf"]) if is_cash else accounts.get(baseline)
            record = _record_of(account, theirs, periods_per_year)
            try:
                columns[metric.display_name][row] = checked_measure(metric, record)
            except (Exception, SystemExit) as error:
                if raises:
                    raise
                cause = f"{type(error).__name__}: {plain_text(error)}"
                text = f"The metric {metric.display_name!r} failed for {name}: {cause}"
                subject = f"{name}: {metric.display_name}"
                notes.include([Notice(text, "metric-failed", subject=subject)])
    return summary.join(pd.DataFrame(columns, summary.index))


def _record_of(
    account: pd.DataFrame, baseline: pd.DataFrame | None, periods_per_year: float
) -> Record:
    """Make new Series, which a metric may change without harm."""
    theirs = np.full(len(account), np.nan)
    if baseline is not None:
        rows, their_rows = paired_rows(account, baseline)
        theirs[rows] = baseline["net"].to_numpy()[their_rows]
    net, gross, rf, turnover = (account[key].copy() for key in ("net", "gross", "rf", "turnover"))
    return Record(
        net,
        gross,
        rf,
        turnover,
        pd.Series(theirs, account.index, name="baseline"),
        periods_per_year,
    )


def _relative(account: Columns, baseline: Columns | None, periods_per_year: float) -> Relative:
    """Without a `baseline`, the figures are against cash."""
    other = baseline or account
    rows, their_rows = paired_rows(account, other)
    excess = (account["net"] - account["rf"])[rows]
    theirs = (other["net"] - other["rf"])[their_rows]
    return against(excess, theirs if baseline else 0 * theirs, periods_per_year)


class ByStrategy:
    """A table's columns as arrays, a strategy at a time, from one pass over its rows."""

    def __init__(self, table: pd.DataFrame) -> None:
        codes, names = table["strategy"].factorize()
        order, ends = np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()
        self._rows = dict(zip(names, np.split(order, ends[:-1]), strict=False))
        self._columns = {str(name): table[name].to_numpy() for name in table if name != "strategy"}

    def of(self, strategy: str) -> Columns:
        rows = self._rows.get(strategy, slice(0))
        return {name: values[rows] for name, values in self._columns.items()}


def forecasts_in_force(dates: np.ndarray, trades: Columns, skipped: int = 0) -> Array:
    """Each bar's forecast variance. It is NaN before the trade that follows the `skipped` ones."""
    if "forecast_variance" not in trades:  # a run stored before there were any
        return np.full(len(dates), np.nan)
    forecasts = np.concatenate([[np.nan], trades["forecast_variance"]])
    forecasts[: skipped + 1] = np.nan
    return np.asarray(forecasts[np.searchsorted(trades["traded"].astype(dates.dtype), dates)])


def _realised_over_forecast(account: Columns, trades: Columns) -> float:
    variances = forecasts_in_force(account["date"], trades, UNCORRECTED_REBALANCES)
    known = variances > NOISE**2
    scores = (account["gross"] - account["rf"])[known] / np.sqrt(variances[known])
    return float(scores.std(ddof=1)) if len(scores) > 1 else np.nan


def _annual_figures(account: Columns, periods: float) -> list[float]:
    turnover, cost = (periods * float(account[name].mean()) for name in ("turnover", "cost"))
    return [turnover, annual_return(account["gross"], periods), cost]


def _figures(account: Columns, trades: Columns, periods: float) -> list[float]:
    gross, net, rf = account["gross"], account["net"], account["rf"]
    averaged = (trades[name] for name in ("turnover", "leverage", "predicted_variance"))
    known = [values[~np.isnan(values)] for values in averaged]
    turnover, leverage, predicted = (values.mean() if len(values) else np.nan for values in known)
    mean, variance, sharpe = moments(gross - rf)
    net_mean, net_variance, net_sharpe = moments(net - rf)
    return [
        *(mean, variance, sharpe, net_mean, net_variance, net_sharpe),
        turnover,
        annual_return(net, periods),
        np.sqrt(net_variance * periods),
        sharpe * np.sqrt(periods),
        net_sharpe * np.sqrt(periods),
        drawdown(wealth(net)).min(),
        leverage,
        np.sqrt(variance / predicted) if predicted > NOISE**2 else np.nan,
    ]


def with_swept_settings(
    summary: pd.DataFrame, sweeps: Mapping[str, Mapping[str, Any]]
) -> pd.DataFrame:
    """Add a column of text for each setting that a sweep varies."""
    if not sweeps:
        return summary
    rows = [sweeps.get(name, {}).get("settings", {}) for name in summary["strategy"]]
    return with_text_columns(summary, pd.DataFrame(rows, summary.index).fillna(""))


def with_text_columns(table: pd.DataFrame, settings: pd.DataFrame) -> pd.DataFrame:
    return table.join(settings.rename(columns=renamed(list(settings), list(table), "setting")))


def renamed(names: Collection[Any], taken: Collection[Any], kind: str) -> dict[str, str]:
    """For each of the columns' `names` that is `taken`, a free one that ends in its `kind`."""
    free = {name: name for name in names if name in taken}
    for name in free:
        while free[name] in (*taken, *names):
            free[name] += f"_{kind}"
    return free


def metrics_renamed(
    labels: Collection[str], taken: Collection[str], notes: Notes
) -> dict[str, str]:
    """Keep the metrics apart from a table's own columns, and say so."""
    free = renamed(labels, taken, "metric")
    for label, column in free.items():
        text = f"The table has its own column {label!r}, so that metric is in {column!r}."
        notes.warn(text, "metric-renamed")
    return free
