"""`mix`, `constrained` around others, risk budgets, `top`'s buffer, and what min-risk says."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from helpers import account, heard, panel, stocks, targets

import rollfolio as rf

RETURNS, TERMS = panel(), {"window": 40, "rebalance": 10}


def one_sided(**limits):
    allocator = rf.Constrained(allocator=rf.Top(count=2, short=True), **limits)
    return rf.optimise(RETURNS, rf.Strategy("poet", allocator))


LETTERS = tuple("ABCDEF")


def codes(strategy, returns=RETURNS, **terms):
    return {notice.code for notice in rf.optimise(returns, strategy, **terms).notices}


def test_a_mix_is_the_sum_of_its_sleeves_and_nets_their_trades():
    sleeves = [rf.GMV(long_only=True), rf.Top(count=2, short=True), rf.HRP()]
    strategies = [rf.Strategy("ledoit-wolf", sleeve, str(k)) for k, sleeve in enumerate(sleeves)]
    strategies.append(
        rf.Strategy("ledoit-wolf", rf.Mix(allocators=sleeves, weights=[0.5, 0.2, 0.3]))
    )
    opposed = rf.Mix(allocators=[sleeves[1], sleeves[1]], weights=[0.5, -0.5])
    strategies.append(rf.Strategy(None, opposed, "opposed"))
    result = rf.backtest(RETURNS, strategies, cost_bps=10, **TERMS)
    expected = sum(share * targets(result, str(k)) for k, share in enumerate([0.5, 0.2, 0.3]))
    pd.testing.assert_frame_equal(targets(result, "ledoit-wolf+mix"), expected, atol=1e-14)
    assert account(result, "opposed")["cost"].sum() == 0 < account(result, "1")["cost"].sum()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: rf.Mix(allocators=["hrp", rf.GMV(max_turnover=0.1)]),
            "gmv reads the holdings.*max_turnover",
        ),
        (lambda: rf.Mix(allocators=[rf.Top(count=1, keep=2)]), "cannot have `keep`"),
        (lambda: rf.Mix(allocators=["hrp", "gmv"], weights=[60, 40]), "Give decimals"),
        (lambda: rf.Mix(allocators=["hrp", "gmv"], weights=[1]), "one entry for each"),
        (lambda: rf.Strategy(None, rf.Mix(allocators=["equal-weight", "hrp"])), "hrp needs one"),
        (lambda: rf.Strategy(None, rf.MinRisk(relative_to="b", max_tracking_error=0.1)), "max_tr"),
        (lambda: rf.MinRisk(risk="semivariance", level=0.9), "`level` does not apply"),
        (lambda: rf.MaxSharpe(cost_horizon=5), "cost_horizon"),
        (lambda: rf.MaxSharpe(budget=0), "`budget` must be positive"),
        (lambda: rf.study("equity", rf.Strategy("poet", "min-risk"), sizes=[(9, 3)]), "Race it"),
        (lambda: one_sided(long_only=True), "nothing is left of"),
        (lambda: one_sided(min_weight=0), "nothing is left of"),
        (lambda: one_sided(max_weight=0), "nothing is left of"),
        (lambda: rf.Top(count=3, keep=2), "at least `count`"),
        (lambda: rf.RiskParity(budgets={"A": -1}), "none may be negative"),
        (lambda: rf.optimise(stocks(30, 40), rf.MinRisk()), "no least value"),
        (
            lambda: rf.optimise(RETURNS - 0.01, rf.Strategy("poet", rf.MaxSharpe(max_leverage=1))),
            "positive mean",
        ),
        (
            lambda: rf.optimise(RETURNS, rf.Strategy("poet", rf.MeanVariance(max_volatility=0.01))),
            "times max_volatility",
        ),
    ],
)
def test_what_cannot_apply_is_refused_by_name(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_min_risk_says_when_its_estimator_or_its_window_is_of_no_use():
    plain, neutral = rf.MinRisk(long_only=True), rf.MinRisk(exposure_bounds={"beta": (0.5, 0.5)})
    assert codes(plain) == set() and codes(rf.Strategy("poet", plain)) == {"estimate-unused"}
    assert "estimate-unused" not in codes(rf.Strategy("poet", plain, target_volatility=0.1))
    assert codes(rf.Strategy("poet", neutral)) == set() and codes(neutral) == {"sample-covariance"}
    assert "short-tail" in codes(plain, window=15)
    assert "riskless-in-sample" in codes(rf.MinRisk(risk="semivariance"), stocks(30, 40))


def test_constrained_leaves_weights_within_its_limits_exactly_as_they_are():
    given = rf.Given(weights={"S00": 0.5, "S03": 0.2})
    within = rf.Constrained(allocator=given, long_only=True, max_weight=0.5, max_turnover=1)
    weights = rf.optimise(RETURNS, rf.Strategy("poet", within), holdings={"S00": 0.7}).weights
    assert list(weights) == [0.5, 0, 0, 0.2, 0, 0]


def test_constrained_holds_when_its_allocator_does_and_reads_a_sleeves_groups(tmp_path):
    impossible = rf.GMV(max_weight=0.1, on_infeasible="hold")
    holding = rf.Strategy("poet", rf.Constrained(allocator=rf.Mix(allocators=["hrp", impossible])))
    assert rf.optimise(RETURNS, holding, holdings={"S01": 1}).weights["S01"] == 1
    (file := tmp_path / "groups.csv").write_text("asset,group\nS00,x\nS01,x\n")
    sleeve = rf.GMV(groups=file, group_bounds={"x": (0.9, 1)})
    nested = rf.Strategy("poet", rf.Constrained(allocator=rf.Mix(allocators=[sleeve])))
    assert rf.optimise(RETURNS, nested).weights[:2].sum() == pytest.approx(0.9)


def test_an_inner_allocator_sees_holdings_without_the_volatility_targets_scale():
    seen = []

    def equal(estimate, context):
        seen.append(context.held.sum())
        return np.full(6, 1 / 6)

    equal.needs_held = True
    strategy = rf.Strategy("poet", rf.Constrained(allocator=equal), "s", target_volatility=0.03)
    _, events = heard(rf.events.Rebalanced, RETURNS, strategy, **TERMS)
    assert next(e for e in events[::-1] if e.strategy == "s").target.sum() < 0.4
    assert seen[-1] == pytest.approx(1, abs=0.1)


def test_risk_budgets_come_from_a_table_too_and_say_who_is_left_out():
    budgets = pd.Series({"S00": 3.0, "S01": 1.0, "S02": 0.0, "S05": 1.0})
    returns = RETURNS.assign(S05=0.0)
    for given in (budgets, "budgets"):
        strategy = rf.Strategy("sample", rf.RiskParity(budgets=given))
        portfolio = rf.optimise(returns, strategy, tables={"budgets": budgets})
        shares = portfolio.weights * (returns.cov() @ portfolio.weights)
        assert list(shares / shares.sum()) == pytest.approx([0.75, 0.25, 0, 0, 0, 0])
        said = {notice.code: notice.assets for notice in portfolio.notices}
        assert said["unknown-values"] == ("S03", "S04") and said["budgets-ineligible"] == ("S05",)


@pytest.mark.parametrize(
    ("settings", "held", "expected"),
    [
        ({"min_score": 5.5}, "", {"A": 0.5}),
        ({"min_score": 5}, "", {"A": 0.5, "B": 0.5}),
        ({"min_score": 7}, "", {}),
        ({"keep": 4}, "DE", {"A": 0.5, "D": 0.5}),
        ({"keep": 4}, "BCD", {"B": 0.5, "C": 0.5}),
        ({"keep": 4, "min_score": 3.5}, "CD", {"A": 0.5, "C": 0.5}),
        ({"keep": 6, "short": True}, "Fc", {"A": 0.5, "B": 0.5, "C": -0.5, "F": -0.5}),
    ],
)
def test_top_keeps_cash_for_weak_scores_and_held_assets_while_they_rank(settings, held, expected):
    """A small letter is a short position."""
    holdings = np.array([0.3 * (a in held) - 0.3 * (a.lower() in held) for a in LETTERS])
    tables = {"s": np.arange(6.0, 0, -1)}
    context = rf.Context(date(2020, 1, 1), LETTERS, RETURNS.to_numpy(), 252, holdings, 0, tables)
    top = rf.Top(forecast=rf.FromTable(table="s", values="scores"), count=2, **settings)
    weights = dict(zip(LETTERS, top.allocate(None, context), strict=True))
    assert {asset: weight for asset, weight in weights.items() if weight} == expected


@pytest.mark.parametrize("estimator", [None, "poet"])
def test_a_trend_filter_holds_only_what_has_risen(estimator):
    returns = RETURNS - 0.001
    trend = rf.Top(forecast=rf.Momentum(skip=0), count=6, min_score=0)
    has_risen = (1 + returns).prod() > 1
    assert 0 < has_risen.sum() < 6
    assert list(rf.optimise(returns, rf.Strategy(estimator, trend)).weights) == list(has_risen / 6)


def test_a_subclass_keeps_its_own_meaning_of_a_newer_key():
    class Clipped(rf.MaxSharpe):
        max_weight: float = 0.01
        groups: int = 3
        relative_to: str = "SPY"

        def allocate(self, estimate, context):
            return super().allocate(estimate, context).clip(max=self.max_weight)

    class Halved(rf.Top):
        def keep(self, weights):
            return weights / 2

        def allocate(self, estimate, context):
            return self.keep(super().allocate(estimate, context))

    class Halving:
        keep = Halved.keep

    class Mixed(Halving, rf.Top):
        def allocate(self, estimate, context):
            return self.keep(rf.Top.allocate(self, estimate, context))

    def weights(allocator):
        return rf.optimise(RETURNS, rf.Strategy("poet", allocator)).weights

    expected = weights(rf.MaxSharpe(long_only=True)).clip(upper=0.01)
    assert list(weights(Clipped(long_only=True))) == list(expected)
    assert weights(Clipped(min_weight=0.005)).min() == pytest.approx(0.005)  # still our key
    house_rules = type("HouseRules", (), {"max_assets": 5})  # without an `allocate` to read it
    assert np.count_nonzero(weights(type("House", (house_rules, rf.GMV), {})())) == 5
    for subclass in (Halved, Mixed):
        assert list(weights(subclass(count=2))) == list(weights(rf.Top(count=2)) / 2)


def test_max_sharpe_within_a_cap_is_not_misled_by_a_cash_fund():
    returns = RETURNS.assign(S00=(RETURNS["S00"] - RETURNS["S00"].mean()) / 1e4 - 1e-6)
    plain, capped = (
        rf.optimise(returns, rf.Strategy("sample", rf.MaxSharpe(long_only=True, **cap))).weights
        for cap in ({}, {"max_weight": 1})
    )
    assert list(capped) == pytest.approx(list(plain), abs=1e-4)


def test_keep_still_saves_trades_where_a_cap_spreads_small_positions():
    top = rf.Top(count=8, keep=20, forecast="momentum")
    capped = rf.Constrained(allocator=top, long_only=True, max_weight=0.12)
    strategies = [rf.Strategy("ledoit-wolf", allocator) for allocator in (top, capped)]
    turnover = rf.backtest(stocks(500, 40), strategies, window=126, rebalance=21).summary[
        "turnover"
    ]
    assert turnover[1] < 1.3 * turnover[0]


@pytest.mark.parametrize(
    ("allocator", "code"),
    [
        (rf.Constrained(allocator=rf.GMV(max_turnover=0.1)), "inner-limit"),
        (rf.Mix(allocators=[rf.MinRisk(), rf.MinRisk(risk="cdar")]), "estimate-unused"),
        (rf.Top(share=0.5, keep=2), "unused-setting"),
        (rf.Top(count=2, forecast="momentum", min_score=5), "unit-doubted"),
        (rf.Mix(allocators=["hrp", "gmv"], weights=[2, 1]), "unit-doubted"),
        (rf.MinRisk(forecast="momentum"), "forecast-unused"),
    ],
)
def test_a_setting_that_will_not_do_what_it_seems_to_is_a_warning(allocator, code):
    assert code in codes(rf.Strategy("poet", allocator), holdings={"S00": 1})
