"""Allocators turn an estimate into weights; a strategy pairs one with an estimator."""

from rollfolio.strategies.base import AllocationError, Allocator, Context, InfeasibleError, register
from rollfolio.strategies.checks import check_allocator
from rollfolio.strategies.equal_weight import EqualWeight
from rollfolio.strategies.mean_variance import GMV, Markowitz, MaxSharpe
from rollfolio.strategies.risk_based import HRP, InverseVariance, RiskParity
from rollfolio.strategies.strategy import Strategy

__all__ = [
    "GMV",
    "HRP",
    "AllocationError",
    "Allocator",
    "Context",
    "EqualWeight",
    "InfeasibleError",
    "InverseVariance",
    "Markowitz",
    "MaxSharpe",
    "RiskParity",
    "Strategy",
    "check_allocator",
    "register",
]
