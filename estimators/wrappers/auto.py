"""The estimator for users who have no view. docs/league.md says how it was chosen."""

from typing import Any, Literal

from pydantic import Field

from rollfolio.assets import Array
from rollfolio.estimators.base import Estimator, RollingEstimator, register, sample_returns
from rollfolio.estimators.context import Memory
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.models.factor import FactorSpace
from rollfolio.estimators.models.poet import Poet
from rollfolio.estimators.models.qis import QIS
from rollfolio.estimators.models.space import Space
from rollfolio.estimators.wrappers.blend import Blend
from rollfolio.estimators.wrappers.calibrated import Calibrated
from rollfolio.estimators.wrappers.lead_lag import LeadLag
from rollfolio.estimators.wrappers.stabilised import Stabilised
from rollfolio.estimators.wrappers.vol_scaled import VolScaled

FIRST = tuple(VolScaled(estimator=part) for part in (Space(), Poet(), QIS()))
ROUGHLY: dict[str, Any] = {"iterations": 2, "tolerance": 1e-4}
SECOND = (
    # A quick, heavily shrunk view with the market alone, and a slow one with more factors.
    Stabilised(
        estimator=FactorSpace(factors=1, penalty=0.6, ridge=0.25, **ROUGHLY),
        correlation_halflife=0.5,
        volatility_halflife=0.1,
    ),
    Stabilised(estimator=FactorSpace(factors=3, **ROUGHLY), volatility_halflife=0.3),
)


QUICK = FactorSpace(factors=1, penalty=0.6, ridge=0.4, **ROUGHLY)
SLOW = FactorSpace(factors=6, ridge=0.1, iterations=1, tolerance=1e-4)
QUICK_MIX, SLOW_MIX = ((0.1, 0.3), (0.3, 0.5), (4, 0.2)), ((0.3, 0.6), (4, 0.4))


def _third(span: int) -> Estimator:
    """Blend half a span with the market alone, a span with three factors, and two long views."""
    shared: dict[str, Any] = {"span": span, "volatility_mix": QUICK_MIX}
    parts = (
        Stabilised(estimator=QUICK, correlation_window=0.5, correlation_halflife=0.3, **shared),
        Stabilised(estimator=FactorSpace(**ROUGHLY), correlation_window=1, **shared),
        Stabilised(estimator=SLOW, **shared),
        Stabilised(estimator=QIS(), **shared),
    )
    return Calibrated(estimator=Blend(estimators=parts, combine="portfolios"), halflife=10)


def _fourth() -> Estimator:
    """Blend three views, each of which allows for late reactions in its own way."""

    def view(model: Estimator, mix: Any, **memory: Any) -> Estimator:
        stabilised = Stabilised(estimator=model, span=252, volatility_mix=mix, **memory)
        return Calibrated(estimator=stabilised, halflife=10)

    recent = view(QUICK, QUICK_MIX, correlation_window=2, correlation_halflife=0.5)
    parts = (
        LeadLag(estimator=recent, market_decay=0, smoothing=0.3),
        LeadLag(estimator=view(SLOW, SLOW_MIX), market_decay=0, smoothing=0.5),
        LeadLag(estimator=view(QIS(), SLOW_MIX)),
    )
    return Blend(estimators=parts, combine="portfolios")


# Part of recipes 3 and 4. With fewer bars a year than this, a span of 252 would reach back too far,
# and a late reaction is mostly over within the bar.
FEWEST_BARS_FOR_LONG_SPAN = 100
THIRD_FOR_SLOWER_BARS = _third(span=120)
RECIPES = {
    1: Blend(estimators=FIRST, combine="portfolios"),
    2: Blend(estimators=SECOND, combine="portfolios"),
    3: _third(span=252),
    4: _fourth(),
}


@register("auto")
class Auto(RollingEstimator):
    """A blend of risk models. We recommend `recipe=4`; the default is 1.

    Its GMV portfolio is the mean of its parts'.

    Settings:
        recipe: A recipe's numbers never change. 4 is the newest, and the one to use if you hold
            for weeks or more: three `Stabilised`, `Calibrated` models inside `LeadLag`. 3 has four
            without `LeadLag`, and the least risk by the day. On weekly and slower bars the two are
            the same. Both do best with `max_window` and `min_history`. Without a context, as in a
            plain `fit`, they take the bars to be daily.
            2 is two `Stabilised` `FactorSpace` models. 1 is volatility-scaled SPACE, POET and QIS.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy(rf.Auto(recipe=4), "gmv")
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.3, 0.34, 0.15, 0.21]
    """

    recipe: Literal[1, 2, 3, 4] = Field(
        default=1, description="4 is the newest, and the one to use"
    )

    def _compile_kernels(self) -> None:
        self.fit(sample_returns(200, 12))

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        bars_a_year = memory.context.periods_per_year if memory.context else 252
        if self.recipe >= 3 and bars_a_year < FEWEST_BARS_FOR_LONG_SPAN:
            return THIRD_FOR_SLOWER_BARS.refit(returns, memory)
        return RECIPES[self.recipe].refit(returns, memory)
