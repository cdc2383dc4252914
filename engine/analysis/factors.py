"""A portfolio's risk and return by factor, and what a shock does to the assets.

The factors are the market, each group and each exposure. The groups add up to the market, so their
returns are restricted to a mean of zero, weighted by their numbers of assets. The formulas are in
docs/methods/risk.md.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from rollfolio.assets import Array, places_in
from rollfolio.errors import listed
from rollfolio.estimators.estimate import Estimate, variance_by_asset
from rollfolio.estimators.on_demand import Covariance
from rollfolio.notices import ROUTINE, SERIOUS, Notice

Groups = Mapping[str, str | Sequence[str]]

MARKET, SPECIFIC, NO_GROUP = "market", "specific", "no group"
CASH, COSTS = "cash", "costs"
# This leaves no return to an exposure that the groups explain wholly.
RIDGE = 1e-10
# So small a share of unknown exposures is routine, as new listings have none.
FEW_UNKNOWN = 0.05


def group_labels(groups: Groups, assets: Iterable[str]) -> list[str]:
    """Each asset's group. Several count as one of their own, so that the groups add up."""
    labels = [
        name if isinstance(name, str) else ", ".join(sorted(name)) for name in groups.values()
    ]
    labels.append(NO_GROUP)
    return [labels[place] or NO_GROUP for place in places_in(tuple(groups), tuple(assets))]


def apart_from(taken: Collection[str], names: Iterable[str], kind: str) -> list[str]:
    """Label some rows. A user's name that another row has gets its `kind` after it."""
    return [f"{name} ({kind})" if name in taken else name for name in names]


class Factors:
    """The factors of some assets. `members` is assets by groups; without groups all are in one."""

    def __init__(self, groups: Groups, exposures: Sequence[str], assets: Sequence[str]) -> None:
        labels, places = np.unique(group_labels(groups, assets), return_inverse=True)
        self.members = (places[:, None] == np.arange(len(labels))).astype(np.float64)
        self._shown_groups = len(labels) if groups else 0
        taken = MARKET, SPECIFIC, CASH, COSTS
        names = apart_from(taken, labels.tolist() if groups else (), "group")
        self.names = [MARKET, *names, *apart_from((*taken, *names), exposures, "exposure")]

    def exposures_of(self, weights: Array, values: Array) -> Array:
        """B′w on each bar, from weights (bars × assets) and values (bars × tables × assets)."""
        by_group = weights @ self.members
        parts = by_group.sum(axis=1, keepdims=True), by_group[:, : self._shown_groups]
        return np.concatenate([*parts, np.vecdot(values, weights[:, None])], axis=1)

    def returns(self, returns: Array, precisions: Array, values: Array) -> Array:
        """Regress each bar's returns on B. An asset whose precision is 0 is left out.

        One row of `precisions` may serve all bars. Taking each group's mean out first leaves a
        regression on the exposures alone.
        """
        totals = (precisions @ self.members).clip(min=1e-300)
        if len(precisions) == 1:
            levels = returns @ (precisions.T * self.members) / totals
        else:
            levels = (precisions * returns) @ self.members / totals
        slopes = np.zeros(values.shape[:2])
        if values.size:
            means = (precisions[:, None] * values) @ self.members / totals[:, None]
            within = values - means @ self.members.T
            weighted = precisions[:, None] * within / totals.sum(axis=1)[:, None, None]
            gram = weighted @ within.mT + RIDGE * np.eye(values.shape[1])
            slopes = np.linalg.solve(gram, weighted @ returns[..., None])[..., 0]
            levels -= np.einsum("te,teg->tg", slopes, means)
        if not self._shown_groups:
            return np.column_stack([levels, slopes])
        counts = (precisions > 0) @ self.members
        market = np.vecdot(levels, counts) / counts.sum(axis=1).clip(min=1)
        return np.column_stack([market, (levels - market[:, None]) * (counts > 0), slopes])

    def variances(self, estimate: Estimate, weights: Array, values: Array) -> Array:
        """Each factor's part of the variance, and then the specific part.

        `values` is tables × assets. The fit is made on the groups and the exposures, and each
        group's level is then split into the market's and its own.
        """
        design, counts = np.column_stack([self.members, values.T]), self.members.sum(axis=0)
        gram = design.T @ estimate.solve(design)
        scales = np.abs(gram.diagonal()) ** 0.5 + (gram.diagonal() == 0)
        inverse = np.linalg.pinv(gram / np.outer(scales, scales), rtol=1e-12)
        fitted = inverse @ (weights @ design / scales) / scales
        levels, slopes = np.split(fitted, [len(counts)])
        market = levels @ counts / counts.sum()
        covariances = np.concatenate([[market], levels[: self._shown_groups] - market, slopes])
        parts = self.exposures_of(weights[None], values[None])[0] * covariances
        specific = variance_by_asset(estimate, weights).sum() - parts.sum()
        return np.append(parts, max(specific, 0.0) if estimate.symmetric else specific)


def standardised(values: Array, eligible: np.ndarray) -> Array:
    """Score along the last axis, by the `eligible` assets' mean and spread. An unknown is 0."""
    is_known = np.isfinite(values)
    counted = is_known & eligible
    count = counted.sum(axis=-1, keepdims=True).clip(min=1)
    mean = np.where(counted, values, 0.0).sum(axis=-1, keepdims=True) / count
    centred = np.where(is_known, values - mean, 0.0)
    spread = np.sqrt((centred**2 * counted).sum(axis=-1, keepdims=True) / count)
    return np.asarray(centred / np.where(spread > 1e-12 * np.abs(mean), spread, np.inf))


def unknown_exposure(
    name: str, share: float, assets: Sequence[str] = (), first: str = "", last: str = ""
) -> Notice:
    """Say that `standardised` filled in these `assets`, or some between two dates."""
    text = f"Exposure {name!r} is unknown, and taken as average, for "
    if assets:
        text += f"{100 * share:.3g}% of the assets: {listed(assets)}"
    else:
        text += f"up to {100 * share:.3g}% of the assets "
        text += f"on some of the run's bars between {first} and {last}."
    return Notice(text, "unknown-exposure", SERIOUS if share > FEW_UNKNOWN else ROUTINE, assets)


def implied_moves(estimate: Estimate, portfolios: Array, moves: Array) -> Array:
    """ΣA (A′ΣA)⁻¹ s: each asset's expected move, given those of some `portfolios` (columns)."""
    covariances = Covariance(estimate) @ portfolios
    gram = portfolios.T @ covariances
    scales = np.abs(gram.diagonal()) ** 0.5
    solution = np.linalg.lstsq(gram / np.outer(scales, scales), moves / scales, rcond=1e-12)[0]
    return np.asarray(covariances @ (solution / scales))


def moves_of_the_rest(estimate: Estimate, is_known: np.ndarray, moves: Array) -> Array:
    """The same rule, given the `moves` of the known assets: a column for each case.

    It goes through the precision, as the unknown assets are usually the fewer.
    """
    unknown = np.flatnonzero(~is_known)
    units = np.zeros((len(is_known), len(unknown)))
    units[unknown, np.arange(len(unknown))] = 1.0
    pull = estimate.solve(np.where(is_known[:, None], moves, 0.0))[unknown]
    return np.asarray(-np.linalg.solve(estimate.solve(units)[unknown], pull))
