"""The terms of a backtest, as the loop uses them."""

from dataclasses import dataclass

import numpy as np

from rollfolio.engine.simulation.costs import Costs
from rollfolio.engine.simulation.universe import Membership


@dataclass(frozen=True)
class Rules:
    window: int
    expanding: bool
    min_coverage: float
    max_gap_days: int
    membership: Membership | None
    rebalance_rows: np.ndarray
    delay: int
    delisting_return: float | None
    costs: Costs
    stop_on_ruin: bool
    hold_on_error: bool
