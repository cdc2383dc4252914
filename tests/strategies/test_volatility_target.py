"""Scaling a portfolio to a volatility, and the corrected forecast behind that."""

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import account, daily, panel, stocks, targets
from sklearn.covariance import ledoit_wolf

from rollfolio.datasets import Equity
from rollfolio.engine import backtest
from rollfolio.estimators import (
    LedoitWolf,
)
from rollfolio.strategies import (
    GMV,
    Allocator,
    MeanVariance,
    Momentum,
    RiskParity,
    Strategy,
    check_allocator,
)


def test_a_volatility_target_scales_by_the_corrected_forecast():
    returns = panel(900, 20)
    plain, scaled, capped = (
        Strategy(LedoitWolf(), GMV(), "plain"),
        Strategy(LedoitWolf(), GMV(), "scaled", target_volatility=0.08),
        Strategy(LedoitWolf(), GMV(max_turnover=0.2), "capped", target_volatility=0.9, max_scale=2),
    )
    result = backtest(returns, [plain, scaled, capped], window=40, rebalance=10)
    trades = result.rebalances.set_index("strategy")
    assert np.allclose(trades["forecast_variance"]["scaled"] * 252, 0.08**2)
    ratios = targets(result, "scaled") / targets(result, "plain")
    assert np.allclose(ratios.std(axis=1), 0)
    assert result.summary["annual_volatility"][1] == pytest.approx(0.08, rel=0.1)
    assert targets(result, "capped").sum(axis=1).median() == pytest.approx(2)
    assert trades["turnover"]["capped"].max() <= 0.2 + 1e-7


@pytest.mark.parametrize(("rebalance", "delay"), [(5, 0), (5, 2), (2, 3)])
def test_a_forecast_is_corrected_by_finished_holding_periods_alone(rebalance, delay):
    returns, strategy = panel(200, 20), Strategy(LedoitWolf(), GMV())
    result = backtest(
        returns, strategy, window=30, rebalance=rebalance, delay=delay, risk_free=0.05, cost_bps=50
    )
    own, trades = (
        account(result, strategy.name),
        result.rebalances.query("strategy == @strategy.name"),
    )
    excess = (own["gross"] - own["rf"]).to_numpy()
    period = np.minimum(np.arange(len(excess)) // rebalance, len(trades) - 1)
    ratios = pd.Series(excess**2).groupby(period).mean() / trades["predicted_variance"].to_numpy()
    corrections = ratios.ewm(halflife=12).mean().shift(1 + -(-delay // rebalance), fill_value=1.0)
    expected = corrections.to_numpy() * trades["predicted_variance"].to_numpy()
    assert list(trades["forecast_variance"]) == pytest.approx(expected)
    scores = (excess / np.sqrt(expected[period]))[period >= 3]
    assert result.summary["realised_over_forecast"][0] == pytest.approx(scores.std(ddof=1))
    assert abs(scores.std() - 1) < 0.5 * (result.summary["realised_over_predicted"][0] - 1)


@pytest.mark.parametrize(
    "rule, target", [({"no_trade_band": 0.03}, 0.03), ({"max_turnover": 0.3}, 0.10)]
)
def test_a_volatility_target_keeps_a_neutral_book_neutral_under_trading_rules(rule, target):
    allocator = MeanVariance(budget=0, risk_aversion=5, forecast=Momentum(), **rule)

    def largest_net_exposure(**terms):
        strategy = Strategy(LedoitWolf(), allocator, "s", **terms)
        result = backtest(daily(500, 30), strategy, window=100, rebalance=20)
        return result.weights_wide("s").sum(axis=1).abs().max()

    assert largest_net_exposure() < 0.01  # control
    assert largest_net_exposure(target_volatility=target) < 0.01


def test_a_volatility_target_is_near_its_mark_from_the_start():
    mine, ratios = Strategy(LedoitWolf(), GMV(), "mine", target_volatility=0.06), []
    for seed in range(20):
        result = backtest(stocks(72, 80, seed), mine, window=60, rebalance=1)
        leverage = result.rebalances.query("strategy == 'mine'")["leverage"]
        ratios.append(leverage.max() / leverage.min())
    assert max(ratios) < 2.5


def test_until_there_are_twelve_bars_a_hold_out_corrects_the_target():
    returns = panel(80, 25)
    strategy = Strategy(LedoitWolf(), GMV(), "s", target_volatility=0.05)
    result = backtest(returns, strategy, window=60, rebalance=5)
    trades, gross = result.rebalances.query("strategy == 's'"), account(result, "s")["gross"]
    expected = []
    for start in (0, 5, 10):
        covariance = ledoit_wolf(returns[start : start + 45])[0]
        weights = np.linalg.solve(covariance, np.ones(25))
        held_out = returns[start + 45 : start + 60] @ weights
        expected.append((held_out**2).mean() / (weights @ covariance @ weights))
    ratios = (gross[:15] ** 2).groupby(np.arange(15) // 5).mean() / trades["predicted_variance"][
        :3
    ].to_numpy()
    expected.append(ratios.ewm(halflife=12).mean().iloc[-1])
    assert list(trades["forecast_variance"] / trades["predicted_variance"]) == pytest.approx(
        expected
    )
    assert np.allclose(trades["forecast_variance"] * 252, 0.05**2)


@pytest.mark.parametrize("target", [0.04, 0.25, 0.9])
def test_limits_hold_on_the_scaled_weights_which_are_the_best_at_their_size(target):
    returns, allocator = panel(120, 12), GMV(max_weight=0.2, min_weight=0.01, max_leverage=2)
    strategy = Strategy(LedoitWolf(), allocator, "s", target_volatility=target)
    result = backtest(returns, strategy, window=60, rebalance=20)
    trades = result.rebalances.query("strategy == 's'").set_index("date")
    for day, weights in targets(result, "s").iterrows():
        covariance, w = ledoit_wolf(returns[:day].tail(60))[0], cp.Variable(12)
        rows = [cp.sum(w) == weights.sum(), w <= 0.2, w >= 0.01]
        cp.Problem(cp.Minimize(cp.quad_form(w, 1e4 * covariance)), rows).solve("CLARABEL")
        assert list(weights) == pytest.approx(w.value, abs=1e-4)
        assert trades["predicted_variance"][day] == pytest.approx(weights @ covariance @ weights)
        reached = (252 * trades["forecast_variance"][day]) ** 0.5
        assert reached == pytest.approx(target) or weights.sum() == pytest.approx(2)
        assert weights.sum() <= 2 + 1e-8
    assert any("the limits allow" in warning for warning in result.warnings) or target < 0.9


def test_a_users_allocator_can_keep_the_mandate_as_the_optimisers_do():
    class Wrapping(Allocator):
        takes_mandate = needs_held = True

        def allocate(self, estimate, context):
            return GMV(max_weight=0.3).allocate(estimate, context)

    class ScaledAfterward(Wrapping):
        def allocate(self, estimate, context):
            assert context.mandate is None
            return super().allocate(estimate, context)

    allocators = {"built-in": GMV(max_weight=0.3), "kept": Wrapping(), "not": ScaledAfterward()}
    strategies = [
        Strategy(LedoitWolf(), a, n, target_volatility=0.25) for n, a in allocators.items()
    ]
    result = backtest(panel(), strategies, window=60, rebalance=10)
    built_in, kept, scaled = (targets(result, name).to_numpy() for name in allocators)
    assert kept == pytest.approx(built_in) and kept.max() == pytest.approx(0.3)
    assert kept.sum(axis=1).max() > 1.1 and scaled.max() > 0.33


def test_a_mandate_that_is_taken_is_always_there_and_always_kept():
    class Keeping(Allocator):
        takes_mandate = True

        def allocate(self, estimate, context):
            return context.mandate.scaled(np.full(len(context.assets), 0.1), estimate)

    class Passing(Allocator):
        takes_mandate = True

        def allocate(self, estimate, context):
            return RiskParity().allocate(estimate, context)  # which takes none

    check_allocator(Keeping)
    allocators = {"keeping": Keeping(), "passing": Passing(), "plain": RiskParity()}
    strategies = [
        Strategy(LedoitWolf(), a, n, target_volatility=0.02) for n, a in allocators.items()
    ]
    result = backtest(Equity(n_assets=5, periods=120), strategies, window=60, rebalance=10)
    assert set(result.errors["strategy"]) == set(allocators)
    assert targets(result, "passing").to_numpy() == pytest.approx(
        targets(result, "plain").to_numpy()
    )


class Answering(Allocator):
    takes_mandate = True
    answer: Any  # a function of the estimate and the context

    def allocate(self, estimate, context):
        return self.answer(estimate, context)


def answering(answers, target=None, **terms):
    """Row 79 is a rebalance, on which S03 is closed; and so is S01 on the next bar."""
    returns = panel()
    returns.iloc[79, 3] = returns.iloc[80, 1] = np.nan
    strategies = [
        Strategy(LedoitWolf(), Answering(answer=answer), name, target_volatility=target)
        for name, answer in answers.items()
    ]
    return backtest(returns, strategies, window=60, rebalance=20, on_closed="freeze", **terms)


@pytest.mark.parametrize("form", [pd.Series.sort_values, pd.Series.to_dict, pd.Series.to_list])
def test_a_mandate_takes_weights_by_name_too(form):
    def answer(estimate, context):
        weights = pd.Series([0.3, 0.1, 0.2, 0.15, 0.05, 0.2], context.assets)
        return context.mandate.scaled(form(weights), estimate)

    weights = targets(answering({"s": answer}), "s").iloc[1]
    free = np.array([0.3, 0.1, 0.2, 0.05, 0.2]) / 0.85 * (1 - weights["S03"])
    assert weights.drop("S03").to_numpy() == pytest.approx(free) and weights["S03"] != 0.15


@pytest.mark.parametrize("target", [None, 0.02])
def test_only_the_answer_that_is_returned_counts(target):
    def equal(estimate, context):
        return np.full(6, 1 / 6)

    def bounded(estimate, context):
        return GMV(max_weight=0.25).allocate(estimate, context)

    def few(estimate, context):
        return GMV(long_only=True, max_assets=2).allocate(estimate, context)

    answers = {
        "equal": equal,
        "equal after asking": lambda e, c: [few(e, c), c.mandate.scaled(equal(e, c), e)][1],
        "bounded": bounded,
        "bounded before asking": lambda *given: [bounded(*given), few(*given)][0],
        "bounded and declared": lambda e, c: c.mandate.met_by(bounded(e, c), 1),
    }
    result = answering(answers, target, delay=1)
    net = result.returns_wide()
    for name in answers:
        assert np.array_equal(net[name], net[name.split()[0]]), name
    assert set(result.summary["status"]) == {"ok"}


def test_weights_that_met_the_mandate_cannot_be_changed():
    rounded = Answering(answer=lambda *given: GMV().allocate(*given).round(3))
    result = backtest(panel(), Strategy(LedoitWolf(), rounded), window=60)
    assert "leave `takes_mandate` unset" in result.summary["reason"][0]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_scale_that_an_allocator_declares_is_checked(no_pages):
    def at(scale):
        return lambda estimate, context: context.mandate.met_by(np.full(6, scale / 6), scale)

    result = answering({"one": at(np.int64(1)), "none": at(0), "less": at(-1)}, 0.02, out="run")
    assert list(result.summary["status"][:3]) == ["ok", "ok", "failed"]
    assert "scale must be" in result.summary["reason"][2]
    assert targets(result, "one").sum(axis=1).to_numpy() == pytest.approx(1)  # not scaled down


def test_the_closed_form_needs_no_context():
    solved = np.linalg.solve(ledoit_wolf(panel())[0], np.ones(6))
    assert GMV().allocate(LedoitWolf().fit(panel()), None) == pytest.approx(solved / solved.sum())
