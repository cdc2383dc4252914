"""Assets with identical returns, which make a regression or a covariance singular."""

import numpy as np

from rollfolio.estimators.base import Estimator, Memory, inner_fit
from rollfolio.estimators.estimate import Array, Estimate, derived

# Twins differ, in the estimate, by this share of their variance.
SEPARATION = 0.01


def fit_distinct(
    estimator: Estimator, returns: Array, assets: tuple[str, ...], memory: Memory
) -> Estimate:
    """Fit one copy of each series, and extend the estimate to its twins.

    The twins' average is exactly the fitted asset, so an optimiser splits its weight evenly.
    """
    original = _originals(returns)
    distinct, group, copies = np.unique(original, return_inverse=True, return_counts=True)
    if len(distinct) == len(assets):
        memory.assets = assets
        return inner_fit(estimator, returns, memory)

    memory.assets = tuple(assets[i] for i in distinct)
    window = np.ascontiguousarray(returns[:, distinct])
    window.flags.writeable = False
    fitted = inner_fit(estimator, window, memory)
    share = 1 / copies[group]
    differences = np.eye(len(assets)) - (group[:, None] == group) * share
    separation = SEPARATION * returns.var(axis=0)
    block = np.ix_(group, group)
    if fitted.kind == "covariance":
        matrix = fitted.covariance[block] + differences * separation
    else:
        matrix = fitted.precision[block] * np.outer(share, share) + differences / separation
    estimate = derived(fitted, fitted.mean[group], **{fitted.kind: matrix})
    estimate.assets = assets
    pairs = [f"{assets[first]} = {assets[i]}" for i, first in enumerate(original) if first != i]
    estimate.repairs.append(f"identical returns, fitted as one asset: {', '.join(pairs)}")
    return estimate


def _originals(returns: Array) -> np.ndarray:
    """For each column, the first column that equals it."""
    original = np.arange(returns.shape[1])
    # A few rows tell nearly all columns apart.
    rows = returns[:: max(1, len(returns) // 8)]
    _, kind, counts = np.unique(rows.sum(axis=0), return_inverse=True, return_counts=True)
    seen: dict[bytes, int] = {}
    for column in np.flatnonzero(counts[kind] > 1):
        original[column] = seen.setdefault((returns[:, column] + 0.0).tobytes(), int(column))
    return original
