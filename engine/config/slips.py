"""Settings that are allowed, but were probably meant in another unit."""

from collections.abc import Iterator, Sequence

from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.estimators.settings import Slip, likely_slips
from rollfolio.strategies import Strategy

# Costs below these were probably written as a decimal, or in percent.
DECIMAL_BELOW = {"cost_bps": 0.02, "asset_cost_bps": 0.02, "borrow_bps": 0.1}
PERCENT_BELOW = {"cost_bps": 0.3, "asset_cost_bps": 0.3, "borrow_bps": 3.0}


def slip_warnings(
    options: BacktestOptions, strategies: Sequence[Strategy], periods_per_year: float
) -> Iterator[str]:
    yield from cost_slips("cost_bps", options.cost_bps)
    yield from cost_slips("borrow_bps", options.borrow_bps)
    gain = options.delisting_return
    if gain is not None and gain > 0:
        meant = f"delisting_return = {-gain / 100 if gain > 1 else -gain:g}"
        yield str(Slip("delisting_return", gain, f"a gain of {gain:,.0%}", meant))
    for strategy in strategies:
        if (strategy.target_volatility or 0) >= 1:
            yield str(Slip.of_percent("target_volatility", strategy.target_volatility or 0))
        for component in (strategy.estimator, strategy.allocator):
            for slip in () if component is None else likely_slips(component, periods_per_year):
                yield str(slip)


def cost_slips(key: str, bps: float) -> Iterator[str]:
    if 0 < bps < PERCENT_BELOW[key]:
        meant = bps * (1e4 if bps < DECIMAL_BELOW[key] else 100)
        yield str(Slip(key, bps, f"{bps:g} basis points", f"{key} = {meant:g}"))
