"""Today's weights, and the orders in shares that reach them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    EQUAL,
    FACTORY,
    cli,
    config,
    daily,
    market,
    panel,
    ragged,
    rollfolio,
    seeds,
    stocks,
    targets,
    write_config,
)

from rollfolio.datasets import DataError
from rollfolio.engine import ConfigError, backtest, latest_weights
from rollfolio.estimators import (
    LedoitWolf,
    Space,
)
from rollfolio.strategies import (
    GMV,
    AllocationError,
    Commission,
    EqualWeight,
    Given,
    Impact,
    Proportional,
    Strategy,
)

STRATEGIES = [
    Strategy(Space(), GMV(), "space"),
    Strategy(Space(), GMV(long_only=True), "slow", rebalance=7),
    Strategy(LedoitWolf(), GMV(max_turnover=0.1), "capped", target_volatility=0.1),
]


TERMS = {"window": 30, "cost_bps": 10, "risk_free": 0.02}


def test_the_latest_weights_are_the_backtests_next():
    returns = ragged(1)
    latest = latest_weights(returns[:100], STRATEGIES[::2], **TERMS)
    result = backtest(returns, STRATEGIES[::2], **TERMS)
    trades = result.rebalances.set_index(["strategy", "date"])
    for name in ("space", "capped"):
        own = latest[latest["strategy"] == name].set_index("asset")
        assert np.array_equal(
            own["target"], targets(result, name).loc[returns.index[99], own.index]
        )
        forecast = np.sqrt(252 * trades["forecast_variance"][name, returns.index[99]])
        assert list(own.iloc[0][["forecast_volatility", "forecast_rebalances"]]) == pytest.approx(
            [forecast, 70]
        )
    quick = latest_weights(returns[:100], STRATEGIES[0], quick=True, **TERMS).query(
        "strategy == 'space'"
    )
    assert np.allclose(quick["target"], latest.query("strategy == 'space'")["target"], atol=1e-5)
    assert set(quick["forecast_rebalances"]) == {0}


@pytest.mark.parametrize("seed", seeds(30))
def test_orders_are_whole_lots_that_never_spend_more_than_the_capital(seed):
    rng, returns = np.random.default_rng(seed), panel(40, 12, seed)
    prices = pd.Series(rng.lognormal(3, 1, 12).round(2), list(returns))
    lot, capital = int(rng.choice([1, 10, 100])), float(rng.choice([2e4, 1e6, 1e9]))
    shares = pd.Series(lot * rng.integers(0, 2, 12), list(returns), name="shares")
    strategy = Strategy(LedoitWolf(), GMV(long_only=seed % 2 == 0), "s")
    terms = {"holdings": shares, "prices": prices, "lot": lot, "capital": capital, "quick": True}
    table = latest_weights(returns, strategy, window=30, cost_bps=25, **terms)
    for _, own in table.groupby("strategy"):
        own = own.set_index("asset")
        assert not (own["shares"] % lot).any() and (own["order"] == own["shares"] - shares).all()
        assert own["shares"] @ prices + 0.0025 * own["order"].abs() @ prices <= capital
        slack = 2.5 * lot * prices.max() + 0.0025 * capital
        assert ((own["shares"] * prices - own["target"] * capital).abs() <= slack).all()
        assert np.allclose(own["held"], shares * prices / capital)


def test_holdings_as_weights_values_or_shares_give_the_same_orders():
    prices, shares = (
        {f"S0{k}": 10.0 * (k + 1) for k in range(6)},
        pd.Series({"S00": 300, "S04": 50}),
    )
    values = shares * pd.Series(prices)[shares.index]
    forms = [values / 1e4, values.rename("value"), shares.rename("shares")]
    tables = [
        latest_weights(panel(), [], window=30, holdings=h, prices=prices, capital=1e4)
        for h in forms
    ]
    assert all(list(table["order"]) == [-134, 83, 55, 41, -17, 27] for table in tables)
    with pytest.raises(DataError, match="no positive price for S00"):
        latest_weights(panel(), [], window=30, prices=prices | {"S00": np.nan}, capital=1e4)
    with pytest.raises(ConfigError, match="capital"):
        latest_weights(panel(), [], window=30, prices=prices)


def test_weights_reuses_the_run_and_prices_orders_from_the_data(tmp_path):
    prices = (100 * (1 + panel()).cumprod()).round(2)
    long = prices.reset_index().melt("date", var_name="ticker", value_name="Adj Close")
    long.to_csv(tmp_path / "prices.csv", index=False)
    data = 'path = "prices.csv"\nkind = "prices"\nend = 2019-06-14'
    write_config(tmp_path, ['name = "ledoit-wolf"'], backtest="window = 40", data=data)
    cli(tmp_path, "run", "config.toml", "--no-report", "--jobs", 1)
    done = cli(
        tmp_path,
        "weights",
        "config.toml",
        "--capital",
        1e5,
        "--lot",
        10,
        "--out",
        "a.csv",
        "--jobs",
        1,
    )
    table = pd.read_csv(tmp_path / "a.csv").query("strategy == 'ledoit-wolf+gmv'")
    assert "64 of 79 fits were reused" in done.stderr and "prices are adjusted" in done.stderr
    assert list(table["price"]) == list(prices.loc["2019-06-14"])
    assert f"their costs: {1e5 - table['price'] @ table['shares']:,.2f}" in done.stdout
    assert "when corrected by the record of 78 rebalances" in done.stdout


def test_todays_weights_survive_a_last_row_that_is_not_complete():
    returns = market()
    returns.iloc[-1, 1:] = np.nan
    done = rollfolio("weights", config(returns), "--strategy", EQUAL, "--out", "w.csv")
    assert np.allclose(pd.read_csv("w.csv")["target"], 1 / 6) and "S1" in done.stderr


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


def test_todays_weights_never_overwrite_an_input():
    Path("mine.py").write_text(FACTORY)
    path = config(market(), more='plugins = ["mine.py"]')
    assert rollfolio("weights", path, "--out", "mine.py").returncode == 2
    assert Path("mine.py").read_text() == FACTORY


def test_a_file_named_xlsx_is_one():
    done = rollfolio("weights", config(market()), "--out", "w.xlsx")
    assert done.returncode == 0 and Path("w.xlsx").read_bytes()[:2] == b"PK"


def test_latest_weights_from_the_backtests_own_holdings_are_the_backtests():
    returns, terms = daily(330, 15, seed=1), {"window": 60, "rebalance": 20}

    def distance(**own):
        strategy = Strategy(LedoitWolf(), GMV(max_turnover=0.2), "s", **own)
        weights = backtest(returns, strategy, **terms).weights.query("strategy == 's'")
        last = weights[weights["date"] == weights["date"].max()].set_index("asset")
        history = returns.loc[: last["date"].iloc[0]]
        today = latest_weights(history, strategy, holdings=dict(last["drifted"]), **terms)
        today = today.query("strategy == 's'").set_index("asset")
        return (today["target"] - last["target"]).abs().sum()

    assert distance() < 1e-6  # control
    assert distance(target_volatility=0.06) < 1e-6


def test_capital_counts_where_the_holdings_bring_their_own_prices():
    holdings = pd.DataFrame({"asset": ["S00", "S01"], "shares": [100, 100], "price": [10.0, 10.0]})

    def orders(**terms):
        table = latest_weights(
            daily(40, 2), [], window=20, holdings=holdings, capital=6000, **terms
        )
        return table["order"].tolist()

    assert orders(prices={"S00": 10, "S01": 10}) == [200, 200]  # control
    assert orders() == [200, 200]


def test_todays_impact_is_that_of_the_account_and_not_of_the_configs_capital(tmp_path):
    daily(60, 2).to_csv(tmp_path / "returns.csv")
    (tmp_path / "traded.csv").write_text("asset,value\nS00,10000000\nS01,10000000\n")
    (tmp_path / "held.csv").write_text("asset,value\nS00,90000\nS01,10000\n")
    (tmp_path / "c.toml").write_text(
        'data.path = "returns.csv"\ntables.traded.path = "traded.csv"\n'
        'backtest = { window = 20, capital = 1e9, impact = { table = "traded" } }\n'
    )
    cli(tmp_path, "weights", "c.toml", "--holdings", "held.csv", "--out", "orders.csv", "--jobs", 1)
    right = daily(60, 2).tail(21).std().to_numpy() * 0.4**1.5 * np.sqrt(1e5 / 1e7)
    assert pd.read_csv(tmp_path / "orders.csv")["cost"].to_numpy() == pytest.approx(right)


def test_listeners_hear_todays_decision():
    heard = []
    latest_weights(stocks(60, 4), [], window=20, listeners=[heard.append])
    assert heard


def test_short_orders_are_rounded_toward_zero_too():
    mine = Strategy(None, Given(weights={"S00": 0.5, "S01": -0.5}), "s")
    prices = {"S00": 30.0, "S01": 30.0}
    table = latest_weights(panel(30, 2), mine, window=1, prices=prices, capital=1e4, lot=10)
    assert list(table.query("strategy == 's'")["order"]) == [160, -160]


def test_todays_costs_are_every_plugins_at_the_accounts_own_size():
    holdings = pd.Series({"S00": 90_000.0, "S01": 10_000.0}, name="value")
    costs = [Proportional(buy_bps=50), Commission(per_order=10), Impact(table="v")]
    terms = {"costs": costs, "capital": 1e9, "tables": {"v": {"S00": 1e7, "S01": 4e7}}}
    table = latest_weights(panel(60, 2), [], window=20, holdings=holdings, **terms)
    impact = panel(60, 2).tail(21).std().to_numpy() * 0.4**1.5 * np.sqrt([0.01, 0.0025])
    assert list(table["cost"]) == pytest.approx(impact + 10 / 1e5 + [0, 0.4 * 0.005])


@pytest.mark.parametrize(
    ("rebalance", "scheduled", "other"),
    [
        (10, "2019-03-11", "2019-03-12"),
        ("monthly", "2019-03-29", "2019-04-29"),
        ("weekly", "2019-04-05", "2019-04-04"),
    ],
)
def test_it_says_when_today_is_not_a_scheduled_rebalance(rebalance, scheduled, other, caplog):
    latest_weights(panel()[:scheduled], [], window=40, rebalance=rebalance)
    assert "not a scheduled" not in caplog.text
    latest_weights(panel()[:other], [], window=40, rebalance=rebalance)
    assert f"{other} is not a scheduled rebalance" in caplog.text


INFEASIBLE = Strategy(LedoitWolf(), GMV(long_only=True, max_weight=0.1), "infeasible")


@pytest.mark.parametrize("quick", [False, True])
def test_a_strategy_that_fails_is_not_replaced_by_equal_weights(quick):
    terms = {"window": 100, "rebalance": 10, "quick": quick, "holdings": {"S00": 1.0}}
    with pytest.raises(AllocationError, match=r"infeasible failed on .* max_weight = 0\.1"):
        latest_weights(panel(), INFEASIBLE, **terms)
    works, equal = Strategy(LedoitWolf(), GMV(), "works"), Strategy(None, EqualWeight())
    for strategies, expected in (
        ([INFEASIBLE, works], {"works"}),
        ([INFEASIBLE, equal], {EQUAL}),
        ([works], {"works", EQUAL}),
        ([], {EQUAL}),
    ):
        assert set(latest_weights(panel(), strategies, **terms)["strategy"]) == expected


@pytest.mark.parametrize(
    ("own", "of_run"), [({"on_infeasible": "hold"}, {}), ({}, {"on_error": "hold"})]
)
def test_nor_is_one_that_holds_through_its_failure(own, of_run):
    strategy = Strategy(LedoitWolf(), GMV(long_only=True, max_weight=0.01, **own), "s")
    table = latest_weights(panel(), strategy, window=100, holdings={"S00": 1.0}, **of_run)
    assert set(table["strategy"]) == {"s"} and not table["trade"].any()


def test_the_command_leaves_no_orders_for_a_strategy_that_fails(tmp_path):
    write_config(tmp_path, allocators=['name = "gmv"\nmax_weight = 0.1'])
    (tmp_path / "orders.csv").write_text("yesterday's orders")
    done = cli(tmp_path, "weights", "config.toml", "--out", "orders.csv", status=1)
    assert EQUAL not in done.stdout and "max_weight" in done.stderr
    assert pd.read_csv(tmp_path / "orders.csv").empty


@pytest.mark.parametrize("quick", [False, True])
def test_the_assets_that_are_left_out_are_named_with_the_reason(quick):
    returns = panel(120, 7)
    returns.iloc[-1, 5] = -1
    returns.iloc[:100, 1], returns.iloc[60:, 2], returns.iloc[90:, 4] = np.nan, 0.0, np.nan
    members = pd.DataFrame({"asset": returns.columns.drop("S03"), "start": None, "end": None})
    strategies = [
        Strategy(LedoitWolf(), GMV(), "long"),
        Strategy(LedoitWolf(), GMV(), "young", min_history=15, max_window=100),
    ]
    table = latest_weights(
        returns, strategies, window=50, rebalance=20, membership=members, quick=quick
    )
    said = [(w.message, w.assets) for w in table.attrs["warnings"] if w.code == "left-out"]
    assert said == [
        ("long: 1 asset(s) left out, for no membership: S03", ("S03",)),
        ("long: 1 asset(s) left out, for a loss of 100%: S05", ("S05",)),
        ("long: 1 asset(s) left out, for too few returns in the last 50 bars: S01", ("S01",)),
        ("long: 1 asset(s) left out, for a constant return in the last 50 bars: S02", ("S02",)),
        ("young: 1 asset(s) left out, for no membership: S03", ("S03",)),
        ("young: 1 asset(s) left out, for a loss of 100%: S05", ("S05",)),
        ("young: 1 asset(s) left out, for a constant return in the last 15 bars: S02", ("S02",)),
    ]
    assert [w.assets for w in table.attrs["warnings"] if w.code == "delisted-today"] == [("S04",)]


def orders(weights, prices, rounding, allocator=None, **terms):
    returns = panel(assets=len(prices))
    given = Given(weights=dict(zip(returns, weights, strict=True)))
    strategy = Strategy("poet", allocator(given) if allocator else given, "s")
    terms = {"window": 40, "quick": True, "capital": 10_000, "rounding": rounding} | terms
    table = latest_weights(returns, strategy, prices=pd.Series(prices, list(returns)), **terms)
    return table.query("strategy == 's'")["shares"].to_numpy()


@pytest.mark.parametrize("seed", seeds(8))
def test_rounding_to_the_nearest_spends_the_cash_that_the_target_does_not_keep(seed):
    rng = np.random.default_rng(seed)
    weights, prices = (
        rng.dirichlet(np.full(12, 9)) * (0.7 if seed % 2 else 1),
        rng.uniform(50, 900, 12),
    )
    down, nearest = (orders(weights, prices, way, cost_bps=20) for way in ("down", "nearest"))
    wanted = 10_000 * weights / prices
    assert (np.abs(nearest - wanted) < 1).all() and (nearest >= down).all()
    spare = 10_000 * weights.sum() - 1.002 * nearest @ prices
    assert 0 <= spare < 1.002 * prices[nearest < wanted - 0.5].min(initial=np.inf)
    assert np.abs(nearest - wanted) @ prices < np.abs(down - wanted) @ prices


@pytest.mark.parametrize("seed", seeds(8))
def test_rounding_to_the_nearest_orders_nothing_once_its_orders_are_filled(seed):
    """Below a price of 4, the costs themselves lower the target by half a share."""
    weights, prices = np.full(12, 1 / 12), 4 + np.random.default_rng(seed).lognormal(4, 1.4, 12)
    shares = orders(weights, prices, "nearest", cost_bps=20)
    filled = pd.DataFrame({"asset": list(panel(assets=12)), "shares": shares})
    then = {"holdings": filled, "capital": 10_000 - 0.002 * shares @ prices, "cost_bps": 20}
    assert list(orders(weights, prices, "nearest", **then)) == list(shares)


def test_rounding_to_the_nearest_buys_the_nearest_lots_first_and_keeps_bounds():
    weights, prices = [0.39, 0.32, 0.29], [1000.0] * 3
    assert list(orders(weights, prices, "down")) == [3, 3, 2]
    assert list(orders([0.37, 0.32, 0.31], prices, "nearest")) == [4, 3, 3]
    assert list(orders([0.58, 0.69, -0.27], prices, "nearest")) == [6, 7, -3]
    # The short is of 17.53 shares before costs, and of 17.47 after them.
    assert orders([1.3, -0.3], [100.0, 171.1], "nearest", cost_bps=20)[1] == -17
    assert list(orders([1.36, -0.36], [3000.0, 1000.0], "nearest")) == [4, -4]
    assert list(orders([0.02, 0.98], [3000.0, 6000.0], "nearest")) == [0, 1]

    def capped(given):
        return {"name": "constrained", "allocator": given, "max_weight": 0.39}

    assert list(orders(weights, prices, "nearest", capped)) == [3, 3, 3]
    with pytest.raises(ConfigError, match="rounding must be"):
        orders(weights, prices, "up")
