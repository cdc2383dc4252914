"""Judging signals, combining and ranking by them, and factor loadings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import account, stocks
from scipy.stats import spearmanr

from rollfolio.datasets import Table
from rollfolio.engine import ConfigError, backtest, compare, load_run, signal_report
from rollfolio.estimators import LedoitWolf
from rollfolio.strategies import (
    GMV,
    Combine,
    Forecast,
    FromTable,
    MeanVariance,
    Strategy,
    Top,
    check_allocator,
)


def newey_west(target, design, lags):
    return sm.OLS(target, design).fit(cov_type="HAC", cov_kwds={"maxlags": lags})


@pytest.mark.parametrize("horizon", [1, 6])
def test_a_signal_report_agrees_with_scipy_and_statsmodels(horizon):
    returns = stocks(300, 17)
    signal = (stocks(300, 17, 1).rolling(9, 1).mean() + 0.05 * returns.shift(-2)).fillna(0).round(3)
    returns.iloc[:100, 0] = returns.iloc[150, 1] = signal.iloc[:40, 2] = np.nan
    correlations, spreads = [], []
    for bar in range(1, 300 - horizon):  # a lag of a day leaves the first bar without a row
        later = (1 + returns[bar + 1 : bar + 1 + horizon]).prod(min_count=1) - 1
        x, y = pd.concat([signal.iloc[bar - 1], later], axis=1).dropna().to_numpy().T
        correlations.append(spearmanr(x, y).statistic)
        fifth = len(x) // 5
        shared = pd.Series(y).groupby(x).transform("mean").to_numpy()[np.argsort(x)]  # among ties
        spreads.append(shared[-fifth:].mean() - shared[:fifth].mean())
    fit = newey_west(correlations, np.ones(len(correlations)), 30)
    found = signal_report(returns, Table(signal.iloc[:, ::-1], lag_days=1), [horizon]).loc[horizon]
    assert [found["ic"], found["spread"]] == pytest.approx([fit.params[0], np.mean(spreads)])
    assert 0.6 < found["t"] / fit.tvalues[0] < 1.3  # another estimate of the same error
    with pytest.raises(ConfigError, match="whole numbers"):
        signal_report(returns, signal, [0])


def test_the_neutral_majority_of_a_signal_only_fills_the_places_that_are_left():
    row = np.r_[1, 1, np.zeros(16), -1, -1]
    returns = stocks(60, 20) / 1000 + 0.01 * row
    found = signal_report(returns, returns * 0 + row, horizons=[1])
    assert found["spread"].item() == pytest.approx(0.01, rel=0.01)


class Own(Forecast):
    def predict(self, estimate, context):
        return context.table("own")


def test_loadings_agree_with_statsmodels_and_are_stored_with_the_signals(tmp_path, no_pages):
    returns, rates = stocks(240, 8), {"risk_free": 0.03, "window": 40, "rebalance": 20}
    factors = pd.DataFrame({"market": returns.mean(axis=1), "one": returns["S000"], "RF": 1e-4})
    tables = {"own": stocks(240, 8, 1), "named": stocks(240, 8, 2), "unread": returns}
    both = Combine(forecasts=[Own(), FromTable(table="named")])
    mine = Strategy(LedoitWolf(), MeanVariance(forecast=both, max_leverage=2), "mine")
    backtest(returns, mine, factors=factors, tables=tables, out=tmp_path / "run", **rates)
    result = load_run(tmp_path / "run")
    own = account(result, "mine")
    fit = newey_west(own["net"] - own["rf"], sm.add_constant(factors.iloc[40:, :2]), 4)
    found = result.loadings.query("strategy == 'mine'")
    assert list(found["factor"]) == ["alpha", "market", "one"]
    assert list(found["loading"]) == pytest.approx(list(fit.params * [252, 1, 1]))
    assert list(found["t"]) == pytest.approx(list(fit.tvalues))
    assert list(result.signals["table"].unique()) == ["own", "named"]
    assert np.allclose(
        result.signals[["ic", "t", "spread"]][:3], signal_report(returns, tables["own"])
    )


def top_weights(values, **settings):
    returns = stocks(12, len(values))
    mine = Strategy(None, Top(**{"forecast": FromTable(table="a")} | settings), "mine")
    tables = {"a": pd.Series(values, returns.columns) / 100}
    tables["b"] = tables["a"][::-1].set_axis(returns.columns) ** 2
    return list(backtest(returns, mine, window=11, tables=tables).weights_wide("mine").iloc[0])


def test_top_holds_the_best_and_shorts_the_worst():
    values = [3, 9, 1, 7, 5, 2]
    assert top_weights(values, count=2) == [0, 0.5, 0, 0.5, 0, 0]
    assert top_weights(values, share=0.3, short=True) == [0, 0.5, -0.5, 0.5, 0, -0.5]
    assert top_weights(values, count=9, short=True) == pytest.approx(
        np.array([-1, 1, -1, 1, 1, -1]) / 3
    )
    assert top_weights([3, 9, 5, 5], count=2) == [0, 0.5, 0.25, 0.25]
    scores = FromTable(table="a", values="scores", ic=-0.05)
    assert top_weights(values, count=1, forecast=scores) == [0, 0, 1, 0, 0, 0]
    assert check_allocator(Top(count=3)) is None


def test_top_ranks_outliers_and_leaves_out_assets_without_a_score():
    scores, blank = FromTable(table="a", values="scores"), [np.nan] * 3
    skewed = [*range(96), 1000, 1100, 1200, 1300]
    assert top_weights(skewed, count=2, forecast=scores) == [*[0] * 98, 0.5, 0.5]
    for forecast in (scores, FromTable(table="a"), Combine(forecasts=[scores, scores])):
        weights = top_weights([1, 2, 3, 40, *blank], count=2, forecast=forecast)
        assert weights == [0, 0, 0.5, 0.5, 0, 0, 0]


def test_top_is_100_percent_a_side_where_ties_reach_both():
    assert top_weights([1, 0, 0, 0, 0], count=2, short=True) == pytest.approx([1, *[-0.25] * 4])
    assert top_weights([1, 1, 1, 1], count=1, short=True) == [0] * 4


def test_combine_is_the_weighted_mean():
    returns, tables = stocks(42, 5), {name: stocks(42, 5, k) for k, name in enumerate("ab", 1)}
    tables["mean"] = (3 * tables["a"] + tables["b"]) / 4
    both = Combine(forecasts=[{"name": "table", "table": name} for name in "ab"], weights=[6, 2])
    forecasts = {"both": both, "mean": FromTable(table="mean")}
    strategies = [Strategy(LedoitWolf(), MeanVariance(forecast=f), n) for n, f in forecasts.items()]
    result = backtest(returns, strategies, window=40, tables=tables)
    assert np.allclose(result.weights_wide("both"), result.weights_wide("mean"))


def test_cash_as_the_baseline():
    mine = Strategy(LedoitWolf(), GMV(), "mine")
    settings = {"window": 40, "rebalance": 20, "risk_free": 0.05, "baseline": "cash"}
    result = backtest(stocks(400, 5) + 0.003, mine, **settings)
    row, test = result.summary.iloc[0], compare(result).table.loc["mine"]
    assert row["tracking_error"] == pytest.approx(row["annual_volatility"])
    assert row["information_ratio"] == pytest.approx(row["annual_net_sharpe"])
    assert test["sharpe_difference"] == pytest.approx(row["annual_net_sharpe"], rel=0.01)
    margin = test["sharpe_difference_high"] - test["sharpe_difference"]
    assert margin == pytest.approx(1.96 * (252 / 360) ** 0.5, rel=0.2)
    assert "gap to cash is more than chance" in compare(result).verdict
