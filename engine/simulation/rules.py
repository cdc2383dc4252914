"""The terms of a backtest, as the loop uses them."""

from dataclasses import dataclass

from rollfolio.engine.simulation.costs import Costs
from rollfolio.engine.simulation.universe import Membership


@dataclass(frozen=True)
class WindowRules:
    """What decides a window's bars and its assets."""

    length: int
    expanding: bool
    min_coverage: float
    max_gap_days: int
    membership: Membership | None


@dataclass(frozen=True)
class Rules:
    window: WindowRules  # of the strategies that have none of their own
    first_row: int  # of every strategy's first rebalance
    delay: int
    delisting_return: float | None
    costs: Costs
    stop_on_ruin: bool
    hold_on_error: bool
