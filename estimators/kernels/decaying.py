"""Exponential averages down a window, such as those that divide returns by their earlier sizes."""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import in_place


@in_place
def by_recent_variance(centred: Array, recent: Array, floor: Array, decay: float) -> None:
    """In place. `recent` goes from the first forecast of each variance to the next period's."""
    for period in range(len(centred)):
        for asset in range(len(recent)):
            value = centred[period, asset]
            centred[period, asset] = value / np.sqrt(max(recent[asset], floor[asset]))
            recent[asset] = decay * recent[asset] + (1 - decay) * value * value


@in_place
def by_recent_size(centred: Array, recent: Array, usual: Array, decay: float) -> None:
    """In place, by the `recent` absolute return plus the `usual` one."""
    for period in range(len(centred)):
        for asset in range(len(recent)):
            value = centred[period, asset]
            centred[period, asset] = value / (recent[asset] + usual[asset])
            recent[asset] = decay * recent[asset] + (1 - decay) * abs(value)


@in_place
def accumulate(values: Array, decay: float) -> None:
    """In place, each row gains `decay` times the one before it."""
    for period in range(1, len(values)):
        for asset in range(values.shape[1]):
            values[period, asset] += decay * values[period - 1, asset]
