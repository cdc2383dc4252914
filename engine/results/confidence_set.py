"""The model confidence set (Hansen, Lunde and Nason, 2011), with the range statistic."""

import numpy as np

from rollfolio.assets import Array

LEVEL = 0.10
RESAMPLES, BATCH = 2000, 250


def confidence_set_p_values(losses: Array) -> Array:
    """Return a p-value for each strategy's column. Those above LEVEL are in the set."""
    count = losses.shape[1]
    means, errors = losses.mean(axis=0), _resampled_errors(losses)
    deviations = np.array([(errors - errors[:, [k]]).std(axis=0) for k in range(count)])
    # Two strategies that differ only by rounding are equally good.
    deviations[deviations <= 1e-9 * np.abs(losses).mean()] = np.inf
    statistics = (means[:, None] - means) / deviations

    left, worst_first, ranges = list(range(count)), [], []
    while len(left) > 1:
        excesses = statistics[np.ix_(left, left)].max(axis=1)
        ranges.append(excesses.max())
        worst_first.append(left.pop(int(excesses.argmax())))
    # Each set is the next one and a strategy more, so the resampled ranges build up from the best.
    p_values, resampled = np.ones(count), np.zeros(len(errors))
    for strategy, observed in zip(worst_first[::-1], ranges[::-1], strict=True):
        gaps = np.abs(errors[:, left] - errors[:, [strategy]]) / deviations[strategy, left]
        resampled = np.maximum(resampled, gaps.max(axis=1))
        p_values[strategy] = (resampled >= observed).mean()
        left.append(strategy)
    p_values[worst_first] = np.maximum.accumulate(p_values[worst_first])
    return p_values


def _resampled_errors(losses: Array) -> Array:
    """Draw the mean losses' errors, by a circular bootstrap of blocks of √T periods."""
    periods = len(losses)
    length = max(int(periods**0.5), 1)
    centred = losses - losses.mean(axis=0)
    sums = np.cumsum(np.vstack([np.zeros_like(centred[0]), centred, centred[:length]]), axis=0)
    blocks, count = (sums[length:] - sums[:-length])[:periods] / length, round(periods / length)
    rng = np.random.default_rng(0)
    draws = (rng.integers(periods, size=(BATCH, count)) for _ in range(RESAMPLES // BATCH))
    return np.concatenate([blocks[starts].mean(axis=1) for starts in draws])
