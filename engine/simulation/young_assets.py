"""Filling in the returns from before an asset was listed, so that an estimator sees no gap."""

import zlib
from collections.abc import Sequence

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.linalg.components import principal_components

MOST_COMPONENTS = 10
# With fewer real bars than this for each component, a regression would fit mostly noise.
BARS_PER_COMPONENT = 12
MOST_MISSING = 0.05  # of the bars of an asset that covers the window
TWINS_FROM = 0.99


def bars_to_skip(absent: np.ndarray, min_history: int) -> int:
    """Return how many of the window's first bars too few assets cover.

    `absent` marks the bars on which an asset is not listed, or is delisted.
    """
    periods, assets = absent.shape
    needed = _old_assets_needed(assets)
    if np.count_nonzero(absent.mean(axis=0) <= MOST_MISSING) >= needed:
        return 0
    starts = np.where(absent.any(axis=0), periods - absent[::-1].argmax(axis=0), 0)
    return min(int(np.sort(starts)[needed - 1]), periods - min_history)


def _old_assets_needed(assets: int) -> int:
    return min(MOST_COMPONENTS, (assets + 1) // 2)


def filled_in(returns: Array, absent: np.ndarray, assets: Sequence[str]) -> Array:
    """Replace each `absent` return by a regression on the older assets, plus a drawn residual.

    An asset's filled returns are shifted to the mean of its real ones, which so stays its mean.
    """
    missing, filled = absent.mean(axis=0), returns.copy()
    is_old = missing <= np.sort(missing)[_old_assets_needed(len(missing)) - 1]
    factors = _factor_returns(old := returns[:, is_old])
    for column in np.flatnonzero(missing).tolist():
        gap = absent[:, column]
        real = returns[~gap, column]
        count = min(len(real) // BARS_PER_COMPONENT or int(len(real) > 3), factors.shape[1])
        design = np.column_stack([np.ones(len(gap)), factors[:, :count]])
        if not is_old[column]:
            design = np.column_stack([design, old[:, _twin_of(real, old[~gap])]])
        fitted = design @ np.linalg.lstsq(design[~gap], real)[0]
        residuals = (real - fitted[~gap]) * np.sqrt(len(real) / max(len(real) - design.shape[1], 1))
        earlier = fitted[gap] + residuals[_draws(assets[column], int(gap.sum()), len(real))]
        filled[gap, column] = earlier - earlier.mean() + real.mean()
    return filled


def _twin_of(real: Array, old: Array) -> list[int]:
    """Find the older asset that moves as one with it, as another share class does, if any."""
    centred, young = old - old.mean(axis=0), real - real.mean()
    sizes = np.sqrt(np.einsum("tj,tj->j", centred, centred) * (young @ young))
    correlations = np.abs(young @ centred) / sizes.clip(min=1e-300)
    is_twin = correlations.max() > TWINS_FROM and len(real) >= BARS_PER_COMPONENT
    return [int(correlations.argmax())] if is_twin else []


def _factor_returns(returns: Array) -> Array:
    """Return the leading principal components of the standardised returns, a column each."""
    centred = returns - returns.mean(axis=0)
    centred /= centred.std(axis=0).clip(min=1e-12)
    count = min(MOST_COMPONENTS, len(centred) - 1, centred.shape[1])
    return np.asarray(centred @ principal_components(centred, count)[1])


def _draws(asset: str, count: int, choices: int) -> np.ndarray:
    """Draw so many numbers below `choices`, seeded by the asset's name.

    Most stay the same as the asset ages. New draws in every window would cause needless trades.
    """
    uniform = np.random.default_rng(zlib.crc32(asset.encode(errors="replace"))).random(count)[::-1]
    size = 1 << choices.bit_length()
    draws = (uniform * 2**40).astype(np.int64) % size
    return np.where(draws < choices, draws, draws - size // 2)
