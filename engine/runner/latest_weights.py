"""The portfolio to hold after the data's last bar, by the backtest's own loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rollfolio.datasets import limits
from rollfolio.datasets.errors import DataError, nearest, some
from rollfolio.datasets.panel import Array, Panel
from rollfolio.engine import events
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.events import Decided, Decision
from rollfolio.engine.runner.lineup import by_estimator
from rollfolio.engine.runner.rules_from_options import rules_for
from rollfolio.engine.runner.workers import one_blas_thread
from rollfolio.engine.simulation.bars import bars
from rollfolio.engine.simulation.decider import Decider
from rollfolio.engine.simulation.loop import Simulation
from rollfolio.engine.simulation.rules import Rules
from rollfolio.engine.simulation.windows import RollingWindows
from rollfolio.strategies import Strategy
from rollfolio.strategies.traits import reads_holdings

# Weights that sum to more than this in absolute value are percentages, or shares.
MOST_GROSS_HOLDINGS = 20


@dataclass(frozen=True)
class Portfolio:
    strategy: str
    decision: Decision
    table: pd.DataFrame  # no rows if the strategy failed

    @property
    def warnings(self) -> list[str]:
        fit, notes = self.decision.fit, self.decision.notes
        if fit is None:
            return notes
        converged = fit.diagnostics.get("converged", True)
        return [*fit.repairs, *([] if converged else ["the fit did not converge"]), *notes]


def latest_portfolios(
    panel: Panel,
    strategies: Sequence[Strategy],
    options: BacktestOptions,
    holdings: Mapping[str, float] | None,
) -> list[Portfolio]:
    """Without `holdings`, a strategy that reads or keeps its own gets those of its backtest."""
    limits.fits_in_memory(panel.widest if options.membership is None else 1)
    rules = replace(rules_for(panel, options, strategies, to_the_end=True), stop_on_ruin=False)
    last_only = replace(rules, rebalance_rows=rules.rebalance_rows[-1:])
    _name_assets_without_a_return(panel, rules)
    held = None if holdings is None else _as_weights(holdings, panel)
    direct = [s for s in strategies if held is not None or not reads_holdings(s.allocator)]
    outcomes = _last_decisions(panel, last_only, direct, held)
    if held is None:
        replayed = [s for s in strategies if s.name not in outcomes or _holds(outcomes[s.name])]
        outcomes |= _last_decisions(panel, rules, replayed, None)
    return [_portfolio(panel, rules, outcomes[strategy.name], held) for strategy in strategies]


def _holds(outcome: Decided) -> bool:
    return outcome.decision.target is None and outcome.decision.failure is None


def _last_decisions(
    panel: Panel, rules: Rules, strategies: Sequence[Strategy], held: Array | None
) -> dict[str, Decided]:
    """Each strategy's decision on the last bar, or else the failure that came before it."""
    outcomes: dict[str, Decided] = {}

    def listen(event: events.Event) -> None:
        if isinstance(event, Decided):
            outcomes[event.strategy] = event
        elif isinstance(event, events.Ruined) and event.stopped:
            failure = Decision(failure="its backtest lost everything")
            outcomes[event.strategy] = Decided(event.date, event.strategy, np.empty(0), failure)

    if strategies:
        deciders = [Decider(group) for group in by_estimator(strategies)]
        simulation = Simulation(RollingWindows(panel, rules), deciders, recorder=listen)
        if held is not None:
            for account in simulation.accounts.values():
                account.ledger.weights = held
        with one_blas_thread():
            simulation.run()
    return outcomes


def _portfolio(panel: Panel, rules: Rules, outcome: Decided, held: Array | None) -> Portfolio:
    decision, columns = outcome.decision, outcome.columns
    target, shown = np.zeros(len(panel.assets)), np.zeros(len(panel.assets), dtype=bool)
    if decision.failure:
        decision = replace(decision, failure=f"{outcome.date}: {decision.failure}")
    else:
        target[columns] = outcome.held[columns] if decision.target is None else decision.target
        shown[columns] = True
        if held is not None:
            shown |= held != 0
    where = {"date": panel.dates[-1].item(), "strategy": outcome.strategy, "asset": panel.assets}
    table = pd.DataFrame(where | {"target": target})
    if held is not None:
        trade = target - held
        table = table.assign(held=held, trade=trade, cost=np.abs(trade) * rules.costs.proportional)
    annual_variance = decision.predicted_variance * (panel.periods_per_year or np.nan)
    table["predicted_volatility"] = np.sqrt(annual_variance)
    return Portfolio(outcome.strategy, decision, table[shown])


def _name_assets_without_a_return(panel: Panel, rules: Rules) -> None:
    last = next(bars(panel, len(panel.dates) - 1, rules.max_gap_days))
    closed = [panel.assets[column] for column in np.flatnonzero(last.closed)]
    if closed:
        panel.notes.warn(
            f"No return on {last.date}, so taken as closed, and to be traded when they open: "
            f"{', '.join(closed)}."
        )
    # Those that have only just gone come first, as the list may be cut short.
    was_missing = np.isnan(panel.rows(last.row - 1, last.row)[0])
    gone = sorted(np.flatnonzero(last.delisted), key=lambda column: was_missing[column])
    if gone:
        panel.notes.warn(
            f"No return on {last.date} or within max_gap_days = {rules.max_gap_days} of it, "
            f"so taken as gone, and given no weight: {some([panel.assets[c] for c in gone], 30)}."
        )


def _as_weights(holdings: Mapping[str, float], panel: Panel) -> Array:
    for asset in holdings.keys() - set(panel.assets):
        raise DataError(
            f"the holdings have {asset!r}, which is not in the data (cash needs no row). "
            + nearest(asset, panel.assets)
        )
    held = np.array([holdings.get(asset, 0.0) for asset in panel.assets])
    if (gross := np.abs(held).sum()) > MOST_GROSS_HOLDINGS:
        raise DataError(
            f"the holdings sum to {gross:g}. Give weights as decimals, or with a % sign."
        )
    return held
