"""How well an estimate forecast the returns that followed it. No plugin ever sees these."""

from functools import lru_cache

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Truth
from rollfolio.estimators import Estimate
from rollfolio.estimators.estimate import log_determinant, portfolio_variances

FORECAST_SCORES = ("log_loss", "market_bias", "spread_bias")
MATRIX_LOSSES = ("frobenius_loss", "stein_loss")
SPREADS = 20


def forecast_scores(estimate: Estimate, later: Array) -> list[list[float]]:
    """Score each later bar's excess returns: the log loss, and two ratios of r² to its forecast."""
    assets = later.shape[1]
    distances = np.vecdot(later, estimate.solve(later.T).T)
    portfolios = _test_portfolios(assets)
    with np.errstate(invalid="ignore"):  # one asset has no spread
        ratios = (later @ portfolios) ** 2 / portfolio_variances(estimate, portfolios)
    losses = (log_determinant(estimate) + distances) / assets
    return np.column_stack([losses, ratios[:, 0], ratios[:, 1:].mean(axis=1)]).tolist()  # type: ignore[no-any-return]


@lru_cache(maxsize=8)
def _test_portfolios(assets: int) -> Array:
    """Equal weights, and then random dollar-neutral portfolios, a column each."""
    spreads = np.random.default_rng(0).standard_normal((assets, SPREADS))
    return np.column_stack([np.full(assets, 1 / assets), spreads - spreads.mean(axis=0)])


def mean_scores(by_bar: Array) -> list[float]:
    """Return FORECAST_SCORES from the rows of `forecast_scores`."""
    if not len(by_bar):
        return [np.nan] * len(FORECAST_SCORES)
    loss, market, spread = by_bar.mean(axis=0)
    return [float(loss), float(np.sqrt(market)), float(np.sqrt(spread))]


def matrix_losses(estimate: Estimate, truth: Truth) -> list[list[float]]:
    """Return ‖Σ̂ − Σ‖ and tr(Σ̂Σ⁻¹) − log det(Σ̂Σ⁻¹) − p."""
    true = Estimate(truth.mean, truth.covariance)
    trace = float(np.vdot(estimate.covariance, true.precision))
    stein = trace - log_determinant(estimate) + log_determinant(true) - len(truth.mean)
    return [[float(np.linalg.norm(estimate.covariance - truth.covariance)), stein]]
