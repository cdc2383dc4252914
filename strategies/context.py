"""What an allocator, a forecast, a constraint, a cost or a trigger may know on a bar."""

from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

import numpy as np

from rollfolio.assets import Array, along, asset_name
from rollfolio.estimators.context import FitContext, Gaps, KnownTables
from rollfolio.strategies.errors import AllocationError, NeedsCapitalError
from rollfolio.strategies.rates import Rates


class Context(FitContext):
    """What a plugin may know at a rebalance, besides the estimate.

    `returns` is the read-only window of excess returns up to `date`, with a column for each of
    `assets`, and `periods_per_year` rows a year. `sold` is the turnover that assets which are no
    longer eligible will take. Text appended to `notes` is recorded and shown in the report.

    To make one yourself, give `tables` as a mapping from each name to a DataFrame by date, or to
    its values by asset. `held`, `closed`, `last_target`, `wealth` and `rates` are optional, and
    `gaps` is the engine's.
    """

    def __init__(
        self,
        date: date,
        assets: tuple[str, ...],
        returns: Array | Callable[[], Array],
        periods_per_year: float,
        held: Array | None = None,
        sold: float = 0.0,
        tables: KnownTables | Mapping[str, Any] | None = None,
        *,
        closed: np.ndarray | None = None,
        last_target: Array | None = None,
        wealth: float | Callable[[], float | None] | None = None,
        rates: Rates | Callable[[], Rates] | None = None,
        gaps: Gaps | None = None,
    ) -> None:
        super().__init__(date, assets, returns, periods_per_year, tables, gaps=gaps)
        self.sold = sold
        self.notes: list[str] = []
        self._held = None if held is None else self._along(held, "held")
        self._closed, self._last_target = closed, last_target
        # The engine gives functions, to learn whether a decision depends on the costs.
        self._wealth, self._rates = wealth, rates

    def _along(self, values: Any, what: str) -> Array:
        if isinstance(values, np.ndarray):
            return values
        return along(values, tuple(map(asset_name, self.assets)), what)

    def _require_holdings(self, name: str) -> Array:
        if self._held is None:
            raise AllocationError(
                f"to read context.{name}, set `needs_held = True` on the allocator or constraint"
            )
        return self._held

    @property
    def held(self) -> Array:
        """The drifted weights of `assets`: zeros before the first purchase."""
        return self._require_holdings("held")

    @property
    def last_target(self) -> Array:
        """The weights of `assets` that the strategy last decided on: zeros before the first."""
        held = self._require_holdings("last_target")
        if self._last_target is None:
            return np.zeros(len(held))
        return self._along(self._last_target, "last_target")

    @property
    def closed(self) -> np.ndarray:
        """Marks the `assets` that cannot be traded on this bar, as on a holiday or in a halt."""
        if self._closed is None:
            return np.zeros(len(self.assets), dtype=bool)
        return self._along(self._closed, "closed").astype(bool)

    @property
    def wealth(self) -> float | None:
        """The strategy's wealth in money. It is None unless the backtest has a `capital`."""
        if self._wealth is None:
            self._require_holdings("wealth")
        return self._wealth() if callable(self._wealth) else self._wealth

    @property
    def rates(self) -> Rates:
        """The sum of the run's costs for `assets`. A free first purchase has no trading cost."""
        if self._rates is None:
            self._require_holdings("rates")
        return self._rates() if callable(self._rates) else self._rates or Rates()


def is_first_purchase(context: Context) -> bool:
    """Whether nothing is held, so that trading rules do not bind."""
    return not (context.held.any() or context.sold)


def required_wealth(context: Context, who: str) -> float:
    """Return the wealth in money, for a plugin that cannot do without it."""
    wealth = context.wealth
    if wealth is None:
        raise NeedsCapitalError(f"{who} needs `capital`, the starting wealth in money")
    return max(wealth, 0.0)
