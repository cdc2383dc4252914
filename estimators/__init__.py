"""Estimators: a window of returns in, an `Estimate` out."""

from rollfolio.estimators.adapter import Sklearn
from rollfolio.estimators.auto import Auto
from rollfolio.estimators.base import Estimator, Memory, register
from rollfolio.estimators.blend import Blend
from rollfolio.estimators.checks import ContractError, check_estimator
from rollfolio.estimators.context import FitContext, TableError
from rollfolio.estimators.dcc import DCC
from rollfolio.estimators.estimate import Estimate, EstimationError
from rollfolio.estimators.ewma import EWMA
from rollfolio.estimators.factor import Factor
from rollfolio.estimators.factor_space import FactorSpace
from rollfolio.estimators.ledoit_wolf import LedoitWolf
from rollfolio.estimators.matrices import LowRank
from rollfolio.estimators.nodewise import Nodewise
from rollfolio.estimators.poet import Poet
from rollfolio.estimators.qis import QIS
from rollfolio.estimators.sample import Sample
from rollfolio.estimators.space import Space
from rollfolio.estimators.stabilised import Stabilised
from rollfolio.estimators.tuned import Tuned
from rollfolio.estimators.vol_scaled import VolScaled

__all__ = [
    "DCC",
    "EWMA",
    "QIS",
    "Auto",
    "Blend",
    "ContractError",
    "Estimate",
    "EstimationError",
    "Estimator",
    "Factor",
    "FactorSpace",
    "FitContext",
    "LedoitWolf",
    "LowRank",
    "Memory",
    "Nodewise",
    "Poet",
    "Sample",
    "Sklearn",
    "Space",
    "Stabilised",
    "TableError",
    "Tuned",
    "VolScaled",
    "check_estimator",
    "register",
]
