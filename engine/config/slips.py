"""Find settings that are allowed, but were probably meant in another unit."""

from collections.abc import Iterator, Sequence

from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.settings import Slip, likely_slips
from rollfolio.strategies import Strategy
from rollfolio.strategies.costs import PER_TRADE_SLIPS, PER_YEAR_SLIPS, basis_point_slips
from rollfolio.strategies.strategy import components_of


def slip_warnings(
    options: BacktestOptions, strategies: Sequence[Strategy], periods_per_year: float
) -> Iterator[str]:
    yield from map(str, basis_point_slips("cost_bps", options.cost_bps, PER_TRADE_SLIPS))
    yield from map(str, basis_point_slips("borrow_bps", options.borrow_bps, PER_YEAR_SLIPS))
    for cost in options.costs:
        yield from (f"{cost.display_name}: {slip}" for slip in likely_slips(cost, periods_per_year))
    gain = options.delisting_return
    if gain is not None and gain > 0:
        meant = f"delisting_return = {-gain / 100 if gain > 1 else -gain:g}"
        yield str(Slip("delisting_return", gain, f"a gain of {gain:,.0%}", meant))
    for strategy in strategies:
        if (strategy.target_volatility or 0) >= 1:
            yield str(Slip.of_percent("target_volatility", strategy.target_volatility or 0))
        for component in components_of(strategy):
            yield from map(str, likely_slips(component, periods_per_year))
