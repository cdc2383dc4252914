"""One strategy's decision for today, as a table of weights, trades, costs and shares."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.events import Decided
from rollfolio.engine.orders.shares import Book, whole_lots
from rollfolio.engine.planning.plan import Plan
from rollfolio.engine.simulation.bars import Bar
from rollfolio.engine.simulation.contexts import AccountState, Market
from rollfolio.engine.simulation.costs import Quote
from rollfolio.engine.simulation.failures import PluginFailure
from rollfolio.errors import listed
from rollfolio.notices import Notice
from rollfolio.strategies.decision import Decision


@dataclass(frozen=True)
class Portfolio:
    strategy: str
    decision: Decision
    table: pd.DataFrame  # no rows if the strategy failed
    cash: float | None = None  # what the orders leave
    remarks: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        fit, notes = self.decision.fit, [*self.decision.notes, *self.remarks]
        if fit is None:
            return notes
        converged = fit.diagnostics.get("converged", True)
        return [*fit.repairs, *([] if converged else ["the fit did not converge"]), *notes]


@dataclass(frozen=True)
class Latest:
    portfolios: list[Portfolio]
    where: str
    warnings: list[Notice]
    work: dict[str, int]

    def table(self) -> pd.DataFrame:
        return pd.concat([portfolio.table for portfolio in self.portfolios], ignore_index=True)


def portfolio_of(plan: Plan, bar: Bar, outcome: Decided, book: Book) -> Portfolio:
    panel, name, decision, held = plan.panel, outcome.strategy, outcome.decision, book.weights
    where = {"date": bar.date, "strategy": name, "asset": panel.assets}
    target, trades = _target(plan, bar, outcome), np.zeros(len(panel.assets))
    table, remarks, cash = pd.DataFrame(where | {"target": target}), [], None
    wealth, quote = book.capital or plan.rules.options.capital, None
    if not decision.failure and (held is not None or book.prices is not None):
        trades = target if held is None else target - held
        try:
            quote = _quote(plan, bar, name, AccountState(target - trades, wealth))
            remarks += _remarks(quote, trades, panel.assets)
        except PluginFailure as failure:
            decision = Decision(failure=failure.message, traceback=failure.traceback)
    if held is not None:
        costs = 0.0 if quote is None else quote.charges.of_trades(trades, wealth)
        table = table.assign(held=held, trade=trades, cost=costs)
    periods = panel.periods_per_year or np.nan
    table["predicted_volatility"] = np.sqrt(decision.predicted_variance * periods)
    table["forecast_volatility"] = np.sqrt(outcome.forecast_variance * periods)
    table["forecast_rebalances"] = outcome.record
    if decision.failure:
        failed = replace(decision, failure=f"{outcome.date}: {decision.failure}")
        return Portfolio(name, failed, table[:0])
    if quote is not None and book.prices is not None and book.shares is not None:
        shares, cash = whole_lots(target, book, quote.charges, panel)
        table = table.assign(
            price=book.prices, shares=_whole(shares), order=_whole(shares - book.shares)
        )
        if left := [panel.assets[k] for k in np.flatnonzero((target == 0) & (shares != 0))]:
            remarks.append(f"less than half a lot is held, and is not sold: {listed(left)}")
    if name in plan.unscheduled:
        remarks.append(
            f"{bar.date} is not a scheduled rebalance, so the backtest would not trade today. "
            "These are the weights that it would choose if it did"
        )
    shown = (target != 0) | (trades != 0)
    shown[outcome.columns] = True
    return Portfolio(name, decision, table[shown], cash, remarks)


def _target(plan: Plan, bar: Bar, outcome: Decided) -> Array:
    """Spread the decision over every asset. Only a frozen one may stay if it is not eligible."""
    decision, held, columns = outcome.decision, outcome.held, outcome.columns
    if decision.failure:
        return np.zeros(len(plan.panel.assets))
    if not decision.fired:
        return held
    target = np.where(bar.closed & plan.rules.freezes, held, 0.0)
    target[columns] = held[columns] if decision.target is None else decision.target
    return target


def _quote(plan: Plan, bar: Bar, name: str, account: AccountState) -> Quote:
    market = Market(next(group.windows for group in plan.groups if name in group.rows), bar)
    return plan.rules.costs.for_trades.quote(lambda: market.context(account, market.tables()))


def _remarks(quote: Quote, trades: Array, assets: tuple[str, ...]) -> list[str]:
    remarks = list(quote.notes)
    for assumption in quote.assumptions:
        if traded := [assets[k] for k in np.flatnonzero(assumption.assets & (trades != 0))]:
            remarks.append(f"{assumption.text}: {listed(traded)}")
    return remarks


def _whole(counts: Array) -> np.ndarray:
    """Return integers, unless a fraction of a share is held."""
    return counts if (counts % 1).any() else counts.astype(np.int64)
