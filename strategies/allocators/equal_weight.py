"""The 1/N benchmark."""

from typing import ClassVar

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.strategies.base import Allocator, register
from rollfolio.strategies.context import Context

BENCHMARK = "equal-weight"


@register(BENCHMARK)
class EqualWeight(Allocator):
    """The same weight on every eligible asset.

    It needs no estimator, and every backtest runs it as the benchmark "equal-weight".
    """

    uses_mean: ClassVar[bool] = False
    needs_estimate: ClassVar[bool] = False

    def allocate(self, estimate: Estimate | None, context: Context) -> Array:
        weights = np.empty(len(context.assets))
        weights.fill(1 / len(weights))  # quicker than np.full, and every backtest runs this
        return weights
