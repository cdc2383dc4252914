"""Weights that were made elsewhere."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from rollfolio.assets import Array, asset_name
from rollfolio.errors import listed
from rollfolio.estimators.estimate import Estimate
from rollfolio.settings import TableUse
from rollfolio.strategies.base import Allocator, register
from rollfolio.strategies.context import Context
from rollfolio.strategies.errors import AllocationError
from rollfolio.strategies.table_values import note_unknown

# Weights that sum to more than this in absolute value are percentages, or amounts.
MOST_GROSS_WEIGHT = 20


@register("given")
class Given(Allocator):
    """Fixed weights, or the latest known row of a table. It needs no estimator.

    Weight that is meant for an ineligible asset stays in cash, and this is recorded.

    Settings, of which one of the first two is needed:
        table: The table's name. Its `kind` should be "weights", unless it has market values.
        weights: The same weights for every date, by asset, as decimals.
        normalise: Whether to scale the eligible assets' values to sum to 1.

    Example: `Strategy(None, Given(weights={"SPY": 0.6, "AGG": 0.4}), rebalance="quarterly")`
    """

    table: str | None = Field(default=None, description="a table of weights by date")
    normalise: bool = False
    weights: dict[str, float] | None = Field(default=None, description="or else asset = weight")

    uses_mean: ClassVar[bool] = False
    needs_estimate: ClassVar[bool] = False

    @field_validator("weights", mode="before")
    @classmethod
    def _weights_by_name(cls, weights: Any) -> Any:
        if not hasattr(weights, "items"):
            return weights
        named = {asset_name(asset): weight for asset, weight in weights.items()}
        if len(named) < len(weights):
            raise ValueError("lists an asset twice")
        return named

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.table is None) == (not self.weights):
            raise ValueError("give either a `table` or `weights`")
        gross = sum(map(abs, (self.weights or {}).values()))
        if gross > MOST_GROSS_WEIGHT and not self.normalise:
            raise ValueError(
                f"the weights' sizes add up to {gross:g}, which is {gross:,.0%} of wealth. Give "
                "decimals or, for a book whose weights should sum to 1, set normalise = true"
            )
        return self

    def _tables_read(self) -> Iterator[TableUse]:
        if self.table is not None:
            yield TableUse("table", self.table, "portfolio")

    def _assets_named(self) -> Iterator[tuple[str, list[str]]]:
        if self.weights:
            yield "weights", list(self.weights)

    def allocate(self, estimate: Estimate | None, context: Context) -> Array:
        names = list(map(asset_name, context.assets))
        if self.table is None:
            row = self.weights or {}
            values = np.array([row.get(name, 0.0) for name in names])
        else:
            row, values = context.whole_row(self.table), context.table(self.table)
            if np.isnan(values).all():
                context.notes.append(f"table {self.table!r} has no known weights: all in cash")
                return np.zeros(len(values))
            note_unknown(np.isnan(values), f"table {self.table!r}", "given no weight", context)
        self._note_ineligible(row, set(names), context)
        weights: Array = np.nan_to_num(values)
        total, gross = float(weights.sum()), float(np.abs(weights).sum())
        if self.normalise and gross:
            if total * MOST_GROSS_WEIGHT <= gross:
                raise AllocationError(
                    f"the weights sum to {total:.3g}, and their sizes to {gross:.3g}, so they "
                    "cannot be normalised. For a neutral portfolio, leave `normalise` out"
                )
            return weights / total
        if gross > MOST_GROSS_WEIGHT:
            raise AllocationError(
                f"the weights in table {self.table!r} sum to {gross:g}. Give the table "
                'unit = "percent", or set normalise = true'
            )
        return weights

    def _note_ineligible(self, row: dict[str, float], eligible: set[str], context: Context) -> None:
        left_out = [a for a, weight in row.items() if abs(weight) > 0 and a not in eligible]
        if left_out:
            share = f"{sum(row[asset] for asset in left_out):.2%} stays in cash"
            outcome = "they were left out" if self.normalise else share
            context.notes.append(f"not eligible, so {outcome}: {listed(left_out, 5)}")
