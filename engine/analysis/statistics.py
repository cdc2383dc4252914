"""Paired tests against a baseline, and the model confidence set."""

import math
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.analysis.long_run import LEVEL, pooled_error, standard_error
from rollfolio.engine.analysis.noise import NOISE, denoised, varies
from rollfolio.engine.analysis.performance import FEWEST_PERIODS, horizon_returns

CONFIDENCE_SET_LEVEL = 0.10
# A period's leverage is the share of all variance that lies in this share of the sample around it.
NEIGHBOURHOOD, MOST_LEVERAGE = 1 / 4, 0.9
BLOCKS, MOST_BLOCKS = 12, 16
# Fewer, as a confidence set tests every pair, and each block doubles the work.
MOST_BLOCKS_IN_A_SET = 14
# The blocks give a second chance to find a gap, so their p-value is multiplied by this.
BLOCK_PENALTY = 4

TESTED_FIGURES = ("sharpe_difference", "volatility_ratio", "horizon_ratio")
PARTS = ("", "_low", "_high", "_p", "_p_holm")
PAIRED_COLUMNS = [figure + part for figure in TESTED_FIGURES for part in PARTS]


class TestedReturns(NamedTuple):
    """Net excess returns, over one bar and over the horizon, with their squares as a second row.

    In a race, both rows are means over the cells.
    """

    by_bar: Array
    by_horizon: Array
    horizon: int

    @classmethod
    def of(cls, excess: Array, horizon: int) -> Self:
        sums = horizon_returns(excess, horizon)
        return cls(np.array([excess, excess**2]), np.array([sums, sums**2]), horizon)


class Difference(NamedTuple):
    """An estimate, its 95% interval, and the two-sided p-value of there being no difference."""

    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan
    p_value: float = math.nan


def paired_test(
    one: TestedReturns, other: TestedReturns | None, figure: str, comparisons: int = 1
) -> Difference:
    """Test one of TESTED_FIGURES, per period, as one of so many. An `other` of None is cash."""
    is_long = figure == "horizon_ratio"
    sides = [side.by_horizon if is_long else side.by_bar for side in (one, other) if side]
    if not all(map(_is_testable, sides)):
        return Difference()
    if figure == "sharpe_difference":
        return _sharpe_difference(*sides)
    if other is None:  # which has no risk
        return Difference()
    first, second = map(squared_deviations, sides)
    blocks = min(_blocks_for(comparisons), MOST_BLOCKS)
    return _volatility_ratio(first, second, one.horizon if is_long else 1, blocks)


def _is_testable(rows: Array) -> bool:
    return rows.shape[1] >= FEWEST_PERIODS and varies(rows[0])


def squared_deviations(rows: Array) -> Array:
    returns, squares = rows
    return np.asarray(squares - 2 * returns.mean() * returns + returns.mean() ** 2)


def _sharpe_difference(*sides: Array) -> Difference:
    """The first's Sharpe ratio, less any second's, by the delta method (Ledoit and Wolf, 2008)."""
    ratios, influence = 0.0, np.zeros(sides[0].shape[1])
    for sign, rows in zip((1, -1), sides, strict=False):
        squares = squared_deviations(rows)
        standard = rows[0] / squares.mean() ** 0.5
        ratios += sign * standard.mean()
        influence += sign * (standard - standard.mean() / 2 * squares / squares.mean())
    estimate, error = denoised(ratios), standard_error(influence)
    margin = denoised(float(error.margin))
    return Difference(
        estimate, estimate - margin, estimate + margin, float(error.p_value(estimate))
    )


def _volatility_ratio(one: Array, other: Array, overlap: int, blocks: int) -> Difference:
    """From squared deviations. The interval leaves out 1 exactly when the p-value is below 5%.

    A crash can hold most of the variance, and then the ratio is too uncertain for a t-test. Its
    side of 1 may still be plain from the rest of the sample, which the blocks show.
    """
    log_ratio, influence = _log_ratio(one, other)
    error = standard_error(influence, overlap)
    margin = denoised(float(error.margin))
    ratio, low, high = np.exp(denoised(log_ratio) + np.array([0.0, -margin, margin]))
    ratios = _ratios_in_blocks(one, other, overlap, blocks)
    if (by_blocks := float(_block_p_value(ratios))) < LEVEL:
        beyond = math.ceil(LEVEL / BLOCK_PENALTY * (len(ratios) + 1) / 2) - 2
        least, most = np.sort(ratios)[[beyond, -1 - beyond]]
        low, high = (low, min(high, most)) if ratio < 1 else (max(low, least), high)
    p_value = min(float(error.p_value(log_ratio)), by_blocks)
    return Difference(ratio**0.5, low**0.5, high**0.5, p_value)


def _log_ratio(one: Array, other: Array) -> tuple[Array, Array]:
    """Return the log ratio of the means along the last axis, and each period's influence on it."""
    ours, theirs = one.mean(axis=-1, keepdims=True), other.mean(axis=-1, keepdims=True)
    one, other = one / ours, other / theirs
    # A crash pulls the ratio toward its own, and so hides its error. A jackknife would show it.
    leverage = _share_nearby(one + other).clip(max=MOST_LEVERAGE)
    return np.log(ours / theirs)[..., 0], (one - other) * (1 - NEIGHBOURHOOD) / (1 - leverage)


def _share_nearby(values: Array) -> Array:
    """For each period, the share of the total that is in its NEIGHBOURHOOD."""
    periods = values.shape[-1]
    width = round(NEIGHBOURHOOD * periods)
    starts = (np.arange(periods) - width // 2).clip(0, periods - width)
    totals = np.insert(values.cumsum(axis=-1), 0, 0.0, axis=-1)
    return np.asarray((totals[..., starts + width] - totals[..., starts]) / totals[..., -1:])


def _blocks_for(comparisons: int) -> int:
    """Each further block halves the least p-value, which must survive its adjustment."""
    return BLOCKS + (max(comparisons - 1, 0) // BLOCKS).bit_length()


def _ratios_in_blocks(one: Array, other: Array, overlap: int, blocks: int) -> Array:
    """Cut the last axis into blocks, and return the ratio of the sums in every set of them."""
    periods = one.shape[-1]
    count = min(blocks, periods // (2 * overlap))
    starts = np.arange(count) * periods // count
    ours, theirs = (np.add.reduceat(side, starts, axis=-1) @ _sets(count) for side in (one, other))
    return np.asarray(ours / theirs.clip(min=NOISE**2))


@cache
def _sets(blocks: int) -> Array:
    """A column of ones and zeros for each set of the blocks, except the empty one."""
    return np.asarray(np.arange(1, 2**blocks) >> np.arange(blocks)[:, None] & 1, dtype=np.float64)


def _block_p_value(ratios: Array) -> Array:
    """If two strategies are alike, any blocks may be swapped between them (Hartigan, 1969)."""
    above, below = (ratios > 1 - NOISE).sum(axis=-1), (ratios < 1 + NOISE).sum(axis=-1)
    return np.asarray(BLOCK_PENALTY * 2 * (np.minimum(above, below) + 1) / (ratios.shape[-1] + 1))


def holm(p_values: Array) -> Array:
    """Holm's step-down adjustment. NaN stands for a test that was not made."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1.0)


def baseline_tests(
    returns: Mapping[str, TestedReturns], baseline: str | None, periods_per_year: float
) -> dict[str, Array]:
    """Return PAIRED_COLUMNS along the strategies, with annual figures.

    A `baseline` of None is cash. One that is not in `returns` did not finish, so nothing is tested.
    """
    theirs, columns = None if baseline is None else returns.get(baseline), dict[str, Array]()
    count = len(returns) - (baseline is not None)
    has_rival = baseline is None or baseline in returns
    for figure in TESTED_FIGURES:
        tests = [
            paired_test(ours, theirs, figure, count)
            if has_rival and name != baseline
            else Difference()
            for name, ours in returns.items()
        ]
        *ends, p_values = np.array(tests).reshape(-1, 4).T
        scale = periods_per_year**0.5 if figure == "sharpe_difference" else 1.0
        values = *(scale * end for end in ends), p_values, holm(p_values)
        columns |= {figure + part: column for part, column in zip(PARTS, values, strict=True)}
    return columns


def confidence_set_p_values(squares: Array) -> Array:
    """Return a p-value for each row of squared deviations. Those above the level are in the set.

    Hansen, Lunde and Nason (2011), with the paired test for each pair. The riskier of the clearest
    pair goes, at a p-value that allows for all the pairs that are left, until one strategy remains.
    """
    order = np.argsort(squares.mean(axis=1), kind="stable")
    squares, count = squares[order], len(squares)
    error = pooled_error(_log_ratio(squares[1:], squares[:-1])[1])
    blocks = min(_blocks_for(math.comb(count, 2)), MOST_BLOCKS_IN_A_SET)
    pairs = np.full((count, count), np.inf)  # the riskier by row
    for k in range(1, count):
        log_ratios, influences = _log_ratio(squares[k], squares[:k])
        by_blocks = _block_p_value(_ratios_in_blocks(squares[k], squares[:k], 1, blocks))
        pairs[k, :k] = np.minimum(error(influences).p_value(log_ratios), by_blocks)
    p_values, so_far = np.ones(count), 0.0
    for left in range(count, 1, -1):
        riskier = pairs.min(axis=1).argmin()
        tests = left * (left - 1)  # twice the pairs, so that two strategies are judged at 5%
        so_far = max(so_far, min(tests * pairs[riskier].min(), 1.0))
        p_values[order[riskier]] = so_far
        pairs[riskier] = pairs[:, riskier] = np.inf
    return p_values
