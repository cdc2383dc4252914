"""The portfolio to hold after the data's last bar, by the backtest's own loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rollfolio.datasets import limits
from rollfolio.datasets.errors import DataError, nearest
from rollfolio.datasets.panel import Array, Panel
from rollfolio.engine import events
from rollfolio.engine.config.schema import BacktestOptions
from rollfolio.engine.events import Decision
from rollfolio.engine.runner.lineup import by_estimator
from rollfolio.engine.runner.rules_from_options import rules_for
from rollfolio.engine.runner.workers import one_blas_thread
from rollfolio.engine.simulation.decider import Decider
from rollfolio.engine.simulation.loop import Simulation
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
    """Without `holdings`, an allocator that reads them gets those of its own backtest."""
    limits.fits_in_memory(panel.widest if options.membership is None else 1)
    rules = replace(rules_for(panel, options, to_the_end=True), stop_on_ruin=False)
    held = None if holdings is None else _as_weights(holdings, panel)
    last_date = panel.dates[-1].item()
    drifted: dict[str, Array] = {}
    outcomes: dict[str, events.Decided] = {}

    def listen(event: events.Event) -> None:
        if isinstance(event, events.Decided) and (
            event.date == last_date or event.decision.failure
        ):
            outcomes[event.strategy] = event
            drifted[event.strategy] = simulation.books[event.strategy].weights

    for group in by_estimator(strategies):
        # Only an allocator that reads its holdings needs the dates before the last.
        needs_path = held is None and any(reads_holdings(strategy.allocator) for strategy in group)
        rows = rules.rebalance_rows[0 if needs_path else -1 :]
        windows = RollingWindows(panel, replace(rules, rebalance_rows=rows))
        simulation = Simulation(windows, [Decider(group)], [listen])
        for book in simulation.books.values():
            book.weights = book.weights if held is None else held
        with one_blas_thread():
            simulation.run()

    portfolios = []
    for name in (strategy.name for strategy in strategies):
        outcome = outcomes.get(name)
        decision = outcome.decision if outcome else Decision(failure="its backtest lost everything")
        target = np.zeros(len(panel.assets))
        shown = np.zeros(len(target), dtype=bool)
        if outcome and not decision.failure:
            columns = outcome.columns
            target[columns] = drifted[name][columns] if decision.target is None else decision.target
            shown[columns] = True
            shown |= False if held is None else held != 0
        elif outcome:
            decision = replace(decision, failure=f"{outcome.date}: {decision.failure}")
        table = pd.DataFrame(
            {"date": last_date, "strategy": name, "asset": panel.assets, "target": target}
        )
        if held is not None:
            trade = target - held
            table = table.assign(held=held, trade=trade, cost=np.abs(trade) * rules.costs)
        annual_variance = decision.predicted_variance * (panel.periods_per_year or np.nan)
        table["predicted_volatility"] = np.sqrt(annual_variance)
        portfolios.append(Portfolio(name, decision, table[shown]))
    return portfolios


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
