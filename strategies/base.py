"""The allocator interface, and `decide`: the one way in which any allocator is asked.

An allocator that takes the mandate meets it itself. Any other's weights are scaled afterward.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cache, partial
from inspect import get_annotations
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from rollfolio.assets import Array, along, labels_of
from rollfolio.errors import listed
from rollfolio.estimators.estimate import Estimate, variance_by_asset
from rollfolio.notices import Notice, as_notice
from rollfolio.settings import Component, PlainFunction, Registry, describe
from rollfolio.strategies.context import Context
from rollfolio.strategies.decision import AllocationError, Decision, Mandate
from rollfolio.strategies.optimiser.program import Program


class Allocator(Component):
    """Immutable settings that turn an `Estimate` into weights. What is not invested earns rf.

    To write one, subclass it, declare the settings as pydantic fields and define `allocate`. Set
    `needs_held = True` to read `context.held`, and `uses_mean = False` if `estimate.mean` is not
    used. With `needs_estimate = False` it runs without an estimator. Every allocator also takes a
    `label`, which is its name in the results.

    Its weights are scaled to a strategy's volatility target, and around frozen assets. Set
    `takes_mandate = True` to apply both yourself, from `context.mandate`, as the optimisers do.

    Example:
    >>> import rollfolio as rf
    >>> class InverseVolatility(rf.Allocator):
    ...     def allocate(self, estimate, context):
    ...         inverse = estimate.variances**-0.5
    ...         return inverse / inverse.sum()
    >>> rf.check_allocator(InverseVolatility)
    """

    # Set to True to receive `context.held`. The strategy's dates then run in order, on one core.
    needs_held: ClassVar[bool] = False
    # Set to False if `estimate.mean` is not used: studies then draw returns with zero mean.
    uses_mean: ClassVar[bool] = True
    # Set to False to work without an estimator, whose estimate is then None.
    needs_estimate: ClassVar[bool] = True
    # Set to True to get `context.mandate`. A subclass that replaces `allocate` must repeat it.
    takes_mandate: ClassVar[bool] = False

    # Keys that a built-in one gained after its release. Read them through `setting`.
    _later_keys: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        # Or pydantic would take a subclass's own attribute of such a name for that key's default.
        own = {
            key: ClassVar
            for base in cls.__mro__
            for key in (vars(base).keys() - get_annotations(base)).intersection(cls._later_keys)
            if hasattr(vars(base)[key], "__get__") or _has_own_allocate(cls)
        }
        if own:
            cls.__annotations__ = own | get_annotations(cls)
        super().__init_subclass__(**keywords)

    @abstractmethod
    def allocate(self, estimate: Estimate, context: Context) -> Array | None:
        """Return a weight for each of `context.assets`, in order or by name; or None to hold.

        Arguments:
            estimate: The estimator's mean and covariance of those assets, per period.
            context: The date, the window, the tables and, on request, the holdings.
        """

    def _needs_held(self) -> bool:
        return self.needs_held

    def _takes_mandate(self) -> bool:
        return self.takes_mandate and not replaces_allocate(type(self))

    def _holds_if_infeasible(self) -> bool:
        return False

    def _estimate_needed_by(self) -> str | None:
        """Name what cannot do without an estimator, if anything."""
        return self.display_name if self.needs_estimate else None

    def _stated_program(
        self, estimate: Estimate, context: Context, outside: Mapping[str, float]
    ) -> Program | None:
        """Return the limits and costs that its settings state, if any."""
        return None


class FunctionAllocator(PlainFunction, Allocator):
    """Calls `function(estimate, context)`. Without an estimator, the estimate is None."""

    needs_estimate: ClassVar[bool] = False

    def allocate(self, estimate: Estimate, context: Context) -> Any:
        return self.function(estimate, context)

    def _needs_held(self) -> bool:
        functions = self.function, getattr(self.function, "func", None)  # as in a functools.partial
        return any(getattr(function, "needs_held", False) for function in functions)


def decide(
    allocator: Allocator, estimate: Estimate | None, context: Context, mandate: Mandate
) -> Decision:
    """Ask an allocator for the weights to trade. It has no `estimate` only if it reads none."""
    is_taken, stated = takes_mandate(allocator), None
    if not is_taken and estimate is not None:
        stated = allocator._stated_program(estimate, context, mandate.outside)
    mandate._as_array = partial(checked_weights, context=context)
    context.mandate = mandate if is_taken else None
    answer = allocator.allocate(estimate, context)  # type: ignore[arg-type]
    context.mandate = None
    if answer is None:
        return Decision(notes=list(map(as_notice, context.notes)))

    if mandate._answers:
        weights = checked_weights(answer, context)
    else:
        weights = mandate.scaled(answer, estimate)
    if (declared := mandate._answers.get(weights.tobytes())) is None:
        # They may or may not be scaled already, and a guess could double the leverage.
        raise AllocationError(
            "allocate returned other weights than those that met the mandate. To blend or adjust "
            "those, leave `takes_mandate` unset; for weights of your own, use `mandate.scaled`"
        )
    scale, limits = declared
    if stated is not None:
        limits = stated.limits_at(scale)
        for name, by in limits.breaches(weights).items() if mandate.changes_weights else ():
            text = (
                f"{name} is missed by {by:.2%} of wealth: an allocator with its own `allocate` "
                "has its weights scaled after it has solved"
            )
            context.notes.append(Notice(text, "limit-missed", subject=name))

    predicted = active = math.nan
    if estimate is not None:
        predicted = float(estimate.variance(weights))
        if mandate.target is not None:
            is_limited = limits is not None or mandate.frozen is not None
            context.notes += mandate.target.missed(predicted, scale, is_limited)
        if limits and limits.index is not None:
            active = float(estimate.variance(weights - limits.index))
    return Decision(
        weights,
        predicted_variance=predicted,
        notes=list(map(as_notice, context.notes)),
        scale=scale,
        active_variance=active,
        limits=limits,
        variance_by_asset=None if estimate is None else variance_by_asset(estimate, weights),
    )


def checked_weights(weights: Any, context: Context, method: str = "allocate") -> Array:
    """`weights` as a new float array, or an error that says how they break the contract."""
    array = np.array(
        weights if isinstance(weights, np.ndarray) else _by_name(weights, context, method),
        np.float64,
    )
    if array.shape != (len(context.assets),):
        raise AllocationError(
            f"{method} returned shape {array.shape}; it must be ({len(context.assets)},)"
        )
    if not math.isfinite(array.dot(array)):
        names = [context.assets[i] for i in np.flatnonzero(~np.isfinite(array))[:5]]
        raise AllocationError(f"{method} returned NaN or infinite values for {', '.join(names)}")
    return array


def _by_name(weights: Any, context: Context, method: str) -> Array:
    try:
        aligned = along(weights, context.assets, f"what {method} returned")
    except ValueError as error:
        raise AllocationError(str(error)) from None
    labels = labels_of(weights)
    if labels is not None and len(labels) < len(context.assets):
        absent = [asset for asset in context.assets if asset not in labels]
        text = f"not in what {method} returned, so given 0: {listed(absent, 5)}"
        context.notes.append(Notice(text, "assets-omitted", assets=absent, subject=method))
    return aligned


ALLOCATORS: Registry[Allocator] = Registry("allocator", Allocator, FunctionAllocator)
register = ALLOCATORS.register
InnerAllocator = Annotated[Allocator, BeforeValidator(ALLOCATORS.build), PlainSerializer(describe)]


# The engine asks through functions, so that a plugin's own attributes cannot collide with them.


def reads_holdings(allocator: Allocator) -> bool:
    """Whether it reads `context.held`, so that its dates must be decided in order."""
    return allocator._needs_held()


def takes_mandate(allocator: Allocator) -> bool:
    """The flag, which a subclass that replaces `allocate` does not inherit."""
    return allocator._takes_mandate()


@cache
def replaces_allocate(allocator: type[Allocator]) -> bool:
    """Whether it replaces `allocate`, and says nothing itself of `takes_mandate`."""
    bodies = ({*vars(cls), *get_annotations(cls)} for cls in allocator.__mro__)
    return "takes_mandate" not in next(b for b in bodies if b & {"takes_mandate", "allocate"})


def _users_classes(allocator: type[Allocator]) -> list[type]:
    return [cls for cls in allocator.__mro__ if not cls.__module__.startswith("rollfolio.")]


def _has_own_allocate(allocator: type[Allocator]) -> bool:
    is_defined = any("allocate" in vars(cls) for cls in _users_classes(allocator))
    return is_defined and replaces_allocate(allocator)


@cache
def _keys_taken_over(allocator: type[Allocator]) -> dict[str, Any]:
    """Return our defaults for the later keys that a user's subclass has for its own ends."""
    users = _users_classes(allocator)
    ours = next(cls for cls in allocator.__mro__ if cls not in users and issubclass(cls, Allocator))
    return {
        key: ours.model_fields[key].default
        for key in allocator._later_keys
        if any(key in get_annotations(cls) for cls in users)
        and (_has_own_allocate(allocator) or key not in allocator.model_fields)
    }


def setting(allocator: Allocator, key: str) -> Any:
    """Read a built-in allocator's setting. If a subclass had the name first, it is the default."""
    return _keys_taken_over(type(allocator)).get(key, getattr(allocator, key))


def estimate_needed_by(allocator: Allocator) -> str | None:
    """Name the allocator, or the setting or the part of it, that cannot do without an estimator."""
    return allocator._estimate_needed_by()


def holds_if_infeasible(allocator: Allocator) -> bool:
    """Whether it keeps its holdings where no portfolio meets its requirements."""
    return allocator._holds_if_infeasible()


def dense_covariance(estimate: Estimate) -> Array:
    return symmetric(estimate).covariance


def symmetric(estimate: Estimate) -> Estimate:
    if not estimate.symmetric:
        raise AllocationError(
            "this allocator needs a symmetric estimate; nodewise with published = true serves "
            "only the closed-form allocators"
        )
    return estimate
