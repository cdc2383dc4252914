"""Work that a blend's parts share, and work that is left out, must change no number."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import seeds, stocks

from rollfolio.engine import optimise
from rollfolio.estimators import (
    QIS,
    Auto,
    Blend,
    Calibrated,
    Diagonal,
    Estimate,
    Estimator,
    Factor,
    FactorSpace,
    LeadLag,
    LedoitWolf,
    Memory,
    Space,
    Stabilised,
    VolScaled,
)
from rollfolio.estimators.base import kernels_are_cached
from rollfolio.strategies import GMV, Strategy

MIX = ((0.1, 0.3), (4, 0.7))
# Each differs from the first in one setting that shared work must be told apart by.
PARTS = [
    *(
        Stabilised(**{"estimator": QIS(), "span": 40, "volatility_mix": MIX} | change)
        for change in (
            {},
            {"estimator": FactorSpace()},
            {"estimator": LedoitWolf()},
            {"span": 30},
            {"correlation_window": 1.5},
            {"shock_halflife": 0.2},
            {"correlation_halflife": 0.3},
            {"volatility_mix": ((0.5, 1),)},
            {"volatility_mix": ()},
            {"twin_correlation": 0.9},
        )
    ),
    *(QIS(), Space(), LedoitWolf(), VolScaled(estimator=QIS()), Calibrated(estimator=QIS())),
    *(LeadLag(estimator=QIS(), smoothing=0.3), Factor(residuals=QIS())),
    Factor(residuals=Diagonal()),
    Blend(estimators=[QIS(), Diagonal()]),
]


def gap(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("combine", ["covariances", "precisions", "portfolios"])
@pytest.mark.parametrize("seed", seeds(3))
def test_a_blend_is_the_average_of_its_parts_fitted_alone(seed, combine):
    rng = np.random.default_rng(seed)
    returns = stocks(90, (25, 45, 130)[seed % 3], seed).to_numpy().copy()
    returns[:, 1] = returns[:, 0] + 0.0003 * rng.standard_normal(90)
    returns[:, 3] = returns[:, 2] + 0.005 * rng.standard_normal(90)  # a twin from 0.9
    parts = [PARTS[k] for k in rng.permutation(len(PARTS))]
    alone = np.array([part.fit(returns).covariance for part in parts])
    precisions = np.linalg.inv(alone)
    shares = 1 / precisions.sum(axis=(1, 2)) if combine == "portfolios" else None
    expected = np.linalg.inv(np.average(precisions, axis=0, weights=shares))
    found = Blend(estimators=parts, combine=combine).fit(returns).covariance
    assert gap(found, alone.mean(axis=0) if combine == "covariances" else expected) < 1e-9


def test_no_work_is_kept_for_a_later_window_in_the_same_array():
    blend, memory, window = Blend(estimators=PARTS[:1] + PARTS[2:4]), Memory(), np.empty((90, 9))
    for seed in (0, 1):
        window[:] = stocks(90, 9, seed)
        assert gap(blend.refit(window, memory).covariance, blend.fit(window).covariance) < 1e-12


def test_a_plugin_in_a_blend_may_reuse_its_array_and_count_on_a_covariance():
    class Halves(Estimator):
        def fit(self, returns):
            return self.refit(returns, Memory())

        def refit(self, returns, memory):
            half, total = np.empty_like(returns[::2]), 0
            for start in (0, 1):
                half[:] = returns[start::2]
                total += QIS().refit(half, memory.part(str(start))).matrix / 2
            return Estimate(returns.mean(axis=0), total)

    returns = stocks(120, 8).to_numpy()
    expected = (QIS().fit(returns[::2]).covariance + QIS().fit(returns[1::2]).covariance) / 2
    found = Blend(estimators=[Halves()], combine="precisions").fit(returns)
    assert gap(found.covariance, expected) < 1e-10


@pytest.mark.parametrize("shape", [(150, 30), (60, 160)])
@pytest.mark.parametrize(
    "residuals",
    [Diagonal(), Space(twin_correlation=1), Space(twin_correlation=1, standardize=False)],
    ids=str,
)
def test_a_factor_model_is_fitted_on_the_residuals_that_it_never_multiplies(shape, residuals):
    returns = stocks(*shape).to_numpy()
    standardised = (returns - returns.mean(axis=0)) / returns.std(axis=0)
    u, sizes, v = np.linalg.svd(standardised, full_matrices=False)
    common = u[:, :2] * sizes[:2] @ v[:2]
    inner, left = residuals.fit(standardised - common).covariance, (standardised - common).std(0)
    spread = left / np.sqrt(inner.diagonal())
    expected = common.T @ common / len(common) + inner * np.outer(spread, spread)
    found = Factor(factors=2, residuals=residuals).fit(returns).covariance
    assert gap(found, expected * np.outer(returns.std(axis=0), returns.std(axis=0))) < 1e-6


def test_a_large_sparse_estimate_is_calibrated_without_being_factorised():
    returns = stocks(100, 820)
    returns.iloc[-15:] += 0.01 * np.resize([1, -1], (15, 1))
    market = (returns.mean(axis=1) - returns.mean(axis=None)) ** 2
    forecast = (market.mean() + market.ewm(halflife=25).mean().iloc[-1]) / 2
    found = Calibrated(estimator=FactorSpace(factors=1)).fit(returns)
    assert found.diagnostics["shared_variance"] > 0
    assert np.linalg.inv(found.precision).mean() == pytest.approx(forecast, rel=1e-9)


@pytest.mark.parametrize(("assets", "copies"), [(2500, 2), (5000, 650)])
def test_duplicates_in_a_wide_window_need_no_square_matrix(assets, copies):
    returns, strategy = stocks(220, assets).to_numpy().copy(), Strategy(LedoitWolf(), GMV())
    returns[:, :copies] = returns[:, :1]
    optimise(returns[:, -600:], strategy)
    tracemalloc.start()
    optimise(returns, strategy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * assets**2


def test_kernels_are_looked_for_in_the_cache_without_being_compiled(tmp_path):
    code = "from rollfolio.estimators import Space, base; print(base.kernels_are_cached(Space()))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.stdout.strip(), done.stderr) == (b"False", b"")
    Space().fit(stocks(200, 12))
    assert kernels_are_cached(Space())


@pytest.mark.parametrize(
    ("recipe", "shape", "expected"),
    [
        (1, (600, 40), [-0.001777588, 0.05568966, 0.04370731, 4.145364e-05]),
        (1, (130, 150), [0.004656255, 0.01496472, 0.01886305, 1.159214e-05]),
        (2, (600, 40), [-0.005182431, 0.05167464, 0.05120558, 4.297433e-05]),
        (2, (130, 150), [0.002187818, 0.01278199, 0.02218446, 1.327633e-05]),
        (3, (600, 40), [-0.01825996, 0.04553032, 0.04872516, 4.475417e-05]),
        (3, (130, 150), [0.002353417, 0.01661231, 0.02109476, 2.384233e-05]),
        (4, (600, 40), [-0.009186698, 0.06309675, 0.04682209, 4.579387e-05]),
        (4, (130, 150), [0.006689372, 0.01913204, 0.02302802, 2.202119e-05]),
    ],
)
def test_a_recipes_numbers_never_change(recipe, shape, expected):
    """Three minimum-variance weights and the variance, as each recipe first gave them."""
    estimate = Auto(recipe=recipe).fit(stocks(*shape))
    weights = (solved := estimate.solve(np.ones(shape[1]))) / solved.sum()
    assert weights[:3] == pytest.approx(expected[:3], abs=1e-5)
    assert estimate.variance(weights) == pytest.approx(expected[3], rel=1e-4)
