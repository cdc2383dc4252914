"""Names, dicts and plain functions as plugins, and letting a plugin's error through."""

import traceback

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_results, panel, targets

import rollfolio as rf

RETURNS, TERMS = panel(), {"window": 40, "rebalance": 2}


def test_a_name_or_a_dict_stands_for_its_plugin():
    named = rf.Strategy(
        "poet", {"name": "mix", "allocators": ["hrp", {"name": "gmv", "budget": 0}]}
    )
    assert named == rf.Strategy(rf.Poet(), rf.Mix(allocators=[rf.HRP(), rf.GMV(budget=0)]))
    with pytest.raises(rf.ConfigError, match="Did you mean 'ledoit-wolf'"):
        rf.Strategy("ledoitwolf", "gmv")
    with pytest.raises(TypeError, match=r"such as GMV\(\)"):
        rf.Strategy("poet", rf.GMV)
    rf.check_estimator("diagonal")
    rf.check_allocator({"name": "momentum", "lookback": 40})
    rf.check_cost({"name": "fee", "bps": 5})
    with pytest.raises(rf.ContractError, match="per period"):
        rf.check_estimator(lambda returns: 252 * (returns.cov() + np.diag(returns.var())))


def test_a_function_gets_the_window_as_a_frame_and_is_matched_by_name():
    seen = []

    def backward(returns):
        seen.append(returns)
        return returns.cov().iloc[::-1, ::-1]

    def least_variance(estimate, context):
        direction = estimate.solve(np.ones(len(context.assets)))
        return pd.Series(direction / direction.sum(), context.assets)[::-1]

    strategies = [rf.Strategy(backward, least_variance), rf.Strategy("sample", "gmv")]
    result = rf.backtest(RETURNS, strategies, **TERMS)
    pd.testing.assert_frame_equal(seen[1], RETURNS[2:42])
    pd.testing.assert_frame_equal(
        targets(result, "backward+least_variance"), targets(result, "sample+gmv")
    )
    seen.clear()
    rf.optimise(RETURNS, rf.Strategy(backward, "gmv", target_volatility=0.1))
    for frame in seen:  # a hold-out has its own dates
        pd.testing.assert_frame_equal(frame, RETURNS.loc[frame.index])
    assert len({len(frame) for frame in seen}) > 1


def test_a_function_may_ask_for_the_holdings():
    def halfway(estimate, context):
        return (context.held + 1 / len(context.assets)) / 2

    halfway.needs_held = True
    weights = rf.optimise(RETURNS, halfway, holdings=np.eye(6)[0]).weights
    assert list(weights) == pytest.approx([7 / 12] + [1 / 12] * 5)


def test_functions_work_with_several_jobs_and_are_never_stale(tmp_path, no_pages):
    settings = {"floor": 0.0, "first": 0.5}

    def floored(returns):
        return returns.cov() + settings["floor"] * np.eye(returns.shape[1])

    def tilted(estimate, context):
        return np.append(settings["first"], np.zeros(5))

    strategies = [
        rf.Strategy(floored, "gmv"),
        rf.Strategy(rf.Blend(estimators=["sample", floored]), "gmv"),
        rf.Strategy("sample", rf.Mix(allocators=["hrp", tilted])),
    ]
    rf.backtest(RETURNS, strategies, out=tmp_path / "run", **TERMS)
    settings |= {"floor": 1e-3, "first": 0.9}
    stored = rf.backtest(RETURNS, strategies, out=tmp_path / "run", jobs=2, **TERMS)
    assert_same_results(stored, rf.backtest(RETURNS, strategies, **TERMS))


class MyError(Exception):
    pass


def fail_late(date):
    if str(date) >= "2019-04":
        raise MyError("mine")


def bad_estimator(returns):
    fail_late(returns.index[-1])
    return returns.cov()


def bad_allocator(estimate, context):
    fail_late(context.date)
    return np.full(6, 1 / 6)


class BadCost(rf.Cost):
    def rates(self, context):
        fail_late(context.date)
        return rf.Rates(buy=1e-3)


class BadTrigger(rf.Trigger):
    def fires(self, context):
        fail_late(context.date)
        return True


class BadMetric(rf.Metric):
    def measure(self, record):
        fail_late(record.net.index[-1])


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize(
    ("strategy", "terms"),
    [
        (rf.Strategy(bad_estimator, "gmv"), {}),
        (rf.Strategy("sample", rf.Constrained(allocator=bad_allocator)), {}),
        (rf.Strategy("sample", "gmv", trigger=BadTrigger()), {}),
        (rf.Strategy("sample", rf.GMV(cost_horizon=5)), {"costs": BadCost()}),
        (rf.Strategy("sample", "gmv"), {"costs": BadCost()}),
        (rf.Strategy("sample", "gmv"), {"metrics": BadMetric()}),
    ],
)
def test_on_error_raise_lets_a_plugins_own_error_through(strategy, terms, is_stored, no_pages):
    terms = terms | TERMS | ({"out": "run"} if is_stored else {})
    rf.backtest(RETURNS, strategy, **terms)
    with pytest.raises(MyError) as caught:
        rf.backtest(RETURNS, strategy, on_error="raise", **terms)
    assert traceback.extract_tb(caught.tb)[-1].name == "fail_late"
