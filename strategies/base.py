"""The allocator interface."""

import math
from abc import abstractmethod
from datetime import date
from typing import Any, ClassVar

import numpy as np

from rollfolio.estimators.estimate import Array, Estimate
from rollfolio.estimators.settings import Component, Registry


class AllocationError(ValueError):
    """No weights can be made from this estimate."""


class InfeasibleError(AllocationError):
    """No portfolio meets the allocator's requirements on this date."""


class Context:
    """What an allocator may know at a rebalance, besides the estimate.

    `returns` is the read-only window of excess returns up to `date`, with a column for each of
    `assets`, and `periods_per_year` rows a year. `held` has the weights now held, and `sold` is the
    turnover that assets which are no longer eligible will take.
    Text appended to `notes` is recorded and shown in the report.
    """

    def __init__(
        self,
        date: date,
        assets: tuple[str, ...],
        returns: Array,
        periods_per_year: float,
        held: Array | None = None,
        sold: float = 0.0,
    ) -> None:
        self.date = date
        self.assets = assets
        self.returns = returns
        self.periods_per_year = periods_per_year
        self.sold = sold
        self.notes: list[str] = []
        self._held = held

    @property
    def held(self) -> Array:
        """The drifted weights of `assets`: zeros before the first purchase."""
        if self._held is None:
            raise AllocationError("to read context.held, set `needs_held = True` on the allocator")
        return self._held


class Allocator(Component):
    """Immutable settings that turn an `Estimate` into weights. What is not invested earns rf.

    To write one, subclass it, declare the settings as pydantic fields and define `allocate`. Set
    `needs_held = True` to read `context.held`, and `uses_mean = False` if `estimate.mean` is not
    used. Every allocator also takes a `label`, which is its name in the results.
    """

    # Set to True to receive `context.held`. The strategy's dates then run in order, on one core.
    needs_held: ClassVar[bool] = False
    # Set to False if `estimate.mean` is not used: studies then draw returns with zero mean.
    uses_mean: ClassVar[bool] = True

    @abstractmethod
    def allocate(self, estimate: Estimate, context: Context) -> Array:
        """One weight for each of `context.assets`."""

    def _needs_held(self) -> bool:
        return self.needs_held

    def _turnover_cap(self) -> float | None:
        return None

    def _holds_if_infeasible(self) -> bool:
        return False


def checked_weights(weights: Any, context: Context) -> Array:
    """`weights` as a new float array, or an error that says how they break the contract."""
    array = np.array(weights, dtype=np.float64)
    if array.shape != (len(context.assets),):
        raise AllocationError(
            f"allocate returned shape {array.shape}; it must be ({len(context.assets)},)"
        )
    if not math.isfinite(array.dot(array)):
        names = [context.assets[i] for i in np.flatnonzero(~np.isfinite(array))[:5]]
        raise AllocationError(f"allocate returned NaN or infinite weights for {', '.join(names)}")
    return array


ALLOCATORS: Registry[Allocator] = Registry("allocator", Allocator)
register = ALLOCATORS.register
