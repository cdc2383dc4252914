"""The [backtest] settings, checked against the data and with the files that they name read."""

from collections.abc import Sequence

import numpy as np

from rollfolio.datasets.errors import DataError, some
from rollfolio.datasets.panel import Array, Panel
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.config.slips import cost_slips, slip_warnings
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.simulation.costs import Costs
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.schedule import rebalance_rows
from rollfolio.engine.simulation.universe import Membership
from rollfolio.strategies import Strategy

BASIS_POINT = 1e-4


def rules_for(
    panel: Panel, options: BacktestOptions, strategies: Sequence[Strategy], to_the_end: bool = False
) -> Rules:
    """`to_the_end` adds a decision on the last bar, which a backtest has no use for."""
    periods, count = panel.periods_per_year, len(panel.dates)
    if count < (needed := options.window + (0 if to_the_end else options.delay + 1)):
        raise ConfigError(
            f"window = {options.window} is too long: the data has {count} periods, and this needs "
            f"at least {needed}. Shorten the window, or supply more data."
        )
    if periods is None:
        raise DataError("the dates have no regular frequency: set `periods_per_year`")
    for warning in slip_warnings(options, strategies, periods):
        panel.notes.warn(warning)
    rows = rebalance_rows(panel.dates, options.window, options.rebalance)
    rows = np.union1d(rows, count - 1) if to_the_end else rows[rows + options.delay < count - 1]
    return Rules(
        window=options.window,
        expanding=options.expanding,
        min_coverage=options.min_coverage,
        max_gap_days=options.max_gap_days,
        membership=None if options.membership is None else _membership(panel, options),
        rebalance_rows=rows,
        delay=options.delay,
        delisting_return=options.delisting_return,
        costs=Costs(
            proportional=_costs(panel, options),
            borrow=options.borrow_bps * BASIS_POINT / periods,
            charge_first_trade=options.charge_first_trade,
        ),
        stop_on_ruin=options.on_ruin == "stop",
        hold_on_error=options.on_error == "hold",
    )


def columns_of(panel: Panel, names: Sequence[str], what: str) -> np.ndarray:
    """Each name's column, or -1 with a warning. It is an error if none is in the data."""
    # Numbered columns may have been floats.
    position = {asset.removesuffix(".0"): column for column, asset in enumerate(panel.assets)}
    position |= {asset: column for column, asset in enumerate(panel.assets)}
    unknown = sorted(set(names) - set(position))
    if len(unknown) == len(set(names)):
        raise DataError(f"{what} names none of the data's assets ({some(panel.assets, 3)})")
    if unknown:
        panel.notes.warn(f"In {what} but not in the data: {some(unknown)}.")
    return np.array([position.get(name, -1) for name in names])


def _membership(panel: Panel, options: BacktestOptions) -> Membership:
    from rollfolio.datasets.lists import read_membership

    assets, first, last = read_membership(options.membership)
    columns = columns_of(panel, assets, "membership")
    if outside := sorted(np.delete(panel.assets, columns[columns >= 0]).tolist()):
        panel.notes.fact(f"Never members, so never held: {some(outside)}.")
    known = columns >= 0
    return Membership(columns[known], first[known], last[known])


def _costs(panel: Panel, options: BacktestOptions) -> Array:
    costs: Array = np.full(len(panel.assets), options.cost_bps)
    if options.asset_cost_bps:
        from rollfolio.datasets.lists import read_amounts

        own = read_amounts(options.asset_cost_bps, "cost_bps")
        if negative := [asset for asset, cost in own.items() if cost < 0]:
            raise DataError(f"asset_cost_bps is negative for {some(negative)}")
        for warning in cost_slips("asset_cost_bps", max(own.values(), default=0.0)):
            panel.notes.warn(f"At its highest, {warning}")
        columns = columns_of(panel, list(own), "asset_cost_bps")
        costs[columns[columns >= 0]] = np.array(list(own.values()))[columns >= 0]
    return costs * BASIS_POINT
