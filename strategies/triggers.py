"""Triggers, which say whether a strategy acts on a bar of its schedule."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PlainSerializer

from rollfolio.settings import Component, Registry, Slip, describe
from rollfolio.strategies.context import Context
from rollfolio.strategies.decision import AllocationError

# The most wealth beside cash, or beside one asset, with which a target is taken as unable to drift.
BESIDE_CASH, BESIDE_ONE_ASSET = 0.005, 0.001


class Trigger(Component):
    """Immutable settings that say whether a strategy acts on a bar of its `rebalance` schedule.

    To write one, subclass it, declare the settings as pydantic fields and define `fires`. It is
    not asked before the first purchase.

    Example:
    >>> import rollfolio as rf
    >>> class OnMondays(rf.Trigger):
    ...     def fires(self, context):
    ...         return context.date.weekday() == 0
    >>> rf.check_trigger(OnMondays)
    """

    @abstractmethod
    def fires(self, context: Context) -> bool:
        """Return whether to rebalance. `context.assets` has every asset in the data."""


TRIGGERS: Registry[Trigger] = Registry("trigger", Trigger)
register_trigger = TRIGGERS.register
InnerTrigger = Annotated[Trigger, BeforeValidator(TRIGGERS.build), PlainSerializer(describe)]


def checked_firing(trigger: Trigger, context: Context) -> bool:
    fires: object = trigger.fires(context)
    if not isinstance(fires, bool | np.bool_):
        raise AllocationError(f"fires returned {type(fires).__name__}; it must be True or False")
    return bool(fires)


@register_trigger("drift")
class Drift(Trigger):
    """Fires when any weight is further than `band` from the last target.

    A target that is nearly all cash, or one asset, cannot drift. Then it fires at every look.

    Settings:
        band: A difference of weights, as a decimal: with 0.05, a 60% target may drift to 65%.

    Example:
    >>> import rollfolio as rf
    >>> mix = rf.Given(weights={"SYN0": 0.6, "SYN1": 0.4})
    >>> strategy = rf.Strategy(None, mix, "60/40", trigger=rf.Drift(band=0.05))
    >>> result = rf.backtest(rf.Equity(n_assets=2), strategy, window=1)
    >>> result.rebalances.groupby("strategy").size().to_dict()
    {'60/40': 13, 'equal-weight': 1259}
    """

    band: NonNegativeFloat = Field(default=0.05, description="a difference of weights")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        if self.band >= 1:
            yield Slip.of_percent("band", self.band)

    def fires(self, context: Context) -> bool:
        target = context.last_target
        parts = np.abs(np.append(target, 1 - target.sum()))  # the assets, and cash
        can_drift = parts[:-1].sum() > BESIDE_CASH and parts.sum() - parts.max() > BESIDE_ONE_ASSET
        return bool(not can_drift or np.abs(context.held - target).max() > self.band)
