"""Asking a run's cost plugins for their rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from rollfolio.engine.simulation.failures import PluginFailure
from rollfolio.strategies.charges import Charges
from rollfolio.strategies.context import Rates
from rollfolio.strategies.costs import (
    Assumption,
    Cost,
    CostContext,
    charges_holdings,
    checked_rates,
    is_constant,
)


@dataclass(frozen=True)
class Quote:
    """The charges on one bar, and what the plugins had to say about them."""

    charges: Charges
    notes: Sequence[str] = ()
    assumptions: Sequence[Assumption] = ()


@dataclass
class CostGroup:
    """Some of the plugins. If all of their rates are constant, they are asked only once."""

    plugins: list[Cost]
    constant: Quote | None = None
    _constant_rates: dict[int, Rates] = field(default_factory=dict)

    def quote(self, new_context: Callable[[], CostContext]) -> Quote:
        if self.constant is not None:
            return self.constant
        context, rates = new_context(), []
        for number, cost in enumerate(self.plugins):
            try:
                rates.append(self._constant_rates.get(number) or checked_rates(cost, context))
            except BaseException as error:
                raise PluginFailure(cost, error) from None
            if is_constant(cost):
                self._constant_rates[number] = rates[-1]
        quote = Quote(Charges(rates), context.notes, context.assumptions)
        if len(self._constant_rates) == len(self.plugins):
            self.constant = quote
        return quote


class Costs:
    """`for_holdings` leaves out the plugins that are known to charge only for trades."""

    def __init__(self, plugins: Sequence[Cost]) -> None:
        self.plugins = plugins
        self.for_trades = CostGroup(list(plugins))
        holding = [cost for cost in plugins if charges_holdings(cost)]
        self.for_holdings = CostGroup(holding) if holding else None
