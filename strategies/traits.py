"""What the engine may ask about an allocator.

These are functions, so that a plugin's own attributes cannot collide with them.
"""

from rollfolio.strategies.base import Allocator


def reads_holdings(allocator: Allocator) -> bool:
    """Whether it reads `context.held`, so that its dates must be decided in order."""
    return allocator._needs_held()


def holds_if_infeasible(allocator: Allocator) -> bool:
    """Whether it keeps its holdings where no portfolio meets its requirements."""
    return allocator._holds_if_infeasible()


def turnover_cap(allocator: Allocator) -> float | None:
    """The most that one of its rebalances may trade, however prices move before the trade."""
    return allocator._turnover_cap()
