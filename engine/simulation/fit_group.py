"""The strategies that share an estimator and a window, and so each fit."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from rollfolio.engine.simulation.windows import RollingWindows
from rollfolio.strategies import Strategy


@dataclass(frozen=True)
class FitGroup:
    """There is a window for each bar on which any of them rebalances. `rows` has each one's own."""

    strategies: list[Strategy]
    windows: RollingWindows
    rows: dict[str, np.ndarray]
    label: str
    schedule_kinds: list[str]  # which stay the same when dates are added

    def only(self, names: Collection[str]) -> "FitGroup":
        return replace(self, strategies=[s for s in self.strategies if s.name in names])


def schedule_kind(rebalance: object) -> str:
    return "dates" if isinstance(rebalance, tuple) else str(rebalance)
