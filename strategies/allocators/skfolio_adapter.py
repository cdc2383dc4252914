"""skfolio's optimisers as allocators. skfolio is an optional extra."""

import copy
import pkgutil
import warnings
from enum import Enum
from typing import Any, Self

import numpy as np
from pydantic import Field, field_serializer, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.notices import Notice
from rollfolio.strategies.allocators.optimising import InfeasibleAware
from rollfolio.strategies.base import dense_covariance, register
from rollfolio.strategies.context import Context
from rollfolio.strategies.decision import InfeasibleError

# Only these words tell some of skfolio's infeasible problems from mistakes in its settings.
INFEASIBLE_WORDS = (
    "_weights`: sum is",
    "Items of `min_weights` must be less",
    "Cannot optimize for Maximum Ratio",
    "is excessively extreme",
    "CVaR view problem",
)


@register("skfolio")
class Skfolio(InfeasibleAware):
    """Any skfolio optimiser (CVaR, cardinality, …) on the window, with our estimate as its prior.

    It sees excess returns, under the assets' names. A prior of your own, such as views, is kept,
    and the estimate fills what that leaves open. Inner optimisers and fallbacks get it too, and
    the holdings if they need `previous_weights`. skfolio's warnings and fallbacks are recorded, and
    so is an estimate that cannot move the weights.

    Settings:
        optimiser: The object or its pipeline; its class; or the class's name, such as "MeanRisk".
        params: Arguments for it. A choice such as `risk_measure` may be given by name: "CVAR".
        on_infeasible: "fail", or "hold" to keep the holdings on a date where it finds no weights.

    Example:
    >>> import rollfolio as rf
    >>> allocator = rf.Skfolio("MeanRisk", params={"max_weights": 0.35})
    >>> strategy = rf.Strategy("ledoit-wolf", allocator)
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.25, 0.35, 0.17, 0.23]
    """

    optimiser: Any = Field(default="MeanRisk", description="the object, or its class's name")
    params: dict[str, Any] = Field(default={}, description="arguments for it")

    def __init__(self, optimiser: Any = "MeanRisk", **settings: Any) -> None:
        values: dict[str, Any] = {"optimiser": optimiser, **settings}
        super().__init__(**values)

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        try:
            self._new_model()
        except ModuleNotFoundError as error:
            raise ValueError(f"{error}: install Rollfolio with its [skfolio] extra") from None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"cannot build {self.optimiser!r}: {error}") from None
        return self

    @field_serializer("optimiser")
    def _describe(self, optimiser: Any) -> str:
        return optimiser if isinstance(optimiser, str) else repr(optimiser)

    def _new_model(self) -> Any:
        source = self.optimiser
        if isinstance(source, str):
            source = pkgutil.resolve_name(
                source if "." in source else f"skfolio.optimization.{source}"
            )
        model = source() if isinstance(source, type) else copy.deepcopy(source)
        defaults, params = model.get_params(), copy.deepcopy(self.params)
        return model.set_params(**{k: _like(defaults.get(k), v) for k, v in params.items()})

    def _implied_parts(self) -> list[Any]:
        return [self._new_model()]

    def _needs_held(self) -> bool:
        from rollfolio.strategies.allocators.skfolio_prior import last_step, needs_holdings

        return self.needs_held or needs_holdings(last_step(self._new_model()))

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        from rollfolio.strategies.allocators import skfolio_prior as parts

        whole, assets = self._new_model(), list(context.assets)
        model = parts.last_step(whole)
        parts.give_estimate(model, assets, estimate.mean, dense_covariance(estimate))
        for optimiser in parts.optimisers_in(model):
            optimiser.raise_on_failure = True  # or else a mistake would pass for infeasibility
            if any(map(parts.needs_holdings, parts.combiners(optimiser))):
                text = (
                    f"the last stage of skfolio's {type(optimiser).__name__} weighs portfolios, "
                    "not assets, so its costs and turnover cannot start from the holdings"
                )
                context.notes.append(Notice(text, "holdings-unused"))
        if self._needs_held():
            parts.give_holdings(model, dict(zip(assets, context.held, strict=True)))
        _fit(whole, context)

        if (fallback := getattr(model, "fallback_", None)) is not None:
            name = fallback if isinstance(fallback, str) else type(fallback).__name__
            text = f"skfolio found no portfolio, and fell back on {name}"
            cause = model.fallback_chain_[0][1]
            context.notes.append(Notice(f"{text}: {cause}", "fallback", subject=name))
        if not parts.reads_covariance(model):
            text = (
                f"skfolio's {type(fallback or model).__name__} works from the returns, or from a "
                "prior of its own, so the estimator's covariance does not move its weights"
            )
            context.notes.append(Notice(text, "estimate-unused"))
        if model is whole:
            return np.asarray(model.weights_)
        kept = dict(zip(model.feature_names_in_, model.weights_, strict=True))
        return np.array([kept.get(asset, 0.0) for asset in assets])


def _fit(model: Any, context: Context) -> None:
    import cvxpy
    import pandas as pd
    from skfolio.exceptions import OptimizationError, SolverError
    from sklearn import config_context

    with (
        warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught,
        config_context(transform_output="pandas"),  # a pipeline then keeps the assets' names
    ):
        try:
            model.fit(pd.DataFrame(context.returns, columns=list(context.assets)))
        except Exception as error:
            if "cannot solve this problem" in str(error.__cause__):
                raise ValueError(f"skfolio's `solver` is unsuitable: {error.__cause__}") from None
            is_unsolved = isinstance(error, cvxpy.SolverError | OptimizationError | SolverError)
            if is_unsolved or any(words in str(error) for words in INFEASIBLE_WORDS):
                raise InfeasibleError(f"skfolio found no portfolio: {error}") from None
            raise
    said = (warning.message for warning in caught if issubclass(warning.category, UserWarning))
    context.notes += dict.fromkeys(f"skfolio: {message}" for message in said)


def _like(default: Any, value: Any) -> Any:
    """A config has only text for what skfolio takes as a member of an enumeration."""
    if isinstance(default, Enum) and isinstance(value, str):
        return type(default)[value.upper().replace(" ", "_").replace("-", "_")]
    return value
