"""Costs against a ledger kept in shares and cash, and what they mean for capacity."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Fixed, account, assert_same_results, panel, ragged, real, seeds, targets
from shares import in_shares, replayed, trades_in

from rollfolio.datasets import Table, read_returns
from rollfolio.engine import ConfigError, backtest, compare
from rollfolio.estimators import ContractError, LedoitWolf
from rollfolio.strategies import (
    GMV,
    Borrow,
    Commission,
    Cost,
    Fee,
    Given,
    Impact,
    MeanVariance,
    Momentum,
    Proportional,
    Rates,
    Strategy,
    check_cost,
)


def impact_terms(returns, seed):
    rng = np.random.default_rng(seed)
    volume = pd.DataFrame(rng.lognormal(15, 1, returns.shape), returns.index, list(returns))
    volume = volume.where(returns.notna()).drop(columns="S03").assign(S04=0.0)
    return volume, {
        "tables": {"v": volume},
        "impact": {"table": "v", "coefficient": 0.7},
        "cost_bps": 5,
    }


@pytest.mark.parametrize("seed", seeds(6))
def test_impact_agrees_with_the_ledger_in_shares_and_cash(seed):
    returns = ragged(seed)
    volume, terms = impact_terms(returns, seed)
    rules = {"delay": seed % 3, "charge_first_trade": seed > 3}
    strategy = Strategy(LedoitWolf(), GMV(), "s")
    result = backtest(returns, strategy, window=30, rebalance=7, capital=1e6, **terms, **rules)

    def impact(day, asset, amount):
        values = volume.reindex(columns=list(returns)).ffill()[:day].tail(21).median()
        value = values[asset] if values[asset] > 0 else np.percentile(values[values > 0], 5)
        return (
            0.7 * returns[asset][:day].tail(21).fillna(0).std() * amount * np.sqrt(amount / value)
        )

    decisions = {day: dict(row) for day, row in targets(result, "s").iterrows()}
    rf = pd.Series(0.0, returns.index)
    expected, _ = in_shares(returns, rf, decisions, cost_bps=5, impact=impact, **rules)
    assert np.allclose(account(result, "s")["net"], expected["net"], rtol=0, atol=1e-10)
    assert any("5th percentile was taken: S0" in warning for warning in result.warnings)


def test_an_asset_without_traded_value_takes_the_fifth_percentile_of_the_others():
    returns = panel(30, 4)
    others = {"S01": 1e6, "S02": 2e6, "S03": 11e6}
    equal = Strategy(None, Given(table="w"), "s")
    weights = Table(pd.DataFrame(0.25, returns.index, list(returns)), kind="weights")
    terms = {"impact": {"table": "v", "coefficient": 0.7}, "cost_bps": 5, "capital": 1e8}

    def net(values):
        tables = {"v": pd.DataFrame(values, returns.index), "w": weights}
        return account(backtest(returns, equal, window=21, tables=tables, **terms), "s")["net"]

    assert np.allclose(net(others), net({"S00": 1.1e6} | others), rtol=0, atol=1e-14)
    assert not np.allclose(net(others), net({"S00": 1.12e6} | others), rtol=0, atol=1e-14)


def test_capacity_is_where_a_run_with_that_capital_loses_its_lead():
    returns = panel(300, 9) + np.linspace(0, 0.002, 9)
    terms = impact_terms(returns, 0)[1] | {"window": 100, "rebalance": 5}
    strategy = Strategy(LedoitWolf(), MeanVariance(risk_aversion=30), "s")
    result = backtest(returns, strategy, capital=1e5, **terms)
    capacity = compare(result).table["capacity"]["s"]
    at_capacity = backtest(returns, strategy, capital=capacity, **terms).summary[
        "annual_net_sharpe"
    ]
    assert 1e5 < capacity < 1e9 and at_capacity[0] == pytest.approx(at_capacity[1], abs=2e-3)
    stops_at = compare(result).table["break_even_capital"]["s"]
    there = backtest(returns, strategy, capital=stops_at, **terms).summary["annual_net_sharpe"]
    assert stops_at > capacity and there[0] == pytest.approx(0, abs=0.02)
    compare(result).save("report.html")
    assert f">{float(f'{stops_at:.3g}'):,.0f}<" in Path("report.html").read_text("utf-8")
    curve = result.plot("capacity").data[0]
    larger = backtest(returns, strategy, capital=1e7, **terms).summary["annual_net_sharpe"][0]
    assert curve.y[curve.x.index(1e7)] == pytest.approx(larger, rel=1e-4)


def test_neither_capital_nor_impact_causes_a_refit(tmp_path, no_pages):
    returns, strategy = panel(), Strategy(LedoitWolf(), GMV(max_turnover=0.1))
    for terms in ({}, impact_terms(returns, 0)[1] | {"capital": 1e7}):
        work = backtest(returns, strategy, window=30, out=tmp_path / "a", **terms).manifest["work"]
    assert work["reused"] == work["windows"]


class Everything(Cost):
    def rates(self, context):
        ramp = np.linspace(1, 2, len(context.assets))
        by_asset = {"buy": 1e-3 * ramp, "sell": {"S02": 4e-3}, "long": 0.01 * ramp, "short": 0.03}
        return Rates(impact=0.02, borrowing=0.02, fee=0.01, per_order=3, minimum=40, **by_asset)


@pytest.mark.parametrize("seed", seeds(4))
def test_every_field_of_rates_agrees_with_the_ledger_in_shares_and_cash(seed):
    returns, heard = ragged(seed), []
    ramp = dict(zip(returns, np.linspace(1, 2, 9), strict=True))
    fees = pd.DataFrame(
        np.random.default_rng(0).uniform(0, 0.1, returns.shape), returns.index, list(returns)
    )
    strategy = Strategy(LedoitWolf(), Fixed(weights=(0.4, -0.1, 0.2)), "s")
    terms = {"delay": seed % 2, "charge_first_trade": seed > 1, "risk_free": 0.02, "cost_bps": 5}
    costs = {
        "costs": [Everything(), Borrow(table="fees")],
        "tables": {"fees": fees},
        "capital": 1e5,
    }
    result = backtest(
        returns, strategy, window=30, rebalance=7, listeners=[heard.append], **terms, **costs
    )

    def trade_bill(day, asset, amount, wealth):
        linear = 1e-3 * ramp[asset] * amount if amount > 0 else -4e-3 * amount * (asset == "S02")
        own = linear + 0.02 * abs(amount / wealth) ** 1.5 * wealth + 3
        return max(own, 40) + 5e-4 * abs(amount)  # the minimum is of that plugin alone

    def holding_bill(day, positions, wealth):
        longs, shorts = positions.clip(lower=0), -positions.clip(upper=0)
        a_year = 0.01 * longs @ pd.Series(ramp) + shorts @ (0.03 + fees.loc[day]) + 0.01 * wealth
        return (a_year + 0.02 * max(positions.sum() - wealth, 0)) / 252

    own = account(result, "s")
    expected = replayed(
        returns, own["rf"], trades_in(heard, "s"), own.index, 1e5, trade_bill, holding_bill
    )
    assert np.abs(own["net"] - expected).max() < 1e-12
    assert (own["holding_cost"] > 0).all() and (own["impact"] > 0).equals(own["turnover"] > 0)


def test_the_short_forms_are_built_in_costs():
    returns, strategy = ragged(1), Strategy(LedoitWolf(), GMV())
    terms = {"window": 30, "capital": 1e7, "tables": impact_terms(returns, 0)[1]["tables"]}
    short = backtest(returns, strategy, cost_bps=7, borrow_bps=90, impact={"table": "v"}, **terms)
    costs = [Proportional(bps=7), {"name": "borrow", "bps": 90}, Impact(table="v")]
    assert_same_results(short, backtest(returns, strategy, costs=costs, **terms))


def test_the_capacity_curve_counts_fees_in_money():
    returns, strategy = panel(300, 9), Strategy(LedoitWolf(), GMV(), "s")
    terms = impact_terms(returns, 0)[1] | {"window": 100, "rebalance": 5}
    terms["costs"] = [Commission(per_share=0.02, prices="p", per_order=1, minimum=5)]
    terms["tables"]["p"] = dict.fromkeys(returns, 20.0)
    curve = backtest(returns, strategy, capital=1e6, **terms).plot("capacity").data[0]
    for capital in (1e5, 1e7, 1e8):
        rerun = backtest(returns, strategy, capital=capital, **terms).summary["annual_net_sharpe"]
        assert curve.y[curve.x.index(capital)] == pytest.approx(rerun[0], abs=2e-3)


def test_a_cost_sees_the_wealth_and_a_subclass_of_a_constant_one_is_asked_again():
    seen = {}

    class Spy(Fee):
        def rates(self, context):
            seen[pd.Timestamp(context.date)] = context.wealth
            return super().rates(context)

    own = account(backtest(panel(), [], window=40, costs=Spy(bps=100), capital=1e6), "equal-weight")
    opening = 1e6 * (1 + own["net"]).cumprod().shift(fill_value=1)
    assert list(seen.values()) == pytest.approx(list(opening * (1 + own["gross"])))


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (0.01, "must be a Rates"),
        (Rates(buy=np.nan), "Rates.buy is nan"),
        (Rates(short=[0.1, 0.2]), "shape"),
        (Rates(impact=-1), "must not be negative"),
        (Rates(fee=[0.1]), "one number"),
    ],
)
def test_a_faulty_cost_fails_the_strategies_with_its_date(rates, message):
    class Faulty(Cost):
        def rates(self, context):
            return rates if str(context.date) >= "2019-04-01" else Rates()

    summary = backtest(panel(), Strategy(LedoitWolf(), GMV()), window=40, costs=[Faulty()]).summary
    assert set(summary["status"]) == {"failed"}
    assert re.match(f"2019-04-01: Faulty: .*{message}", summary["reason"][0])
    with pytest.raises(ContractError, match=message):
        check_cost(Faulty)


@pytest.mark.parametrize("cost", [Commission(minimum=1), Impact(table="v")])
def test_a_cost_in_money_needs_a_capital(cost):
    check_cost(cost)
    with pytest.raises(ConfigError, match="needs `capital`"):
        backtest(panel(), [], window=40, costs=[cost], tables={"v": 1e6 + panel()})
    with pytest.raises(ConfigError, match="Everything: a cost in money needs `capital`"):
        backtest(panel(), [], window=40, costs=[Everything()])


def test_unknown_and_implausible_rates_in_a_table_are_said():
    def run(spreads):
        costs = [Proportional(table="t", bps=30)]
        return backtest(panel(60, 2), [], window=40, costs=costs, tables={"t": spreads})

    result = run({"S00": 0.001})
    own = account(result, "equal-weight")
    assert np.allclose(own["cost"], (1 + own["gross"]) * own["turnover"] * 0.002)
    assert any("so bps = 30 was charged: S01" in warning for warning in result.warnings)
    assert "divide basis points" in run({"S00": 5, "S01": 8}).summary["reason"][0]


def test_weighing_impact_raises_the_net_return_of_a_momentum_book():
    returns = read_returns(real("us_liquid.parquet"), end="2016-12-31").iloc[:, ::12]
    terms = {"capital": 1e9, "impact": {"table": "v"}, "cost_bps": 5, "rebalance": "weekly"}
    terms["tables"] = {"v": real("us_liquid_traded_value.parquet")}
    strategies = [
        Strategy(LedoitWolf(), MeanVariance(budget=0, forecast=Momentum(), cost_horizon=h), str(h))
        for h in (None, 63)
    ]
    blind, aware, _ = backtest(returns, strategies, window=252, **terms).summary[
        "annual_net_return"
    ]
    assert aware > blind + 0.01
