"""Equal weights in the assets that a forecast ranks highest."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate, definite
from rollfolio.strategies.base import Allocator, register
from rollfolio.strategies.context import Context
from rollfolio.strategies.forecasts.base import InnerForecast
from rollfolio.strategies.forecasts.builtin import SampleMean, for_ranking
from rollfolio.strategies.table_values import note_unknown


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

    Example: `Strategy(None, Top(forecast=Momentum(), share=0.1, short=True))`
    """

    forecast: InnerForecast = SampleMean()
    count: PositiveInt | None = Field(default=None, description="assets on each side")
    share: float | None = Field(default=None, gt=0, le=1, description="or else their share")
    short: bool = False

    needs_estimate: ClassVar[bool] = False

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.count is None) == (self.share is None):
            raise ValueError("give either `count` or `share`")
        if self.short and (self.share or 0) > 0.5:
            raise ValueError("with short = true, `share` is of each side, and so at most 0.5")
        return self

    def allocate(self, estimate: Estimate | None, context: Context) -> Array:
        values = for_ranking(self.forecast, estimate or _equal_risks(context), context)
        is_known, weights = ~np.isnan(values), np.zeros(len(values))
        note_unknown(~is_known, "the forecast", "not held", context)
        if is_known.any():
            weights[is_known] = self._weights(values[is_known], context)
        return weights

    def _weights(self, values: Array, context: Context) -> Array:
        wanted = self.count or max(int((self.share or 0) * len(values) + 0.5), 1)
        count = min(wanted, max(len(values) // (1 + self.short), 1))
        if count < (self.count or 0):
            context.notes.append(f"only {len(values)} asset(s) are ranked, so count is {count}")
        if not self.short:
            return _best(values, count, context)
        if np.ptp(values) == 0:
            context.notes.append("all assets have the same score, so none is held")
            return np.zeros(len(values))
        # Tied assets may be on both sides, where they partly cancel.
        weights = _best(values, count, context) - _best(-values, count, context)
        return np.asarray(weights / weights.clip(min=0).sum())


def _best(values: Array, count: int, context: Context) -> Array:
    cut = np.partition(values, -count)[-count]
    above, tied = values > cut, values == cut
    if above.sum() + tied.sum() > count:
        context.notes.append(f"{tied.sum()} assets tie for the last place, and share it")
    return np.asarray((above + tied * (count - above.sum()) / tied.sum()) / count)


def _equal_risks(context: Context) -> Estimate:
    from scipy.sparse import eye_array

    returns = np.asarray(context.returns)
    variance = float(np.median(returns.var(axis=0))) or 1.0
    return definite(returns.mean(axis=0), covariance=variance * eye_array(returns.shape[1]))
