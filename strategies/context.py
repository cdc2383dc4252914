"""What an allocator, a forecast, a constraint, a cost or a trigger may know on a bar."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from rollfolio.assets import Array, along, asset_name
from rollfolio.errors import listed
from rollfolio.estimators.context import FitContext, Gaps, KnownTables
from rollfolio.notices import ROUTINE, SERIOUS, Notice, Severity
from rollfolio.strategies.decision import AllocationError, InfeasibleError, NeedsCapitalError

if TYPE_CHECKING:
    from rollfolio.strategies.decision import Mandate

BY_ASSET = ("buy", "sell", "impact", "long", "short")

LIQUIDITY_BARS = 21
UNKNOWN_LIQUIDITY_PERCENTILE = 5


@dataclass(frozen=True, kw_only=True)
class Rates:
    """The rates of one cost on one bar. Each is 0 by default, and shares are decimals.

    The first five take a number, or a value for each of `context.assets`, in order or by name.

    Arguments:
        buy, sell: This share of the value traded.
        impact: This times |change of weight|^1.5, as a share of wealth.
        long, short: This share of the position's value, a year.
        borrowing: This much a year above the risk-free rate, on borrowed cash.
        fee: This share of wealth, a year.
        per_order: Money for each asset that is traded. It needs `capital`.
        minimum: The least money that this cost charges for an order. It needs `capital`.
    """

    buy: Any = 0.0
    sell: Any = 0.0
    impact: Any = 0.0
    long: Any = 0.0
    short: Any = 0.0
    borrowing: float = 0.0
    fee: float = 0.0
    per_order: float = 0.0
    minimum: float = 0.0


class Context(FitContext):
    """What a plugin may know at a rebalance, besides the estimate. It has all of a `FitContext`.

    `returns` is the read-only window of excess returns up to `date`, with a column for each of
    `assets`, and `periods_per_year` rows a year. `sold` is the turnover that assets which are no
    longer eligible will take. Text appended to `notes` is recorded and shown in the report.
    `mandate` is None, unless the allocator sets `takes_mandate`.

    To make one yourself, give `tables` as a mapping from each name to a DataFrame by date, or to
    its values by asset. `held`, `closed`, `last_target`, `wealth` and `rates` are optional, and
    `gaps` and `scale` are the engine's.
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
        scale: float = 1.0,
    ) -> None:
        super().__init__(date, assets, returns, periods_per_year, tables, gaps=gaps)
        self.sold = sold
        self.notes: list[str] = []
        self.mandate: Mandate | None = None
        self._held = None if held is None else self._along(held, "held")
        self._closed, self._last_target = closed, last_target
        self._scale = scale  # of a volatility target, where the holdings still include it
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


def inner_context(context: Context) -> Context:
    """Return a context with its own notes, and holdings as they would be without any scaling."""
    inner, scale = copy.copy(context), context._scale
    inner.returns, inner.notes, inner._scale = lambda: context.returns, [], 1.0
    if context._held is not None:
        inner._held, inner._last_target = context.held / scale, context.last_target / scale
        inner.sold = context.sold / scale
    return inner


def is_first_purchase(context: Context) -> bool:
    """Whether nothing is held, so that trading rules do not bind."""
    return not (context.held.any() or context.sold)


def required_wealth(context: Context, who: str) -> float:
    """Return the wealth in money, for a plugin that cannot do without it."""
    wealth = context.wealth
    if wealth is None:
        raise NeedsCapitalError(f"{who} needs `capital`, the starting wealth in money")
    return max(wealth, 0.0)


def neutral_where_unknown(values: Array, source: str, context: Context) -> Array:
    """An unknown value takes the mean of the known ones, or 0 if there is none."""
    unknown = np.isnan(values)
    note_unknown(unknown, source, "taken as neutral", context, ROUTINE)
    return np.where(unknown, 0.0 if unknown.all() else values[~unknown].mean(), values)


def index_weights(table: str, context: Context) -> Array:
    """A table of weights or market values, scaled to sum to 1 over the eligible assets."""
    values = context.table(table)
    total = np.nansum(values)
    if not total > 0:
        raise InfeasibleError(
            f"table {table!r} has no weights for the eligible assets on {context.date}"
        )
    note_unknown(np.isnan(values), f"table {table!r}", "given no weight in it", context)
    return np.asarray(np.nan_to_num(values) / total)


def note_ineligible_part(table: str, context: Context) -> None:
    eligible, row = set(map(str, context.assets)), context.whole_row(table)
    left_out = {asset: value for asset, value in row.items() if value > 0 and asset not in eligible}
    share = 1 - np.nansum(context.table(table)) / np.nansum(list(row.values()))
    if left_out and share > 1e-12:
        largest = sorted(left_out, key=left_out.__getitem__, reverse=True)
        text = (
            f"{share:.1%} of the index in table {table!r} is ineligible, so the rest was scaled "
            f"up and tracked in its place: {listed(largest, 5)}"
        )
        context.notes.append(Notice(text, "index-ineligible", assets=largest, subject=table))


def traded_values(table: str, context: Context) -> tuple[Array, np.ndarray]:
    """Return each asset's recent median traded value, and a mask of those that have none.

    Those take the 5th percentile of the others, or infinity if no asset has a value.
    """
    ranked = np.sort(context.recent(table, LIQUIDITY_BARS), axis=0)  # NaN comes last
    counts, columns = np.count_nonzero(~np.isnan(ranked), axis=0), np.arange(ranked.shape[1])
    medians = (ranked[(counts - 1) // 2, columns] + ranked[counts // 2, columns]) / 2
    is_known = medians > 0
    if is_known.all():
        return medians, ~is_known
    known = medians[is_known]
    low = np.percentile(known, UNKNOWN_LIQUIDITY_PERCENTILE) if len(known) else np.inf
    return np.where(is_known, medians, low), ~is_known


def note_unknown(
    unknown: np.ndarray, source: str, outcome: str, context: Context, severity: Severity = SERIOUS
) -> None:
    if unknown.any():
        names = [context.assets[column] for column in np.flatnonzero(unknown)]
        what = f"unknown in {source}, and {outcome}"
        text = f"{len(names)} asset(s) {what}: {listed(names, 5)}"
        if text not in context.notes:
            context.notes.append(Notice(text, "unknown-values", severity, names, what))
