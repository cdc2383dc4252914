"""Factor models, DCC, tuning, and the correction of risk forecasts."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from helpers import panel, seeds
from scipy.stats import multivariate_normal

from rollfolio.estimators import (
    DCC,
    EWMA,
    QIS,
    Auto,
    Estimate,
    EstimationError,
    Estimator,
    Factor,
    FactorSpace,
    LedoitWolf,
    LowRank,
    Memory,
    Nodewise,
    Poet,
    Sample,
    Space,
    Stabilised,
    Tuned,
    VolScaled,
    check_estimator,
)
from rollfolio.estimators.kernels.composite import composite_loss
from rollfolio.estimators.models.garch import fit_garch


def dense_factor_model(x, count, residuals):
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    left, values, right = np.linalg.svd(z, full_matrices=False)
    common = left[:, :count] * values[:count] @ right[:count]
    inner = residuals.fit(z - common).covariance
    rescale = (z - common).std(axis=0) / np.sqrt(inner.diagonal())
    total = common.T @ common / len(x) + inner * np.outer(rescale, rescale)
    return total * np.outer(x.std(axis=0), x.std(axis=0))


@pytest.mark.parametrize("shape", [(120, 30), (40, 170), (400, 170)], ids=str)
@pytest.mark.parametrize(
    "residuals",
    [Space(ridge=0.1), Nodewise(), LedoitWolf(), Poet(factors=1), FactorSpace(factors=1)],
    ids=lambda e: e.display_name,
)
@pytest.mark.parametrize("count", [0, 3])
def test_a_factor_model_matches_a_dense_computation(count, residuals, shape):
    x = panel(*shape).to_numpy()
    estimate, expected = (
        Factor(factors=count, residuals=residuals).fit(x),
        dense_factor_model(x, count, residuals),
    )
    assert np.abs(estimate.covariance - expected).max() < 1e-6 * expected.max()
    assert estimate.solve(expected[0]) == pytest.approx(np.eye(shape[1])[0], abs=1e-5)
    assert estimate.diagnostics["factors"] == count


def test_factor_space_stays_sparse_and_knows_the_markets_own_risk():
    x = panel(250, 100).to_numpy()
    estimate = FactorSpace().fit(x)
    expected = dense_factor_model(x, 3, Space(penalty=0.7, ridge=0.05))
    assert np.abs(estimate.covariance - expected).max() < 1e-4 * expected.max()
    assert isinstance(estimate.given, LowRank) and estimate.given.specific.nnz < 2000
    assert estimate.variance(np.full(100, 0.01)) == pytest.approx(x.mean(axis=1).var(), rel=0.05)


def test_a_ridge_is_extra_rows_of_pure_noise():
    x = panel(80, 6).to_numpy()
    centred = x - x.mean(axis=0)
    noise = np.diag(np.sqrt(0.1 * (centred**2).sum(axis=0)))
    estimate = Space(ridge=0.2, penalty=1e-7, iterations=12).fit(x)
    expected = np.linalg.inv(np.cov(np.vstack([centred, noise, -noise]).T, ddof=0) * 92 / 80)
    assert estimate.precision == pytest.approx(expected, rel=1e-3)


def simulated_dcc(periods, assets, a=0.04, b=0.92, seed=0):
    rng = np.random.default_rng(seed)
    target = 0.4 + 0.6 * np.eye(assets)
    q, variance, rows = target, np.ones(assets), []
    for _ in range(periods):
        root = np.sqrt(q.diagonal())
        shock = np.linalg.cholesky(q / np.outer(root, root)) @ rng.standard_normal(assets)
        rows.append(np.sqrt(variance) * shock)
        variance = 0.04 + 0.08 * rows[-1] ** 2 + 0.88 * variance
        q = (1 - a - b) * target + a * np.outer(shock, shock) + b * q
    return np.array(rows) / 100


@pytest.mark.parametrize(("a", "b"), [(0.04, 0.92), (0.1, 0.6), (0.015, 0.97)])
def test_dcc_recovers_the_parameters_behind_its_data(a, b):
    found = DCC().fit(simulated_dcc(4000, 30, a, b)).diagnostics
    assert found["a"] == pytest.approx(a, rel=0.15) and found["b"] == pytest.approx(
        b, abs=0.25 * (1 - b)
    )
    assert (found["garch_alpha"], found["garch_beta"]) == pytest.approx((0.08, 0.88), abs=0.015)
    assert found["converged"]


def standardised(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


def test_garch_matches_arch():
    z = standardised(simulated_dcc(1500, 8))
    ours = fit_garch(z, Memory())
    for k, series in enumerate(z.T):
        theirs = arch_model(series, mean="Zero", rescale=False).fit(disp="off", tol=1e-12)
        assert [ours.omega[k], ours.alpha[k], ours.beta[k]] == pytest.approx(
            list(theirs.params), abs=1e-5
        )
        assert ours.variances[:-1, k] == pytest.approx(theirs.conditional_volatility**2, rel=1e-4)
        ahead = theirs.forecast(horizon=5).variance.iloc[-1]
        assert ours.forecasts(5)[:, k] == pytest.approx(list(ahead), rel=1e-4)


def correlations_by_recursion(shocks, target, a, b):
    q = target
    for shock in [*shocks, shocks[0]]:
        yield q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
        q = (1 - a - b) * target + a * np.outer(shock, shock) + b * q


def test_the_composite_likelihood_and_its_slopes():
    shocks, target = standardised(simulated_dcc(50, 3)), 0.3 + 0.7 * np.eye(3)

    def slow(a, b):
        matrices = zip(shocks, correlations_by_recursion(shocks, target, a, b), strict=False)
        terms = [
            multivariate_normal.logpdf(s[k : k + 2], cov=r[k : k + 2, k : k + 2])
            for s, r in matrices
            for k in (0, 1)
        ]
        return -2 * np.mean(terms) - 2 * np.log(2 * np.pi)

    slopes = [
        (slow(0.05 + da, 0.8 + db) - slow(0.05 - da, 0.8 - db)) / 2e-6
        for da, db in 1e-6 * np.eye(2)
    ]
    assert composite_loss(shocks, np.full(2, 0.3), 0.05, 0.8) == pytest.approx(
        [slow(0.05, 0.8), *slopes], rel=1e-5
    )


def test_dcc_averages_the_forecasts_of_the_plain_recursion():
    x = simulated_dcc(400, 5)
    estimate, garch = DCC(horizon=10).fit(x), fit_garch(standardised(x), Memory())
    a, b = estimate.diagnostics["a"], estimate.diagnostics["b"]
    shocks = standardised(x) / np.sqrt(garch.variances[:-1])
    target = QIS().fit(shocks).covariance
    target = target / np.sqrt(np.outer(target.diagonal(), target.diagonal()))
    *_, correlation = correlations_by_recursion(shocks, target, a, b)
    total = 0
    for spread in x.std(axis=0) * np.sqrt(garch.forecasts(10)):
        total += correlation * np.outer(spread, spread)
        correlation = (1 - a - b) * target + (a + b) * correlation
    assert a > 0.01 and estimate.covariance == pytest.approx(total / 10, rel=1e-6)


@pytest.mark.parametrize("seed", seeds(4))
def test_tuned_takes_the_candidate_that_did_best_out_of_sample(seed):
    x, shares = panel(90, 25, seed).to_numpy(), [0.01, 0.1, 0.3, 0.6, 1.0]

    def score(share):
        directions = {
            first: EWMA(shrinkage=share).fit(x[:first]).precision.sum(axis=0) for first in (60, 75)
        }
        return sum((x[first : first + 15] @ w / w.sum()).var() for first, w in directions.items())

    best = min(shares, key=score)
    estimate = Tuned(estimator=EWMA(), grid={"shrinkage": shares}, folds=2).fit(x)
    assert estimate.diagnostics["choice"] == f"ewma(shrinkage={best})"
    assert np.array_equal(estimate.covariance, EWMA(shrinkage=best).fit(x).covariance)


def test_tuned_records_a_candidate_that_fails_and_refuses_a_wrong_grid():
    estimate = Tuned(estimators=["sample", "ledoit-wolf"]).fit(panel(45, 32))
    assert (
        estimate.diagnostics["choice"] == "ledoit-wolf"
        and "sample was passed over" in estimate.repairs[0]
    )
    nested = Tuned(estimator=VolScaled(estimator=Poet()), grid={"estimator": {"factors": [2]}})
    assert nested.fit(panel()).diagnostics["factors"] == 2
    with pytest.raises(ValueError, match="Did you mean 'penalty'"):
        Tuned(estimator=Space(), grid={"penalti": [1]})
    with pytest.raises(EstimationError, match="no candidate"):
        Tuned(estimators=[Sample()]).fit(panel(45, 32))


@pytest.mark.parametrize(
    "estimator",
    [
        DCC(),
        Factor(),
        FactorSpace(),
        Auto(recipe=2),
        Stabilised(),
        Tuned(estimators=[QIS(), Space()]),
    ],
    ids=lambda e: e.display_name,
)
def test_the_contract(estimator):
    check_estimator(estimator)


def test_stabilised_follows_its_steps():
    x, n = panel(80, 5).to_numpy(), 80
    centred = x - x.mean(axis=0)

    def averages(values, halflife):
        rows = np.vstack([values.mean(axis=0), values])
        return pd.DataFrame(rows).ewm(halflife=halflife * n, adjust=False).mean().to_numpy()

    shocks = centred / (averages(abs(centred), 0.05)[:-1] + abs(centred).mean(axis=0))
    dispersion = (shocks**2).mean(axis=1) / (shocks**2).mean()
    weights = (dispersion + 0.01) ** -0.5 * 0.5 ** (np.arange(n)[::-1] / n)
    shocks *= np.sqrt(weights)[:, None]
    inner = np.cov((shocks / np.sqrt((shocks**2).mean(axis=0))).T, ddof=0)
    variances = (averages(centred**2, 0.25)[-1] + np.average(centred**2, 0, weights)) / 2
    expected = inner * np.sqrt(np.outer(variances, variances))
    assert Stabilised(estimator=Sample()).fit(x).covariance == pytest.approx(expected)


def test_recipe_2_is_the_mean_of_two_public_parts():
    x, rough = panel(120, 30).to_numpy(), {"iterations": 2, "tolerance": 1e-4}
    market = FactorSpace(factors=1, penalty=0.6, ridge=0.25, **rough)
    parts = [
        Stabilised(estimator=market, correlation_halflife=0.5, volatility_halflife=0.1),
        Stabilised(estimator=FactorSpace(**rough), volatility_halflife=0.3),
    ]
    one, other, blend = (e.fit(x).precision.sum(axis=0) for e in (*parts, Auto(recipe=2)))
    assert blend / blend.sum() == pytest.approx((one / one.sum() + other / other.sum()) / 2)


def test_stabilised_scales_a_precision_matrix_as_it_does_a_covariance():
    class AsPrecision(Estimator):
        def fit(self, returns):
            return Estimate(
                returns.mean(axis=0), precision=np.linalg.inv(np.cov(returns.T, ddof=0))
            )

    by_precision, by_covariance = (
        Stabilised(estimator=inner).fit(panel(80, 5)) for inner in (AsPrecision(), Sample())
    )
    assert np.allclose(by_precision.covariance, by_covariance.covariance, rtol=1e-9, atol=0)
