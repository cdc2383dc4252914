"""How close an estimate, and the portfolio made from it, come to a market's truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Truth
from rollfolio.estimators import Estimate, LowRank
from rollfolio.estimators.estimate import Diagnostics
from rollfolio.estimators.linalg.matrices import dense
from rollfolio.estimators.models.space import EDGE_THRESHOLD
from rollfolio.strategies.decision import Edge

MEASURES = ("e_v", "e_v_inverse", "e_w", "e_r")
EDGES_RECORDED = 150
# Chord diagrams stay legible up to here.
MOST_PICTURED_ASSETS = 100
TRUTH = "(truth)"


def errors(
    weights: Array, predicted: float, best: Array, truth: Truth, sample: Array | None
) -> list[float]:
    """MEASURES. With a `sample` of returns, e_r takes its covariance for the estimate's."""
    least = float(best @ truth.covariance @ best)
    believed = predicted if sample is None else float((sample @ weights).var())
    return [
        abs(predicted / least - 1),
        abs(least / predicted - 1),
        float(np.abs(weights - best).sum()),
        abs(believed - float(weights @ truth.covariance @ weights)),
    ]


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
