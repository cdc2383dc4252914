"""The trigger interface."""

from abc import abstractmethod
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from rollfolio.settings import Component, Registry, describe
from rollfolio.strategies.context import Context
from rollfolio.strategies.errors import AllocationError


class Trigger(Component):
    """Immutable settings that say whether a strategy acts on a bar of its `rebalance` schedule.

    To write one, subclass it, declare the settings as pydantic fields and define `fires`. It is
    not asked before the first purchase.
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
