"""Turnover caps and no-trade bands, on what is really traded."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from helpers import account, heard, market, panel, ragged, real, rows, seeds, targets

from rollfolio.datasets import read_returns
from rollfolio.engine import backtest, events
from rollfolio.estimators import LedoitWolf, Poet
from rollfolio.strategies import GMV, Allocator, Strategy

NAME = "ledoit-wolf+gmv"


def limited(**rules):
    return Strategy(LedoitWolf(), GMV(**rules))


def trades(returns, strategy, **terms):
    """The result, and each trade's event with the weights just before it."""
    kinds = events.Drifted | events.Rebalanced | events.Filled
    result, happened = heard(kinds, returns, strategy, **terms)
    own = [event for event in happened if event.strategy == strategy.name]
    return result, [(b, a.weights) for a, b in pairwise(own) if not isinstance(b, events.Drifted)]


@pytest.mark.parametrize("delay", [0, 1, 5, 12])
@pytest.mark.parametrize("seed", seeds(8))
def test_the_cap_holds_on_what_is_traded_unless_the_record_says_otherwise(seed, delay):
    returns = 1.5 * panel(130, 9, seed) if seed < 2 else ragged(seed)
    terms = {"window": 30, "rebalance": 1 + seed % 2 * 4, "delay": delay, "min_coverage": 0.7}
    result, made = trades(returns, limited(long_only=True, max_turnover=0.03), **terms)
    rebalances = result.rebalances.query("strategy == @NAME").set_index("date")["turnover"]
    gave_way = result.notices["message"].str.contains("gave way").sum()
    assert result.summary["status"][0] == "ok" and rebalances.max() > 0.029
    assert (rebalances > 0.03 + 1e-8).sum() <= gave_way
    if seed < 8:  # how often it must give way depends on the delistings that were drawn
        assert gave_way <= (0 if seed < 2 else len(rebalances) / 3)
    for event, before in made:
        assert event.weights.min() >= 0
        if event.turnover is not None:
            assert np.abs(event.weights - before).sum() == pytest.approx(event.turnover)
        if seed < 2:
            assert event.weights.sum() == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("delay", [0, 2, 7])
def test_an_asset_inside_the_band_is_not_traded(delay):
    terms = {"window": 40, "rebalance": 3, "delay": delay}
    _, made = trades(panel(200, 12), limited(no_trade_band=0.03), **terms)
    sizes = np.array([np.abs(event.weights - before) for event, before in made])
    assert (sizes == 0).mean() > 0.5 and sizes.any() and sizes[sizes > 0].min() > 0.01


def test_a_holiday_on_the_first_purchase_does_not_break_the_band():
    returns = panel(100)
    returns.iloc[39, :3] = np.nan
    result = backtest(returns, limited(no_trade_band=0.4), window=40, rebalance=10)
    assert account(result, NAME)["turnover"].max() == 0


def test_orders_in_flight_count_as_held():
    seen = []

    class BuysAndHolds(Allocator):
        needs_held = True

        def allocate(self, estimate, context):
            seen.append(context.held.sum())
            return context.held if context.held.any() else np.full(6, 1 / 6)

    result = backtest(panel(60), Strategy(LedoitWolf(), BuysAndHolds(), "x"), window=40, delay=4)
    assert seen == pytest.approx([0] + [1] * 15) and account(result, "x")["turnover"].max() == 0


def test_under_a_volatility_target_the_allocator_sees_its_holdings_unscaled():
    seen = []

    class Equal(Allocator):
        needs_held = True

        def allocate(self, estimate, context):
            if len(context.returns) == 40:  # and not a hold-out
                seen.append(context.held.sum())
            return np.full(6, 1 / 6)

    strategy = Strategy(LedoitWolf(), Equal(), "x", target_volatility=0.02)
    result = backtest(panel(60), strategy, window=40)
    assert targets(result, "x").sum(axis=1).median() < 0.5
    assert seen == pytest.approx([0] + [1] * 19, abs=0.05)  # up to one bar's drift


def test_a_delayed_order_that_leaves_no_asset_alone_reaches_its_target():
    class Equal(Allocator):
        needs_held = True

        def allocate(self, estimate, context):
            return np.full(6, 1 / 6)

    strategy = Strategy(LedoitWolf(), Equal(), "x")
    _, made = trades(panel(80), strategy, window=40, rebalance=7, delay=3)
    assert np.array([trade.weights for trade, _ in made]) == pytest.approx(np.full((5, 6), 1 / 6))


def delisting(row=59):
    returns = panel(100)
    returns["S00"] *= 0.65
    returns.iloc[row:, 0] = np.nan
    return returns


def test_forced_sales_count_toward_the_turnover_limit():
    terms = {"window": 40, "rebalance": 20, "max_gap_days": 0}
    free = backtest(delisting(), limited(turnover_penalty=1e-9), **terms)
    forced = 2 * abs(targets(free, NAME, "drifted").iloc[1, 0])
    wanted = account(free, NAME)["turnover"].iloc[19]
    cap = forced + 0.25 * (wanted - forced)
    assert forced > 0.1 and wanted > forced + 0.05
    capped = backtest(delisting(), limited(max_turnover=cap), **terms)
    assert account(capped, NAME)["turnover"].iloc[19] == pytest.approx(cap, abs=1e-8)
    assert capped.notices.empty


def test_the_cap_gives_way_by_the_least_that_reinvesting_needs():
    strategy = limited(long_only=True, max_weight=0.3, max_turnover=0.01)
    result = backtest(delisting(), strategy, window=40, rebalance=20, max_gap_days=0)
    held, target = (
        targets(result, NAME, column).iloc[1].to_numpy() for column in ("drifted", "target")
    )
    w = cp.Variable(6)
    allowed = [cp.sum(w) == 1, w >= 0, w <= 0.3, w[0] == 0]
    least = cp.Problem(cp.Minimize(cp.norm1(w - held)), allowed).solve(solver="HIGHS")
    risk = cp.quad_form(w[1:], 1e4 * LedoitWolf().fit(delisting().iloc[20:60, 1:]).covariance)
    cp.Problem(cp.Minimize(risk), [*allowed, cp.norm1(w - held) <= least + 1e-9]).solve(
        solver="CLARABEL"
    )
    assert target == pytest.approx(w.value, abs=1e-5)
    assert list(account(result, NAME)["turnover"][19::20][:2]) == pytest.approx(
        [least, 0.01], abs=1e-7
    )
    assert f"gave way to {least:.4g}" in result.warnings[-1]


@pytest.mark.parametrize(
    "rules",
    [
        {"long_only": True},
        {"long_only": True, "max_weight": 0.04},
        {"long_only": True, "turnover_penalty": 0.001},
        {"long_only": True, "max_turnover": 0.4},
        {"max_leverage": 1.2},
        {"max_leverage": 1.2, "max_turnover": 0.5},
    ],
    ids=str,
)
def test_a_weight_below_the_solvers_tolerance_is_exactly_zero(rules):
    result = backtest(panel(160, 70), limited(**rules), window=60, rebalance=4)
    sizes = targets(result, NAME).abs().to_numpy()
    assert (sizes == 0).mean() > 0.1 and sizes[sizes > 0].min() > 1e-7


def test_tight_trading_rules_are_solved_on_every_date_of_a_long_real_history():
    returns = read_returns(real("us20_prices.csv"), kind="prices")
    rules = {"max_weight": 0.2, "max_turnover": 0.1, "no_trade_band": 0.005}
    strategy = Strategy(Poet(), GMV(long_only=True, on_infeasible="hold", **rules))
    result = backtest(returns, strategy, window=252, rebalance="monthly")
    assert result.summary["status"][0] == "ok"
    assert account(result, strategy.name)["turnover"].max() <= 0.1 + 1e-8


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
