"""What trading and borrowing cost, as shares of wealth."""

from dataclasses import dataclass

from rollfolio.datasets.panel import Array


@dataclass(frozen=True)
class Costs:
    proportional: Array  # per unit traded, by asset
    borrow: float  # per period, per unit short
    charge_first_trade: bool

    def of_trading(self, traded: Array) -> float:
        """`traded` has the size of each asset's change of weight."""
        return float(traded.dot(self.proportional))

    def of_holding(self, weights: Array) -> float:
        return self.borrow * -float(weights[weights < 0].sum())
