"""The standard error of a mean over time, which every test of a difference shares.

The long-run variance is the mean square of the series' projections on its slowest cosines, and the
mean over its error is then Student's t, with a degree of freedom for each (Lazarus, Lewis, Stock
and Watson, 2018). Many cosines give power. But volatility clusters for months, and only the slowest
few see that, so a series that is persistent gets fewer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.special import stdtr, stdtrit

from rollfolio.assets import Array
from rollfolio.engine.analysis.noise import NOISE, denoised

LEVEL = 0.05
# A persistent series keeps this many cosines, or one for every so many periods if that is more.
FEWEST_COSINES, PERIODS_PER_SLOW_COSINE = 5, 200


class StandardError(NamedTuple):
    size: Array
    freedom: np.ndarray

    @property
    def margin(self) -> Array:
        """Half the width of a 95% interval."""
        return np.asarray(self.size * stdtrit(self.freedom, 1 - LEVEL / 2))

    def p_value(self, estimate: Array) -> Array:
        """Two-sided, of the true value being zero."""
        statistic = np.abs(denoised(estimate)) / np.maximum(self.size, NOISE)
        return np.asarray(2 * stdtr(self.freedom, -statistic))


def standard_error(values: Array, overlap: int = 1) -> StandardError:
    """Of the mean along the last axis. Each value is made from `overlap` consecutive bars."""
    periods = values.shape[-1]
    most = _most_cosines(periods, overlap)
    powers = _projections(values, most) ** 2
    # The long-run variance, over what the overlap alone would give to squared sums.
    slowest = powers[..., : max(most // 4, 1)]
    expected = values.var(axis=-1) * (2 * overlap**2 + 1) / (3 * overlap)
    persistence = np.maximum(powers.mean(axis=-1), slowest.mean(axis=-1)) / expected.clip(NOISE**2)
    fewest = min(max(FEWEST_COSINES, periods // PERIODS_PER_SLOW_COSINE), most)
    count = np.maximum(most / persistence.clip(min=1.0) ** 4, fewest).astype(int)
    variance = powers.mean(axis=-1, where=np.arange(most) < count[..., None])
    return StandardError(np.sqrt(variance / periods), count)


def pooled_error(peers: Array) -> Callable[[Array], StandardError]:
    """Return `standard_error` for series that are as persistent as these rows are on average.

    A few slow cosines say little about one series, and much about many. So every cosine is used,
    and the result is scaled by what the slow ones add to the peers' errors.
    """
    periods = peers.shape[-1]
    most = _most_cosines(periods, 1)

    def plain(values: Array) -> Array:
        return np.asarray(np.sqrt((_projections(values, most) ** 2).mean(axis=-1) / periods))

    theirs = standard_error(peers)
    varies = theirs.size > NOISE
    added = (theirs.size[varies] / plain(peers[varies])) ** 2
    scale = added.mean() ** 0.5 if varies.any() else 1.0
    freedom = np.clip(theirs.freedom[varies].sum(), 1, most)
    return lambda values: StandardError(scale * plain(values), freedom)


def _most_cosines(periods: int, overlap: int) -> int:
    """The paper's rule; more for a short series; and none as quick as the overlap."""
    most = max(0.4 * periods ** (2 / 3), min(periods / 3, 16))
    return max(int(min(most, periods / (2 * overlap))), 1)


def _projections(values: Array, count: int) -> Array:
    """On the `count` slowest cosines, along the last axis."""
    return np.asarray(dct(values, norm="ortho")[..., 1 : count + 1])
