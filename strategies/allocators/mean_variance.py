"""Portfolios on the mean-variance frontier."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.on_demand import Covariance
from rollfolio.settings import Slip, percent_slips
from rollfolio.strategies.allocators.optimising import (
    LimitedAllocator,
    OptimisingAllocator,
    with_shared_settings_explained,
)
from rollfolio.strategies.base import register, setting, symmetric
from rollfolio.strategies.context import Context
from rollfolio.strategies.decision import InfeasibleError
from rollfolio.strategies.forecasts import InnerForecast, SampleMean, checked_forecast
from rollfolio.strategies.optimiser.program import Objective, Program, Row
from rollfolio.strategies.optimiser.risks import Variance
from rollfolio.strategies.optimiser.solver import minimise

# Outside these, a target was probably given for another length of period.
LEAST_ANNUAL_TARGET, MOST_ANNUAL_TARGET = 0.002, 0.6


def target_row(mean: Array, target: float, most: float) -> Row:
    """Ask for a mean excess return from `target` to `most`, per period."""
    return Row(f"the target return {target:.6g}", mean, target, most, target, is_aim=True)


def per_period(annual_target: float, context: Context) -> float:
    return float((1 + annual_target) ** (1 / context.periods_per_year) - 1)


@register("gmv")
@with_shared_settings_explained
class GMV(OptimisingAllocator):
    """The global minimum-variance portfolio (Markowitz, 1952).

    It is Ω1 / 1′Ω1 when nothing constrains it.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True, max_weight=0.35))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.25, 0.35, 0.17, 0.23]
    """

    uses_mean: ClassVar[bool] = False

    def _has_closed_form(self) -> bool:
        return True

    def _closed_form(self, estimate: Estimate, context: Context) -> Array:
        a = estimate.solve(np.ones(len(estimate.mean)))
        return self.budget * a / float(a.sum())


@register("markowitz")
@with_shared_settings_explained
class Markowitz(OptimisingAllocator):
    """The least variance at a target mean excess return t (Markowitz, 1952).

    Without constraints, w = [(B − tA) a + (tC − A) b] / (BC − A²), where a = Ω1, b = Ωμ, A = 1′b,
    B = μ′b and C = 1′a.

    Settings, of which one of the first two is needed:
        target: t, as a decimal per period.
        annual_target: t, as a decimal a year, which is compounded: 0.10 is 10%.
        forecast: What gives μ, or its name. It is the window's mean by default.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> strategy = rf.Strategy("ledoit-wolf", rf.Markowitz(annual_target=0.10))
    >>> rf.optimise(returns, strategy).weights.round(2).tolist()
    [-0.07, 0.94, 0.13, -0.01]
    """

    target: float | None = Field(default=None, description="excess return per period")
    annual_target: float | None = Field(default=None, gt=-1, description="a year, compounded")
    forecast: InnerForecast = SampleMean()

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.target is None) == (self.annual_target is None):
            raise ValueError("give either `target` (per period) or `annual_target`")
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        yield from super()._likely_slips(periods_per_year)
        annual, target = self.annual_target, self.target
        if annual is not None and annual >= 1:
            yield Slip.of_percent("annual_target", annual)
        elif annual is not None and 0 < annual < LEAST_ANNUAL_TARGET:
            yield Slip("annual_target", annual, f"{annual:.2%} a year", f"target = {annual:g}")
        elif target is not None and target * periods_per_year >= MOST_ANNUAL_TARGET:
            meant = f"annual_target = {target / 100 if target >= 1 else target:g}"
            yield Slip("target", target, f"{target:.1%} in every period", meant)

    def _target(self, context: Context) -> float:
        if self.annual_target is None:
            return self.target or 0.0
        return per_period(self.annual_target, context)

    def _has_closed_form(self) -> bool:
        return True

    def _closed_form(self, estimate: Estimate, context: Context) -> Array:
        mean, target = checked_forecast(self.forecast, estimate, context), self._target(context)
        a, b = estimate.solve(np.column_stack([np.ones(len(mean)), mean])).T
        A, B, C = b.sum(), mean @ b, a.sum()
        if abs(B * C - A**2) > 1e-12 * abs(B * C):
            of_a, of_b = self.budget * B - target * A, target * C - self.budget * A
            return np.asarray((of_a * a + of_b * b) / (B * C - A**2))
        if np.isclose(target, self.budget * A / C, rtol=1e-9, atol=1e-15):
            return np.asarray(self.budget * a / C)
        raise InfeasibleError(
            f"the Markowitz target {target:.6g} has no solution: every asset has the same mean "
            f"return, {A / C:.6g}, and so has every portfolio"
        )

    def _aim(self, estimate: Estimate, context: Context) -> Program:
        program, target = super()._aim(estimate, context), self._target(context)
        row = target_row(checked_forecast(self.forecast, estimate, context), target, target)
        return replace(program, rows=[program.budget, row])


@register("mean-variance")
@with_shared_settings_explained
class MeanVariance(OptimisingAllocator):
    """Maximises μ′w − ½ risk_aversion · w′Σw, both annual (Markowitz, 1952).

    Settings:
        risk_aversion: More takes less risk. It is 5 by default, and a stock index's is about 2.5.
        forecast: What gives μ, or its name. It is the window's mean by default.
        max_volatility: A bound on the estimate's own figure, as a decimal a year.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MeanVariance(risk_aversion=10, budget=0))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.05, -0.09, 0.0, 0.04]
    """

    forecast: InnerForecast = SampleMean()
    max_volatility: PositiveFloat | None = Field(default=None, description="a year, as estimated")

    _later_keys: ClassVar[tuple[str, ...]] = (*OptimisingAllocator._later_keys, "max_volatility")

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        yield from super()._likely_slips(periods_per_year)
        if not self._has_closed_form():
            yield from percent_slips(self, max_volatility=1)

    def _reward(self, estimate: Estimate, context: Context) -> Array:
        """Return the variance per period that a unit of each asset is worth."""
        return 2 * checked_forecast(self.forecast, estimate, context) / self.risk_aversion

    def _aim(self, estimate: Estimate, context: Context) -> Program:
        most = setting(self, "max_volatility")
        return replace(
            super()._aim(estimate, context),
            objective=Objective(reward=self._reward(estimate, context)),
            max_variance=most and most**2 / context.periods_per_year,
        )

    def _has_closed_form(self) -> bool:
        return setting(self, "max_volatility") is None

    def _closed_form(self, estimate: Estimate, context: Context) -> Array:
        reward = self._reward(estimate, context)
        a, b = estimate.solve(np.column_stack([np.ones(len(reward)), reward / 2])).T
        return np.asarray(b + (self.budget - b.sum()) * a / a.sum())


@register("max-sharpe")
@with_shared_settings_explained
class MaxSharpe(LimitedAllocator):
    """The portfolio with the highest Sharpe ratio: Ωμ / 1′Ωμ when nothing constrains it.

    Tobin's (1958) tangency portfolio. It is highly levered where 1′Ωμ is near 0.
    `on_infeasible` also covers a date on which no portfolio has the highest ratio. Its `budget`
    must be positive.

    Settings:
        forecast: What gives μ, or its name. It is the window's mean by default.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MaxSharpe(long_only=True, max_weight=0.6))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.38, 0.13, 0.17, 0.33]
    """

    forecast: InnerForecast = SampleMean()

    takes_mandate: ClassVar[bool] = False
    _later_keys: ClassVar[tuple[str, ...]] = tuple(
        LimitedAllocator.model_fields.keys() - {"label", "long_only", "on_infeasible"}
    )

    @model_validator(mode="before")
    @classmethod
    def _weighs_no_costs(cls, values: Any) -> Any:
        for key in OptimisingAllocator.model_fields.keys() - cls.model_fields.keys():
            if isinstance(values, Mapping) and key in values:
                advice = "" if key == "objective" else ". To weigh costs, use `constrained`"
                raise ValueError(f"max-sharpe has no `{key}`{advice}")
        return values

    @model_validator(mode="after")
    def _is_invested(self) -> Self:
        if setting(self, "budget") <= 0:
            raise ValueError(
                "`budget` must be positive, as a neutral book has the same Sharpe ratio at any "
                "size. Use mean-variance with max_volatility"
            )
        return self

    def _has_limits(self) -> bool:
        """Whether it has more than `long_only`. If not, its weights are scaled to any mandate."""
        fields = MaxSharpe.model_fields
        return any(setting(self, key) != fields[key].default for key in self._later_keys)

    def _takes_mandate(self) -> bool:
        is_ours = type(self).allocate is MaxSharpe.allocate
        return super()._takes_mandate() or (is_ours and self._has_limits())

    def _aim(self, estimate: Estimate, context: Context) -> Program:
        return replace(
            super()._aim(estimate, context),
            sharpe_means=checked_forecast(self.forecast, estimate, context),
        )

    def _stated_program(
        self, estimate: Estimate, context: Context, outside: Mapping[str, float]
    ) -> Program | None:
        return super()._stated_program(estimate, context, outside) if self._has_limits() else None

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        if self._has_limits():
            return super().allocate(estimate, context)
        mean = checked_forecast(self.forecast, estimate, context)
        if not self.long_only:
            direction = estimate.solve(mean)
        elif mean.max() > 0:
            # The tangency portfolio is, up to scale, the least risky one with a given mean.
            row = Row("a positive mean return", mean / mean.max(), 1.0, 1.0)
            program = Program.with_budget(row, Variance(Covariance(symmetric(estimate))))
            direction = minimise(replace(program, lower=np.zeros(len(mean))))
        else:
            raise InfeasibleError("long_only max-sharpe needs an asset with a positive mean return")
        if direction.sum() <= 0:
            raise InfeasibleError(
                "no fully invested portfolio has the highest Sharpe ratio, as the "
                "minimum-variance portfolio's mean excess return is not positive"
            )
        return direction / float(direction.sum())
