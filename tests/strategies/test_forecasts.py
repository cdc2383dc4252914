"""Forecasts of the mean, and the constraints and allocators that use tables."""

from datetime import date

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import panel, seeds
from pypfopt import BlackLittermanModel
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

from rollfolio.estimators import ContractError, Factor, LedoitWolf, Sample, check_estimator
from rollfolio.strategies import (
    GMV,
    BayesStein,
    BlackLitterman,
    Context,
    Forecast,
    FromTable,
    Given,
    InfeasibleError,
    Markowitz,
    MaxSharpe,
    MeanVariance,
    Momentum,
    Skfolio,
    check_allocator,
)


def setting(seed=0, assets=12, held=None, estimator=None, **tables):
    returns = panel(120, assets, seed)
    context = Context(
        date(2020, 1, 1), tuple(returns), returns.to_numpy(), 252, held, tables=tables
    )
    return (estimator or LedoitWolf()).fit(returns.to_numpy()), context


@pytest.mark.parametrize("seed", seeds(48))
def test_random_constraints_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    p = int(rng.integers(8, 70))
    size, style, views = rng.lognormal(0, 0.5, p), rng.normal(size=p), rng.normal(0.05, 0.1, p)
    is_relative, kind = seed % 2, seed // 2 % 3
    budget = 1.0 if is_relative else float(rng.choice([0, 0.5, 1]))
    held = size / size.sum() * budget + 0.01 * np.resize([1, -1], p) * (np.arange(p) < p // 2 * 2)
    estimate, context = setting(seed, p, held, size=size, style=style, views=views)
    covariance, w = 252 * estimate.covariance, cp.Variable(p)
    active = w - size / size.sum() if is_relative else w
    beta, inside = covariance.mean(axis=1) / covariance.mean(), np.arange(p) % 3 == 0
    groups = {name: "ab"[int(k % 3 > 0)] for k, name in enumerate(context.assets)}
    centre = 0.0 if is_relative else budget
    optional = [
        (
            {"asset_bounds": {"S01": (0.02, 0.09), "S05": (-0.1, 0.1)}},
            [w[1] >= 0.02, w[1] <= 0.09, cp.abs(w[5]) <= 0.1],
        ),
        (
            {"exposure_bounds": {"style": (0.05, 0.1), "beta": (centre - 0.02, centre)}},
            [
                style @ active >= 0.05,
                style @ active <= 0.1,
                beta @ active >= centre - 0.02,
                beta @ active <= centre,
            ],
        ),
        (
            {"groups": groups, "group_bounds": {"a": (0.02, 0.04)}},
            [inside @ active >= 0.02, inside @ active <= 0.04],
        ),
        ({"max_leverage": 2.5}, [cp.norm1(w) <= 2.5]),
        ({"max_turnover": 1.5}, [cp.norm1(w - held) <= 1.5]),
        ({"max_active_weight": 0.15}, [cp.abs(active) <= 0.15])
        if is_relative
        else ({"max_weight": 0.5}, [w <= 0.5]),
    ]
    settings, constraints = {"budget": budget}, [cp.sum(w) == budget]
    settings |= {"relative_to": "size"} if is_relative else {}
    for own, rows in (entry for entry in optional if rng.random() < 0.5):
        settings, constraints = settings | own, constraints + rows
    objective, forecast = cp.quad_form(active, cp.psd_wrap(covariance)), FromTable(table="views")
    if kind == 0:
        allocator = GMV(**settings)
    elif kind == 1:
        allocator = Markowitz(target=0.06 / 252, forecast=forecast, **settings)
        constraints.append(views @ w == 0.06)
    else:
        allocator = MeanVariance(risk_aversion=8, forecast=forecast, **settings)
        objective = 4 * objective - views @ w
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cp.Problem(cp.Minimize(100 * objective), constraints).solve(cp.CLARABEL, **tight)
    if w.value is None:
        with pytest.raises(InfeasibleError):
            allocator.allocate(estimate, context)
    else:
        assert allocator.allocate(estimate, context) == pytest.approx(w.value, abs=1e-5)


@pytest.mark.parametrize("confidence", [0.2, 0.5, 0.9])
def test_black_litterman_agrees_with_pyportfolioopt(confidence):
    views, size = {"S03": 0.12, "S07": -0.02}, np.arange(1.0, 13)
    estimate, context = setting(size=size, views=views)
    covariance = pd.DataFrame(252 * estimate.covariance, context.assets, context.assets)
    prior = 3 * covariance @ (size / size.sum())
    model = BlackLittermanModel(
        covariance,
        pi=prior,
        absolute_views=views,
        omega="idzorek",
        view_confidences=[confidence] * 2,
    )
    forecast = BlackLitterman(weights="size", views="views", risk_aversion=3, confidence=confidence)
    assert 252 * forecast.predict(estimate, context) == pytest.approx(model.bl_returns().to_numpy())


def test_bayes_stein_momentum_and_scores_follow_their_formulas():
    scores = np.array([90.0, np.nan, *range(14)])
    estimate, context = setting(assets=16, scores=scores)
    precision, mean = estimate.precision, estimate.mean
    distance = mean - precision.sum(axis=0) @ mean / precision.sum()
    shrunk = mean - 18 / (18 + 120 * distance @ precision @ distance) * distance
    assert BayesStein().predict(estimate, context) == pytest.approx(shrunk)

    def per_period(values, ic):
        z = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values)).clip(-3, 3)
        return ic * np.sqrt(252 * estimate.covariance.diagonal()) * z / 252

    assert FromTable(table="scores", values="scores").predict(estimate, context) == pytest.approx(
        per_period(scores, 0.05)
    )
    assert "S01" in context.notes[0]
    growth = np.prod(1 + context.returns[60:115], axis=0)
    assert Momentum(lookback=60, ic=0.1).predict(estimate, context) == pytest.approx(
        per_period(growth, 0.1)
    )


def test_max_sharpe_takes_a_forecast():
    estimate, context = setting(views=np.linspace(0.05, 0.1, 12))
    direction = estimate.solve(np.linspace(0.05, 0.1, 12))
    weights = MaxSharpe(forecast={"name": "table", "table": "views"}).allocate(estimate, context)
    assert weights == pytest.approx(direction / direction.sum())


def test_given_leaves_out_what_is_ineligible_before_it_normalises():
    _, context = setting(assets=2, w={"S00": 0.2, "S01": 0.3, "gone": 0.5})
    assert list(Given(table="w").allocate(None, context)) == [0.2, 0.3]
    assert "50.00% stays in cash: gone" in context.notes[0]
    assert list(Given(table="w", normalise=True).allocate(None, context)) == [0.4, 0.6]


def test_skfolio_optimises_on_our_estimate():
    estimate, context = setting()
    assert Skfolio().allocate(estimate, context) == pytest.approx(
        GMV(long_only=True).allocate(estimate, context), abs=2e-4
    )
    estimate, context = setting(estimator=Sample())
    expected = MeanRisk(risk_measure=RiskMeasure.CVAR).fit(context.returns).weights_
    assert Skfolio(params={"risk_measure": "cvar"}).allocate(estimate, context) == pytest.approx(
        expected, abs=1e-6
    )


def test_the_checks_cover_tables_and_forecasts():
    class Short(Forecast):
        def predict(self, estimate, context):
            return context.table("signal")[1:]

    for subject in (
        Given(table="w"),
        Momentum,
        BlackLitterman(weights="a", views="b"),
        GMV(relative_to="b"),
    ):
        check_allocator(subject)
    check_estimator(Factor(factors="f"))
    with pytest.raises(ContractError, match="predict returned shape"):
        check_allocator(Short)


@pytest.mark.parametrize("periods_per_year", [12, 52])
def test_annual_forecasts_are_spread_over_the_datas_own_periods(periods_per_year):
    returns, views = panel(60, 3), {"S00": 0.12, "S01": 0.06, "S02": -0.03}
    tables = {"views": views, "size": dict.fromkeys(views, 1.0)}
    context = Context(date(2020, 1, 1), tuple(returns), returns, periods_per_year, tables=tables)
    estimate = LedoitWolf().fit(returns)
    certain = BlackLitterman(weights="size", views="views", confidence=1)
    for forecast in (FromTable(table="views"), certain):
        annual = periods_per_year * forecast.predict(estimate, context)
        assert list(annual) == pytest.approx(list(views.values()))
    scores = FromTable(table="views", values="scores", ic=0.1).predict(estimate, context)
    z = (pd.Series(views) - 0.05) / pd.Series(views).std(ddof=0)
    expected = 0.1 * z * np.sqrt(periods_per_year * estimate.variances)
    assert list(periods_per_year * scores) == pytest.approx(list(expected))
