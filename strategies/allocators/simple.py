"""The allocators that need no estimator: equal weights, given weights, and the best by a score."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from rollfolio.assets import Array, asset_name, by_name
from rollfolio.errors import listed
from rollfolio.estimators.estimate import Estimate, of_equal_risks
from rollfolio.notices import ROUTINE, Notice
from rollfolio.settings import Slip, TableUse
from rollfolio.strategies.base import Allocator, register, setting
from rollfolio.strategies.context import Context, note_unknown
from rollfolio.strategies.decision import AllocationError
from rollfolio.strategies.forecasts import (
    FromTable,
    InnerForecast,
    SampleMean,
    for_ranking,
    plain_scores,
)

BENCHMARK = "equal-weight"

# Weights that sum to more than this in absolute value are percentages, or amounts.
MOST_GROSS_WEIGHT = 20


@register(BENCHMARK)
class EqualWeight(Allocator):
    """The same weight on every eligible asset.

    It needs no estimator, and every backtest runs it as the benchmark "equal-weight".

    Example:
    >>> import rollfolio as rf
    >>> rf.optimise(rf.Equity(n_assets=4), rf.EqualWeight()).weights.tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    uses_mean: ClassVar[bool] = False
    needs_estimate: ClassVar[bool] = False

    def allocate(self, estimate: Estimate | None, context: Context) -> Array:
        weights = np.empty(len(context.assets))
        weights.fill(1 / len(weights))  # quicker than np.full, and every backtest runs this
        return weights


@register("given")
class Given(Allocator):
    """Fixed weights, or the latest known row of a table. It needs no estimator.

    Weight that is meant for an ineligible asset stays in cash, and this is recorded.

    Settings, of which one of the first two is needed:
        table: The table's name. Its `kind` should be "weights", unless it has market values.
        weights: The same weights for every date, by asset, as decimals.
        normalise: Whether to scale the eligible assets' values to sum to 1.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy(None, rf.Given(weights={"SYN0": 0.6, "SYN1": 0.4}))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.6, 0.4, 0.0, 0.0]
    """

    table: str | None = Field(default=None, description="a table of weights by date")
    normalise: bool = False
    weights: Annotated[dict[str, float] | None, BeforeValidator(by_name)] = Field(
        default=None, description="or else asset = weight"
    )

    uses_mean: ClassVar[bool] = False
    needs_estimate: ClassVar[bool] = False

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
                text = f"table {self.table!r} has no known weights: all in cash"
                context.notes.append(Notice(text, "no-weights"))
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
            text = f"not eligible, so {outcome}: {listed(left_out, 5)}"
            context.notes.append(Notice(text, "weights-ineligible", assets=left_out))


@register("top")
class Top(Allocator):
    """Equal weights in the best assets by a forecast, and optionally short the worst.

    Assets that tie for the last place share it, and those without a score are not held. It needs
    no estimator: scores are then ranked as they stand. With one, a score's distance from the mean
    is first scaled by volatility.

    Settings, of which one of `count` and `share` is needed:
        forecast: What ranks the assets, or its name. It is the window's mean by default.
        count: The number of assets on each side.
        share: Or their share of the assets with a score, such as 0.2, rounded to a whole number.
        short: Whether to sell the worst short too, with 100% of wealth on each side.
        min_score: The place of an asset that scores less stays in cash. Momentum's score is the
            compound excess return, a table's its value, and any other the forecast per period.
        keep: A held asset stays for as long as it ranks in the top `keep`.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy(None, rf.Top(forecast=rf.Momentum(), count=1, short=True))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.0, -1.0, 1.0, 0.0]
    """

    forecast: InnerForecast = SampleMean()
    count: PositiveInt | None = Field(default=None, description="assets on each side")
    share: float | None = Field(default=None, gt=0, le=1, description="or else their share")
    short: bool = False
    min_score: float | None = Field(default=None, description="below it, a place stays in cash")
    keep: PositiveInt | None = Field(default=None, description="a held asset stays to this rank")

    needs_estimate: ClassVar[bool] = False
    _later_keys: ClassVar[tuple[str, ...]] = ("min_score", "keep")

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.count is None) == (self.share is None):
            raise ValueError("give either `count` or `share`")
        if self.short and (self.share or 0) > 0.5:
            raise ValueError("with short = true, `share` is of each side, and so at most 0.5")
        if (keep := setting(self, "keep")) is not None and keep < (self.count or 0):
            raise ValueError("`keep` must be at least `count`")
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        is_return = type(self.forecast) is not FromTable or self.forecast.values != "scores"
        if is_return and abs(least := setting(self, "min_score") or 0) >= 1:
            yield Slip.of_percent("min_score", least)

    def _needs_held(self) -> bool:
        return self.needs_held or setting(self, "keep") is not None

    def allocate(self, estimate: Estimate | None, context: Context) -> Array:
        estimate = estimate or of_equal_risks(np.asarray(context.returns))
        values = for_ranking(self.forecast, estimate, context)
        is_known, weights = ~np.isnan(values), np.zeros(len(values))
        note_unknown(~is_known, "the forecast", "not held", context)
        if not is_known.any():
            context.notes.append(Notice("no asset has a score", "no-rank", ROUTINE))
            return weights
        is_weak, held = np.zeros(len(values), dtype=bool), np.zeros(len(values))
        if (least := setting(self, "min_score")) is not None:
            is_weak = plain_scores(self.forecast, values, context) < least
        if setting(self, "keep") is not None:
            held = np.where(is_weak, context.held.clip(max=0.0), context.held)
        weights[is_known] = self._weights(values[is_known], held[is_known], context)
        return np.where(is_weak & (weights > 0), 0.0, weights)

    def _weights(self, values: Array, held: Array, context: Context) -> Array:
        wanted = self.count or max(int((self.share or 0) * len(values) + 0.5), 1)
        count = min(wanted, max(len(values) // (1 + self.short), 1))
        if count < (self.count or 0):
            text = f"only {len(values)} asset(s) are ranked, so count is {count}"
            context.notes.append(Notice(text, "few-ranked"))
        if 0 < (setting(self, "keep") or 0) < count:
            text = f"keep = {self.keep} has no effect, as `share` gives {count} places"
            context.notes.append(Notice(text, "unused-setting", subject="keep"))
        # No asset may stay on one side once it has earned a place on the other.
        keep = min(setting(self, "keep") or 0, len(values) - self.short * count)

        def side(sign: float) -> Array:
            return _best(_staying_first(sign * values, sign * held, count, keep), count, context)

        if not self.short:
            return side(1)
        if np.ptp(values) == 0:
            context.notes.append(
                Notice("all assets have the same score, so none is held", "no-rank")
            )
            return np.zeros(len(values))
        # Tied assets may be on both sides, where they partly cancel.
        weights = side(1) - side(-1)
        return np.asarray(weights / weights.clip(min=0).sum())


def _staying_first(values: Array, held: Array, count: int, keep: int) -> Array:
    """Return ranks in which the held assets among the best `keep` come before all others."""
    if not (held > 0).any():
        return values
    # Limits may have spread small positions over many assets, and those hold no place.
    is_held = (held > 0) & (held >= np.partition(held, -count)[-count] / 2)
    stays = is_held & (values >= np.partition(values, -keep)[-keep])
    return np.asarray(np.unique(values, return_inverse=True)[1] + len(values) * stays, np.float64)


def _best(values: Array, count: int, context: Context) -> Array:
    cut = np.partition(values, -count)[-count]
    above, tied = values > cut, values == cut
    if above.sum() + tied.sum() > count:
        text = f"{tied.sum()} assets tie for the last place, and share it"
        context.notes.append(Notice(text, "tie-shared", ROUTINE))
    return np.asarray((above + tied * (count - above.sum()) / tied.sum()) / count)
