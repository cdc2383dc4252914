"""The covariance, for allocators that have no closed form."""

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.estimators.on_demand import CovarianceOnDemand
from rollfolio.strategies.errors import AllocationError


def dense_covariance(estimate: Estimate) -> Array:
    return symmetric(estimate).covariance


def covariance_for_solver(estimate: Estimate) -> CovarianceOnDemand:
    return CovarianceOnDemand(symmetric(estimate))


def symmetric(estimate: Estimate) -> Estimate:
    if not estimate.symmetric:
        raise AllocationError(
            "this allocator needs a symmetric estimate; nodewise with published = true serves "
            "only the closed-form allocators"
        )
    return estimate
