"""Small inputs that real markets and real users bring, each with its right answer."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import real

from rollfolio.datasets import read_returns
from rollfolio.engine import backtest, load_run
from rollfolio.estimators import (
    EstimationError,
    Estimator,
    LedoitWolf,
    Sample,
)
from rollfolio.strategies import GMV, Allocator, Markowitz, Strategy

EQUAL = "equal-weight"


def market(periods=120, assets=6, dates=None, scale=0.01):
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2021-01-04", periods=periods) if dates is None else dates
    values = rng.normal(0, scale, (len(dates), assets)) * rng.uniform(0.6, 1.6, assets)
    values += rng.normal(0, scale / 2, (len(dates), 1))
    return pd.DataFrame(values, dates.rename("date"), [f"S{i}" for i in range(assets)])


def rows(table, strategy):
    own = table[table["strategy"] == strategy]
    return own.assign(date=pd.to_datetime(own["date"])).set_index("date")


def targets(result, strategy):
    return rows(result.weights, strategy).pivot(columns="asset", values="target").fillna(0)


def rollfolio(*arguments):
    command = [Path(sys.executable).with_name("rollfolio"), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def config(returns, allocator='"gmv"', estimator='"ledoit-wolf"', name="run", more=""):
    returns.to_csv(f"{name}.csv")
    Path(f"{name}.toml").write_text(
        f"estimators = [{estimator}]\nallocators = [{allocator}]\n{more}\n"
        f'data = {{ path = "{name}.csv" }}\nbacktest = {{ window = 40, rebalance = 10 }}\n'
    )
    return f"{name}.toml"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# Closed markets, halts and gaps


def test_a_holiday_on_a_rebalance_day_does_not_sell_that_market():
    returns = market()
    returns.iloc[59, :3] = np.nan
    result = backtest(returns, [], window=40, rebalance=10)
    assert np.allclose(targets(result, EQUAL).loc[returns.index[59]], 1 / 6)
    assert rows(result.returns, EQUAL)["turnover"].sum() < 0.3


def test_a_halted_stock_cannot_be_sold_at_its_last_price():
    returns = market(assets=4, scale=1e-4)
    returns.iloc[58:61, 0] = np.nan
    returns.iloc[61, 0] = -0.4
    gross = rows(backtest(returns, [], window=40, rebalance=10).returns, EQUAL)["gross"]
    assert gross[returns.index[61]] == pytest.approx(-0.1, abs=0.001)


def test_a_halt_is_no_delisting():
    returns = market(assets=4, scale=1e-4)
    returns.iloc[59, 0] = np.nan
    result = backtest(returns, [], window=40, rebalance=10, delisting_return=-0.3)
    assert rows(result.returns, EQUAL)["gross"].min() > -0.001


def test_days_that_a_real_file_lacks_do_not_empty_the_portfolio():
    returns = read_returns(real("sp500_members.parquet"), start="2016-10-01", end="2017-12-31")
    result = backtest(returns, [], window=60, rebalance=1)
    assert targets(result, EQUAL).to_numpy().max() < 0.003


def test_a_gap_in_a_bill_fund_is_not_filled_with_the_stocks_moves():
    returns = market().assign(BILL=np.random.default_rng(1).normal(1e-4, 2e-5, 120))
    returns.iloc[[10, 30], -1] = np.nan
    variances = []

    class Watching(Estimator):
        def fit(self, returns):
            variances.append(returns[:, -1].var())
            return Sample().fit(returns)

    backtest(returns, Strategy(Watching(), GMV()), window=60, rebalance=100)
    assert np.sqrt(variances[0]) < 5e-5


def test_an_asset_outside_the_index_does_not_move_the_weights():
    returns = market()
    returns.iloc[20, 0] = np.nan
    members = pd.DataFrame(
        {"asset": returns.columns[:5], "start": "2020-01-01", "end": "2030-01-01"}
    )
    members.to_csv("members.csv", index=False)
    strategy = Strategy(LedoitWolf(), GMV())
    first, second = (
        targets(
            backtest(r, strategy, window=40, rebalance=10, membership="members.csv"), strategy.name
        )
        for r in (returns, returns.assign(S5=returns["S5"] * 5))
    )
    assert np.allclose(first, second, atol=1e-12)


def test_todays_weights_survive_a_last_row_that_is_not_complete():
    returns = market()
    returns.iloc[-1, 1:] = np.nan
    done = rollfolio("weights", config(returns), "--strategy", EQUAL, "--out", "w.csv")
    assert np.allclose(pd.read_csv("w.csv")["target"], 1 / 6) and "S1" in done.stderr


def test_a_market_that_trades_six_days_a_week_is_annualised_so():
    dates = pd.bdate_range("2019-01-06", periods=900, freq="C", weekmask="Sun Mon Tue Wed Thu Fri")
    result = backtest(market(dates=dates), [], window=40, rebalance=10)
    assert result.manifest["data"]["periods_per_year"] == pytest.approx(313, rel=0.02)


# Trading rules


def test_one_delisting_does_not_freeze_a_strategy_with_a_turnover_cap():
    returns = market(240)
    returns.iloc[75:, 0] = np.nan
    strategy = Strategy(LedoitWolf(), GMV(long_only=True, max_turnover=0.05, on_infeasible="hold"))
    result = backtest(returns, strategy, window=40, rebalance=10)
    assert targets(result, strategy.name).iloc[-1].sum() == pytest.approx(1)


def test_a_turnover_cap_holds_when_trades_are_delayed():
    strategy = Strategy(LedoitWolf(), GMV(max_turnover=0.02))
    result = backtest(market(300, scale=0.02), strategy, window=40, rebalance=10, delay=3)
    assert rows(result.returns, strategy.name)["turnover"].max() <= 0.0205


def test_a_no_trade_band_holds_when_trades_are_delayed():
    strategy = Strategy(LedoitWolf(), GMV(no_trade_band=0.9))
    result = backtest(market(300), strategy, window=40, rebalance=10, delay=3)
    assert rows(result.returns, strategy.name)["turnover"].max() < 1e-9


def test_a_strategy_may_hold_through_one_failed_fit():
    returns = market()
    marker = returns.iloc[69, 0]

    class Fragile(Estimator):
        def fit(self, returns):
            if returns[-1, 0] == marker:
                raise EstimationError("no fit today")
            return Sample().fit(returns)

    result = backtest(returns, Strategy(Fragile(), GMV()), window=40, rebalance=10, on_error="hold")
    assert result.summary["status"][0] == "ok" and "no fit today" in " ".join(result.warnings)


def test_todays_weights_of_a_strategy_that_holds_are_its_holdings():
    returns = market()
    returns.iloc[:80, 0] += 0.03  # the target is within reach early on, and not at the end
    allocator = '{ name = "markowitz", target = 0.01, long_only = true, on_infeasible = "hold" }'
    rollfolio(
        "weights",
        config(returns, allocator),
        "--strategy",
        "ledoit-wolf+markowitz",
        "--out",
        "w.csv",
    )
    assert pd.read_csv("w.csv")["target"].sum() == pytest.approx(1)


# Rates, labels and units


def test_a_monthly_series_of_rates_is_not_earned_every_day():
    rates = pd.Series(0.02 / 12, pd.date_range("2020-11-30", periods=12, freq="ME"))
    result = backtest(market(), [], window=40, rebalance=10, risk_free=rates)
    assert result.returns["rf"].mean() * 252 == pytest.approx(0.02, rel=0.02)


def test_a_rate_labelled_by_its_month_belongs_to_that_month():
    months = pd.date_range("2015-01-01", periods=60, freq="MS")
    earlier = pd.date_range("2014-01-01", periods=72, freq="MS")
    rates = pd.Series(np.arange(72) / 1e5, earlier)
    pd.DataFrame({"month": earlier.strftime("%Y%m"), "RF": rates.to_numpy()}).to_csv(
        "rf.csv", index=False
    )
    result = backtest(market(dates=months), [], window=24, risk_free={"path": "rf.csv"})
    got = rows(result.returns, EQUAL)["rf"]
    assert np.allclose(got, rates[got.index], atol=1e-12)


def test_labelled_weights_are_matched_by_name():
    class Ranked(Allocator):
        def allocate(self, estimate, context):
            return pd.Series([0.1, 0.2, 0.7], context.assets).sort_values(ascending=False)

    strategy = Strategy(Sample(), Ranked())
    result = backtest(market(assets=3), strategy, window=40, rebalance=10)
    assert targets(result, strategy.name).iloc[0].tolist() == [0.1, 0.2, 0.7]


def test_assets_may_be_numbered_and_their_costs_given_as_a_series():
    returns = market(assets=3).set_axis([10107, 14593, 93436], axis=1)
    costs = pd.Series(50.0, returns.columns)
    named = backtest(returns, [], window=40, rebalance=10, asset_cost_bps=costs)
    flat = backtest(returns, [], window=40, rebalance=10, cost_bps=50)
    assert np.allclose(named.returns["net"], flat.returns["net"], atol=1e-15)


def test_a_column_of_log_returns_is_not_taken_for_simple_ones():
    simple = market(scale=0.05)
    long = np.log1p(simple).stack().rename("log_return").rename_axis(["date", "ticker"])
    long.reset_index().to_csv("log.csv", index=False)
    assert np.allclose(read_returns("log.csv"), simple, atol=1e-12)


@pytest.mark.parametrize(
    ("key", "allocator", "terms"),
    [
        ("annual_target", Markowitz(annual_target=10), {}),
        ("target", Markowitz(target=0.10), {}),
        ("max_weight", GMV(max_weight=5), {}),
        ("cost_bps", GMV(), {"cost_bps": 0.001}),
    ],
)
def test_a_likely_slip_of_unit_is_pointed_out(key, allocator, terms):
    result = backtest(market(), Strategy(LedoitWolf(), allocator), window=40, rebalance=10, **terms)
    assert key in " ".join(result.warnings)


def test_labels_are_enough_to_tell_strategies_apart():
    strategies = [
        Strategy(LedoitWolf(), GMV(), label="plain"),
        Strategy(LedoitWolf(center=False), GMV(), label="uncentred"),
    ]
    assert len(backtest(market(), strategies, window=40, rebalance=10).summary) == 3


# Stored runs and comparisons


def test_an_interrupted_rerun_keeps_the_finished_results():
    strategy = Strategy(LedoitWolf(), GMV())
    before = backtest(market(), strategy, window=40, rebalance=10, out="out").summary

    def interrupt(event):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        backtest(
            market(),
            strategy,
            window=40,
            rebalance=10,
            cost_bps=5,
            out="out",
            listeners=[interrupt],
        )
    assert np.allclose(load_run("out").summary["net_mean"], before["net_mean"])


FACTORY = """import numpy as np
from rollfolio.estimators import Estimate, Estimator, register
def make(name, floor):
    @register(name)
    class Floored(Estimator):
        def fit(self, returns):
            covariance = np.diag(returns.var(axis=0) + floor)
            return Estimate(mean=returns.mean(axis=0), covariance=covariance)
make("low", 0.0), make("high", 1.0)
"""


def test_two_classes_from_one_factory_do_not_share_their_work():
    Path("mine.py").write_text(FACTORY)
    path = config(market(), estimator='"low", "high"', more='plugins = ["mine.py"]')
    assert rollfolio("run", path, "--out", "out", "--no-report").returncode == 0
    low, high = (targets(load_run("out"), f"{name}+gmv") for name in ("low", "high"))
    assert np.allclose(high, 1 / 6, atol=1e-3) and not np.allclose(low, 1 / 6, atol=1e-3)


def test_todays_weights_never_overwrite_an_input():
    Path("mine.py").write_text(FACTORY)
    path = config(market(), more='plugins = ["mine.py"]')
    assert rollfolio("weights", path, "--out", "mine.py").returncode == 2
    assert Path("mine.py").read_text() == FACTORY


def test_a_file_named_xlsx_is_one():
    done = rollfolio("weights", config(market()), "--out", "w.xlsx")
    assert done.returncode == 0 and Path("w.xlsx").read_bytes()[:2] == b"PK"


def test_month_ends_and_business_month_ends_are_the_same_months():
    for name, frequency in (("first", "ME"), ("second", "BME")):
        returns = market(dates=pd.date_range("2005-01-01", periods=160, freq=frequency), scale=0.04)
        assert (
            rollfolio("run", config(returns, name=name), "--out", name, "--no-report").returncode
            == 0
        )
    done = rollfolio("compare", "first", "second", "--out", "both.html")
    assert "120 periods" in done.stdout + Path("both.html").read_text()


def test_a_label_with_a_carriage_return_survives_the_store():
    strategy = Strategy(LedoitWolf(), GMV(), label="a\rb")
    backtest(market(), strategy, window=40, rebalance=10, out="out")
    assert load_run("out").summary["strategy"].tolist() == ["a\rb", EQUAL]
