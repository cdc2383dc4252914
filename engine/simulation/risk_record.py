"""A strategy's own record of realised against predicted risk, which corrects its next forecast.

An optimiser seeks out its estimate's errors, so the risk that it predicts is too low.
"""

import math

HALFLIFE_REBALANCES = 12
DECAY = 0.5 ** (1 / HALFLIFE_REBALANCES)


class RiskRecord:
    """A holding period runs from the bar after one trade to the bar of the next."""

    def __init__(self) -> None:
        self.finished = 0  # the holding periods that the correction rests on
        self._weighted_ratios = self._weights = 0.0
        self._predicted = math.nan
        self._squares, self._bars = 0.0, 0

    def earned(self, gross_excess: float) -> None:
        self._squares += gross_excess * gross_excess
        self._bars += 1

    def end_period(self) -> None:
        """A period without a prediction, as after a decision to hold, does not count."""
        if self._bars and self._predicted > 0:
            ratio = self._squares / self._bars / self._predicted
            self._weighted_ratios = DECAY * self._weighted_ratios + ratio
            self._weights = DECAY * self._weights + 1
            self.finished += 1
        self._squares, self._bars = 0.0, 0

    def start_period(self, predicted_variance: float) -> None:
        self._predicted = predicted_variance

    @property
    def correction(self) -> float:
        """The exponentially weighted mean of realised over predicted variance; 1 at first."""
        return self._weighted_ratios / self._weights if self.finished else 1.0
