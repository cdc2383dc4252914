"""Assets that move as one, which make a regression or a covariance singular, or nearly so.

A group is fitted as its average, and the estimate is then extended to its members.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.context import (
    Memory,
    is_rescaled,
    once,
    required_context,
    risk_free_rates,
    unchanged_window,
)
from rollfolio.estimators.estimate import Estimate, checked_estimate, derived, factorised
from rollfolio.estimators.linalg.matrices import LowRank, rescaled
from rollfolio.notices import ROUTINE, Notice
from rollfolio.twins import correlated_groups, identical_groups

# Twins differ, in the estimate, by at least this share of their variance.
SEPARATION = 0.01
# A smaller difference of scale is noise, on which an optimiser would take large opposite bets.
SAME_SCALE_WITHIN = 0.1
# The risk-free rate's moves matter to an asset with less than so many times their volatility.
CALM_WITHIN = 3

FitWindow = Callable[[Array, Memory], Estimate]


def fit_near_twins(fit: FitWindow, returns: Array, memory: Memory, correlation: float) -> Estimate:
    """Fit a window in which assets that are at least so correlated count as one."""

    def search() -> tuple[list[np.ndarray], _Merger | None]:
        groups = correlated_groups(_judged(returns, memory), correlation)
        return groups, _merged(returns, groups) if groups else None

    if correlation == 1:
        return fit(returns, memory)
    groups, merger = once(memory, returns, ("twins", correlation), search)
    if merger is None:
        return fit(returns, memory)
    estimate = _fit_as_one(fit, returns, memory, merger)
    named = ", ".join(" ≈ ".join(_names(memory, group)) for group in groups)
    text, twins = f"near twins, fitted as one asset: {named}", _names(memory, np.hstack(groups))
    estimate.repairs.append(Notice(text, "twins-merged", ROUTINE, twins))
    return estimate


def _judged(returns: Array, memory: Memory) -> Array:
    """Return the total returns: the excess ones of all assets that move little mirror the rate.

    A wrapper's shocks or residuals are judged as they are, except for such an asset's.
    """
    rates = risk_free_rates(memory, len(returns))
    if memory.context is None or (rates == rates[0]).all():
        return returns
    if not is_rescaled(returns, memory):
        return returns + rates
    excess = required_context(memory).returns
    variances = np.einsum("tj,tj->j", excess, excess) / len(excess) - excess.mean(axis=0) ** 2
    is_calm = variances < CALM_WITHIN**2 * rates.var()
    if excess.shape != returns.shape or not is_calm.any():
        return returns
    return np.where(is_calm, excess + rates, returns)


def fit_distinct(
    refit: FitWindow, returns: Array, assets: tuple[str, ...], memory: Memory
) -> Estimate:
    """Call an estimator's `refit` with one copy of each repeated series, and check the result."""

    def fit(window: Array, memory: Memory) -> Estimate:
        return checked_estimate(refit(window, memory), window.shape[1], memory.assets)

    memory.assets, groups = assets, identical_groups(returns)
    if not groups:
        return factorised(fit(returns, memory))
    estimate = _fit_as_one(fit, returns, memory, _merged(returns, groups))
    pairs = [f"{assets[group[0]]} = {assets[copy]}" for group in groups for copy in group[1:]]
    text = f"identical returns, fitted as one asset: {', '.join(pairs)}"
    copies = [assets[column] for column in np.hstack(groups)]
    estimate.repairs.append(Notice(text, "duplicates-merged", ROUTINE, copies))
    return factorised(estimate)


def _names(memory: Memory, columns: np.ndarray) -> list[str]:
    return [memory.assets[i] if memory.assets else f"column {i}" for i in columns]


@dataclass(frozen=True)
class _Merger:
    """Asset i is `scale[i]` times column `place[i]` of `window`, and a little noise of its own."""

    window: Array
    kept: np.ndarray  # the asset that each column is named after
    place: np.ndarray
    scale: Array
    separation: Array  # that noise's variance, by column


def _merged(returns: Array, groups: list[np.ndarray]) -> _Merger:
    first, scale = np.arange(returns.shape[1]), np.ones(returns.shape[1])
    for group in groups:
        first[group] = group[0]
    kept, place = np.unique(first, return_inverse=True)
    window, separation = returns.take(kept, axis=1), np.ones(len(kept))
    for group in groups:
        members = returns[:, group] - returns[:, group].mean(axis=0)
        size = members.std(axis=0) / members[:, 0].std()
        size[np.abs(size - 1) < SAME_SCALE_WITHIN] = 1.0
        scale[group] = np.copysign(size, members[:, 0] @ members)
        alike = returns[:, group] / scale[group]
        column = place[group[0]]
        window[:, column] += (alike - alike[:, :1]).mean(axis=1)
        own_variance = (alike - window[:, [column]]).var(axis=0).sum() / (len(group) - 1)
        separation[column] = max(SEPARATION * window[:, column].var(), own_variance)
    window.flags.writeable = False
    return _Merger(window, kept, place, scale, separation)


def _fit_as_one(fit: FitWindow, returns: Array, memory: Memory, merger: _Merger) -> Estimate:
    """The members' average is exactly the fitted asset, so an optimiser splits its weight."""
    names = tuple(_names(memory, merger.kept)) if memory.assets else ()
    whole, merged = unchanged_window(returns, memory), copy.copy(memory)
    merged.assets, merged.unchanged = names, None if whole is returns else whole[:, merger.kept]
    fitted = fit(merger.window, merged)
    scale = merger.scale if fitted.kind == "covariance" else 1 / merger.scale
    matrix = rescaled(_extended(fitted, merger), scale)
    estimate = derived(fitted, merger.scale * fitted.mean[merger.place], **{fitted.kind: matrix})
    estimate.assets = memory.assets or None
    return estimate


def _extended(fitted: Estimate, merger: _Merger) -> Any:
    """The fitted matrix for all assets at their groups' scale, in the form that it has."""
    from scipy.sparse import csr_array, diags_array

    p, place = len(merger.place), merger.place
    members = csr_array((np.ones(p), (np.arange(p), place)))
    averaging = members @ diags_array(1 / np.bincount(place))
    differences = diags_array(np.ones(p)) - averaging @ members.T
    if fitted.kind == "covariance":
        spread, noise = members, differences @ diags_array(merger.separation[place])
    else:
        spread, noise = averaging, differences @ diags_array(1 / merger.separation[place])
    matrix = fitted.matrix
    if isinstance(matrix, LowRank):
        specific = spread @ matrix.specific @ spread.T + noise
        return LowRank(spread @ matrix.loadings, specific, matrix.sign)
    return spread @ matrix @ spread.T + noise
