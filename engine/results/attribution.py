"""What a strategy held, and why it earned what it did. Both need only a run's tables."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.factors import (
    CASH,
    COSTS,
    Groups,
    apart_from,
    group_labels,
    unknown_exposure,
)
from rollfolio.engine.results.groups import check_view, groups_of_run
from rollfolio.engine.spec.config import day_of
from rollfolio.engine.spec.strategies import full_name
from rollfolio.errors import ConfigError, check_strategy_name
from rollfolio.notices import Notice, log
from rollfolio.strategies import Strategy

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result

USE_GIVEN = (
    "To attribute against an index, add its weights as a strategy, with the allocator `given`"
)
ONLY_RETURNS = "{} is a benchmark that has only returns, so its holdings are unknown. " + USE_GIVEN
STORED_WITHOUT = "{} was stored without its contributions: it must be run again for attribution"


def obstacle(run: "Result", strategy: str, label: str = "") -> str | None:
    """Why a strategy's return cannot be attributed, if it cannot."""
    if strategy == run.manifest["config"]["backtest"].get("benchmark"):
        return ONLY_RETURNS.format(label or strategy)
    return None if "attribution" in run.manifest else STORED_WITHOUT.format(label or strategy)


def _named(run: "Result", strategy: Any, others: Collection[str] = ()) -> str:
    if run.manifest["kind"] != "backtest":
        raise ConfigError("a study holds nothing: it measures errors, and keeps no ledger")
    strategy = strategy.name if isinstance(strategy, Strategy) else strategy
    if not isinstance(strategy, str):
        raise ConfigError(f"give a strategy's name, not a {type(strategy).__name__}. {USE_GIVEN}")
    names = list(run.manifest["strategies"])
    name = full_name(strategy, names, run.manifest.get("sweeps", {}))
    check_strategy_name(name, [*names, *others], "name")
    if name == run.manifest["config"]["backtest"].get("benchmark"):
        raise ConfigError(ONLY_RETURNS.format(name))
    return name


def trades_of(run: "Result") -> pd.DataFrame:
    """Its rebalances. Where the date of the trade was not stored, it is that of the decision."""
    trades = run.rebalances
    return trades if "traded" in trades else trades.assign(traded=trades["date"])


def held_in(weights: pd.DataFrame) -> pd.DataFrame:
    """Rows of the weights, with `held` and `risk_share` even if they were stored without them."""
    return (
        weights if "held" in weights else weights.assign(held=weights["target"], risk_share=np.nan)
    )


def after_fills(
    weights: "pd.Series[float]", fills: pd.DataFrame, traded: pd.Timestamp, day: pd.Timestamp
) -> "pd.Series[float]":
    """A trade's weights by asset, with those of its waiting orders that were filled by `day`."""
    weights = weights.copy()
    for fill in fills[fills["date"].between(traded, day, "right")].to_dict("records"):
        weights.loc[list(fill["assets"])] = fill["weights"]
    return weights


def holdings(run: "Result", strategy: str, date: Any) -> pd.DataFrame:
    strategy, day = _named(run, strategy), pd.Timestamp(day_of(date, "date") or "9999")
    trades = trades_of(run).query("strategy == @strategy")
    if not (trades["traded"] <= day).any():
        first = f"its first trade was on {trades['traded'].min():%Y-%m-%d}" if len(trades) else ""
        raise ConfigError(f"{strategy} held nothing then: {first or 'it never traded'}")
    decided, traded = trades.loc[trades["traded"] <= day, ["date", "traded"]].iloc[-1]
    rows = pd.concat(
        batch[(batch["date"] == decided) & (batch["strategy"] == strategy)]
        for batch in run._in_batches("weights", decided, decided)
    )
    table = held_in(rows).set_index("asset").rename(columns={"held": "weight"})
    fills = run.fills[run.fills["strategy"] == strategy]
    table["weight"] = after_fills(table["weight"], fills, traded, day)
    table = table[table["weight"] != 0].sort_values("weight", ascending=False, kind="stable")
    table["group"] = group_labels(groups_of_run(run, [strategy])[strategy], table.index)
    table.attrs = {"date": f"{traded:%Y-%m-%d}", "warnings": list(_if_stopped(run, strategy, day))}
    log(table.attrs["warnings"])
    return table[["weight", "group", "risk_share"]]


def _if_stopped(run: "Result", strategy: str, day: pd.Timestamp) -> Iterator[Notice]:
    ends = run.notices.query("strategy == @strategy and kind in ('failure', 'ruin')")
    for end in ends[ends["date"] <= day].head(1).to_dict("records"):
        text = f"{strategy} ends with its {end['kind']} on {end['date']:%Y-%m-%d}."
        yield Notice(text, "stopped")


def unknown_exposures(
    manifest: dict[str, Any], first: str = "", last: str = "9999"
) -> list[Notice]:
    """Of a run's exposures that lacked values between these dates."""
    return [
        unknown_exposure(name, **seen)
        for name, seen in manifest["attribution"]["unknown"].items()
        if seen["first"] <= last and first <= seen["last"]
    ]


def attribution(
    run: "Result", strategy: str, start: Any, end: Any, by: str, against: str | None
) -> pd.DataFrame:
    strategy = _named(run, strategy)
    sides = [strategy] if against is None else [strategy, _named(run, against, [CASH])]
    if problem := obstacle(run, strategy):
        raise ConfigError(problem)
    groups = groups_of_run(run, [strategy])[strategy]
    check_view(by, groups)
    accounts = {name: run.returns[run.returns["strategy"] == name] for name in sides}
    first, last, warnings = _whole_months(run, start, end)
    if not accounts[strategy]["date"].between(first, last).any():
        cause = next(_if_stopped(run, strategy, last), "")
        raise ConfigError(f"{strategy} has no returns in those months. {cause}")
    warnings += [notice for name in accounts for notice in _if_stopped(run, name, last)]
    if by == "factor":
        warnings += unknown_exposures(run.manifest, f"{first:%Y-%m-%d}", f"{last:%Y-%m-%d}")

    money = money_by_year(run, sides, first, last)
    earned = [
        contributions(money[name], accounts[name], first)
        if name in run.manifest["strategies"]
        else contributions_of_cash(accounts[strategy], first, last)
        for name in sides
    ]
    difference = earned[0] if against is None else earned[0].sub(earned[1], fill_value=0.0)
    table = viewed(difference[["all"]], by, groups, run.manifest["attribution"]["factors"])
    table = table.set_axis(["contribution"], axis=1)
    table.attrs = {"start": f"{first:%Y-%m-%d}", "end": f"{last:%Y-%m-%d}", "warnings": warnings}
    log(warnings)
    return table


def _whole_months(
    run: "Result", start: Any, end: Any
) -> tuple[pd.Timestamp, pd.Timestamp, list[Notice]]:
    """Return the first and the last bar of the months that the dates touch."""
    dates = pd.DatetimeIndex(np.unique(run.returns["date"]))
    if dates.empty:
        raise ConfigError("the run earned nothing: every strategy failed at once")
    first, last = (
        pd.Timestamp(day_of(value, name) or default)
        for value, name, default in ((start, "start", dates[0]), (end, "end", dates[-1]))
    )
    months = dates.to_period("M")
    bars = dates[(months >= first.to_period("M")) & (months <= last.to_period("M"))]
    if bars.empty or (start is not None and end is not None and last < first):
        raise ConfigError(
            f"there is no bar from {start or 'the start'} to {end or 'the end'}: the run earned "
            f"from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
        )
    span, warnings = f"{bars[0]:%Y-%m-%d} to {bars[-1]:%Y-%m-%d}", []
    if bars[0] < first or bars[-1] > last:
        warnings.append(Notice(f"Attribution is by whole months: {span}.", "whole-months"))
    elif first.to_period("M") < months[0] or last.to_period("M") > months[-1]:
        warnings.append(Notice(f"The run covers only {span} of that period.", "part-of-period"))
    return bars[0], bars[-1], warnings


def money_by_year(
    run: "Result", strategies: Collection[str], first: pd.Timestamp, last: pd.Timestamp
) -> dict[str, pd.DataFrame]:
    """By strategy, what the months that end between these dates made: (kind, name) by years."""
    keys, sums = ["strategy", "kind", "name", "year"], []
    for batch in run._in_batches("contributions", first, last):
        rows = batch[batch["date"].between(first, last) & batch["strategy"].isin(strategies)]
        sums.append(rows.assign(year=rows["date"].dt.year).groupby(keys)["contribution"].sum())
    wide = pd.concat(sums).groupby(keys).sum().unstack(fill_value=0.0)
    found = {str(name): rows.droplevel(0) for name, rows in wide.groupby(level=0)}
    return {name: found.get(name, wide[:0].droplevel(0)) for name in strategies}


def contributions(money: pd.DataFrame, account: pd.DataFrame, first: pd.Timestamp) -> pd.DataFrame:
    """Divide each year's `money` by the wealth at its start. The column "all" has the whole."""
    wealth = np.cumprod([1.0, *(1 + account["net"])])
    starts = [max(first, pd.Timestamp(year, 1, 1)) for year in money.columns]
    opening = wealth[account["date"].searchsorted([first, *starts])]
    opening[opening == 0] = np.nan
    by_year: pd.DataFrame = money / opening[1:]
    return by_year.assign(all=money.sum(axis=1) / opening[0])


def contributions_of_cash(
    account: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp
) -> pd.DataFrame:
    """The same for a book that earns only the risk-free rate of this `account`."""
    rates = account[account["date"].between(first, last)]
    growth = (1 + rates["rf"]).groupby(rates["date"].dt.year).prod()
    row = pd.MultiIndex.from_tuples([("account", CASH)], names=["kind", "name"])
    return pd.DataFrame([growth - 1], row).assign(all=np.prod(growth.to_numpy()) - 1)


def viewed(earned: pd.DataFrame, by: str, groups: Groups, factors: list[str]) -> pd.DataFrame:
    """Arrange contributions by asset, group or factor, and then the cash and the costs."""
    kinds = earned.index.get_level_values("kind")
    rows = earned[kinds == ("factor" if by == "factor" else "asset")].droplevel("kind")
    if by == "group":
        rows = rows.groupby(pd.Index(group_labels(groups, rows.index))).sum()
    if by == "factor":
        rows = rows.reindex(list(dict.fromkeys([*factors, *rows.index])), fill_value=0.0)
    else:
        rows = rows.sort_values("all", ascending=False, kind="stable")
    account = earned[kinds == "account"].droplevel("kind").reindex([CASH, COSTS], fill_value=0.0)
    labels = pd.Index([*apart_from((CASH, COSTS), rows.index, by), CASH, COSTS], name=by)
    return pd.DataFrame(np.vstack([rows, account]) + 0.0, labels, list(earned.columns))
