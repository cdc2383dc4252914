"""The portfolio with the least tail risk on the window's own returns."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate, of_equal_risks, of_window
from rollfolio.notices import ROUTINE, Notice
from rollfolio.settings import Slip, is_built_in, parts_of
from rollfolio.strategies.allocators.mean_variance import per_period, target_row
from rollfolio.strategies.allocators.optimising import (
    OptimisingAllocator,
    with_shared_settings_explained,
)
from rollfolio.strategies.base import Allocator, register
from rollfolio.strategies.constraints import BETA, ExposureBounds, TrackingError
from rollfolio.strategies.context import Context
from rollfolio.strategies.forecasts import FromTable, InnerForecast, SampleMean, checked_forecast
from rollfolio.strategies.optimiser.program import Program
from rollfolio.strategies.optimiser.risks import Measure, TailRisk

# CVaR and CDaR count against costs as volatility does in a portfolio that has this much a year.
USUAL_VOLATILITY = 0.1
USUAL_LEVEL = 0.95
# A risk below this share of its largest holding's is none.
RISKLESS_BELOW = 1e-7


@register("min-risk")
@with_shared_settings_explained
class MinRisk(OptimisingAllocator):
    """The least CVaR, semivariance or CDaR on the window's excess returns. It needs no estimator.

    Against costs, twice the semivariance counts as the variance. CVaR and CDaR count as volatility
    does at 10% a year: CDaR as it stands, and CVaR as the volatility of normal returns with it.

    The linear program for CVaR is Rockafellar and Uryasev's (2000).

    Settings:
        risk: "cvar", the mean of the worst losses; "semivariance", the mean square of the returns'
            shortfalls from their mean; or "cdar", the mean of the worst uncompounded drawdowns.
        level: With 0.95, the worst are 5% of the periods.
        annual_target: The least mean excess return, as a decimal a year, which is compounded.
        forecast: What gives the means for that, or its name. It is the window's mean by default.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy(None, rf.MinRisk(risk="cvar", long_only=True))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.15, 0.42, 0.18, 0.25]
    """

    risk: Measure = "cvar"
    level: float = Field(default=USUAL_LEVEL, gt=0, lt=1, description="the worst lie beyond it")
    annual_target: float | None = Field(default=None, gt=-1, description="at least, a year")
    forecast: InnerForecast = SampleMean()

    needs_estimate: ClassVar[bool] = False
    takes_mandate: ClassVar[bool] = True

    @model_validator(mode="after")
    def _level_applies(self) -> Self:
        if self.risk == "semivariance" and self.level != USUAL_LEVEL:
            raise ValueError("`level` does not apply to the semivariance")
        return self

    def _likely_slips(self, periods_per_year: float) -> Iterator[Slip]:
        yield from super()._likely_slips(periods_per_year)
        if self.annual_target is not None and self.annual_target >= 1:
            yield Slip.of_percent("annual_target", self.annual_target)
        if self.level < 0.5:
            reading, meant = f"the worst {1 - self.level:.0%}", f"level = {1 - self.level:g}"
            yield Slip("level", self.level, reading, meant)

    def _estimate_needed_by(self) -> str | None:
        is_capped = any(isinstance(each, TrackingError) for each in self._constraints())
        return f"max_tracking_error in {self.display_name}" if is_capped else None

    def _readers_of_the_estimate(self) -> Iterator[str]:
        """Name the settings through which a covariance may move the weights."""
        for each in self._constraints():
            has_beta = isinstance(each, ExposureBounds) and BETA in each.exposure_bounds
            if has_beta or isinstance(each, TrackingError) or not is_built_in(each):
                yield each.display_name
        forecast = self.forecast
        is_given = type(forecast) is FromTable and forecast.values == "annual_returns"
        if self.annual_target is not None and not (is_given or type(forecast) is SampleMean):
            yield forecast.display_name

    def _aim(self, estimate: Estimate, context: Context) -> Program:
        program, returns = super()._aim(estimate, context), np.asarray(context.returns)
        assert program.risk is not None
        if self.risk == "semivariance":
            returns = returns - returns.mean(axis=0)
        rate = self._as_variance(context.periods_per_year)
        risk, rows = TailRisk(program.risk.covariance, self.risk, returns, self.level, rate), []
        if self.annual_target is not None:
            target = per_period(self.annual_target, context)
            rows.append(
                target_row(checked_forecast(self.forecast, estimate, context), target, np.inf)
            )
        return replace(program, risk=risk, rows=[program.budget, *rows])

    def _as_variance(self, periods_per_year: float) -> float:
        """Return the variance per period that a unit of the risk counts as."""
        if self.risk == "semivariance":
            return 2.0
        normal, volatility = NormalDist(), 1.0
        if self.risk == "cvar":
            tail = normal.pdf(normal.inv_cdf(self.level)) / (1 - self.level)
            volatility = periods_per_year**0.5 / tail
        return 2 * USUAL_VOLATILITY * volatility / periods_per_year

    def allocate(self, estimate: Estimate | None, context: Context) -> Array:
        returns, readers = np.asarray(context.returns), ", ".join(self._readers_of_the_estimate())
        has_target = context.mandate is not None and context.mandate.target is not None
        if estimate is None and readers:
            text = f"there is no estimator, so the window's sample covariance serves {readers}"
            context.notes.append(Notice(text, "sample-covariance", ROUTINE))
        if estimate is not None and not (readers or has_target):
            text = (
                f"the estimator has no effect on the weights, as {self.risk} is measured on the "
                "window's returns. Leave it out"
            )
            context.notes.append(Notice(text, "estimate-unused"))
        if self.annual_target is None and type(self.forecast) is not SampleMean:
            text = "`forecast` has no effect on the weights without `annual_target`"
            context.notes.append(Notice(text, "forecast-unused"))
        if self.risk != "semivariance" and len(returns) * (1 - self.level) < 1 - 1e-9:
            text = f"at level = {self.level:g}, the tail of {len(returns)} bars is a single bar"
            context.notes.append(Notice(text, "short-tail"))
        stand_in = of_window if readers else of_equal_risks  # which is quicker
        weights = super().allocate(estimate or stand_in(returns), context)
        self._note_if_riskless(returns, weights, context)
        return weights

    def _note_if_riskless(self, returns: Array, weights: Array, context: Context) -> None:
        earned = returns @ weights
        worst = earned.min() - (earned.mean() if self.risk == "semivariance" else 0.0)
        if weights.any() and worst > -RISKLESS_BELOW * returns[:, np.abs(weights).argmax()].std():
            text = (
                f"the portfolio has no {self.risk} in the window. Unless it holds a cash fund, it "
                "is fitted to noise: set long_only or tighter bounds, or lengthen the window"
            )
            context.notes.append(Notice(text, "riskless-in-sample"))


def has_true_portfolio(allocator: Allocator) -> bool:
    """Whether a market's true mean and covariance say what the allocator should have chosen."""
    return not any(isinstance(part, MinRisk) for part in parts_of(allocator))
