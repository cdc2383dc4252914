import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from rollfolio.engine import backtest, compare
from rollfolio.engine.analysis.statistics import (
    BaselineTests,
    deflated_sharpe,
    holm,
    log_variance,
    paired_test,
    sharpe_ratio,
)
from rollfolio.strategies import Given, Strategy


def rejections(measure, trials, shift=0.0, scale=1.0):
    """The 5% test on two correlated, autocorrelated series with Student-t(5) shocks."""
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(trials):
        shocks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 500)
        shocks *= np.sqrt(3 / rng.chisquare(5, (500, 1)))
        one, other = signal.lfilter([1], [1, -0.2], shocks, axis=0).T + 0.1
        test = paired_test(scale * (one + shift), other, measure, resamples=499)
        assert (test.p_value < 0.045) <= (not test.low <= 0 <= test.high) <= (test.p_value < 0.055)
        rejected += test.p_value <= 0.05
    return rejected / trials


def test_equal_sharpe_ratios_are_rejected_about_one_time_in_twenty():
    assert 0.03 <= rejections(sharpe_ratio, 1500, scale=2) <= 0.08


def test_equal_variances_are_rejected_about_one_time_in_twenty():
    assert 0.03 <= rejections(log_variance, 1500, shift=0.3) <= 0.08


def test_both_tests_have_power():
    assert rejections(sharpe_ratio, 200, shift=0.2) > 0.85
    assert rejections(log_variance, 200, scale=1.3) > 0.85


def test_on_normal_data_the_interval_is_jobson_and_korkies():
    one, other = (
        np.random.default_rng(1).multivariate_normal([0.1, 0.1], [[1, 0.5], [0.5, 1]], 8000).T
    )
    test = paired_test(one, other, sharpe_ratio)
    assert test.estimate == pytest.approx(one.mean() / one.std() - other.mean() / other.std())
    assert test.high - test.estimate == pytest.approx(1.96 * np.sqrt(1.0075 / 8000), rel=0.1)


def test_holm_by_hand():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.9]))
    assert adjusted == pytest.approx([0.09, np.nan, 0.04, 0.09, 0.9], nan_ok=True)


def test_the_deflated_sharpe_ratio_discounts_the_best_of_many_noises():
    noise = np.random.default_rng(0).normal(size=(200, 1000))
    ratios = noise.mean(axis=1) / noise.std(axis=1, ddof=1)
    best = noise[ratios.argmax()]
    alone = deflated_sharpe(best, ratios[:1])
    assert alone == pytest.approx(stats.norm.cdf(stats.ttest_1samp(best, 0).statistic), abs=1e-3)
    assert alone > 0.99 and 0.2 < deflated_sharpe(best, ratios) < 0.9


def two_risks(periods=4000):
    rng = np.random.default_rng(0)
    return rng.normal(0, 0.01, periods), rng.normal(0, 0.02, periods)


def test_the_ratio_and_its_interval_are_of_volatilities_not_variances():
    calm, wild = two_risks()
    table = BaselineTests({"calm": calm, "wild": wild}, "wild", 252).table()
    ratio = calm.std() / wild.std()
    margin = np.exp(1.96 / np.sqrt(len(calm)))  # the logarithm's variance is 1/T for normal data
    found = [table[f"volatility_ratio{part}"][0] for part in ("_low", "", "_high")]
    assert found == pytest.approx([ratio / margin, ratio, ratio * margin], rel=0.005)


def test_the_gap_between_the_two_best_allows_for_the_number_of_rivals():
    """Alone it is significant at about 2%, which is not enough for the best of many."""
    rng, days = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=1001)
    draws = rng.standard_normal((1001, 8))
    draws /= draws[1:].std(axis=0)
    returns = pd.DataFrame(draws * [0.01, 0.0107, *[0.05] * 6], days)
    returns.columns = list("abcdefgh")
    assert 0.01 < paired_test(*returns[["a", "b"]][1:].to_numpy().T, log_variance).p_value < 0.04

    held = [Strategy(None, Given(weights={name: 1.0}), name) for name in returns]
    verdict = compare(backtest(returns, held, window=1), baseline="c").verdict
    assert "between a and the next, b, could be chance" in verdict
