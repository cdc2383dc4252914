"""Costs of trading and holding: the interface, what their rates charge, and the built-in ones."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PlainSerializer, model_validator

from rollfolio.assets import Array
from rollfolio.errors import listed
from rollfolio.notices import Notice, as_notice
from rollfolio.settings import Component, Registry, Slip, TableUse, describe, is_built_in
from rollfolio.strategies.base import checked_weights
from rollfolio.strategies.context import (
    BY_ASSET,
    LIQUIDITY_BARS,
    Context,
    Rates,
    required_wealth,
    traded_values,
)
from rollfolio.strategies.decision import AllocationError

NEVER_NEGATIVE = ("impact", "per_order", "minimum")

BASIS_POINT = 1e-4
# Basis points below the first were probably written as a decimal, and below the second in percent.
PER_TRADE_SLIPS, PER_YEAR_SLIPS = (0.02, 0.3), (0.1, 3.0)
# A table whose typical rate is above this is in percent or in basis points.
LARGEST_HALF_SPREAD, LARGEST_BORROW_FEE = 0.04, 0.25
UNKNOWN_RATE_PERCENTILE = 95
ASSUMED_LIQUIDITY = Notice("no traded value, so the 5th percentile was taken", "liquidity-assumed")
NO_LIQUIDITY = Notice("no traded value, so no impact was charged", "no-liquidity")

# A smaller change of weight is rounding, and no order.
SMALLEST_ORDER = 1e-12


@dataclass(frozen=True)
class Assumption:
    """A cost did not know something about the `assets` in a mask."""

    assets: np.ndarray
    text: Notice

    def about(self, is_traded: np.ndarray, names: Sequence[str]) -> Notice | None:
        """The notice for those of its assets that are traded, if any is."""
        traded = [names[column] for column in np.flatnonzero(self.assets & is_traded).tolist()]
        return _about(self.text, traded) if traded else None


def _about(notice: Notice, assets: Sequence[str]) -> Notice:
    return Notice(
        f"{notice}: {listed(assets)}", notice.code, notice.severity, assets, notice.subject
    )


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
            self.assumptions.append(Assumption(assets, as_notice(text)))


class Cost(Component):
    """Immutable settings that say what trading and holding cost.

    To write one, subclass it, declare the settings as pydantic fields and define `rates`. The
    ledger, the optimiser, share orders and the capacity curve all use the sum of a run's rates.

    Example:
    >>> import rollfolio as rf
    >>> class StampDuty(rf.Cost):
    ...     def rates(self, context):
    ...         return rf.Rates(buy=0.005)
    >>> rf.check_cost(StampDuty)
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


class Charges:
    """What several costs charge together, as shares of wealth. Only here do rates become costs."""

    def __init__(self, rates: Sequence[Rates]) -> None:
        fields = {name: sum((getattr(cost, name) for cost in rates), 0.0) for name in vars(Rates())}
        self.total = total = Rates(**fields)
        self._in_money = [cost for cost in rates if cost.per_order or cost.minimum]
        is_flat = isinstance(total.buy + total.sell, float) and total.buy == total.sell
        # The cost of a unit of turnover, if `trading` comes to no more than that.
        self.flat_rate: float | None = total.buy if is_flat and not self._in_money else None
        self.has_impact = bool(np.count_nonzero(total.impact))
        self.has_order_fees = bool(self._in_money)
        self._charges_longs = bool(np.count_nonzero(total.long))
        self._charges_shorts = bool(np.count_nonzero(total.short))

    def rates_of(self, columns: np.ndarray, is_free: bool) -> Rates:
        """Return the summed rates of some assets. A free purchase pays only for its holdings."""
        rates = self.total
        if is_free:
            rates = replace(rates, buy=0.0, sell=0.0, impact=0.0, per_order=0.0, minimum=0.0)
        arrays = {name: rate for name in BY_ASSET if np.ndim(rate := getattr(rates, name))}
        return replace(rates, **{name: rate[columns] for name, rate in arrays.items()})

    def trading(self, trades: Array, wealth: float | None) -> Array:
        """Return what each asset's change of weight costs, apart from its impact."""
        costs = _proportional(self.total, trades)
        return costs + self.order_fees(trades, wealth) if self._in_money else costs

    def impact(self, trades: Array) -> Array:
        return _impact(self.total, trades)

    def of_trades(self, trades: Array, wealth: float | None) -> Array:
        """Return the whole cost of each asset's change of weight."""
        return self.trading(trades, wealth) + self.impact(trades)

    def order_fees(self, trades: Array, wealth: float | None, multiple: Any = 1.0) -> Array:
        """Return each order's fixed fee and what its minimum adds, at a `multiple` of `wealth`.

        A column of multiples gives a row of fees for each.
        """
        fees, money = np.zeros(len(trades)), (wealth or 0.0) * multiple
        for rates in self._in_money if (wealth or 0.0) > 0 else ():
            fees = fees + rates.per_order / money
            if rates.minimum:
                charged = _proportional(rates, trades) + _impact(rates, trades) * multiple**0.5
                fees = fees + np.maximum((rates.minimum - rates.per_order) / money - charged, 0.0)
        return np.where(np.abs(trades) > SMALLEST_ORDER, fees, 0.0)

    def holding(self, weights: Array) -> float:
        """Return what these positions cost a year."""
        total = self.total
        cost = total.fee
        if self._charges_shorts:
            cost -= float((total.short * np.minimum(weights, 0.0)).sum())
        if self._charges_longs:
            cost += float((total.long * np.maximum(weights, 0.0)).sum())
        if total.borrowing:
            cost += total.borrowing * max(float(weights.sum()) - 1, 0.0)
        return cost


def _proportional(rates: Rates, trades: Array) -> Array:
    return np.asarray(np.where(trades > 0, rates.buy, -rates.sell) * trades)


def _impact(rates: Rates, trades: Array) -> Array:
    return np.asarray(rates.impact * np.abs(trades) ** 1.5)


def basis_point_slips(key: str, bps: float | None, below: tuple[float, float]) -> Iterator[Slip]:
    if bps and bps < below[1]:
        meant = bps * (1e4 if bps < below[0] else 100)
        yield Slip(key, bps, f"{bps:g} basis points", f"{key} = {meant:g}")


def _rates_in_table(
    table: str, default_bps: float | None, largest: float, context: CostContext
) -> tuple[Array, np.ndarray, Notice]:
    """Return the table's rates, the assets that it does not know, and what those were given."""
    rates = context.table(table)
    unknown = np.isnan(rates)
    known = rates[~unknown]
    if (known < 0).any():
        negative = (context.assets[column] for column in np.flatnonzero(rates < 0))
        raise AllocationError(f"table {table!r} has a negative cost for {listed(negative)}")
    if len(known) and (typical := float(np.median(known))) > largest:
        problem = f"table {table!r} is read as decimals, so a typical rate is {typical:,.0%}"
        cure = 'Give it unit = "percent", or divide basis points by 10,000'
        if typical >= 1:
            raise AllocationError(f"{problem}. {cure}")
        text = f"table {table!r} has very high rates, read as decimals. {cure}"
        context.notes.append(Notice(text, "unit-doubted", subject=table))
    if default_bps is not None:
        default, given = default_bps * BASIS_POINT, f"bps = {default_bps:g}"
    elif len(known):
        default, given = float(np.percentile(known, UNKNOWN_RATE_PERCENTILE)), "the 95th percentile"
    else:
        default, given = 0.0, "nothing"
    text = f"unknown in table {table!r}, so {given} was charged"
    notice = Notice(text, "rate-assumed", subject=f"{table}: {given}")
    return np.where(unknown, default, rates), unknown, notice


@register_cost("proportional")
class Proportional(Cost):
    """A share of the value traded, such as half the spread or a stamp tax.

    Settings:
        bps: Basis points, on purchases and on sales: 10 is 0.1%.
        buy_bps, sell_bps: These replace `bps` on one side.
        table: A table of half-spreads, as decimals. An asset that it does not know pays `bps`, or
            without that the 95th percentile of the others, and this is recorded.

    Example:
    >>> import rollfolio as rf
    >>> costs = [rf.Proportional(buy_bps=55, sell_bps=5)]
    >>> result = rf.backtest(rf.Equity(n_assets=4), [], window=252, costs=costs)
    >>> result.summary["annual_cost"].round(4).tolist()
    [0.007]
    """

    bps: NonNegativeFloat | None = Field(default=None, description="of the value traded")
    buy_bps: NonNegativeFloat | None = Field(default=None, description="replaces bps on purchases")
    sell_bps: NonNegativeFloat | None = Field(default=None, description="replaces bps on sales")
    table: str | None = Field(default=None, description="half-spreads, as decimals")

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        has_sides = self.buy_bps is not None or self.sell_bps is not None
        if self.table is not None and has_sides:
            raise ValueError("a `table` is for both sides: add `buy_bps` as a cost of its own")
        if self.table is None and self.bps is None and not has_sides:
            raise ValueError("give `bps`, `buy_bps`, `sell_bps` or a `table`")
        return self

    def _is_constant(self) -> bool:
        return self.table is None

    def _charges_holdings(self) -> bool:
        return False

    def _tables_read(self) -> Iterator[TableUse]:
        if self.table is not None:
            yield TableUse("table", self.table, "amounts")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        for key in ("bps", "buy_bps", "sell_bps"):
            yield from basis_point_slips(key, getattr(self, key), PER_TRADE_SLIPS)

    def rates(self, context: CostContext) -> Rates:
        if self.table is None:
            buy, sell = (
                self.bps if side is None else side for side in (self.buy_bps, self.sell_bps)
            )
            return Rates(buy=(buy or 0) * BASIS_POINT, sell=(sell or 0) * BASIS_POINT)
        spreads, unknown, notice = _rates_in_table(
            self.table, self.bps, LARGEST_HALF_SPREAD, context
        )
        context.assume(unknown, notice)
        return Rates(buy=spreads, sell=spreads)


class CostByAsset(Cost):
    """`cost_bps` with `asset_cost_bps`: a fixed rate for each asset in the data, in its order."""

    bps: tuple[float, ...]

    def _is_constant(self) -> bool:
        return True

    def _charges_holdings(self) -> bool:
        return False

    def rates(self, context: CostContext) -> Rates:
        rates = np.array(self.bps) * BASIS_POINT
        return Rates(buy=rates, sell=rates)


@register_cost("commission")
class Commission(Cost):
    """A broker's commission, in the money of `capital`.

    Settings:
        per_share: Money for each share traded. It needs `prices`.
        prices: A table of prices as they were quoted, not adjusted for later splits. An asset that
            it does not know pays as if at the 5th percentile of the others, and this is recorded.
        per_order: Money for each asset that is traded.
        minimum: The least that an order costs.

    Example:
    >>> import rollfolio as rf
    >>> costs = [rf.Commission(per_order=1)]
    >>> result = rf.backtest(rf.Equity(n_assets=4), [], window=252, costs=costs, capital=1e5)
    >>> result.summary["annual_cost"].round(4).tolist()
    [0.0072]
    """

    per_share: NonNegativeFloat = Field(default=0.0, description="money; it needs prices")
    prices: str | None = Field(default=None, description="a table of unadjusted prices")
    per_order: NonNegativeFloat = Field(default=0.0, description="money for each asset traded")
    minimum: NonNegativeFloat = Field(default=0.0, description="the least money for an order")

    @model_validator(mode="after")
    def _shares_have_prices(self) -> Self:
        if self.per_share and self.prices is None:
            raise ValueError("`per_share` needs `prices`, the name of a table of prices")
        return self

    def _charges_holdings(self) -> bool:
        return False

    def _tables_read(self) -> Iterator[TableUse]:
        if self.prices is not None:
            yield TableUse("prices", self.prices, "amounts")

    def rates(self, context: CostContext) -> Rates:
        rate: Array | float = 0.0
        if self.prices is not None and self.per_share:
            prices = context.table(self.prices)
            is_known = prices > 0
            low = np.percentile(prices[is_known], 5) if is_known.any() else np.inf
            outcome = "the 5th percentile was taken" if is_known.any() else "none was charged"
            text = f"no price for the commission per share, so {outcome}"
            context.assume(~is_known, Notice(text, "rate-assumed", subject=f"prices: {outcome}"))
            rate = self.per_share / np.where(is_known, prices, low)
        return Rates(buy=rate, sell=rate, per_order=self.per_order, minimum=self.minimum)


@register_cost("impact")
class Impact(Cost):
    """Market impact by the square-root law. It needs `capital`.

    A change of weight x costs coefficient · σ · |x|^1.5 · √(wealth / V) of wealth. Over the last 21
    bars, σ is the standard deviation of the asset's returns and V the median of its traded value.

    Settings:
        table: A table of the value traded per bar, in the money of `capital`.
        coefficient: Published estimates are between 0.5 and 1.

    Example:
    >>> import rollfolio as rf
    >>> costs = [rf.Impact(table="traded_value")]
    >>> result = rf.backtest(rf.Equity(n_assets=4), [], window=252, costs=costs, capital=1e8)
    >>> result.summary["annual_cost"].round(4).tolist()
    [0.0076]
    """

    table: str = Field(description="the value traded per bar")
    coefficient: NonNegativeFloat = 1.0

    def _charges_holdings(self) -> bool:
        return False

    def _tables_read(self) -> Iterator[TableUse]:
        yield TableUse("table", self.table, "traded")

    def rates(self, context: CostContext) -> Rates:
        wealth = required_wealth(context, "impact")
        if (key := ("impact", self.table)) not in context.shared:
            returns = context.recent_returns(LIQUIDITY_BARS)
            volatility = returns.std(axis=0, ddof=min(1, len(returns) - 1))
            values, is_assumed = traded_values(self.table, context)
            context.shared[key] = volatility / np.sqrt(values), is_assumed
        illiquidity, is_assumed = context.shared[key]
        context.assume(is_assumed, NO_LIQUIDITY if is_assumed.all() else ASSUMED_LIQUIDITY)
        return Rates(impact=self.coefficient * wealth**0.5 * illiquidity)


@register_cost("borrow")
class Borrow(Cost):
    """The fee for borrowing the assets that are sold short.

    Settings:
        bps: Basis points a year, of the value of each short position.
        table: A table of fees a year, as decimals. An asset that it does not know pays `bps`, or
            without that the 95th percentile of the others, and this is recorded.

    Example:
    >>> import rollfolio as rf
    >>> short = rf.Strategy(None, rf.Given(weights={"SYN0": 1.3, "SYN1": -0.3}))
    >>> costs = [rf.Borrow(bps=50)]
    >>> result = rf.backtest(rf.Equity(n_assets=4), short, window=252, costs=costs)
    >>> result.summary["annual_cost"].round(4).tolist()
    [0.0015, 0.0]
    """

    bps: NonNegativeFloat | None = Field(default=None, description="a year, on short positions")
    table: str | None = Field(default=None, description="fees a year, as decimals")

    @model_validator(mode="after")
    def _has_a_rate(self) -> Self:
        if self.table is None and self.bps is None:
            raise ValueError("give `bps` or a `table`")
        return self

    def _is_constant(self) -> bool:
        return self.table is None

    def _tables_read(self) -> Iterator[TableUse]:
        if self.table is not None:
            yield TableUse("table", self.table, "amounts")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return basis_point_slips("bps", self.bps, PER_YEAR_SLIPS)

    def rates(self, context: CostContext) -> Rates:
        if self.table is None:
            return Rates(short=(self.bps or 0) * BASIS_POINT)
        fees, unknown, notice = _rates_in_table(self.table, self.bps, LARGEST_BORROW_FEE, context)
        for column in np.flatnonzero(unknown & (context.held < 0)):
            context.notes.append(_about(notice, [context.assets[column]]))
        return Rates(short=fees)


class _YearlyRate(Cost):
    bps: NonNegativeFloat = Field(description="a year")

    def _is_constant(self) -> bool:
        return True

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return basis_point_slips("bps", self.bps, PER_YEAR_SLIPS)


@register_cost("margin")
class Margin(_YearlyRate):
    """Interest above the risk-free rate, on what the weights add up to beyond 100%.

    Settings:
        bps: Basis points a year.

    Example:
    >>> import rollfolio as rf
    >>> levered = rf.Strategy(None, rf.Given(weights={"SYN0": 0.75, "SYN1": 0.75}))
    >>> costs = [rf.Margin(bps=100)]
    >>> result = rf.backtest(rf.Equity(n_assets=4), levered, window=252, costs=costs)
    >>> result.summary["annual_cost"].round(4).tolist()
    [0.005, 0.0]
    """

    def rates(self, context: CostContext) -> Rates:
        return Rates(borrowing=self.bps * BASIS_POINT)


@register_cost("fee")
class Fee(_YearlyRate):
    """A management fee on all of the wealth.

    Settings:
        bps: Basis points a year.

    Example:
    >>> import rollfolio as rf
    >>> costs = [rf.Fee(bps=75)]
    >>> result = rf.backtest(rf.Equity(n_assets=4), [], window=252, costs=costs)
    >>> result.summary["annual_cost"].round(4).tolist()
    [0.0075]
    """

    def rates(self, context: CostContext) -> Rates:
        return Rates(fee=self.bps * BASIS_POINT)
