"""The engine against a ledger kept in shares and cash, and against looking ahead."""

import numpy as np
import pandas as pd
import pytest
from helpers import account, panel, real, targets
from sklearn.covariance import OAS

from rollfolio.datasets import DataError, read_returns
from rollfolio.engine import ConfigError, backtest, events
from rollfolio.estimators import (
    Estimate,
    Estimator,
    LedoitWolf,
    Nodewise,
    Poet,
    Sample,
    Sklearn,
    Space,
)
from rollfolio.strategies import GMV, Allocator, Markowitz, Strategy

LW = Strategy(LedoitWolf(), GMV())


class Fixed(Allocator):
    weights: tuple[float, ...]

    def allocate(self, estimate, context):
        return np.resize(self.weights, len(context.assets))


def in_shares(
    returns,
    rf,
    orders,
    cost_bps=0,
    asset_cost_bps=None,
    borrow_bps=0,
    delay=0,
    charge_first_trade=False,
    delisting_return=None,
):
    """Net return and turnover per bar, from prices, share counts and a cash balance."""
    dates = list(returns.index)
    trades = {dates[dates.index(date) + delay]: row for date, row in orders.iterrows()}
    fees = (
        pd.Series(asset_cost_bps or {}, dtype=float).reindex(returns.columns).fillna(cost_bps) / 1e4
    )
    prices = pd.Series(100.0, returns.columns)
    shares, cash, wealth, rows = 0 * prices, 1e6, 1e6, {}
    for date in dates[dates.index(min(trades)) :]:
        first, moves, turnover = date == min(trades), returns.loc[date], 0.0
        shorts = -(shares * prices).clip(upper=0).sum()
        if date in trades and delisting_return is not None:
            moves = moves.fillna(delisting_return)
        prices = prices * (1 + moves.fillna(0))
        cash *= 1 if first else 1 + rf[date]
        value = cash + shares @ prices
        if date in trades:
            wanted = trades[date].reindex(returns.columns, fill_value=0)
            traded = (wanted * value - shares * prices).abs() * (charge_first_trade or not first)
            turnover, value = traded.sum() / value, value - fees @ traded
        else:
            wanted = shares * prices / value
        # Costs are paid by scaling every position down.
        value -= shorts * borrow_bps / 1e4 / 252
        shares = (wanted * value / prices).fillna(0)
        cash = value - shares @ prices
        if first:
            opening = turnover
        else:
            rows[date], wealth, opening = (value / wealth - 1, turnover + opening), value, 0.0
    return pd.DataFrame.from_dict(rows, orient="index", columns=["net", "turnover"])


def eventful():
    returns = panel(160, 8)
    returns.iloc[:50, 0] = np.nan  # lists late
    returns.iloc[92:, 1] = np.nan  # is delisted
    returns.iloc[70:72, 2] = np.nan  # is halted between rebalances
    returns.iloc[103:105, 3] = np.nan  # is halted on one
    returns.iloc[121, 4], returns.iloc[122:, 4] = -1.0, np.nan  # goes bankrupt
    return returns


@pytest.mark.parametrize("returns", [panel(160, 8), eventful()], ids=["steady", "eventful"])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"cost_bps": 25},
        {"cost_bps": 25, "charge_first_trade": True},
        {"cost_bps": 10, "asset_cost_bps": {"S02": 90}, "borrow_bps": 300},
        {"cost_bps": 10, "delay": 2},
        {"cost_bps": 10, "delay": 7},
        {"cost_bps": 10, "delisting_return": -0.3},
    ],
    ids=str,
)
def test_the_ledger_agrees_with_one_in_shares_and_cash(returns, terms):
    rf = pd.Series(np.linspace(1e-5, 3e-4, len(returns)), returns.index)
    strategies = [
        Strategy(LedoitWolf(), Markowitz(target=0.002)),
        Strategy(LedoitWolf(), Fixed(weights=(0.2, -0.05))),
    ]
    result = backtest(returns, strategies, window=40, rebalance=5, risk_free=rf, **terms)
    for name in result.summary["strategy"]:
        expected = in_shares(returns, rf, targets(result, name), **terms)
        actual = account(result, name)
        assert list(actual.index) == list(expected.index)
        assert np.abs(actual[["net", "turnover"]].to_numpy() - expected.to_numpy()).max() < 1e-12


def test_the_summary_is_of_excess_returns_and_of_turnover_per_rebalance():
    result = backtest(panel(), LW, window=40, rebalance=10, cost_bps=10, risk_free=0.05)
    own, row = account(result, LW.name), result.summary.iloc[0]
    gross, net = own["gross"] - 0.05 / 252, own["net"] - 0.05 / 252
    expected = [f for x in (gross, net) for f in (x.mean(), x.var(), x.mean() / x.std())]
    assert list(row["mean":"turnover"]) == pytest.approx([*expected, own["turnover"].sum() / 7])
    assert len(own) == 80 and len(targets(result, LW.name)) == 8  # no trade on the last bar


def test_changing_later_returns_never_changes_earlier_weights():
    returns, changed = panel(110, 12), panel(110, 12)
    changed.iloc[80:] = panel(110, 12, seed=9).iloc[80:]
    strategies = [Strategy(e, GMV()) for e in (Space(), Nodewise(), Poet(), LedoitWolf())]
    one, other = (backtest(r, strategies, window=40).weights for r in (returns, changed))
    early = one["date"] < returns.index[80]
    pd.testing.assert_frame_equal(one[early], other[early], check_exact=True)
    assert not np.allclose(one[~early]["target"], other[~early]["target"])


@pytest.mark.parametrize("rebalance", [3, "weekly"])
def test_cutting_the_data_at_any_date_leaves_earlier_results_unchanged(rebalance):
    returns = eventful()
    terms = {"window": 40, "rebalance": rebalance, "cost_bps": 10, "delisting_return": -0.3}
    whole = backtest(returns, LW, **terms)
    for length in range(42, len(returns)):
        part, cut = backtest(returns[:length], LW, **terms), returns.index[length - 1]
        for table in ("returns", "weights"):
            earlier = (
                t[t["date"] < cut].reset_index(drop=True)
                for t in (getattr(r, table) for r in (part, whole))
            )
            pd.testing.assert_frame_equal(*earlier, check_exact=True)


@pytest.mark.parametrize(
    ("rebalance", "period"),
    [("weekly", "W"), ("monthly", "M"), ("quarterly", "Q"), ("yearly", "Y")],
)
def test_calendar_rebalances_fall_on_each_periods_last_bar(rebalance, period):
    dates = (returns := panel(700)).index
    ends = dates.to_series().groupby(dates.to_period(period)).max()
    expected = [dates[29], *ends[(ends > dates[29]) & (ends < dates[-1])]]
    assert (
        list(targets(backtest(returns, [], window=30, rebalance=rebalance), "equal-weight").index)
        == expected
    )


@pytest.mark.parametrize("expanding", [False, True])
def test_the_estimator_sees_filled_excess_returns_once_per_date(expanding):
    seen = []

    class Spy(Estimator):
        def fit(self, returns):
            seen.append(returns)
            return Estimate(returns.mean(axis=0), np.eye(returns.shape[1]))

    returns = panel(700)
    returns.iloc[310, 2] = np.nan
    strategies = [Strategy(Spy(), GMV()), Strategy(Spy(), Markowitz(target=0))]
    backtest(returns, strategies, window=40, rebalance=50, risk_free=0.0252, expanding=expanding)
    filled = returns.T.fillna(returns.mean(axis=1)).T - 1e-4
    for window, stop in zip(seen, range(40, 700, 50), strict=True):
        assert window == pytest.approx(filled.to_numpy()[0 if expanding else stop - 40 : stop])


def test_eligibility_follows_its_definition():
    returns = eventful()
    returns.iloc[10:75, 5] = 0.0
    spells = pd.DataFrame({"asset": [*returns.columns, "S07"], "start": "2000-01-01", "end": None})
    spells.loc[7, "end"], spells.loc[8, "start"] = "2019-04-01", "2019-06-03"
    result = backtest(returns, [], window=40, membership=spells)
    rolling = returns.rolling(40, min_periods=1)
    expected = (returns > -1) & (rolling.count() >= 38) & (rolling.max() > rolling.min())
    expected.loc["2019-04-02":"2019-06-02", "S07"] = False
    assert ((targets(result, "equal-weight") > 0) == expected[39:-1]).all(axis=None)
    changes = result.universe.set_index("date")
    assert "S00" in changes.loc[returns.index[87], "entered"]
    assert "S01" in changes.loc[returns.index[92], "exited"]


@pytest.mark.parametrize(
    "estimator", [Space(), Nodewise(), Poet(), Sample()], ids=lambda e: e.display_name
)
def test_twins_are_named_and_share_one_assets_weight(estimator):
    returns, strategy = panel(), Strategy(estimator, GMV())
    result = backtest(returns.assign(TWIN=returns["S01"]), strategy, window=60, rebalance=20)
    alone = targets(backtest(returns, strategy, window=60, rebalance=20), strategy.name)
    assert targets(result, strategy.name)["TWIN"].to_numpy() == pytest.approx(alone["S01"] / 2)
    assert any("S01 = TWIN" in warning for warning in result.warnings)


def test_ruin_stops_a_strategy_unless_told_to_continue():
    returns = panel(60, 2)
    returns.iloc[50] = -0.4, 0.0
    levered = Strategy(LedoitWolf(), Fixed(weights=(4, -3)))
    stopped = backtest(returns, levered, window=40)
    assert list(stopped.summary["status"]) == ["ruined", "ok"]
    assert account(stopped, levered.name)["net"].iloc[-1] == pytest.approx(-1.6)
    carried = backtest(returns, levered, window=40, on_ruin="continue")
    assert len(account(carried, levered.name)) == 20 and "lost everything" in carried.warnings[0]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raise", "ZeroDivisionError"), ("nan", "NaN"), ("shape", "shape"), ("exit", "SystemExit")],
)
def test_a_faulty_plugin_fails_alone_with_its_date_and_traceback(fault, cause):
    returns = panel()

    class Faulty(Estimator):
        def fit(self, window):
            if window[-1, 0] != returns.iloc[59, 0]:
                return LedoitWolf().fit(window)
            if fault == "exit":
                raise SystemExit(3)
            size = 2 if fault == "shape" else 6
            return Estimate(
                np.zeros(size),
                np.eye(size) * (np.nan if fault == "nan" else 1 / (fault != "raise")),
            )

    result = backtest(returns, [Strategy(Faulty(), GMV()), LW], window=40, rebalance=5)
    assert list(result.summary["status"]) == ["failed", "ok", "ok"]
    assert result.summary["reason"][0].startswith(f"{returns.index[59]:%Y-%m-%d}: Faulty")
    assert cause in result.summary["reason"][0] and "Traceback" in result.notices["traceback"][0]
    assert len(account(result, "Faulty+gmv")) == 20


def test_an_infeasible_date_fails_or_holds():
    returns = panel()
    returns.iloc[70:, 0] = np.nan
    strategies = [
        Strategy(LedoitWolf(), GMV(max_weight=0.18, on_infeasible=how, label=how))
        for how in ("fail", "hold")
    ]
    result = backtest(returns, strategies, window=40, rebalance=10)
    assert list(result.summary["status"]) == ["failed", "ok", "ok"]
    assert "max_weight" in result.summary["reason"][0]
    held, drifted = (targets(result, "ledoit-wolf+hold", c).iloc[4:] for c in ("target", "drifted"))
    assert held.equals(drifted.assign(S00=0.0)) and (result.notices["kind"] == "hold").sum() == 4


def test_tight_trading_rules_are_solved_on_every_date_of_a_long_real_history():
    returns = read_returns(real("us20_prices.csv"), kind="prices")
    rules = {"max_weight": 0.2, "max_turnover": 0.1, "no_trade_band": 0.005}
    strategy = Strategy(Poet(), GMV(long_only=True, on_infeasible="hold", **rules))
    result = backtest(returns, strategy, window=252, rebalance="monthly")
    assert result.summary["status"][0] == "ok"
    assert account(result, strategy.name)["turnover"].max() <= 0.1 + 1e-8


def test_forced_sales_count_toward_the_turnover_limit():
    strategy = Strategy(LedoitWolf(), GMV(max_turnover=0.6, max_weight=0.25, long_only=True))
    result = backtest(eventful()[:120], strategy, window=40, rebalance=5)
    assert result.summary["status"][0] == "ok"
    assert account(result, strategy.name)["turnover"].max() <= 0.6 + 1e-8


def test_equal_adapters_share_their_fits():
    strategies = [Strategy(Sklearn(OAS()), a) for a in (GMV(), Markowitz(target=0))]
    result = backtest(panel(50), strategies, window=40)
    assert list(result.diagnostics["estimator"]) == ["OAS"] * 10


def test_listeners_get_each_step_in_order():
    heard = []
    backtest(panel(42), [], window=40, listeners=[heard.append])
    day = [type(event) for event in heard if event.date == panel().index[40].date()]
    assert day == [
        events.Earned,
        events.Drifted,
        events.Decided,
        events.Rebalanced,
        events.Paid,
        events.BarClosed,
    ]


def test_bad_input_names_its_cause():
    with pytest.raises(ConfigError, match="window = 500 is too long"):
        backtest(panel(), LW, window=500)
    with pytest.raises(ConfigError, match="Give one a `label`"):
        backtest(panel(), [LW, Strategy(LedoitWolf(center=False), GMV())], window=40)
    with pytest.raises(DataError, match="decimals per period"):
        backtest(panel(), LW, window=40, risk_free=pd.Series(5.0, panel().index))
    returns = panel()
    returns.iloc[5, 1] = -1.2
    with pytest.raises(DataError, match=r"S01: -120.0% on 2019-01-08 \(below -100%\)"):
        backtest(returns, LW, window=40)
    reason = backtest(panel(60, 50), Strategy(Sample(), GMV()), window=40).summary["reason"][0]
    assert "50 assets and 40 periods" in reason
