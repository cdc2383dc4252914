"""The cost interface."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from rollfolio.assets import Array
from rollfolio.settings import Component, Registry, describe, is_built_in
from rollfolio.strategies.base import checked_weights
from rollfolio.strategies.context import Context, required_wealth
from rollfolio.strategies.errors import AllocationError
from rollfolio.strategies.rates import BY_ASSET, Rates

NEVER_NEGATIVE = ("impact", "per_order", "minimum")


@dataclass(frozen=True)
class Assumption:
    """A cost did not know something about the `assets` in a mask."""

    assets: np.ndarray
    text: str


class CostContext(Context):
    """A `Context` whose `assets` are all those in the data, eligible or not.

    It takes the same `arguments` and `keywords`, and `total_returns`, a function that gives the
    last so many bars' returns. `shared` is one dict for all strategies on this bar, in which to
    keep slow work that does not depend on the account.
    """

    def __init__(
        self,
        *arguments: Any,
        total_returns: Callable[[int], Array] | None = None,
        shared: dict[Any, Any] | None = None,
        **keywords: Any,
    ) -> None:
        super().__init__(*arguments, **keywords)
        self._total_returns = total_returns
        self.shared = {} if shared is None else shared
        self.assumptions: list[Assumption] = []

    def recent_returns(self, bars: int) -> Array:
        """Return the total returns of the last so many `bars`, whatever the window. A gap is 0."""
        return self.returns[-bars:] if self._total_returns is None else self._total_returns(bars)

    def assume(self, assets: np.ndarray, text: str) -> None:
        """Record `text` for those of the `assets`, a mask, that are traded on this bar."""
        if assets.any():
            self.assumptions.append(Assumption(assets, text))


class Cost(Component):
    """Immutable settings that say what trading and holding cost.

    To write one, subclass it, declare the settings as pydantic fields and define `rates`. The
    ledger, the optimiser, share orders and the capacity curve all use the sum of a run's rates.
    """

    @abstractmethod
    def rates(self, context: CostContext) -> Rates:
        """Return this bar's rates. `context.assets` has every asset in the data."""

    def _is_constant(self) -> bool:
        return False

    def _charges_holdings(self) -> bool:
        return True


COSTS: Registry[Cost] = Registry("cost", Cost)
register_cost = COSTS.register
InnerCost = Annotated[Cost, BeforeValidator(COSTS.build), PlainSerializer(describe)]


def is_constant(cost: Cost) -> bool:
    """Whether it need be asked only once. A user's subclass may differ from its parent in this."""
    return is_built_in(cost) and cost._is_constant()


def charges_holdings(cost: Cost) -> bool:
    """Whether it must also be asked on bars without a trade."""
    return not is_built_in(cost) or cost._charges_holdings()


def checked_rates(cost: Cost, context: CostContext) -> Rates:
    """Ask a cost for its rates, and return them as floats and arrays along the assets."""
    rates = cost.rates(context)
    if not isinstance(rates, Rates):
        raise AllocationError(f"rates returned {type(rates).__name__}; it must be a Rates")
    fields: dict[str, Any] = {}
    for name, rate in vars(rates).items():
        if isinstance(rate, float | int) or (not hasattr(rate, "items") and np.ndim(rate) == 0):
            fields[name] = float(rate)
            if not abs(fields[name]) < np.inf:
                raise AllocationError(f"Rates.{name} is {rate}")
        elif name in BY_ASSET:
            fields[name] = checked_weights(rate, _quiet(context), f"rates, in `{name}`,")
        else:
            raise AllocationError(f"Rates.{name} must be one number")
    for name in NEVER_NEGATIVE:
        if np.count_nonzero(fields[name] < 0):
            raise AllocationError(f"Rates.{name} must not be negative")
    if fields["per_order"] or fields["minimum"]:
        required_wealth(context, "a cost in money")
    return Rates(**fields)


def _quiet(context: Context) -> Context:
    """It is no surprise that an asset which a cost does not name pays nothing."""
    return Context(context.date, context.assets, np.empty(0), context.periods_per_year)
