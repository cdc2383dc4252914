"""The limits that a constraint yields. Each kind adds itself to the optimiser's program."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from rollfolio.assets import Array, along, labels_of
from rollfolio.errors import listed
from rollfolio.notices import SERIOUS, Notice
from rollfolio.strategies.context import Context, neutral_where_unknown
from rollfolio.strategies.decision import AllocationError
from rollfolio.strategies.optimiser.program import DUST, Program, Row


@dataclass(frozen=True)
class Scope:
    """Where a limit is added: the context, and frozen positions in assets that are not eligible."""

    context: Context
    outside: Mapping[str, float]
    name: str  # of the constraint, for a limit without a name of its own


class Limit(ABC):
    @abstractmethod
    def _added_to(self, program: Program, scope: Scope) -> Program: ...


@dataclass(frozen=True)
class Bounds(Limit):
    """lower ≤ wᵢ ≤ upper.

    Arguments:
        lower, upper: A number, or a value for each of `context.assets`, in order or by name. An
            asset that is not named has no bound.
        active: Whether they bound the difference from the index in `relative_to`.
        name: What a message calls it; by default, the constraint's name.
    """

    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    active: bool = False
    name: str | None = None

    def _added_to(self, program: Program, scope: Scope) -> Program:
        centre = program.index if self.active and program.index is not None else 0.0
        lower, upper = (
            centre + _along_assets(ends, absent, scope, "Bounds")
            for ends, absent in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        if (unknown := np.flatnonzero(np.isnan(lower) | np.isnan(upper))).size:
            names = listed((str(scope.context.assets[column]) for column in unknown), 5)
            raise AllocationError(f"{scope.name}: Bounds has NaN for {names}")
        name = (self.name or scope.name,)
        return replace(
            program,
            lower=np.maximum(program.lower, lower),
            upper=np.minimum(program.upper, upper),
            lower_names=program.lower_names + name * (self.lower is not None),
            upper_names=program.upper_names + name * (self.upper is not None),
        )


@dataclass(frozen=True)
class Exposure(Limit):
    """least ≤ Σ wᵢ xᵢ ≤ most.

    Arguments:
        values: x, for each of `context.assets`, in order or by name. An asset that is not named
            has 0. NaN stands for the mean of the others, and this is recorded.
        least, most: Either may be left out.
        active: Whether w is the difference from the index in `relative_to`.
        name: What a message calls it; by default, the constraint's name.
    """

    values: Any
    least: float | None = None
    most: float | None = None
    _: KW_ONLY
    active: bool = False
    name: str | None = None

    def _added_to(self, program: Program, scope: Scope) -> Program:
        least = -np.inf if self.least is None else float(self.least)
        most = np.inf if self.most is None else float(self.most)
        if not least <= most:
            raise AllocationError(f"{scope.name}: Exposure needs least ≤ most, not {least}, {most}")
        values = _along_assets(self.values, 0.0, scope, "Exposure")
        values = neutral_where_unknown(values, f"the exposure of {scope.name}", scope.context)
        if np.isinf(values).any():
            raise AllocationError(f"{scope.name}: Exposure has infinite values")
        row = Row(self.name or scope.name, values, least, most)
        if self.active and program.index is not None:
            row = row.shifted(float(values @ program.index))
        if scope.outside:
            row = row.shifted(-self._of_outside(scope))
        # No weight can move a group whose members are all ineligible.
        if not values.any() and (members := _of_ineligible(self.values, scope)):
            if (excess := max(row.least, -row.most)) > DUST:
                _note_not_eligible(row.name, dict.fromkeys(members, excess), scope)
            return program
        return replace(program, rows=[*program.rows, row])

    def _of_outside(self, scope: Scope) -> float:
        if labels_of(self.values) is None:
            name = self.name or scope.name
            text = f"frozen and not eligible, so not counted in {name}: {listed(scope.outside, 5)}"
            scope.context.notes.append(
                Notice(text, "frozen-uncounted", SERIOUS, scope.outside, name)
            )
            return 0.0
        named = _by_name(self.values)
        parts = [weight * named.get(asset, 0.0) for asset, weight in scope.outside.items()]
        return float(np.nansum(parts))


@dataclass(frozen=True)
class Cap(Limit):
    """Sets one of the program's other limits, such as `max_leverage`. The tighter of two holds."""

    field: str
    value: Any

    def _added_to(self, program: Program, scope: Scope) -> Program:
        value, earlier = self.value, getattr(program, self.field)
        if earlier is not None:
            value = (np.minimum if self.field.startswith("max_") else np.maximum)(value, earlier)
        return replace(program, **{self.field: value.item() if type(value) in _SCALARS else value})


_SCALARS = (np.float64, np.int64)


def with_limit(program: Program, limit: object, scope: Scope) -> Program:
    if not isinstance(limit, Limit):
        raise AllocationError(
            f"{scope.name}: limits yielded {type(limit).__name__}; it must be Bounds or Exposure"
        )
    return limit._added_to(program, scope)


def note_ineligible(bounds: Bounds, scope: Scope) -> None:
    """Name the assets outside the program whose weight, 0 or frozen, is beyond these bounds."""
    excesses: dict[str, float] = {}
    for ends, side in ((bounds.lower, -1), (bounds.upper, 1)):
        named = dict.fromkeys(scope.outside, ends) if isinstance(ends, int | float) else {}
        for asset, end in (named or _of_ineligible(ends, scope)).items():
            if (excess := side * (scope.outside.get(asset, 0.0) - end)) > DUST:
                excesses[asset] = excess
    if excesses:
        _note_not_eligible(bounds.name or scope.name, excesses, scope)


def _note_not_eligible(limit: str, excesses: Mapping[str, float], scope: Scope) -> None:
    text = (
        f"{limit} gave way by {max(excesses.values()):.2%} of wealth, to assets that are not "
        f"eligible: {listed(excesses, 5)}"
    )
    if text not in scope.context.notes:
        scope.context.notes.append(Notice(text, "limit-ineligible", SERIOUS, excesses, limit))


def _of_ineligible(values: Any, scope: Scope) -> dict[str, float]:
    """Return the values that are given by name, for assets that are not eligible today."""
    if not _is_by_name(values):
        return {}
    assets = map(str, scope.context.assets)
    eligible = {name for asset in assets for name in (asset, asset.removesuffix(".0"))}
    return {asset: value for asset, value in _by_name(values).items() if asset not in eligible}


def _is_by_name(values: Any) -> bool:
    index = getattr(values, "index", None)
    return labels_of(values) is not None and type(index).__name__ != "RangeIndex"


def _by_name(values: Any) -> dict[str, float]:
    return dict(zip(labels_of(values) or (), along(values, None, "").tolist(), strict=True))


def _along_assets(values: Any, absent: float, scope: Scope, kind: str) -> Array:
    """Names of assets that are not eligible today are passed over."""
    assets = scope.context.assets
    if values is None or isinstance(values, int | float):
        return np.full(len(assets), absent if values is None else float(values))
    if _is_by_name(values):
        named, names = _by_name(values), map(str, assets)
        return np.array([named.get(a, named.get(a.removesuffix(".0"), absent)) for a in names])
    array = np.array(values, np.float64)
    if array.shape not in ((), (len(assets),)):
        raise AllocationError(
            f"{scope.name}: {kind} has shape {array.shape}; it must be ({len(assets)},)"
        )
    return array + np.zeros(len(assets))
