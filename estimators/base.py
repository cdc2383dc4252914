"""The estimator interface."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, PlainSerializer

from rollfolio.assets import Array, asset_name, labels_of
from rollfolio.estimators.context import (
    FitContext,
    Memory,
    apart,
    filled_cells,
    once,
    required_context,
    window_dates,
)
from rollfolio.estimators.estimate import Estimate, EstimationError, checked_estimate, factorised
from rollfolio.estimators.twins import fit_near_twins
from rollfolio.estimators.units import prices_as_returns
from rollfolio.notices import log
from rollfolio.settings import Component, PlainFunction, Registry, describe, is_built_in
from rollfolio.twins import TWIN_CORRELATION

FEWEST_REAL_BARS = 10


class Estimator(Component):
    """Immutable settings that turn a window of excess returns into an `Estimate`.

    To write one, subclass it, declare the settings as pydantic fields and define `fit`. Every
    estimator also takes a `label`, which is its name in the results. To read tables, set
    `needs_context = True` and define `fit(returns, context)`.

    Example:
    >>> import numpy as np
    >>> import rollfolio as rf
    >>> class Recent(rf.Estimator):
    ...     bars: int = 60
    ...     def fit(self, returns):
    ...         variances = returns[-self.bars :].var(axis=0)
    ...         return rf.Estimate(returns.mean(axis=0), covariance=np.diag(variances))
    >>> rf.check_estimator(Recent)
    """

    needs_context: ClassVar[bool] = False

    # The functions at the end of this file say what these mean.
    _scored_on_sample_covariance: ClassVar[bool] = False
    _fits_quickly: ClassVar[bool] = False

    @abstractmethod
    def fit(self, returns: Array) -> Estimate:
        """Estimate from `returns`, a read-only periods × assets array of excess returns."""

    def refit(self, returns: Array, memory: Memory) -> Estimate:
        """Fit `returns` as `fit` does, but faster, with what earlier calls left in `memory`."""
        if not self.needs_context:
            return self.fit(returns)
        return cast(Any, self).fit(returns, required_context(memory))  # type: ignore[no-any-return]

    def to_sklearn(self) -> Any:
        """A scikit-learn estimator with `covariance_`, `precision_` and `location_`.

        Its parameters are this estimator's settings, so `clone` and `GridSearchCV` work, and
        skfolio takes it as a `covariance_estimator`. It needs scikit-learn.
        """
        from rollfolio.estimators.as_sklearn import SklearnCovariance

        return SklearnCovariance(self)

    def _compile_kernels(self) -> None:
        """Compile the kernels that `fit` needs, so that workers find them in the cache."""


class RollingEstimator(Estimator):
    """An estimator whose `fit` is its rolling fit from an empty memory."""

    def fit(self, returns: ArrayLike, context: FitContext | None = None) -> Estimate:
        """Estimate the mean and the risk of one window.

        Arguments:
            returns: Excess returns without gaps, periods by assets, as an array or a DataFrame.
            context: The tables and the bars a year, for an estimator that needs them.
        """
        assets = labels_of(returns, 1)
        if assets is None and context is not None:
            assets = tuple(map(asset_name, context.assets))
        window = checked_window(returns)
        estimate = self._estimate(window, Memory(assets or (), {}, context))
        estimate.assets = assets
        return with_window_checked(factorised(estimate), window)

    def refit(self, returns: Array, memory: Memory) -> Estimate:
        # A subclass that overrides `fit` alone must not be bypassed.
        if type(self).fit is not RollingEstimator.fit:
            return super().refit(returns, memory)
        window = once(memory, returns, "check", lambda: checked_window(returns))
        return self._estimate(window, memory)

    @abstractmethod
    def _estimate(self, returns: Array, memory: Memory) -> Estimate: ...


class TwinAware(RollingEstimator):
    """An estimator that near twins would upset, and which therefore fits them as one."""

    twin_correlation: float = Field(
        default=TWIN_CORRELATION,
        gt=0,
        le=1,
        description="assets so correlated are fitted as one; 1 turns that off",
    )

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        return fit_near_twins(self._estimate_distinct, returns, memory, self.twin_correlation)

    @abstractmethod
    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate: ...


class FunctionEstimator(PlainFunction, RollingEstimator):
    """Calls `function(returns)` on a DataFrame, for a covariance or a whole `Estimate`."""

    def _estimate(self, returns: Array, memory: Memory) -> Estimate:
        import pandas as pd

        dates = window_dates(memory, len(returns))
        index = None if dates is None else pd.DatetimeIndex(dates.astype("M8[us]"), name="date")
        answer = self.function(pd.DataFrame(returns, index, list(memory.assets) or None, copy=True))
        if isinstance(answer, tuple):
            raise EstimationError("the function returned a tuple, not a covariance or an Estimate")
        if not isinstance(answer, Estimate):
            if len(np.shape(answer)) != 2 and np.size(answer) != returns.shape[1] ** 2:
                found = f"a {type(answer).__name__} of shape {np.shape(answer)}"
                raise EstimationError(f"the function returned {found}, not a square covariance")
            mean = pd.Series(returns.mean(axis=0), list(memory.assets) or None)
            answer = Estimate(mean, answer)
        return checked_estimate(answer, returns.shape[1], memory.assets)


def filled_mask(memory: Memory) -> np.ndarray | None:
    """Return a mask of the window's returns that were filled in, or None if there are none.

    A hold-out may end before a young asset's real returns begin. Its filled ones then count.
    """
    if memory.context is None or filled_cells(memory.context) is None:
        return None
    filled = filled_cells(required_context(memory))
    assert filled is not None
    return np.asarray(filled & (np.count_nonzero(~filled, axis=0) >= FEWEST_REAL_BARS))


def checked_window(returns: Any) -> Array:
    """`returns` as a C-ordered float array, or an error that says what is wrong with it."""
    window = np.ascontiguousarray(returns, dtype=np.float64)
    if window.ndim != 2 or window.shape[0] < 2 or window.shape[1] < 1:
        raise EstimationError(
            f"a window must be periods × assets, with at least 2 periods; got shape {window.shape}"
        )
    if not np.isfinite(window.sum()):
        raise EstimationError("the window holds NaN or infinite returns")
    return window


def with_window_checked(estimate: Estimate, window: Array) -> Estimate:
    """Warn of a window of prices. That is for a direct call: a run has checked its data."""
    doubts = prices_as_returns(window)
    log(doubts)
    estimate.repairs += doubts
    return estimate


def sample_returns(periods: int, assets: int) -> Array:
    """A read-only one-factor window of daily-sized returns, the same on every call."""
    rng = np.random.default_rng(0)
    returns = rng.normal(0.002, 0.012, (periods, assets)) + rng.normal(0, 0.006, (periods, 1))
    returns.flags.writeable = False
    return returns


def inner_fit(estimator: Estimator, returns: Array, memory: Memory) -> Estimate:
    """The checked estimate of a window whose columns are `memory.assets`."""
    if not is_built_in(estimator):  # it may write over a window, or count on a form of estimate
        memory = apart(memory)
    return checked_estimate(estimator.refit(returns, memory), returns.shape[1], memory.assets)


ESTIMATORS: Registry[Estimator] = Registry("estimator", Estimator, FunctionEstimator)
register = ESTIMATORS.register


InnerEstimator = Annotated[Estimator, BeforeValidator(ESTIMATORS.build), PlainSerializer(describe)]


# The engine asks through functions, so that a plugin's own attributes cannot collide with them.


def fits_quickly(estimator: Estimator) -> bool:
    """Say whether its fits are quick, so that they can be left until the slow ones are done."""
    return estimator._fits_quickly


def scored_on_sample_covariance(estimator: Estimator) -> bool:
    """Whether the published error measure e_r takes the sample covariance for its estimate."""
    return estimator._scored_on_sample_covariance


def has_kernels(estimator: Estimator) -> bool:
    return type(estimator)._compile_kernels is not Estimator._compile_kernels


def compile_kernels(*estimators: Estimator) -> None:
    """Compile the kernels that their fits need, so that workers find them in numba's cache."""
    for estimator in estimators:
        estimator._compile_kernels()


def kernels_are_cached(*estimators: Estimator) -> bool:
    """Load their kernels, and say whether that needed no compiling."""
    from rollfolio.estimators.kernels.jit import is_cached

    return is_cached(lambda: compile_kernels(*estimators))
