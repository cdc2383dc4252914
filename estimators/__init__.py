"""Estimators: a window of returns in, an `Estimate` out."""

from rollfolio.estimators.adapter import Sklearn
from rollfolio.estimators.auto import Auto
from rollfolio.estimators.base import Estimator, Memory, register
from rollfolio.estimators.blend import Blend
from rollfolio.estimators.checks import ContractError, check_estimator
from rollfolio.estimators.estimate import Estimate, EstimationError
from rollfolio.estimators.ewma import EWMA
from rollfolio.estimators.factor import Factor
from rollfolio.estimators.ledoit_wolf import LedoitWolf
from rollfolio.estimators.matrices import LowRank
from rollfolio.estimators.nodewise import Nodewise
from rollfolio.estimators.poet import Poet
from rollfolio.estimators.qis import QIS
from rollfolio.estimators.sample import Sample
from rollfolio.estimators.space import Space
from rollfolio.estimators.vol_scaled import VolScaled

__all__ = [
    "EWMA",
    "QIS",
    "Auto",
    "Blend",
    "ContractError",
    "Estimate",
    "EstimationError",
    "Estimator",
    "Factor",
    "LedoitWolf",
    "LowRank",
    "Memory",
    "Nodewise",
    "Poet",
    "Sample",
    "Sklearn",
    "Space",
    "VolScaled",
    "check_estimator",
    "register",
]
