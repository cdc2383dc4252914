"""What the engine may ask about an estimator.

These are functions, so that a plugin's own attributes cannot collide with them.
"""

from rollfolio.estimators.base import Estimator


def fits_quickly(estimator: Estimator) -> bool:
    """Whether its tasks may run last, with no core left waiting for a long one."""
    return estimator._fits_quickly


def scored_on_sample_covariance(estimator: Estimator) -> bool:
    """Whether the published error measure e_r takes the sample covariance for its estimate."""
    return estimator._scored_on_sample_covariance


def compile_kernels(estimator: Estimator) -> None:
    """Compile the kernels that its `fit` needs, so that workers find them in numba's cache."""
    estimator._compile_kernels()
