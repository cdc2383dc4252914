"""Long-only portfolios that spread risk, and use no mean."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from rollfolio.assets import Array, asset_name, by_name, places_in
from rollfolio.errors import listed
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.linalg.solvers import factorise
from rollfolio.notices import Notice
from rollfolio.settings import TableUse
from rollfolio.strategies.base import (
    Allocator,
    dense_covariance,
    register,
    setting,
    symmetric,
)
from rollfolio.strategies.context import Context, note_unknown
from rollfolio.strategies.decision import AllocationError, InfeasibleError

MAX_NEWTON_STEPS, MAX_HALVINGS = 300, 60


@register("inverse-variance")
class InverseVariance(Allocator):
    """Weights in proportion to 1 / variance.

    It is the minimum-variance portfolio of assets that are taken to be uncorrelated.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", rf.InverseVariance())
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.24, 0.31, 0.23, 0.22]
    """

    uses_mean: ClassVar[bool] = False

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        return _inverse_variance(symmetric(estimate).variances)


@register("risk-parity")
class RiskParity(Allocator):
    """Every asset contributes the same variance, wᵢ (Σw)ᵢ, or else its budget's share of it.

    Newton's method on ½ x′Cx − Σ bᵢ log xᵢ, with C the correlation matrix (Spinu, 2013).

    Settings:
        budgets: b, in any unit: by asset, or as a table's name. An asset without one is not held.

    Example:
    >>> import rollfolio as rf
    >>> allocator = rf.RiskParity(budgets={"SYN0": 2, "SYN1": 1, "SYN2": 1, "SYN3": 1})
    >>> strategy = rf.Strategy("ledoit-wolf", allocator)
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.35, 0.25, 0.19, 0.21]
    """

    budgets: Annotated[dict[str, float] | str | None, BeforeValidator(by_name)] = Field(
        default=None, description="asset = share of the risk, or a table's name"
    )

    uses_mean: ClassVar[bool] = False
    _later_keys: ClassVar[tuple[str, ...]] = ("budgets",)

    @model_validator(mode="after")
    def _none_negative(self) -> Self:
        budgets = setting(self, "budgets")
        if isinstance(budgets, dict) and not (budgets and min(budgets.values()) >= 0):
            raise ValueError("`budgets` must list some assets, and none may be negative")
        return self

    def _tables_read(self) -> Iterator[TableUse]:
        if isinstance(budgets := setting(self, "budgets"), str):
            yield TableUse("budgets", budgets, "index")

    def _assets_named(self) -> Iterator[tuple[str, list[str]]]:
        if isinstance(budgets := setting(self, "budgets"), dict):
            yield "budgets", list(budgets)

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        covariance, budgets = dense_covariance(estimate), setting(self, "budgets")
        if budgets is None:
            return _with_risk_shares(covariance, np.ones(len(covariance)))
        shares, weights = _eligible_budgets(budgets, context), np.zeros(len(covariance))
        held = shares > 0
        weights[held] = _with_risk_shares(covariance[np.ix_(held, held)], shares[held])
        return weights


def _eligible_budgets(budgets: dict[str, float] | str, context: Context) -> Array:
    names = tuple(map(asset_name, context.assets))
    if isinstance(budgets, str):
        source, row = f"table {budgets!r}", context.whole_row(budgets)
    else:
        source, row = "`budgets`", budgets
    values = np.append(list(row.values()), np.nan)[places_in(tuple(row), names)]
    if (values < 0).any():
        raise AllocationError(f"{source} is negative for {listed(np.compress(values < 0, names))}")
    if not (values > 0).any():
        raise InfeasibleError(f"no eligible asset has a positive risk budget in {source}")
    note_unknown(np.isnan(values), source, "not held", context)
    places = places_in(names, tuple(row))
    if absent := [a for a, place in zip(row, places, strict=True) if place < 0 and row[a] > 0]:
        text = f"not eligible, so their budgets were shared among the others: {listed(absent, 5)}"
        context.notes.append(Notice(text, "budgets-ineligible", assets=absent))
    return np.asarray(np.nan_to_num(values))


def _with_risk_shares(covariance: Array, budgets: Array) -> Array:
    scale, correlation = _standardised(covariance)
    budgets = budgets / budgets.min()  # from 1 up, the function is self-concordant
    x = np.sqrt(budgets)
    x *= np.sqrt(budgets.sum() / (x @ correlation @ x))

    def objective(point: Array) -> float:
        return float(point @ correlation @ point / 2 - budgets @ np.log(point))

    for _ in range(MAX_NEWTON_STEPS):
        gradient = correlation @ x - budgets / x
        if np.abs(x * gradient / budgets).max() < 1e-9:
            return np.asarray(x / scale / (x / scale).sum())
        if (solve := factorise(correlation + np.diag(budgets * x**-2))) is None:
            break
        step = solve(gradient)
        decrement, length = gradient @ step, 1.0
        # Once the decrement is small, full steps converge.
        for _ in range(MAX_HALVINGS if decrement > 0.1 else 0):
            moved = x - length * step
            if (moved > 0).all() and objective(moved) <= objective(x) - length * decrement / 4:
                break
            length /= 2
        x = x - length * step
    raise AllocationError("risk parity did not converge: the covariance is nearly singular")


@register("hrp")
class HRP(Allocator):
    """Hierarchical risk parity (López de Prado, 2016).

    Assets are ordered by clustering on the distance √((1 − correlation) / 2). The list is halved
    again and again, and each half's share is in inverse proportion to its variance.

    Settings:
        linkage: How clusters are joined: "single", "complete", "average" or "ward".

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", rf.HRP(linkage="ward"))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.25, 0.31, 0.22, 0.21]
    """

    linkage: Literal["single", "complete", "average", "ward"] = "single"

    uses_mean: ClassVar[bool] = False

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        from scipy.cluster.hierarchy import leaves_list, linkage

        covariance = dense_covariance(estimate)
        weights = np.ones(len(covariance))
        if len(weights) == 1:
            return weights
        correlations = _standardised(covariance)[1][np.triu_indices(len(weights), 1)]
        distances = np.sqrt(np.maximum(1 - correlations, 0) / 2)
        clusters = [leaves_list(linkage(distances, self.linkage))]
        while clusters:
            halves = np.split(cluster := clusters.pop(), [len(cluster) // 2])
            blocks = [covariance[np.ix_(half, half)] for half in halves]
            risks = [(inside := _inverse_variance(b.diagonal())) @ b @ inside for b in blocks]
            for half, risk in zip(halves, risks, strict=True):
                weights[half] *= 1 - risk / sum(risks)
            clusters += [half for half in halves if len(half) > 1]
        return weights


def _inverse_variance(variances: Array) -> Array:
    inverse = 1 / variances
    return inverse / float(inverse.sum())


def _standardised(covariance: Array) -> tuple[Array, Array]:
    scale = np.sqrt(covariance.diagonal())
    return scale, covariance / scale / scale[:, None]
