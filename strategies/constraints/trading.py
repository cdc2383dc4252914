"""The built-in constraints on what is traded."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from rollfolio.estimators.estimate import Estimate
from rollfolio.settings import Settings, Slip, TableUse, percent_slips
from rollfolio.strategies.constraints.base import Constraint, register_constraint
from rollfolio.strategies.constraints.limits import Cap, Limit
from rollfolio.strategies.context import Context, is_first_purchase, required_wealth
from rollfolio.strategies.table_values import note_unknown, traded_values


@register_constraint("turnover")
class Turnover(Constraint):
    """A bound on the trades of one rebalance. It does not bind the first purchase.

    Settings:
        max_turnover: The most that Σ|trade| may be, forced sales included.
    """

    max_turnover: NonNegativeFloat = Field(description="per rebalance")

    needs_held: ClassVar[bool] = True

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, max_turnover=5)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        if not is_first_purchase(context):
            yield Cap("max_turnover", self.max_turnover)


@register_constraint("no-trade-band")
class NoTradeBand(Constraint):
    """Leaves small trades unmade. It does not bind the first purchase.

    Settings:
        no_trade_band: An asset whose weight would change by less is held as it is.
    """

    no_trade_band: NonNegativeFloat = Field(description="smaller changes of weight are not made")

    needs_held: ClassVar[bool] = True

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self, no_trade_band=0.5)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        if self.no_trade_band and not is_first_purchase(context):
            yield Cap("no_trade_band", self.no_trade_band)


class ShareOfVolume(Settings):
    table: str
    share: PositiveFloat = 0.05


@register_constraint("participation")
class Participation(Constraint):
    """A bound on each trade, as a share of what the market trades. It needs `capital`.

    Settings:
        max_participation: As in `{"table": "traded_value", "share": 0.05}`. No trade exceeds that
            share of the median of the asset's traded value over the last 21 bars.
    """

    max_participation: ShareOfVolume = Field(description="{ table = …, share = 0.05 }")

    needs_held: ClassVar[bool] = True

    def _tables_read(self) -> Iterator[TableUse]:
        yield TableUse("max_participation", self.max_participation.table, "traded")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        return percent_slips(self.max_participation, share=1 + 1e-9)

    def limits(self, estimate: Estimate, context: Context) -> Iterator[Limit]:
        table, wealth = self.max_participation.table, required_wealth(context, "max_participation")
        values, is_assumed = traded_values(table, context)
        outcome = "not limited" if is_assumed.all() else "given the 5th percentile"
        note_unknown(is_assumed, f"table {table!r}", outcome, context)
        if wealth and np.isfinite(values).all():
            yield Cap("max_trade", self.max_participation.share * values / wealth)
