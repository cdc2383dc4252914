"""The estimator for users who have no view. docs/league.md says how it was chosen."""

from rollfolio.estimators.base import Memory, RollingEstimator, register
from rollfolio.estimators.blend import Blend
from rollfolio.estimators.estimate import Array, Estimate
from rollfolio.estimators.poet import Poet
from rollfolio.estimators.qis import QIS
from rollfolio.estimators.space import Space
from rollfolio.estimators.vol_scaled import VolScaled

PARTS = (Space(), Poet(), QIS())
RECIPE = Blend(estimators=tuple(VolScaled(estimator=part) for part in PARTS), combine="portfolios")


@register("auto")
class Auto(RollingEstimator):
    """The recommended estimator: volatility-scaled SPACE, POET and QIS, blended equally."""

    def _compile_kernels(self) -> None:
        for part in PARTS:
            part._compile_kernels()

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        return RECIPE.refit(returns, memory)
