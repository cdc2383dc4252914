"""The paired tests, the confidence set and the signal's t: their size, power and intervals."""

import runpy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import signal, stats

from rollfolio.engine import backtest, compare
from rollfolio.engine.analysis import statistics
from rollfolio.engine.analysis.long_run import standard_error
from rollfolio.engine.analysis.performance import deflated_sharpe
from rollfolio.engine.analysis.statistics import TESTED_FIGURES, confidence_set_p_values, holm
from rollfolio.strategies import Given, Strategy

# The simulations behind the table in the docs. Here they have fewer draws.
simulated = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "size_and_power.py")))


def paired(one, other, figure="volatility_ratio", horizon=21):
    sides = (statistics.TestedReturns.of(side, horizon) for side in (one, other))
    return statistics.paired_test(*sides, figure)


@pytest.mark.parametrize("kind", simulated.KINDS)
def test_a_true_null_is_rejected_at_most_one_time_in_ten(kind):
    pairs = simulated.equal_strategies(kind, 400)
    shares = [simulated.found(pairs, figure) for figure in TESTED_FIGURES]
    shares += [simulated.skill_found(kind, 200, 504, horizon) for horizon in (1, 21)]
    assert min(shares) >= 0.01 and max(shares) <= 0.10


@pytest.mark.parametrize(
    ("kind", "bars"), [*((kind, 1300) for kind in simulated.KINDS), ("independent", 240)]
)
def test_the_confidence_set_keeps_16_equal_strategies(kind, bars):
    assert simulated.all_kept(simulated.equal_strategies(kind, 100, 16, bars)) >= 0.85


def test_a_crash_blinds_no_test():
    """The gap may close in the crash, or stay as it is while the crash has most of the variance."""
    rng = np.random.default_rng(0)
    scale = np.where(np.arange(750) // 22 == 10, 0.08, 0.01)
    market, own = scale * rng.standard_normal((2, 100, 750))
    for pairs in (
        simulated.calmer_outside_a_crash(100),
        np.stack([0.6 * market + 0.3 * own, market], 1),
    ):
        assert simulated.found(pairs, "volatility_ratio") >= 0.9
        assert simulated.found(pairs, "horizon_ratio") >= 0.8
        assert simulated.all_kept(pairs) <= 0.1


def test_a_fund_that_is_calmer_in_every_month_is_found_though_its_variance_is_all_in_the_crash():
    rng, is_crash = np.random.default_rng(0), np.arange(750) // 15 == 20
    scales = np.where(is_crash, [[0.03], [0.07]], [[0.001], [0.01]])
    assert simulated.found(scales * rng.standard_normal((50, 2, 750)), "volatility_ratio") > 0.9


@pytest.mark.parametrize("kind", simulated.KINDS)
@pytest.mark.parametrize("figure", TESTED_FIGURES[1:])
def test_an_interval_covers_the_true_ratio_and_agrees_with_its_p_value(kind, figure):
    tests = [
        paired(0.9 * one, other, figure) for one, other in simulated.equal_strategies(kind, 200)
    ]
    assert np.mean([test.low < 0.9 < test.high for test in tests]) >= 0.88
    for test in tests:
        assert test.low < test.estimate < test.high
        assert (test.p_value < 0.05) == (not test.low <= 1 <= test.high)


def test_the_crash_case_survives_a_sweep_of_a_hundred():
    calmer, market = (
        statistics.TestedReturns.of(s, 1) for s in simulated.calmer_outside_a_crash(1)[0]
    )
    tests = statistics.baseline_tests(dict.fromkeys(range(100), calmer) | {"m": market}, "m", 252)
    assert tests["volatility_ratio_p_holm"][0] < 0.05


def test_a_crash_does_not_keep_the_riskier_in_a_field_of_ten():
    rng, is_crash = np.random.default_rng(0), np.arange(750) // 15 == 20
    scales = np.where(is_crash, [[0.03], *[[0.07]] * 9], [[0.001], *[[0.01]] * 9])
    assert (confidence_set_p_values((scales * rng.standard_normal((10, 750))) ** 2)[1:] < 0.1).all()


def test_a_crash_that_has_most_of_the_variance_raises_no_false_alarm():
    assert (
        simulated.found(simulated.equal_strategies("crash", 400, bars=260), "volatility_ratio")
        < 0.08
    )


def test_swapping_the_two_inverts_the_interval():
    for one, other in simulated.calmer_outside_a_crash(10):
        there, back = paired(one, other), paired(other, one)
        assert [1 / back.estimate, 1 / back.high, 1 / back.low, back.p_value] == pytest.approx(
            there
        )


@pytest.mark.parametrize("periods", [40, 500])
def test_size_and_power_on_autocorrelated_student_returns(periods):
    rng = np.random.default_rng(0)
    shocks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (500, periods))
    shocks *= np.sqrt(3 / rng.chisquare(5, (500, periods, 1)))
    pairs = 0.01 * (signal.lfilter([1], [1, -0.2], shocks, axis=1).transpose(0, 2, 1) + 0.1)
    doubled, shifted = pairs * [[2], [1]], pairs + np.array([[0.0025], [0]])
    assert 0.02 <= simulated.found(doubled, "sharpe_difference") <= 0.09
    assert 0.02 <= simulated.found(shifted, "volatility_ratio") <= 0.09
    if periods == 500:
        assert simulated.found(shifted, "sharpe_difference") > 0.85
        assert simulated.found(pairs * [[1.3], [1]], "volatility_ratio") > 0.85


def test_the_standard_error_is_the_mean_square_of_the_slowest_cosines():
    noise = np.random.default_rng(3).standard_normal(1000)
    for values, count in (
        (np.diff(noise, prepend=0), 39),
        (signal.lfilter([1], [1, -0.9], noise), 5),
    ):
        error = standard_error(values)
        angles = np.pi * np.outer(np.arange(1000) + 0.5, np.arange(1, count + 1)) / 1000
        by_hand = np.mean((values @ np.cos(angles) * 2**0.5 / 1000) ** 2) ** 0.5
        assert (error.size, error.freedom) == pytest.approx((by_hand, count))
        assert error.margin == pytest.approx(by_hand * stats.t.ppf(0.975, count))


def test_on_normal_data_the_intervals_are_the_textbooks():
    """Jobson and Korkie's for the Sharpe ratio; and a log volatility's variance is 1 / 2T."""
    rng = np.random.default_rng(1)
    draws = 0.01 * rng.multivariate_normal([0.1, 0.1], [[1, 0.5], [0.5, 1]], (30, 8000)) * [1, 2]
    sharpe, risk = ([paired(*draw.T, figure) for draw in draws] for figure in TESTED_FIGURES[:2])
    one, other = draws[0].T
    assert sharpe[0].estimate == pytest.approx(one.mean() / one.std() - other.mean() / other.std())
    assert risk[0].estimate == pytest.approx(one.std() / other.std())
    margins = np.median(
        [
            [s.high - s.estimate, np.log(r.estimate / r.low)]
            for s, r in zip(sharpe, risk, strict=True)
        ],
        0,
    )
    assert margins == pytest.approx(1.96 * np.sqrt(np.array([1.0075, 0.75]) / 8000), rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_the_confidence_set_agrees_with_arch_where_that_is_clear(seed):
    from arch.bootstrap import MCS

    rng = np.random.default_rng(seed)
    common = rng.standard_t(5, (900, 1))
    losses = ((common + 0.4 * rng.normal(size=(900, 6))) * [1, 1, 1.01, 1.03, 1.12, 1.2]) ** 2
    oracle = MCS(losses, 0.1, reps=2000, bootstrap="circular", seed=0)
    oracle.compute()
    expected = oracle.pvalues.sort_index()["Pvalue"].to_numpy()
    found, is_clear = confidence_set_p_values(losses.T), (expected < 0.002) | (expected > 0.3)
    assert is_clear.sum() >= 4 and list(found[is_clear] > 0.1) == list(expected[is_clear] > 0.1)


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


def test_the_gap_between_the_two_best_allows_for_the_number_of_rivals():
    """Alone it is significant, which is not enough for the best of many."""
    rng, days = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=1001)
    draws = rng.standard_normal((1001, 8))
    draws /= draws[1:].std(axis=0)
    returns = pd.DataFrame(draws * [0.01, 0.01055, *[0.05] * 6], days)
    returns.columns = list("abcdefgh")
    assert 0.01 < paired(*returns[["a", "b"]][1:].to_numpy().T).p_value < 0.05

    held = [Strategy(None, Given(weights={name: 1.0}), name) for name in returns]
    verdict = compare(backtest(returns, held, window=1), baseline="c").verdict
    assert "between a and the next, b, could be chance" in verdict
