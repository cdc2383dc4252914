"""A strategy's own record of realised against predicted risk, which corrects its next forecast.

An optimiser seeks out its estimate's errors, so the risk that it predicts is too low.
"""

import math
from typing import NamedTuple

from rollfolio.assets import Array
from rollfolio.engine.simulation.ledger import Ledger

HALFLIFE_REBALANCES = 12
DECAY = 0.5 ** (1 / HALFLIFE_REBALANCES)
# A limit on risk never rests on a shorter record than this.
FEWEST_BARS = 12


class Correction(NamedTuple):
    """The exponentially weighted sums over some holding periods."""

    ratios: float = 0.0
    weights: float = 0.0
    periods: int = 0
    bars: int = 0

    @property
    def ratio(self) -> float:
        """The mean of realised over predicted variance; 1 without a record."""
        return self.ratios / self.weights if self.periods else 1.0

    @property
    def trusted_ratio(self) -> float | None:
        return self.ratio if self.bars >= FEWEST_BARS and self.ratios > 0 else None


class RiskRecord:
    """A holding period runs from the bar after one trade to the bar of the next."""

    def __init__(self) -> None:
        self._finished = Correction()
        self._predicted = math.nan
        self._squares, self._bars = 0.0, 0

    def earned(self, excess: float) -> None:
        self._squares += excess * excess
        self._bars += 1

    def correction(self, period_ends: bool) -> Correction:
        """Count the current period too, if it ends on this bar and had a prediction."""
        past = self._finished
        if not (period_ends and self._bars and self._predicted > 0):
            return past
        ratios = DECAY * past.ratios + self._squares / self._bars / self._predicted
        return Correction(
            ratios, DECAY * past.weights + 1, past.periods + 1, past.bars + self._bars
        )

    def start_period(self, predicted_variance: float) -> None:
        if self._predicted > 0:
            self._finished = self.correction(True)
        self._predicted, self._squares, self._bars = predicted_variance, 0.0, 0


class ActiveRiskRecord(RiskRecord):
    """The same for the difference from an index, which is held without costs beside the book."""

    def __init__(self) -> None:
        super().__init__()
        self.index: Ledger | None = None

    def follow(self, index: Array | None, predicted_variance: float) -> None:
        self.start_period(predicted_variance)
        self.index = None
        if index is not None:
            self.index = Ledger(len(index), None)
            self.index.trade(index, None)
