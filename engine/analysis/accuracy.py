"""How good an estimate is: against a market's truth, and against the returns that followed it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Truth
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.estimators import Estimate, LowRank
from rollfolio.estimators.estimate import Diagnostics, log_determinant, portfolio_variances
from rollfolio.estimators.linalg.matrices import dense
from rollfolio.estimators.models.space import EDGE_THRESHOLD
from rollfolio.strategies.decision import Edge

ERROR_MEASURES = ("e_v", "e_v_inverse", "e_w", "e_r")
EDGES_RECORDED = 150
# Chord diagrams stay legible up to here.
MOST_PICTURED_ASSETS = 100
TRUTH = "(truth)"

FORECAST_SCORES = ("log_loss", "market_bias", "spread_bias")
MATRIX_LOSSES = ("frobenius_loss", "stein_loss")
SPREADS = 20


def portfolio_errors(
    weights: Array, predicted: float, best: Array, truth: Truth, sample: Array | None
) -> list[float]:
    """ERROR_MEASURES. With a `sample` of returns, e_r takes its covariance for the estimate's."""
    least = float(best @ truth.covariance @ best)
    believed = predicted if sample is None else float((sample @ weights).var())
    return [
        abs(predicted / least - 1) if least > NOISE**2 else np.nan,
        abs(least / predicted - 1) if abs(predicted) > NOISE**2 else np.nan,
        float(np.abs(weights - best).sum()),
        abs(believed - float(weights @ truth.covariance @ weights)),
    ]


def variance_loss(weights: Array, best: Array, truth: Truth) -> float:
    least = float(best @ truth.covariance @ best)
    return float(weights @ truth.covariance @ weights) / least if least > NOISE**2 else np.nan


class Scorer:
    """Keeps the truth's factorisation for as long as the truth stays the same."""

    def __init__(self) -> None:
        self._truth: Truth | None = None

    def of(self, truth: Truth) -> Estimate:
        if truth is not self._truth:
            self._estimate = Estimate(truth.mean, truth.covariance)
            self._truth = truth
        return self._estimate

    def edge_recovery(self, estimate: Estimate, truth: Truth) -> Diagnostics:
        """The share of the estimated edges that are true, and of the true ones that were found."""
        found, real = (
            np.abs(_partial_correlations(matrix)) > EDGE_THRESHOLD
            for matrix in (estimate.given, self.of(truth).precision)
        )
        hits = int((found & real).sum())
        return {
            "edge_precision": hits / int(found.sum()) if found.any() else float("nan"),
            "edge_recall": hits / int(real.sum()) if real.any() else float("nan"),
        }


def strongest_edges(precision: Any, assets: Sequence[str]) -> list[Edge]:
    """Of a factor model, those between the residuals."""
    precision = precision.specific if isinstance(precision, LowRank) else precision
    if isinstance(precision, np.ndarray):
        partial = _partial_correlations(precision)
        rows, columns = np.nonzero(np.abs(partial) > EDGE_THRESHOLD)
        values = partial[rows, columns]
    else:
        both, root = (precision + precision.T).tocoo(), np.sqrt(precision.diagonal())
        both.sum_duplicates()
        values = both.data / (-2 * root[both.col]) / root[both.row]
        kept = (both.row < both.col) & (np.abs(values) > EDGE_THRESHOLD)
        rows, columns, values = both.row[kept], both.col[kept], values[kept]
    sizes = np.abs(values)
    least = (
        np.partition(sizes, -EDGES_RECORDED)[-EDGES_RECORDED] if sizes[EDGES_RECORDED:].size else 0
    )
    top = np.flatnonzero(sizes >= least)
    order = top[np.argsort(-sizes[top], kind="stable")[:EDGES_RECORDED]]
    return [(assets[rows[k]], assets[columns[k]], float(values[k])) for k in order]


def _partial_correlations(precision: Any) -> Array:
    """The upper triangle, with zeros elsewhere."""
    matrix = dense(precision)
    root = np.sqrt(matrix.diagonal())
    partial = matrix + matrix.T
    partial /= -2 * root
    partial /= root[:, None]
    return np.triu(partial, 1)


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
