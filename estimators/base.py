"""The estimator interface."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, PlainSerializer

from rollfolio.estimators.context import FitContext
from rollfolio.estimators.estimate import (
    Array,
    Estimate,
    EstimationError,
    factorised,
    plain_text,
    reordered,
)
from rollfolio.estimators.labels import are_positions, asset_name, labels_of, positions
from rollfolio.estimators.settings import Component, Registry


@dataclass
class Memory:
    """What one estimator carries from a window to the next.

    `assets` names the current window's columns, and `context` is the rebalance's: both are set
    before each call. `state` is the estimator's own.
    """

    assets: tuple[str, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    context: FitContext | None = None

    def part(self, key: str) -> "Memory":
        """A separate memory, for an estimator inside another."""
        return Memory(self.assets, self.state.setdefault(key, {}), self.context)


class Estimator(Component):
    """Immutable settings that turn a window of excess returns into an `Estimate`.

    To write one, subclass it, declare the settings as pydantic fields and define `fit`. Every
    estimator also takes a `label`, which is its name in the results. To read tables, set
    `needs_context = True` and define `fit(returns, context)`.
    """

    needs_context: ClassVar[bool] = False

    # traits.py says what these mean.
    _scored_on_sample_covariance: ClassVar[bool] = False
    _fits_quickly: ClassVar[bool] = False

    @abstractmethod
    def fit(self, returns: Array) -> Estimate:
        """Estimate from a read-only periods × assets array without gaps, and nothing else."""

    def refit(self, returns: Array, memory: Memory) -> Estimate:
        """The same result as `fit`, reached faster with what earlier calls left in `memory`."""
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
        assets = labels_of(returns, 1)
        if assets is None and context is not None:
            assets = tuple(map(asset_name, context.assets))
        estimate = self._estimate(checked_window(returns), Memory(assets or (), {}, context))
        estimate.assets = assets
        return factorised(estimate)

    def refit(self, returns: Array, memory: Memory) -> Estimate:
        # A subclass that overrides `fit` alone must not be bypassed.
        if type(self).fit is not RollingEstimator.fit:
            return super().refit(returns, memory)
        return self._estimate(checked_window(returns), memory)

    @abstractmethod
    def _estimate(self, returns: Array, memory: Memory) -> Estimate: ...


def required_context(memory: Memory) -> FitContext:
    """The context of the assets in `memory`, for an estimator that cannot do without one."""
    if memory.context is None:
        raise EstimationError("this estimator reads tables, so it needs fit(returns, context)")
    is_named_alike = set(memory.assets) <= set(memory.context.assets)
    return memory.context.narrowed(memory.assets if memory.assets and is_named_alike else None)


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


def sample_returns(periods: int, assets: int) -> Array:
    """A read-only one-factor window of daily-sized returns, the same on every call."""
    rng = np.random.default_rng(0)
    returns = rng.normal(0.002, 0.012, (periods, assets)) + rng.normal(0, 0.006, (periods, 1))
    returns.flags.writeable = False
    return returns


def checked_estimate(estimate: Any, size: int, assets: tuple[str, ...] = ()) -> Estimate:
    """What `fit` returned, if it is an estimate of this size; in the order of `assets`."""
    if not isinstance(estimate, Estimate):
        raise EstimationError(f"fit returned {type(estimate).__name__}; it must be an Estimate")
    if len(estimate.mean) != size:
        raise EstimationError(f"fit returned a shape for {len(estimate.mean)} assets, not {size}")
    if estimate.assets is not None and estimate.assets != assets:
        # `fit` sees no names, so pandas' own labels can only be the window's column numbers.
        by_number = are_positions(estimate.assets) and not (assets and are_positions(assets))
        names = tuple(map(str, range(size))) if by_number else assets or estimate.assets
        try:
            order = np.argsort(positions(estimate.assets, names, "the estimate"))
        except ValueError as error:
            raise EstimationError(str(error)) from None
        if (order != np.arange(size)).any():
            estimate = reordered(estimate, order)
    estimate.assets = assets or None
    return cast(Estimate, estimate)


def inner_fit(estimator: Estimator, returns: Array, memory: Memory) -> Estimate:
    """The checked estimate of a window whose columns are `memory.assets`."""
    return checked_estimate(estimator.refit(returns, memory), returns.shape[1], memory.assets)


ESTIMATORS: Registry[Estimator] = Registry("estimator", Estimator)
register = ESTIMATORS.register


def describe(component: Component) -> dict[str, Any]:
    """A component as a config would give it."""
    name = vars(type(component)).get("_registered_name", type(component).__qualname__)
    try:
        settings = component.model_dump(mode="json", fallback=repr)
    except Exception:  # a plugin's setting that cannot be shown must not stop the run
        settings = {key: plain_text(value) for key, value in component if value is not None}
    return {"name": name, **{key: value for key, value in settings.items() if value is not None}}


InnerEstimator = Annotated[Estimator, BeforeValidator(ESTIMATORS.build), PlainSerializer(describe)]
