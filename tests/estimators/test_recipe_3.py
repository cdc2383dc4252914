"""Recipe 3 and its parts: long memory, the shared risk, and QIS with as many assets as periods."""

import numpy as np
import pandas as pd
import pytest
from helpers import panel, stocks

from rollfolio.engine import backtest
from rollfolio.estimators import (
    QIS,
    Auto,
    Blend,
    Calibrated,
    Diagonal,
    Factor,
    FactorSpace,
    LedoitWolf,
    LowRank,
    Sample,
    Space,
    Stabilised,
    check_estimator,
)
from rollfolio.strategies import GMV, Strategy


@pytest.mark.parametrize("estimator", [QIS(), Auto(), Factor(residuals=QIS())], ids=str)
def test_as_many_assets_as_periods_is_no_worse_than_a_few_less(estimator):
    returns = stocks(300, 64).to_numpy()

    def volatility(assets):
        earned = []
        for stop in range(60, 300, 30):
            weights = estimator.fit(returns[stop - 60 : stop, :assets]).solve(np.ones(assets))
            earned += list(returns[stop : stop + 30, :assets] @ weights / weights.sum())
        return np.std(earned)

    assert max(map(volatility, range(55, 65))) < 1.15 * volatility(48)


def test_qis_records_its_repair_and_makes_none_elsewhere():
    returns = stocks(100, 110).to_numpy().copy()
    assert [bool(QIS().fit(returns[:, :p]).repairs) for p in (90, 99, 110)] == [False, True, False]
    returns[::11] = 0  # holidays leave fewer periods that count
    assert "raised" in QIS().fit(returns[:, :90]).repairs[0]
    returns[::11] = returns[1]  # and so do repeated rows
    assert "raised" in QIS().fit(returns[:, :90]).repairs[0]


def test_qis_takes_no_period_for_a_repeat_whose_returns_only_have_the_same_sum():
    returns = np.round(stocks(128, 116).to_numpy() * 2**12) / 2**12  # so that sums are exact
    returns[1::11] = returns[::11, ::-1]
    assert QIS().fit(returns).repairs == []


@pytest.mark.parametrize(
    "inner", [Space(), FactorSpace(), Diagonal(), QIS(), LedoitWolf()], ids=str
)
@pytest.mark.parametrize("bond", [False, True])
def test_calibrated_adds_the_missing_shared_variance(inner, bond):
    returns = stocks(50, 130)
    returns.iloc[-15:] += 0.01 * np.resize([1, -1], (15, 1))
    returns.iloc[:, 0] /= 30 if bond else 1
    plain, estimate = inner.fit(returns), Calibrated(estimator=inner).fit(returns)
    squares = (returns.assign(market=returns.mean(axis=1)).pipe(lambda r: r - r.mean())) ** 2
    forecast = (squares.mean() + squares.ewm(halflife=25).mean().iloc[-1]) / 2
    market, least = forecast["market"], forecast[:-1].min()
    added = min(market - plain.covariance.mean(), 0.85 * least, least * (0.5 + least / market))
    assert added > 0 and np.allclose(estimate.covariance, plain.covariance + added, 1e-7, 1e-13)
    assert isinstance(estimate.matrix, LowRank) or isinstance(plain.matrix, np.ndarray)


def test_a_mix_of_volatilities_and_a_shorter_window_of_correlations():
    returns, mix = stocks(200, 5), [(0.1, 3), (2, 1)]
    settings = {"estimator": Sample(), "span": 80, "volatility_mix": mix}
    estimate = Stabilised(correlation_window=0.5, **settings).fit(returns)
    sizes = (returns - returns.mean()).abs()
    size, square = (
        sum(share / 4 * values.ewm(halflife=80 * life).mean().iloc[-1] for life, share in mix)
        for values in (sizes, sizes**2)
    )
    assert estimate.variances == pytest.approx(list(1.4 * size * square**0.5), rel=0.02)
    short = Stabilised(estimator=Sample(), shock_halflife=0.1, correlation_halflife=2)
    expected = short.fit(returns[-40:]).to_frame("correlation")
    assert np.allclose(estimate.to_frame("correlation"), expected)


@pytest.mark.parametrize("days_between_trades", [2, 5])
def test_a_stock_that_seldom_trades_looks_no_safer(days_between_trades):
    returns = stocks(4000, 4)
    stale = returns.copy()
    prices = returns["S000"].cumsum()
    stale["S000"] = prices[::days_between_trades].reindex(prices.index).ffill().diff().fillna(0)
    estimator = Stabilised(estimator=Sample(), volatility_mix=[(10, 1)])
    ratio = estimator.fit(stale).variances / estimator.fit(returns).variances
    assert ratio == pytest.approx(list(stale.var() / returns.var()), rel=0.05)


def test_a_blend_of_low_rank_covariances_and_precisions_keeps_its_structure():
    returns, parts = stocks(20, 90), [LedoitWolf(), FactorSpace()]
    estimate = Blend(estimators=parts, combine="precisions").fit(returns)
    expected = np.mean([np.linalg.inv(part.fit(returns).covariance) for part in parts], axis=0)
    assert isinstance(estimate.matrix, LowRank) and np.allclose(estimate.precision, expected)


@pytest.mark.parametrize("estimator", [Auto(recipe=3), Calibrated(), Diagonal()], ids=str)
def test_they_keep_the_contract(estimator):
    assert check_estimator(estimator) is None


def test_recipe_3_takes_a_stale_price_and_few_assets():
    returns = stocks(300, 12)
    returns.iloc[150:, 2] = 0.0
    assert "S002" in " ".join(Auto(recipe=3).fit(returns).repairs)
    assert all(Auto(recipe=3).fit(returns.iloc[:30, :p]).variances.min() > 0 for p in (1, 2, 3))


def test_a_run_that_names_no_recipe_says_so_once():
    def hints(*estimators):
        strategies = [Strategy(own, GMV(), str(k)) for k, own in enumerate(estimators)]
        result = backtest(stocks(42, 5), strategies, window=40)
        return sum("recipe = 4" in warning for warning in result.warnings)

    assert hints(Auto(), Calibrated(estimator=Auto())) == 1 and hints(Auto(recipe=1)) == 0


def test_a_strict_factor_model():
    returns = stocks(80, 12)
    values, vectors = np.linalg.eigh(returns.corr())
    expected = (vectors[:, -2:] * values[-2:]) @ vectors[:, -2:].T
    np.fill_diagonal(expected, 1)
    estimate = Factor(factors=2, residuals=Diagonal()).fit(returns)
    assert np.allclose(estimate.to_frame("correlation"), expected)
    assert estimate.variances == pytest.approx(list(returns.var(ddof=0)))


@pytest.mark.parametrize(("freq", "scale"), [("B", 0.5), ("W-FRI", 2), ("ME", 4)])
@pytest.mark.parametrize("terms", [{}, {"target_volatility": 0.05}], ids=["plain", "hold-out"])
def test_stale_prices_are_seen_under_a_risk_free_rate(freq, scale, terms):
    returns = scale * panel(201, 20, freq=freq)
    is_quoted = np.random.default_rng(0).random(201) < 0.25
    returns["S00"] = (1 + returns["S00"]).cumprod().where(is_quoted).ffill().pct_change().fillna(0)
    strategy = Strategy(Auto(recipe=3), GMV(), "s", **terms)
    without, with_rate = (
        backtest(returns, strategy, window=200, risk_free=rate).weights_wide("s").iloc[0]
        for rate in (0.0, 0.05)
    )
    # A constant changes no covariance. It changes the hold-out's mean square a little.
    assert list(with_rate / with_rate.sum()) == pytest.approx(without / without.sum(), abs=1e-6)
    assert with_rate.sum() == pytest.approx(without.sum(), rel=0.05)


def test_prices_that_have_stopped_do_not_move_with_the_risk_free_rate():
    returns = stocks(301, 12)
    returns.iloc[150:, :2] = 0.0
    rate = pd.Series(np.linspace(0, 2e-4, 301), returns.index)
    result = backtest(returns, Strategy(Auto(recipe=3), GMV()), window=300, risk_free=rate)
    assert set(result.notices["code"]) == {"still-assets", "pinned-price"}  # and no twins
    assert "S000, S001" in result.notices["message"][0]
