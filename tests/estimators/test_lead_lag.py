"""Gerber, lead-lag and recipe 4."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROOT, panel, stocks

from rollfolio.engine import backtest
from rollfolio.estimators import (
    QIS,
    Auto,
    Estimate,
    Estimator,
    Factor,
    Gerber,
    LeadLag,
    Sample,
    Stabilised,
    Tuned,
    check_estimator,
    register,
)
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.strategies import GMV, Strategy


def late_market(periods, assets, seed=0):
    """The first half of the assets get half of the market's move over the next few days."""
    rng = np.random.default_rng(seed)
    market, late = rng.normal(0, 0.01, periods + 1), 0.5 * (np.arange(assets) < assets // 2)
    delayed = pd.Series(market[:-1]).ewm(alpha=0.4).mean()
    values = np.outer(market[1:], 1 - late) + np.outer(delayed, late)
    values += rng.normal(3e-4, 0.008, values.shape)
    return pd.DataFrame(values, pd.bdate_range("2001-01-01", periods=periods)).add_prefix("A")


@pytest.mark.parametrize("shape", [(300, 20), (30, 60)])
@pytest.mark.parametrize("threshold", [0.5, 0.9])
def test_gerber_agrees_with_skfolio(shape, threshold):
    moments = pytest.importorskip("skfolio.moments")
    returns = stocks(*shape) + 0.002
    expected = moments.GerberCovariance(threshold=threshold).fit(returns).covariance_
    assert np.allclose(Gerber(threshold=threshold).fit(returns).covariance, expected, 1e-10, 0)


def changed_by_hand(returns, decay, smoothing, real=None):
    x = returns - returns.mean()
    z = x / x.std(ddof=0)
    f = z.mean(axis=1) / z.mean(axis=1).std(ddof=0)
    g = f.shift(fill_value=0).ewm(alpha=1 - decay, adjust=False).mean()
    weights, design = ((z**2).mean(axis=1) + 0.01) ** -0.5, pd.concat([f, g], axis=1)
    real = z.notna() if real is None else real
    fits = [sm.WLS(z[a][real[a]], design[real[a]], weights[real[a]]).fit() for a in z]
    late = np.array([fit.params.iloc[1] for fit in fits])
    noise = np.array([fit.bse.iloc[1] ** 2 * fit.df_resid / fit.nobs for fit in fits])
    signal = max(late.var() - noise.mean(), 0)
    late = late.mean() + signal / (signal + noise) * (late - late.mean())
    x = (x + np.outer(f - g, late * x.std(ddof=0)) * (decay > 0)).to_numpy()
    lags = np.subtract.outer(*[np.arange(len(x))] * 2)
    return np.tril(smoothing ** np.abs(lags)) @ x * (1 - smoothing**2) ** 0.5


class Spy(Estimator):
    needs_context = True

    def fit(self, returns, context):
        SEEN.append((returns, context))
        return Estimate(np.ones(returns.shape[1]), np.cov(returns.T))


SEEN = []


@pytest.mark.parametrize(("decay", "smoothing"), [(0.6, 0), (0, 0.5), (0.3, 0.3), (0, 0)])
def test_lead_lag_follows_its_definition(decay, smoothing):
    returns = late_market(300, 8)
    estimate = LeadLag(estimator=Sample(), market_decay=decay, smoothing=smoothing).fit(returns)
    expected = np.cov(changed_by_hand(returns, decay, smoothing).T, ddof=0)
    assert np.allclose(estimate.covariance, expected, 1e-9, 0)
    assert estimate.mean == pytest.approx(list(returns.mean()))


def test_a_users_estimator_sees_the_changed_window_and_only_real_returns_set_a_loading():
    returns = late_market(301, 8)
    returns.iloc[:200, 0] = np.nan
    SEEN.clear()
    backtest(returns, Strategy(LeadLag(estimator=Spy()), GMV()), window=300, min_history=60)
    (window, context), columns = SEEN[0], returns.columns
    real = pd.DataFrame(context.observed, columns=columns)
    assert real.sum().tolist() == [100, *[300] * 7]
    assert np.allclose(
        window, changed_by_hand(pd.DataFrame(context.returns, columns=columns), 0.6, 0, real)
    )


def test_late_assets_are_no_hedge_over_a_month():
    returns = late_market(4000, 10)
    spread = np.repeat([0.2, -0.2], 5)  # over a month its market risk cancels, and by the day not
    monthly = (returns @ spread).rolling(21).sum().var() / 21
    assert Sample().fit(returns).variance(spread) > 1.8 * monthly
    assert LeadLag(estimator=Sample()).fit(returns).variance(spread) == pytest.approx(
        monthly, rel=0.2
    )


def test_recipe_4_has_less_risk_over_a_month_where_some_assets_react_late():
    strategies = [Strategy(Auto(recipe=k), GMV(), str(k)) for k in (3, 4)]
    returns = late_market(2500, 16) * np.repeat([1, 0.7], 8)
    third, fourth = (
        backtest(returns, strategies, window=500, rebalance=100).summary[:2].itertuples()
    )
    assert fourth.horizon_volatility < 0.98 * third.horizon_volatility


@pytest.mark.parametrize(
    "wrap", [lambda e: e, lambda e: Tuned(estimators=[e])], ids=["plain", "tuned"]
)
def test_stale_prices_are_seen_through_lead_lag(wrap):
    returns = stocks(300, 12)
    returns.iloc[100:, 2] = 0.0
    returns["twin"] = returns["S005"] * (1 + 1e-3 * np.sin(np.arange(300)))
    inner = Stabilised(estimator=QIS(), span=100, correlation_window=1, volatility_mix=[(1, 1)])
    estimate = LeadLag(estimator=wrap(inner), smoothing=0.3).fit(returns)
    assert {r.code: r.assets for r in estimate.repairs}["still-assets"] == ("S002",)


@pytest.mark.parametrize("rate", [0.0, 0.05])
def test_recipe_4_gives_a_stale_and_a_calm_young_asset_no_more_than_recipe_3(rate):
    returns = stocks(601, 20)
    is_quoted = np.random.default_rng(0).random(601) < 0.2
    returns["S000"] = (
        (1 + returns["S000"]).cumprod().where(is_quoted).ffill().pct_change().fillna(0)
    )
    returns["S001"] = (returns["S001"] / 4).mask(np.arange(601) < 520)
    strategies = [Strategy(Auto(recipe=k), GMV(), str(k)) for k in (3, 4)]
    result = backtest(returns, strategies, window=600, min_history=60, risk_free=rate)
    third, fourth = (result.weights_wide(k).iloc[0, :2] for k in "34")
    assert (fourth < third + 0.02).all()


@pytest.mark.parametrize("freq", ["W-FRI", "ME"])
def test_on_slower_bars_recipe_4_is_recipe_3(freq):
    strategies = [Strategy(Auto(recipe=k), GMV(), str(k)) for k in (3, 4)]
    result = backtest(panel(81, 10, freq=freq), strategies, window=80)
    assert np.array_equal(result.weights_wide("3"), result.weights_wide("4"))


@pytest.mark.parametrize("estimator", [Gerber(), LeadLag(smoothing=0.3), Auto(recipe=4)], ids=str)
def test_they_keep_the_contract_and_take_tiny_windows(estimator):
    assert check_estimator(estimator) is None
    returns = stocks(30, 3)
    inverse = returns.assign(S001=-returns["S000"]).iloc[:, :2]
    for window in (returns.iloc[:, :1], returns.iloc[:, :2], returns[:5], inverse):
        assert estimator.fit(window).variances.min() > 0


def test_a_users_estimator_keeps_a_name_that_was_built_in_later(monkeypatch, caplog):
    monkeypatch.setattr(ESTIMATORS, "classes", dict(ESTIMATORS.classes))
    mine = register("gerber")(type("Mine", (Sample,), {"__module__": __name__}))
    assert type(ESTIMATORS.build("gerber")) is mine and "now means Mine" in caplog.text


class FirstHalfAlone(Sample):
    def refit(self, returns, memory):
        half = Stabilised().refit(returns[:, :3], memory.part("half")).covariance
        return Estimate(returns.mean(axis=0), np.kron(np.eye(2), half))


def test_a_users_wrapper_may_cut_the_window_inside_lead_lag():
    returns = stocks(100, 6)
    expected = Stabilised().fit(changed_by_hand(returns, 0.6, 0)[:, :3]).covariance
    assert np.allclose(
        LeadLag(estimator=FirstHalfAlone()).fit(returns).covariance[:3, :3], expected
    )


def test_gerber_splits_one_weight_between_twins():
    returns = stocks(250, 6)
    returns["twin"] = 1.02 * returns["S000"] + 1e-6 * returns["S001"]
    weights = Gerber().fit(returns).solve(np.ones(7))
    assert weights[0] == pytest.approx(weights[-1])


def test_recipe_4_is_the_blend_that_the_docs_print():
    page = (ROOT / "docs" / "league.md").read_text("utf-8")
    exec(page.split("```python")[1].split("```")[0], names := {})
    returns = late_market(300, 10)
    assert np.allclose(
        names["recipe_4"].fit(returns).covariance, Auto(recipe=4).fit(returns).covariance, 1e-12, 0
    )


def test_lead_lag_warns_that_it_leaves_a_table_of_factors_as_it_is():
    returns, strategy = stocks(61, 6), Strategy(LeadLag(estimator=Factor(factors="f")), GMV())
    result = backtest(
        returns, strategy, window=60, tables={"f": returns.mean(axis=1).to_frame("m")}
    )
    assert {n.code: n.severity for n in result.warnings}["factors-unchanged"] == "serious"
