"""skfolio's optimisers as allocators. skfolio is an optional extra."""

import copy
import pkgutil
import warnings
from enum import Enum
from typing import Any, Self

from pydantic import Field, field_serializer, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Estimate
from rollfolio.notices import Notice
from rollfolio.strategies.allocators.optimising import InfeasibleAware
from rollfolio.strategies.base import dense_covariance, register
from rollfolio.strategies.context import Context
from rollfolio.strategies.decision import InfeasibleError


@register("skfolio")
class Skfolio(InfeasibleAware):
    """Any skfolio optimiser (CVaR, cardinality, …) on the window, with our estimate as its prior.

    It sees excess returns, under the assets' names. A prior of your own, such as views, is kept,
    and the estimate fills what that leaves open. Inner optimisers and fallbacks get it too. With
    `transaction_costs` or a `max_turnover`, it gets the holdings as its `previous_weights`.
    skfolio's warnings and fallbacks are recorded.

    Settings:
        optimiser: The object, its class, or the class's name, such as "MeanRisk".
        params: Arguments for it. A choice such as `risk_measure` may be given by name: "CVAR".
        on_infeasible: "fail", or "hold" to keep the holdings on a date where it finds no weights.

    Example: `Skfolio("MeanRisk", params={"risk_measure": "CVAR"})`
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
        from rollfolio.strategies.allocators.skfolio_prior import fallbacks_of

        model = self._new_model()
        params = model.get_params()
        costs = params.get("transaction_costs", 0.0)
        has_costs = not isinstance(costs, int | float) or costs != 0
        may_hold = "previous_weights" in fallbacks_of(model)
        return self.needs_held or has_costs or may_hold or params.get("max_turnover") is not None

    def allocate(self, estimate: Estimate, context: Context) -> Array:
        import pandas as pd
        from cvxpy import SolverError

        from rollfolio.strategies.allocators.skfolio_prior import fallbacks_of, give_estimate

        model, assets = self._new_model(), list(context.assets)
        if not give_estimate(model, assets, estimate.mean, dense_covariance(estimate)):
            text = (
                f"skfolio's {type(model).__name__} has a prior of its own, or takes none, so the "
                "estimator's covariance does not move its weights"
            )
            context.notes.append(Notice(text, "estimate-unused"))
        has_holdings = self._needs_held() and context.held.any()
        if has_holdings or "previous_weights" in fallbacks_of(model):
            model.set_params(previous_weights=context.held.copy())
        if "max_turnover" in model.get_params() and not has_holdings:
            model.set_params(max_turnover=None)  # as ours, it does not bind the first purchase
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            try:
                model.fit(pd.DataFrame(context.returns, columns=assets))
            except SolverError as error:
                raise InfeasibleError(f"skfolio found no portfolio: {error}") from None
        if model.weights_ is None:
            raise InfeasibleError(f"skfolio found no portfolio: {model.error_}")
        said = (warning.message for warning in caught if issubclass(warning.category, UserWarning))
        context.notes += dict.fromkeys(f"skfolio: {message}" for message in said)
        if (fallback := getattr(model, "fallback_", None)) is not None:
            name = fallback if isinstance(fallback, str) else type(fallback).__name__
            text = f"skfolio found no portfolio, and fell back on {name}"
            context.notes.append(Notice(text, "fallback", subject=name))
        weights: Array = model.weights_
        return weights


def _like(default: Any, value: Any) -> Any:
    """A config has only text for what skfolio takes as a member of an enumeration."""
    if isinstance(default, Enum) and isinstance(value, str):
        return type(default)[value.upper().replace(" ", "_").replace("-", "_")]
    return value
