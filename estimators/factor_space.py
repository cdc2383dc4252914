"""A factor model whose residuals have a sparse precision matrix."""

from collections.abc import Iterator

from pydantic import Field, NonNegativeFloat, PositiveFloat

from rollfolio.estimators.base import Memory, register
from rollfolio.estimators.estimate import Array, Estimate
from rollfolio.estimators.factor import Factor, Factors
from rollfolio.estimators.settings import TableUse, tables_read
from rollfolio.estimators.space import Space
from rollfolio.estimators.twins import TwinAware

# With more assets per period than this, a fixed penalty would let the graph fill in.
CROWDED_FROM, CROWDING_EXPONENT = 2.5, 0.4


@register("factor-space")
class FactorSpace(TwinAware):
    """`Factor`, with weighted SPACE on the residuals. Unlike SPACE, it knows the market's own risk.

    Settings:
        factors: The number of principal components, or the name of a table of factor returns.
        penalty: SPACE's. Above 2.5 assets per period it is multiplied by (p / 2.5n)^0.4.
        ridge: This share of the residuals' Gram diagonal is added to it, since they have lost a
            dimension for each factor.
        iterations, tolerance: SPACE's rounds, and its largest coordinate step that may be left.
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example: `FactorSpace(factors=1).fit(returns)`
    """

    factors: Factors = Field(default=3, description="principal components, or a table's name")
    penalty: PositiveFloat = Field(default=0.7, description="SPACE's; it rises with p/n")
    ridge: NonNegativeFloat = Field(default=0.05, description="a share of the diagonal")
    iterations: int = Field(default=3, ge=1, le=100, description="SPACE's")
    tolerance: PositiveFloat = Field(default=4e-7, description="SPACE's")

    def _tables_read(self) -> Iterator[TableUse]:
        return tables_read(Factor(factors=self.factors))

    def _compile_kernels(self) -> None:
        Space()._compile_kernels()

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        n, p = returns.shape
        crowding = max(1.0, p / (CROWDED_FROM * n)) ** CROWDING_EXPONENT
        residuals = Space(
            penalty=self.penalty * crowding,
            ridge=self.ridge,
            iterations=self.iterations,
            tolerance=self.tolerance,
            twin_correlation=1,
        )
        most = max(min(n - 1, p) - 2, 0)
        factors = self.factors if isinstance(self.factors, str) else min(self.factors, most)
        estimate = Factor(factors=factors, residuals=residuals).refit(returns, memory)
        if factors != self.factors:
            estimate.repairs.append(f"{p} assets and {n} periods allow only {most} factor(s)")
        return estimate
