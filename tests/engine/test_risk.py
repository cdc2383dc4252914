"""`Portfolio.risk` and `stress`, and `rollfolio weights --risk`, against dense calculations."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import cli, panel, seeds, stocks, write_config
from scipy.linalg import null_space
from sklearn.covariance import ledoit_wolf

import rollfolio as rf
from rollfolio import ConfigError, DataError

LONG = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True))
# A dense covariance, low-rank ones, a sparse precision, a blend, and the window's own.
ESTIMATORS = [
    "ledoit-wolf",
    "poet",
    "factor",
    "space-weighted",
    {"name": "auto", "recipe": 4},
    None,
]


def case(seed, periods=150):
    rng = np.random.default_rng(seed)
    returns = stocks(periods, int(rng.integers(12, 30)), seed)
    groups = pd.Series(rng.choice([*"abc"], returns.shape[1], p=[0.5, 0.3, 0.2]), returns.columns)
    groups.iloc[:3] = [*"abc"]
    weights = pd.Series(rng.normal(0.04, 0.1, len(groups)), groups.index)
    strategy = rf.Strategy(ESTIMATORS[seed % 6], rf.Given(weights=weights.to_dict()))
    return rng, returns, groups, weights, strategy


def dense(portfolio, returns):
    return returns.cov().to_numpy() if portfolio.estimate is None else portfolio.estimate.covariance


def implied(covariance, portfolios, moves):
    return covariance @ portfolios @ np.linalg.solve(portfolios.T @ covariance @ portfolios, moves)


@pytest.mark.parametrize("seed", seeds(12))
def test_risk_adds_up_and_agrees_with_a_dense_calculation(seed):
    rng, returns, groups, weights, strategy = case(seed)
    size = pd.DataFrame(rng.lognormal(size=returns.shape), returns.index, returns.columns)
    size.iloc[:, 4] = np.nan
    portfolio = rf.optimise(returns, strategy, groups=groups, exposures={"size": size})
    against = None if seed < 6 else pd.Series(0.2, groups.index[:5][::-1])
    active = weights if against is None else weights.sub(against, fill_value=0.0)
    covariance = 252 * dense(portfolio, returns)
    volatility = np.sqrt(active @ covariance @ active)
    assert against is not None or volatility == pytest.approx(portfolio.annual_volatility)

    risk = active * (covariance @ active) / volatility
    expected = pd.DataFrame({"weight": active, "risk": risk, "share": risk / volatility})
    assert np.allclose(portfolio.risk(against=against), expected, atol=1e-9)
    assert np.allclose(portfolio.risk("group", against), expected.groupby(groups).sum(), atol=1e-9)

    score = ((size.iloc[-1] - size.iloc[-1].mean()) / size.iloc[-1].std(ddof=0)).fillna(0.0)
    members = pd.get_dummies(groups, dtype=float)
    b = np.c_[np.ones(len(groups)), members, score]
    basis = null_space(np.r_[0, members.sum(), 0][None])
    f = basis @ np.linalg.inv(basis.T @ b.T @ np.linalg.inv(covariance) @ b @ basis) @ basis.T
    exposures, found = b.T @ active, portfolio.risk("factor", against)
    assert list(found.index) == ["market", "a", "b", "c", "size", "specific"]
    assert np.allclose(found["exposure"][:-1], exposures)
    assert np.allclose(found["risk"][:-1], exposures * (f @ exposures) / volatility, atol=1e-8)
    assert found["risk"].sum() == pytest.approx(volatility) and found["risk"]["specific"] > 0


@pytest.mark.parametrize("seed", seeds(6))
def test_stress_agrees_with_a_dense_calculation(seed):
    _, returns, groups, weights, strategy = case(seed, 300)
    returns.iloc[:100, 0] = returns.iloc[:45, 1] = returns.iloc[48:50, 2] = np.nan
    portfolio = rf.optimise(returns, strategy, window=150, groups=groups)
    covariance, assets = dense(portfolio, returns[-150:]), np.eye(len(groups))

    found = portfolio.stress(period=("2015-03", "2015-03"))
    past = (1 + returns.loc["2015-03"].iloc[:, 2:]).prod() - 1
    expected = implied(covariance, assets[:, 2:], past)
    before = (1 + returns[:45].loc["2015-03"].iloc[:, 2:]).prod() - 1  # S001 lists in March
    since = (1 + returns.loc["2015-03", "S001"]).prod()
    expected[1] = (1 + implied(covariance, assets[:, 2:], before)[1]) * since - 1
    assert np.allclose(found["move"], expected, atol=1e-7)
    assert found.attrs["warnings"][0].assets == ("S000", "S001")

    found = portfolio.stress(shocks={"market": -0.1, "b": -0.2, "S005": 0.05})
    shocked = np.c_[assets.mean(axis=1), (groups == "b") / (groups == "b").sum(), assets[5]]
    moves = implied(covariance, shocked, [-0.1, -0.2, 0.05])
    assert np.allclose(found, np.c_[weights, moves, weights * moves])


def test_an_asset_that_was_halted_keeps_the_loss_that_it_made():
    returns = stocks(300, 6)
    returns.loc["2015-03-02":"2015-03-09", "S000"] = -0.15
    returns.loc["2015-03-10":"2015-04-03", "S000"] = np.nan
    found = rf.optimise(returns, LONG, window=100).stress(period=("2015-03", "2015-03"))
    assert found["move"]["S000"] == pytest.approx(0.85**6 - 1)
    assert [(each.code, each.assets) for each in found.attrs["warnings"]] == [("halted", ("S000",))]


def test_a_halt_counts_only_the_moves_that_it_hid_inside_the_period():
    prices = 100 * (1 + panel(80, freq="ME")).cumprod()
    prices.loc["2020-03":, ["S00", "S01"]] *= 0.4
    prices.loc["2020-03":"2020-04", ["S00", "S01"]] = np.nan
    portfolio = rf.optimise(prices, LONG, window=40, kind="prices")
    own = prices.loc["2020-05-31"] / prices.loc["2020-02-29"] - 1
    assert np.allclose(portfolio.stress(period=("2020-03", "2020-05"))["move"], own)
    afterwards = portfolio.stress(period=("2020-05", "2020-06"))
    assert afterwards["move"].abs().max() < 0.1
    assert afterwards.attrs["warnings"][0].assets == ("S00", "S01")


def test_weeks_that_are_dated_by_monday_are_doubted_until_their_dating_is_given():
    returns, week = panel(80, freq="W-MON"), ("2019-06-03", "2019-06-07")
    doubted = rf.optimise(returns, LONG, window=60).stress(period=week)
    assert any("dated_by" in warning for warning in doubted.attrs["warnings"])
    found = rf.optimise(returns, LONG, window=60, dated_by="start").stress(period=week)
    assert np.allclose(found["move"], returns.loc["2019-06-03"]) and not found.attrs["warnings"]


def test_an_irregular_bar_covers_the_days_since_the_one_before():
    returns = panel(60)
    returns.index = returns.index[0] + pd.to_timedelta(np.cumsum([3, 50, 20] * 20), "D")
    portfolio = rf.optimise(returns, LONG, window=40, periods_per_year=15)
    found = portfolio.stress(period=("2019-01-10", "2019-02-01"))
    assert np.allclose(found["move"], returns.loc["2019-02-23"])
    assert "2019-01-05 to 2019-02-23" in found.attrs["warnings"][0]


def test_a_halt_from_before_the_period_does_not_count_the_crash_twice():
    returns = stocks(300, 6)
    returns.loc["2015-03-02":"2015-03-13"] -= 0.03
    prices = 100 * (1 + returns).cumprod()
    prices.loc["2015-02-02":"2015-03-17", "S000"] = np.nan  # it reopens at the crashed price
    portfolio = rf.optimise(prices, LONG, window=100, kind="prices")
    others = (1 + returns["2015-03":"2015-03-18"].iloc[:, 1:]).prod() - 1
    until = implied(ledoit_wolf(returns[-100:])[0], np.eye(6)[:, 1:], others)[0]
    since = prices.loc["2015-03-31", "S000"] / prices.loc["2015-03-18", "S000"]
    found = portfolio.stress(period=("2015-03", "2015-03"))
    assert found["move"]["S000"] == pytest.approx((1 + until) * since - 1)


@pytest.mark.parametrize(
    ("freq", "period", "labels", "is_widened"),
    [
        ("ME", ("2020-02-20", "2020-03-23"), ("2020-02-29", "2020-03-31"), True),
        ("MS", ("2020-02-20", "2020-03-23"), ("2020-02-01", "2020-03-01"), True),
        ("BME", ("2020-03-09", "2020-03-12"), ("2020-03-31", "2020-03-31"), True),
        ("BME", ("2020-02", "2020-05"), ("2020-02-28", "2020-05-29"), False),
        ("ME", (None, "2019"), ("2019-01-31", "2019-12-31"), False),
        ("W-FRI", ("2019-06", "2019-06"), ("2019-06-07", "2019-06-28"), False),
        ("W-FRI", ("2019-06-05", "2019-06-11"), ("2019-06-07", "2019-06-14"), True),
        ("W-FRI", ("2019-06-04", "2019-06-07"), ("2019-06-07", "2019-06-07"), True),
        ("W-SUN", ("2019-09", "2019-09-27"), ("2019-09-08", "2019-09-29"), False),
        ("W-SUN", ("2019-09-01", "2019-09-08"), ("2019-09-01", "2019-09-08"), True),
        ("W-SUN", ("2019-09-07", "2019-09-07"), ("2019-09-08", "2019-09-08"), True),
        ("W-SUN", (None, "2019-01-25"), ("2019-01-06", "2019-01-27"), False),
        ("B", ("2019-02-02", "2019-02-10"), ("2019-02-04", "2019-02-08"), False),
    ],
)
def test_a_period_takes_every_bar_that_it_touches(freq, period, labels, is_widened):
    returns = panel(80, freq=freq)
    found = rf.optimise(returns, LONG, window=60).stress(period=period)
    assert np.allclose(found["move"], (1 + returns[slice(*labels)]).prod() - 1)
    assert [each.code for each in found.attrs["warnings"]] == ["whole-bars"] * is_widened


def test_unknown_exposures_are_pointed_out():
    returns = panel()
    size = (1 + returns).cumprod().assign(S04=np.nan, S05=np.nan)
    portfolio = rf.optimise(returns, LONG, window=60, exposures={"size": size})
    (warning,) = portfolio.risk("factor").attrs["warnings"]
    assert warning.assets == ("S04", "S05") and "'size'" in warning and "33.3%" in warning


def test_a_short_sample_is_shrunk_before_it_implies_a_move():
    returns = stocks(200, 40)
    returns.iloc[:100, 0] = np.nan
    found = rf.optimise(returns, "equal-weight", window=45).stress(period=("2015-03", "2015-03"))
    past = (1 + returns.loc["2015-03"].iloc[:, 1:]).prod() - 1
    expected = implied(ledoit_wolf(returns[-45:])[0], np.eye(40)[:, 1:], past)
    assert np.allclose(found["move"], expected) and "Ledoit" in found.attrs["warnings"][1]


def test_exposures_that_say_nothing_new_take_no_risk_from_the_others():
    _, returns, groups, _, strategy = case(0)
    plain = rf.optimise(returns, strategy, groups=groups).risk("factor")["risk"]
    tables = {"flat": dict.fromkeys(returns, 0.1), "in a": (groups == "a") * 7.0}
    found = rf.optimise(returns, strategy, groups=groups, exposures=tables).risk("factor")["risk"]
    assert found["flat"] == 0 and found["specific"] == pytest.approx(plain["specific"])


def test_a_table_is_taken_as_relative_to_takes_it_and_what_is_left_out_is_said():
    returns = stocks(150, 10)
    returns.iloc[:-20, 9] = np.nan
    values = pd.Series(np.arange(1.0, 11.0), returns.columns)
    tracker = rf.Strategy("ledoit-wolf", rf.GMV(relative_to="size"))
    portfolio = rf.optimise(returns, tracker, tables={"size": values})
    found = portfolio.risk(against="size")
    assert found["risk"].sum() < 1e-6 and found.attrs["warnings"][0].assets == ("S009",)
    partly = portfolio.risk(against={"S000": 0.5, "S009": 0.3, "IBM": 0.2})
    assert {warning.assets for warning in partly.attrs["warnings"]} == {("S009",), ("IBM",)}
    assert portfolio.risk("factor", portfolio.weights)["risk"].eq(0).all()


def test_an_estimate_alone_has_risk_and_shocks():
    estimate = rf.Estimate([0.0, 0.0], [[0.04, 0.01], [0.01, 0.01]])
    given = rf.Given(weights={0: 0.5, 1: 0.5})
    portfolio = rf.optimise(estimate, given, periods_per_year=1, groups={0: "stocks", 1: "bonds"})
    assert dict(portfolio.risk("group")["share"]) == pytest.approx(
        {"stocks": 5 / 7, "bonds": 2 / 7}
    )
    assert dict(portfolio.stress(shocks={0: -0.2})["move"]) == pytest.approx({0: -0.2, 1: -0.05})
    for undated in (portfolio, rf.optimise(stocks(99, 4).to_numpy(), LONG)):
        with pytest.raises(ConfigError, match="needs returns with dates"):
            undated.stress(period=("2020", "2040"))


def test_what_cannot_be_answered_is_refused_with_the_cure():
    returns = stocks(150, 4)
    groups = {"S000": "a", "S001": "a", "S002": "S000", "S003": "S000"}
    portfolio = rf.optimise(returns, LONG, groups=groups)
    for arguments, words in [
        ({}, "either period"),
        ({"shocks": {"market": -10}}, "must be a decimal"),
        ({"shocks": {"A": -0.1}}, "Did you mean 'a'"),
        ({"shocks": {"S000": -0.1}}, r"write \"S000 \(asset\)\""),
        ({"shocks": {"market": 0.1, "a": -0.1, "S000 (group)": -0.1}}, "contradict"),
        ({"period": "2015"}, "first and last date"),
        ({"period": ("2008", "2009")}, "the data runs from 2015-01-01"),
    ]:
        with pytest.raises((ConfigError, DataError), match=words):
            portfolio.stress(**arguments)
    assert (
        portfolio.stress(period=("2014", "2015-02")).attrs["warnings"][0].code == "part-of-period"
    )
    assert "give 0.1." in portfolio.stress(shocks={"market": 10}).attrs["warnings"][0]
    for against, words in [("index", "no table"), (100 * portfolio.weights, "as decimals")]:
        with pytest.raises((ConfigError, DataError), match=words):
            portfolio.risk(against=against)
    with pytest.raises(ConfigError, match="needs an estimator"):
        rf.optimise(stocks(20, 30), "equal-weight").risk("factor")


def test_the_command_prints_the_risk_of_the_holdings_and_of_the_target(tmp_path):
    returns = stocks(100, 14)
    returns.to_csv("returns.csv")
    groups = pd.Series(np.resize(["banks", "oil"], 14), returns.columns, name="sector")
    groups.rename_axis("asset").to_csv("sectors.csv")
    held = pd.Series([0.7, 0.3], pd.Index(["S000", "S001"], name="asset"), name="weight")
    held.to_csv("held.csv")
    config = write_config(tmp_path, top="report.groups = 'sectors.csv'")
    flags = "--risk", "--holdings", "held.csv", "--strategy", "ledoit-wolf+gmv"
    printed = cli(tmp_path, "weights", config, *flags).stdout.partition("Risk by group")[2]

    covariance = 252 * rf.LedoitWolf().fit(returns[-40:]).covariance
    target = pd.Series(np.linalg.solve(covariance, np.ones(14)), returns.columns)
    columns = []
    for weights in (held.reindex(returns.columns, fill_value=0.0), target / target.sum()):
        risk = weights * (covariance @ weights) / np.sqrt(weights @ covariance @ weights)
        columns += [weights, risk, risk / risk.sum()]
    expected = pd.concat(columns, axis=1)
    for name, row in (("oil", expected[groups == "oil"].sum()), ("S000", expected.loc["S000"])):
        cells = re.search(rf"^{name} (.*)", printed, re.MULTILINE)[1].replace("%", "").split()
        assert np.allclose(np.array(cells, float), 100 * row, atol=0.006)
    assert len(re.findall("^S0", printed, re.MULTILINE)) == 10
