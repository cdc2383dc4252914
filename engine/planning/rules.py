"""The [backtest] settings, checked against the data and with the files that they name read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from rollfolio.assets import Array, places_by_name
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.tables.as_known import KnownTable
from rollfolio.engine.simulation.bars import has_closed_assets
from rollfolio.engine.simulation.costs import Costs
from rollfolio.engine.simulation.rules import Rules, WindowRules
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.simulation.universe import Membership
from rollfolio.errors import DataError, listed
from rollfolio.notices import ROUTINE, SERIOUS, Severity
from rollfolio.strategies import Borrow, Cost, Impact, Proportional
from rollfolio.strategies.costs import PER_TRADE_SLIPS, CostByAsset, basis_point_slips


def rules_for(
    panel: Panel, options: BacktestOptions, first_row: int, tables: Mapping[str, KnownTable]
) -> Rules:
    window = WindowRules(
        length=options.window,
        expanding=options.expanding,
        min_coverage=options.min_coverage,
        max_gap_days=options.max_gap_days,
        membership=None if options.membership is None else _membership(panel, options, tables),
        max_length=options.max_window,
        min_history=options.min_history,
    )
    freezes = options.on_closed == "freeze" and has_closed_assets(panel, options.max_gap_days)
    costs = Costs([*_short_form_costs(panel, options), *options.costs])
    return Rules(options, window, first_row, costs, freezes, options.on_ruin == "stop")


def rules_for_assets(
    whole: Rules, options: BacktestOptions, panel: Panel, columns: np.ndarray, width: int
) -> Rules:
    """Narrow the rules for `width` assets to these `columns`, which `panel` has."""
    members, place = whole.window.membership, np.full(width, -1)
    place[columns] = np.arange(len(columns))
    if members is not None:
        kept = place[members.columns] >= 0
        members = Membership(place[members.columns][kept], members.first[kept], members.last[kept])
    costs = [
        CostByAsset(bps=tuple(cost.bps[k] for k in columns))
        if isinstance(cost, CostByAsset)
        else cost
        for cost in whole.costs.plugins
    ]
    return replace(
        whole,
        options=options,
        window=replace(whole.window, length=options.window, membership=members),
        costs=Costs(costs),
        freezes=whole.freezes and has_closed_assets(panel, options.max_gap_days),
    )


def columns_of(panel: Panel, names: Sequence[str], what: str) -> np.ndarray:
    """Each name's column, or -1 with a warning. It is an error if none is in the data."""
    position = places_by_name(panel.assets)
    unknown = sorted(set(names) - set(position))
    if len(unknown) == len(set(names)):
        raise DataError(f"{what} names none of the data's assets ({listed(panel.assets, 3)})")
    if unknown:
        # An index has members that the data lacks. In a setting, the name is probably misspelt.
        severity: Severity = ROUTINE if what == "membership" else SERIOUS
        text = f"In {what} but not in the data: {listed(unknown)}."
        panel.notes.warn(text, "unknown-assets", severity, unknown)
    return np.array([position.get(name, -1) for name in names])


def _membership(
    panel: Panel, options: BacktestOptions, tables: Mapping[str, KnownTable]
) -> Membership:
    from rollfolio.datasets.side_files.membership import read_membership, spells_of_weights

    if isinstance(options.membership, str) and options.membership in tables:
        known = tables[options.membership].known
        blocks = ((known.dates[row : row + len(block)], block) for row, block in known.blocks())
        assets, first, last = spells_of_weights(known.assets, blocks)
    else:
        assets, first, last = read_membership(options.membership, panel)
    columns = columns_of(panel, assets, "membership")
    if outside := sorted(np.delete(panel.assets, columns[columns >= 0]).tolist()):
        panel.notes.fact(f"Never members, so never held: {listed(outside)}.")
    in_data = columns >= 0
    return Membership(columns[in_data], first[in_data], last[in_data])


def _short_form_costs(panel: Panel, options: BacktestOptions) -> Iterator[Cost]:
    if options.asset_cost_bps:
        yield CostByAsset(bps=tuple(_costs_by_asset(panel, options).tolist()))
    elif options.cost_bps:
        yield Proportional(bps=options.cost_bps)
    if options.borrow_bps:
        yield Borrow(bps=options.borrow_bps)
    if options.impact is not None:
        yield Impact(**dict(options.impact))


def _costs_by_asset(panel: Panel, options: BacktestOptions) -> Array:
    from rollfolio.datasets.side_files.lists import read_costs

    own = read_costs(options.asset_cost_bps, panel.assets, panel.notes)
    if negative := [asset for asset, cost in own.items() if cost < 0]:
        raise DataError(f"asset_cost_bps is negative for {listed(negative)}")
    for slip in basis_point_slips("asset_cost_bps", max(own.values(), default=0), PER_TRADE_SLIPS):
        panel.notes.warn(f"At its highest, {slip}", "unit-doubted")
    costs: Array = np.full(len(panel.assets), options.cost_bps)
    columns = columns_of(panel, list(own), "asset_cost_bps")
    costs[columns[columns >= 0]] = np.array(list(own.values()))[columns >= 0]
    return costs
