"""`optimise` and its `Portfolio`: one decision, the frontier and the charts."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import heard, panel, ragged, real, seeds, stocks

import rollfolio as rf

LONG_ONLY = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True))
RETURNS = stocks(200, 12)
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11) | {"solver": "CLARABEL"}


def codes(portfolio):
    return {notice.code for notice in portfolio.notices}


def test_three_lines_give_the_minimum_variance_portfolio():
    from sklearn.covariance import LedoitWolf

    prices = 100 * (1 + RETURNS).cumprod()
    portfolio = rf.optimise(prices.pct_change(), rf.Strategy("ledoit-wolf", "gmv"))
    covariance = LedoitWolf().fit(RETURNS[1:]).covariance_
    direction = np.linalg.solve(covariance, np.ones(12))
    assert list(portfolio.weights.index) == list(RETURNS)
    assert portfolio.weights.to_numpy() == pytest.approx(direction / direction.sum(), abs=1e-10)
    assert portfolio.annual_volatility == pytest.approx((252 / direction.sum()) ** 0.5)
    assert portfolio.estimate.to_frame().to_numpy() == pytest.approx(covariance)
    assert portfolio.left_out.empty and not portfolio.notices


STRATEGIES = [
    rf.Strategy("space-weighted", rf.GMV(long_only=True, max_weight=0.3), "s"),
    rf.Strategy("ledoit-wolf", rf.GMV(cost_horizon=20, max_turnover=0.3), "s"),
    rf.Strategy(None, rf.MinRisk(long_only=True, cost_horizon=20), "s"),
    rf.Strategy(
        "ledoit-wolf", rf.Constrained(allocator="hrp", max_weight=0.25), "s", max_window=90
    ),
]


@pytest.mark.parametrize("seed", seeds(8))
def test_it_is_the_backtests_decision(seed):
    returns, strategy = ragged(seed, 160), STRATEGIES[seed % 4]
    terms = {"window": 70, "cost_bps": 10, "risk_free": 0.03, "min_coverage": 0.7}
    terms["on_closed"] = "freeze" if seed % 8 > 3 else "wait"
    _, events = heard(rf.events.Decided, returns, strategy, rebalance=17, min_history=63, **terms)
    for event in [event for event in events if event.strategy == "s"][::2]:
        holdings = pd.Series(event.held, list(returns)) if event.held.any() else None
        portfolio = rf.optimise(returns[: str(event.date)], strategy, holdings=holdings, **terms)
        decided = portfolio.weights.to_numpy()[event.columns]
        assert decided == pytest.approx(event.decision.target, abs=1e-5)
        assert set(portfolio.left_out.index) == set(np.delete(list(returns), event.columns))


def test_a_volatility_target_is_met_as_on_a_backtests_first_rebalance():
    strategy = rf.Strategy("ledoit-wolf", "risk-parity", "s", target_volatility=0.05, rebalance=5)
    _, events = heard(rf.events.Decided, RETURNS, strategy, window=150)
    assert list(rf.optimise(RETURNS[:150], strategy).weights) == list(events[0].decision.target)


def test_young_assets_are_filled_in_and_younger_ones_left_out():
    returns = RETURNS.copy()
    returns.iloc[:-80, 0] = returns.iloc[:-40, 1] = returns.iloc[-40:, 2] = np.nan
    returns["S003"] = 0.0
    portfolio = rf.optimise(returns, rf.Strategy("ledoit-wolf", "inverse-variance"))
    assert portfolio.left_out.to_dict() == {
        "S001": "too few returns in the last 63 bars",
        "S002": "no recent return",
        "S003": "a constant return in the last 63 bars",
    }
    assert list(portfolio.weights == 0) == [False, True, True, True] + [False] * 8
    assert {"returns-filled", "left-out"} <= codes(portfolio)
    assert "S000" in rf.optimise(returns, LONG_ONLY, min_history=200).left_out


@pytest.mark.parametrize("form", [np.asarray, lambda x: x.reset_index(drop=True).iloc[1:]])
def test_returns_without_dates_are_daily(form):
    blank_first = RETURNS.shift()
    expected, portfolio = (rf.optimise(x, LONG_ONLY) for x in (blank_first, form(blank_first)))
    assert list(portfolio.weights) == list(expected.weights)
    assert list(portfolio.weights.index) == list(pd.DataFrame(form(RETURNS)))
    assert portfolio.annual_volatility == expected.annual_volatility
    assert "dates-assumed" in codes(portfolio)
    monthly = rf.optimise(form(blank_first), LONG_ONLY, periods_per_year=12)
    assert codes(monthly) == {"dates-assumed"}
    assert monthly.annual_volatility == pytest.approx(expected.annual_volatility / 21**0.5)


def test_whole_numbers_in_the_index_are_years_only_where_they_can_be():
    returns, strategy = RETURNS[:40], rf.Strategy("sample", "equal-weight")
    volatility = returns.mean(axis=1).std(ddof=0)
    for index, periods, is_noted in [
        (pd.RangeIndex(1980, 2020, name="year"), 1, False),
        (pd.RangeIndex(1980, 2020), 1, True),
        (pd.RangeIndex(2100, 2140), 252, True),
        (pd.RangeIndex(2500, 2540, name="day"), 252, True),
        (pd.RangeIndex(30_000, 30_040, name="scenario"), 252, True),
        (pd.Index([*range(39), 25_000]), 252, True),
    ]:
        portfolio = rf.optimise(returns.set_axis(index), strategy)
        assert portfolio.annual_volatility == pytest.approx(volatility * periods**0.5, rel=0.02)
        assert ("dates-assumed" in codes(portfolio)) == is_noted


def test_an_estimate_will_do_in_place_of_returns():
    covariance = pd.DataFrame([[0.04, 0.0], [0.0, 0.01]], ["A", "B"], ["A", "B"])
    estimate = rf.Estimate(pd.Series({"B": 0.02, "A": 0.08}), covariance)
    portfolio = rf.optimise(estimate, "gmv", periods_per_year=1)
    assert portfolio.weights.to_dict() == pytest.approx({"A": 0.2, "B": 0.8})
    assert portfolio.annual_volatility == pytest.approx(0.008**0.5)
    assert "unit-doubted" in codes(rf.optimise(estimate, "gmv"))
    slow = rf.optimise(estimate, rf.GMV(max_turnover=0.2), holdings={"A": 1.0}, periods_per_year=1)
    assert list(slow.weights) == pytest.approx([0.9, 0.1])
    tables = {"b": pd.Series({"A": 4.0, "B": 1.0})}
    budgeted = rf.optimise(estimate, rf.RiskParity(budgets="b"), tables=tables, periods_per_year=1)
    assert list(budgeted.weights) == pytest.approx([0.5, 0.5])


ESTIMATE = rf.Estimate(np.zeros(2), np.eye(2) / 1e4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: rf.optimise(100 * (1 + RETURNS).cumprod(), LONG_ONLY), "prices.*pct_change"),
        (lambda: rf.optimise(np.array((1 + RETURNS).cumprod()), LONG_ONLY), "look like prices"),
        (lambda: rf.optimise(RETURNS.cov(), LONG_ONLY), "looks like a covariance"),
        (lambda: rf.Estimate(np.zeros(3), RETURNS.cov().iloc[:3]), "covariance is not square"),
        (lambda: rf.optimise(RETURNS, rf.Strategy(lambda x: x, "gmv")), "not square"),
        (lambda: rf.optimise(RETURNS, rf.Strategy(lambda x: x.var(), "gmv")), "not a square"),
        (lambda: rf.optimise(RETURNS[:3], LONG_ONLY), "too little history"),
        (lambda: rf.optimise(RETURNS, LONG_ONLY, 201), "too little history.*has 200"),
        (lambda: rf.optimise(RETURNS * 0, LONG_ONLY), "every asset is left out.*constant"),
        (lambda: rf.optimise(RETURNS, "gmv"), "gmv needs one"),
        (lambda: rf.optimise(RETURNS, LONG_ONLY, rebalance=5), "`rebalance` does not apply"),
        (lambda: rf.optimise(ESTIMATE, "gmv", risk_free=0.02), "`risk_free` does not apply"),
        (lambda: rf.optimise(ESTIMATE, "min-risk"), "an Estimate lacks"),
        (lambda: rf.optimise(ESTIMATE, LONG_ONLY), "give an allocator"),
        (lambda: rf.optimise(ESTIMATE, rf.GMV(max_weight=0.4)), "max_weight = 0.4"),
        (lambda: rf.optimise(ESTIMATE, rf.GMV(max_weight=0.4, on_infeasible="hold")), "no weights"),
        (lambda: rf.optimise(ESTIMATE, "hrp").frontier(), "has no frontier"),
        (lambda: rf.optimise(ESTIMATE, "gmv").plot("wieghts"), "Did you mean 'weights'"),
    ],
)
def test_errors_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "allocator",
    [
        rf.GMV(long_only=True, max_weight=0.3),
        rf.Markowitz(annual_target=0.05, long_only=True, max_weight=0.3, cost_horizon=5),
        rf.MaxSharpe(long_only=True, max_weight=0.3),
        rf.Constrained(allocator="hrp", long_only=True, max_weight=0.3),
        rf.MeanVariance(long_only=True, max_weight=0.3, max_volatility=0.2),
        rf.MinRisk(risk="semivariance", long_only=True, max_weight=0.3),
    ],
    ids=lambda allocator: allocator.display_name,
)
def test_the_frontier_agrees_with_cvxpy(allocator):
    portfolio = rf.optimise(RETURNS, rf.Strategy("sample", allocator), cost_bps=10)
    line, w = portfolio.frontier(5), cp.Variable(12)
    assert list(line) == ["annual_return", "annual_volatility", *RETURNS]
    root = np.linalg.cholesky(252 * portfolio.estimate.covariance).T
    mean, volatility = 252 * RETURNS.mean().to_numpy() @ w, cp.norm2(root @ w)
    risk = cp.sum_squares(root @ w)
    if isinstance(allocator, rf.MinRisk):
        risk = cp.sum_squares(cp.neg((RETURNS - RETURNS.mean()).to_numpy() @ w))
    rows = [cp.sum(w) == 1, w >= 0, w <= 0.3]
    rows += [volatility <= 0.2] * isinstance(allocator, rf.MeanVariance)
    ends = []
    for loss in (risk, -mean):
        cp.Problem(cp.Minimize(loss), rows).solve(**TIGHT)
        ends.append(mean.value)
    assert list(line["annual_return"]) == pytest.approx(np.linspace(*ends, 5), abs=1e-5)
    for _, point in line.iterrows():
        cp.Problem(cp.Minimize(risk), [*rows, mean >= point.iloc[0] - 1e-9]).solve(**TIGHT)
        assert point.iloc[2:].to_numpy() == pytest.approx(w.value, abs=1e-4)
        assert point["annual_volatility"] == pytest.approx(volatility.value, rel=1e-5)


def test_a_frontier_without_limits_ends_at_the_best_asset():
    portfolio = rf.optimise(RETURNS, rf.Strategy("ledoit-wolf", "gmv"))
    line = pickle.loads(pickle.dumps(portfolio)).frontier()
    assert len(line) == 20 and (line["annual_volatility"].diff()[1:] > 0).all()
    assert line.iloc[0, 2:].to_numpy() == pytest.approx(portfolio.weights.to_numpy())
    assert line["annual_return"].iloc[-1] == pytest.approx(252 * RETURNS.mean().max())


def test_charts_and_the_notebooks_table_show_the_portfolio_and_keep_text_as_text():
    returns = panel(150, 5).rename(columns={"S00": "<b>A&B</b>"})
    portfolio = rf.optimise(returns, rf.Strategy("space-weighted", "gmv"))
    weights, covariance = portfolio.weights, portfolio.estimate.to_frame()
    assert sorted(portfolio.plot("weights").data[0].x) == sorted(weights)
    shares = weights * (covariance @ weights) / (weights @ covariance @ weights)
    assert sorted(portfolio.plot("risk").data[0].x) == pytest.approx(sorted(shares))
    assert portfolio.plot("frontier").data[2].x[0] == pytest.approx(portfolio.annual_volatility)
    correlations = portfolio.estimate.to_frame("correlation").to_numpy()
    drawn = np.ravel(portfolio.plot("correlation").data[0].z)
    assert np.sort(drawn) == pytest.approx(np.sort(correlations, None), abs=1e-3)
    assert len(portfolio.plot("network").data) - 1 == portfolio.estimate.diagnostics["edges"]
    for chart in ("weights", "risk", "frontier", "correlation", "network"):
        assert "<b>" not in str(portfolio.plot(chart).to_dict())
    assert "&lt;b&gt;A&amp;B" in portfolio._repr_html_()
    assert f"{weights.max():.2%}" in repr(portfolio)


def test_minimum_volatility_realises_about_its_cap_on_tracking_error():
    returns = rf.read_returns(real("sp500_members.parquet"), end="2017-03-31").iloc[:, ::3]
    index = returns.notna().astype(float)
    capped = rf.GMV(long_only=True, relative_to="index", max_tracking_error=0.04, objective="total")
    strategies = [
        rf.Strategy("ledoit-wolf", capped, "capped"),
        rf.Strategy("ledoit-wolf", rf.Given(table="index", normalise=True), "index"),
    ]
    tables = {"index": rf.Table(index, kind="weights")}
    net = rf.backtest(returns, strategies, window=252, rebalance=21, tables=tables).returns_wide()
    assert 0.8 < (net["capped"] - net["index"]).std() * 252**0.5 / 0.04 < 1.2
    assert net["capped"].std() < 0.9 * net["index"].std()


def test_the_frontier_lets_a_turnover_cap_give_way_no_further_than_the_portfolio_does():
    returns, held = RETURNS.copy(), np.full(12, 1 / 12)
    returns.iloc[-40:, 0] = np.nan
    strategy = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True, max_turnover=0.1))
    weights = rf.optimise(returns, strategy, holdings=held).frontier(4).iloc[:, 2:]
    assert list((weights - held).abs().sum(axis=1)) == pytest.approx([2 / 12] * 4, abs=1e-6)
    few = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True, max_turnover=0.1, max_assets=9))
    weights = rf.optimise(RETURNS, few, holdings=held).frontier(3).iloc[:, 2:]
    assert list((weights - held).abs().sum(axis=1)) == pytest.approx([6 / 12] * 3, abs=1e-6)


def test_a_frontier_of_single_assets_has_steps():
    single = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True, max_assets=1))
    line = rf.optimise(RETURNS.iloc[:, :5], single).frontier(4)
    assert list(line.iloc[:, 2:].max(axis=1)) == pytest.approx([1] * 4)
    assert line["annual_return"].iloc[-1] == pytest.approx(252 * RETURNS.iloc[:, :5].mean().max())


def test_gaps_that_pct_change_widens_are_named_and_prices_avoid_them():
    prices = 100 * (1 + RETURNS).cumprod()
    prices.iloc[5:120:3, 0] = np.nan
    [notice] = rf.optimise(prices.pct_change(fill_method=None), LONG_ONLY).notices
    assert notice.code == "many-gaps" and notice.assets == ("S000",)
    expected = prices.ffill().pct_change()[1:].cov(ddof=0).to_numpy()
    estimate = rf.optimise(
        prices, rf.Strategy(lambda x: x.cov(ddof=0), "gmv"), kind="prices"
    ).estimate
    assert estimate.covariance == pytest.approx(expected)


@pytest.mark.parametrize(
    "undated",
    [
        RETURNS.reset_index(drop=True).rename(columns={"S000": "DAY"}),
        RETURNS.reset_index(drop=True).astype(object),
        RETURNS.set_axis(np.arange(1000, 1200)),
    ],
)
def test_other_frames_without_dates_are_daily_too(undated):
    expected, portfolio = (rf.optimise(returns, LONG_ONLY) for returns in (RETURNS, undated))
    assert portfolio.annual_volatility == expected.annual_volatility


def test_a_repair_of_the_users_matrix_and_a_risk_that_is_left_out_are_warnings():
    broken = rf.Estimate(np.zeros(2), np.array([[1, 2], [2, 1]]) / 1e4)
    assert "not positive definite" in repr(rf.optimise(broken, "gmv"))
    returns = RETURNS.assign(S000=0.0)
    returns.iloc[-1, 0] = np.nan
    frozen = rf.optimise(returns, LONG_ONLY, holdings={"S000": 0.6}, on_closed="freeze")
    assert frozen.weights["S000"] == 0.6 and "risk-left-out" in codes(frozen)
