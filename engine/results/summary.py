"""The figures that strategies are compared by."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rollfolio.engine.simulation.accuracy import MEASURES
from rollfolio.estimators.estimate import Array

FIGURES = (
    "mean variance sharpe net_mean net_variance net_sharpe turnover annual_net_return "
    "annual_volatility annual_sharpe annual_net_sharpe max_drawdown leverage "
    "realised_over_predicted"
).split()
RELATIVE = ["tracking_error", "information_ratio", "beta", "alpha"]
SETTING = ["market", "n", "p", "strategy"]
# The first few forecasts rest on too short a record to be judged.
UNCORRECTED_REBALANCES = 3

Columns = dict[str, np.ndarray]


def summarise(
    strategies: Sequence[str],
    returns: pd.DataFrame,
    rebalances: pd.DataFrame,
    notices: pd.DataFrame,
    periods_per_year: float,
    baseline: str,
) -> pd.DataFrame:
    """A row per strategy. One that failed has no figures: they would cover other dates."""
    statuses, endings = {"failure": "failed", "ruin": "ruined"}, {}
    for notice in notices.to_dict("records") if len(notices) else ():
        if notice["kind"] in statuses:
            reason = f"{notice['date']:%Y-%m-%d}: {notice['message']}"
            endings[notice["strategy"]] = statuses[notice["kind"]], reason
    accounts, trades = ByStrategy(returns), ByStrategy(rebalances)
    rows, theirs = [], accounts.of(baseline)
    for name in strategies:
        (status, reason), account = endings.get(name, ("ok", "")), accounts.of(name)
        values, calibration, relative = [np.nan] * len(FIGURES), np.nan, [np.nan] * len(RELATIVE)
        if status != "failed" and len(account["net"]):
            values = _figures(account, trades.of(name), periods_per_year)
            calibration = _realised_over_forecast(account, trades.of(name))
            relative = _against(account, theirs, periods_per_year)
        rows.append([name, status, *values, len(account["net"]), reason, calibration, *relative])
    columns = ["strategy", "status", *FIGURES, "periods", "reason", "realised_over_forecast"]
    return pd.DataFrame(rows, columns=columns + RELATIVE)


def _against(account: Columns, baseline: Columns, periods: float) -> list[float]:
    """RELATIVE, from net excess returns on the periods that both have."""
    ours, theirs = (
        (side["net"] - side["rf"])[side.get("is_shared", slice(None))]
        for side in (account, baseline)
    )
    shared = min(len(ours), len(theirs))  # one that was ruined ends early
    if shared < 2:
        return [np.nan] * len(RELATIVE)
    ours, theirs = ours[:shared], theirs[:shared]
    _, active_variance, ratio = moments(ours - theirs)
    centred = theirs - theirs.mean()
    beta = float(centred @ (ours - ours.mean()) / (centred @ centred)) if centred.any() else np.nan
    alpha = (ours.mean() - beta * theirs.mean()) * periods
    return [(active_variance * periods) ** 0.5, ratio * periods**0.5, beta, alpha]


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
    known = variances > 0
    scores = (account["gross"] - account["rf"])[known] / np.sqrt(variances[known])
    return float(scores.std(ddof=1)) if len(scores) > 1 else np.nan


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
        np.sqrt(variance / predicted),
    ]


def moments(excess: Array) -> tuple[float, float, float]:
    """Mean, variance with divisor T − 1, and Sharpe ratio, per period."""
    mean, variance = float(excess.mean()), float(excess.var(ddof=1)) if len(excess) > 1 else np.nan
    return mean, variance, mean / variance**0.5 if variance > 0 else np.nan


def wealth(net: Array) -> Array:
    """The value of 1 invested. What has been lost in full stays lost."""
    return (1 + net).clip(min=0.0).cumprod()


def annual_return(net: Array, periods_per_year: float) -> float:
    return float(wealth(net)[-1] ** (periods_per_year / len(net)) - 1)


def drawdown(path: Array) -> Array:
    return np.asarray(path / np.maximum.accumulate(np.maximum(path, 1.0)) - 1)


def summarise_study(errors: pd.DataFrame, notices: pd.DataFrame) -> pd.DataFrame:
    """Each error measure's mean over the replications, and its standard error."""
    failures = notices[notices["kind"] == "failure"].reindex(columns=[*SETTING, "message"])
    rows = pd.concat([errors, failures] if len(failures) else [errors]).groupby(SETTING, sort=False)
    summary = rows[list(MEASURES)].mean().join(rows[list(MEASURES)].sem().add_suffix("_se"))
    summary["replications"] = rows["e_w"].count()
    summary["reason"] = rows["message"].first().fillna("") if len(failures) else ""
    summary.insert(0, "status", np.where(summary["reason"] == "", "ok", "failed"))
    return summary.reset_index()
