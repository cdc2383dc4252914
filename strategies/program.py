"""The quadratic program behind constrained portfolios."""

from dataclasses import dataclass

from rollfolio.estimators.estimate import Array


@dataclass(frozen=True)
class Row:
    """least ≤ coefficients @ w ≤ most."""

    name: str
    coefficients: Array
    least: float
    most: float


@dataclass(frozen=True)
class Program:
    """Minimise w′Σw + trade_cost · ‖w − held‖₁ within rows, bounds and the two L1 limits."""

    rows: list[Row]
    lower: Array
    upper: Array
    max_leverage: float | None = None
    held: Array | None = None
    sold: float = 0.0
    max_turnover: float | None = None
    trade_cost: float = 0.0
