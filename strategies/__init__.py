"""Allocators turn an estimate into weights; a strategy pairs one with an estimator."""

from rollfolio.strategies.allocators.combining import Constrained, Mix
from rollfolio.strategies.allocators.mean_variance import GMV, Markowitz, MaxSharpe, MeanVariance
from rollfolio.strategies.allocators.min_risk import MinRisk
from rollfolio.strategies.allocators.risk_based import HRP, InverseVariance, RiskParity
from rollfolio.strategies.allocators.simple import EqualWeight, Given, Top
from rollfolio.strategies.allocators.skfolio_adapter import Skfolio
from rollfolio.strategies.base import Allocator, register
from rollfolio.strategies.checks import check_allocator, check_constraint, check_cost, check_trigger
from rollfolio.strategies.constraints import (
    ActiveWeight,
    AssetBounds,
    Cardinality,
    Constraint,
    ExposureBounds,
    GroupBounds,
    Leverage,
    MinPosition,
    NoTradeBand,
    Participation,
    TrackingError,
    Turnover,
    WeightBounds,
    register_constraint,
)
from rollfolio.strategies.context import Context, Rates
from rollfolio.strategies.costs import (
    Borrow,
    Commission,
    Cost,
    CostContext,
    Fee,
    Impact,
    Margin,
    Proportional,
    register_cost,
)
from rollfolio.strategies.decision import AllocationError, InfeasibleError
from rollfolio.strategies.forecasts import (
    BayesStein,
    BlackLitterman,
    Combine,
    Forecast,
    FromTable,
    Momentum,
    SampleMean,
    register_forecast,
)
from rollfolio.strategies.limits import Bounds, Exposure
from rollfolio.strategies.strategy import Strategy
from rollfolio.strategies.triggers import Drift, Trigger, register_trigger

__all__ = [
    "GMV",
    "HRP",
    "ActiveWeight",
    "AllocationError",
    "Allocator",
    "AssetBounds",
    "BayesStein",
    "BlackLitterman",
    "Borrow",
    "Bounds",
    "Cardinality",
    "Combine",
    "Commission",
    "Constrained",
    "Constraint",
    "Context",
    "Cost",
    "CostContext",
    "Drift",
    "EqualWeight",
    "Exposure",
    "ExposureBounds",
    "Fee",
    "Forecast",
    "FromTable",
    "Given",
    "GroupBounds",
    "Impact",
    "InfeasibleError",
    "InverseVariance",
    "Leverage",
    "Margin",
    "Markowitz",
    "MaxSharpe",
    "MeanVariance",
    "MinPosition",
    "MinRisk",
    "Mix",
    "Momentum",
    "NoTradeBand",
    "Participation",
    "Proportional",
    "Rates",
    "RiskParity",
    "SampleMean",
    "Skfolio",
    "Strategy",
    "Top",
    "TrackingError",
    "Trigger",
    "Turnover",
    "WeightBounds",
    "check_allocator",
    "check_constraint",
    "check_cost",
    "check_trigger",
    "register",
    "register_constraint",
    "register_cost",
    "register_forecast",
    "register_trigger",
]
