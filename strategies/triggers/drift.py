"""Rebalancing on a threshold."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field, NonNegativeFloat

from rollfolio.settings import Slip
from rollfolio.strategies.context import Context
from rollfolio.strategies.triggers.base import Trigger, register_trigger


@register_trigger("drift")
class Drift(Trigger):
    """Fires when any weight is further than `band` from the last target.

    Settings:
        band: A difference of weights, as a decimal: with 0.05, a 60% target may drift to 65%.

    Example: `Strategy(None, Given(weights={"SPY": 0.6, "AGG": 0.4}), trigger=Drift(band=0.05))`
    """

    band: NonNegativeFloat = Field(default=0.05, description="a difference of weights")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        if self.band >= 1:
            yield Slip.of_percent("band", self.band)

    def fires(self, context: Context) -> bool:
        return bool(np.abs(context.held - context.last_target).max() > self.band)
