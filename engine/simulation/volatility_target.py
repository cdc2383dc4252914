"""Scaling a strategy's weights so that their corrected forecast meets a target."""

from dataclasses import dataclass, replace

import numpy as np

from rollfolio.engine.events import Decision
from rollfolio.engine.simulation.orders import fill_within_cap
from rollfolio.estimators.estimate import Array
from rollfolio.strategies.base import TradingLimits

NEUTRAL_BELOW = 0.1


@dataclass
class VolatilityTarget:
    """The allocator works before scaling, so it sees the holdings divided by the latest `scale`."""

    variance: float  # per period
    max_scale: float
    limits: TradingLimits
    scale: float = 1.0

    def scaled(
        self, decision: Decision, correction: float, held: Array, columns: np.ndarray
    ) -> Decision:
        if decision.target is None or not decision.predicted_variance > 0:
            return decision
        forecast = decision.predicted_variance * correction
        scale = min(self.max_scale, (self.variance / forecast) ** 0.5 if forecast else np.inf)
        target = scale * decision.target
        if held.any() and self.limits != TradingLimits() and target.any():
            limited = self._within_limits(target, held, columns)
            scale, target = scale * _size_over(limited, target) or scale, limited
        self.scale = scale
        predicted = scale**2 * decision.predicted_variance
        return replace(decision, target=target, predicted_variance=predicted)

    def _within_limits(self, target: Array, held: Array, columns: np.ndarray) -> Array:
        """A change of scale is a trade too, and has the first claim on a turnover cap."""
        kept, none = held[columns], np.zeros(len(columns), dtype=bool)
        target = np.where(np.abs(target - kept) < self.limits.band, kept, target)
        room = (np.inf if self.limits.cap is None else self.limits.cap) - np.abs(held).sum()
        room += np.abs(kept).sum()
        if np.abs(target - kept).sum() <= room or not kept.any():
            return fill_within_cap(kept, target, none, room)
        resized = fill_within_cap(kept, kept * _size_over(target, kept), none, room)
        return fill_within_cap(resized, target, none, room - np.abs(resized - kept).sum())


def _size_over(one: Array, other: Array) -> float:
    """By net exposure, unless the portfolios are nearly neutral."""
    is_invested = all(own.sum() > NEUTRAL_BELOW * np.abs(own).sum() for own in (one, other))
    return float(
        one.sum() / other.sum() if is_invested else np.abs(one).sum() / np.abs(other).sum()
    )
