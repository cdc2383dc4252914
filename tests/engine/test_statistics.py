import numpy as np
import pytest
from scipy import signal, stats

from rollfolio.engine.analysis.statistics import (
    deflated_sharpe,
    holm,
    log_variance,
    paired_test,
    sharpe_ratio,
)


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
