"""Estimators: a window of returns in, an `Estimate` out."""

from rollfolio.estimators.base import Estimator, register
from rollfolio.estimators.checks import ContractError, check_estimator
from rollfolio.estimators.context import FitContext, Memory, TableError
from rollfolio.estimators.estimate import Estimate, EstimationError
from rollfolio.estimators.linalg.matrices import LowRank
from rollfolio.estimators.models.dcc import DCC
from rollfolio.estimators.models.diagonal import Diagonal
from rollfolio.estimators.models.ewma import EWMA
from rollfolio.estimators.models.factor import Factor, FactorSpace
from rollfolio.estimators.models.gerber import Gerber
from rollfolio.estimators.models.ledoit_wolf import LedoitWolf
from rollfolio.estimators.models.nodewise import Nodewise
from rollfolio.estimators.models.poet import Poet
from rollfolio.estimators.models.qis import QIS
from rollfolio.estimators.models.sample import Sample
from rollfolio.estimators.models.space import Space
from rollfolio.estimators.wrappers.auto import Auto
from rollfolio.estimators.wrappers.blend import Blend
from rollfolio.estimators.wrappers.calibrated import Calibrated
from rollfolio.estimators.wrappers.lead_lag import LeadLag
from rollfolio.estimators.wrappers.sklearn import Sklearn
from rollfolio.estimators.wrappers.stabilised import Stabilised
from rollfolio.estimators.wrappers.tuned import Tuned
from rollfolio.estimators.wrappers.vol_scaled import VolScaled

__all__ = [
    "DCC",
    "EWMA",
    "QIS",
    "Auto",
    "Blend",
    "Calibrated",
    "ContractError",
    "Diagonal",
    "Estimate",
    "EstimationError",
    "Estimator",
    "Factor",
    "FactorSpace",
    "FitContext",
    "Gerber",
    "LeadLag",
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
