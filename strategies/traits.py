"""What the engine may ask about an allocator.

These are functions, so that a plugin's own attributes cannot collide with them.
"""

from rollfolio.strategies.base import Allocator, TradingLimits


def reads_holdings(allocator: Allocator) -> bool:
    """Whether it reads `context.held`, so that its dates must be decided in order."""
    return allocator._needs_held()


def holds_if_infeasible(allocator: Allocator) -> bool:
    """Whether it keeps its holdings where no portfolio meets its requirements."""
    return allocator._holds_if_infeasible()


def trading_limits(allocator: Allocator) -> TradingLimits:
    """Its turnover cap and its no-trade band."""
    return allocator._trading_limits()


def assets_named(allocator: Allocator) -> dict[str, list[str]]:
    """The assets that its settings name, by setting, so that a misspelt one can be pointed out."""
    return allocator._assets_named()
