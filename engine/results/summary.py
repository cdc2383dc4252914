"""The figures that strategies are compared by."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from rollfolio.engine.simulation.accuracy import MEASURES
from rollfolio.estimators.estimate import Array

FIGURES = (
    "mean variance sharpe net_mean net_variance net_sharpe turnover annual_net_return "
    "annual_volatility annual_sharpe annual_net_sharpe max_drawdown leverage "
    "realised_over_predicted"
).split()
SETTING = ["market", "n", "p", "strategy"]


def summarise(
    strategies: Sequence[str],
    returns: pd.DataFrame,
    rebalances: pd.DataFrame,
    notices: pd.DataFrame,
    periods_per_year: float,
) -> pd.DataFrame:
    """A row per strategy. One that failed has no figures: they would cover other dates."""
    statuses, endings = {"failure": "failed", "ruin": "ruined"}, {}
    for notice in notices.to_dict("records") if len(notices) else ():
        if notice["kind"] in statuses:
            reason = f"{notice['date']:%Y-%m-%d}: {notice['message']}"
            endings[notice["strategy"]] = statuses[notice["kind"]], reason
    accounts = _by_strategy(returns, ["gross", "net", "rf"])
    trades = _by_strategy(rebalances, ["turnover", "leverage", "predicted_variance"])
    rows = []
    for name in strategies:
        (status, reason), account = endings.get(name, ("ok", "")), accounts(name)
        values = [np.nan] * len(FIGURES)
        if status != "failed" and account.size:
            values = _figures(account, trades(name), periods_per_year)
        rows.append([name, status, *values, account.shape[1], reason])
    return pd.DataFrame(rows, columns=["strategy", "status", *FIGURES, "periods", "reason"])


def _by_strategy(table: pd.DataFrame, columns: list[str]) -> Callable[[str], Array]:
    names, values = table["strategy"].to_numpy(), np.array([table[c].to_numpy() for c in columns])
    return lambda name: values[:, names == name]


def _figures(account: Array, trades: Array, periods: float) -> list[float]:
    gross, net, rf = account
    known = [values[~np.isnan(values)] for values in trades]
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
