"""An adapter for covariance estimators in scikit-learn's style."""

import copy
import pkgutil
from typing import Any, Self

import numpy as np
from pydantic import Field, field_serializer, model_validator

from rollfolio.assets import Array
from rollfolio.estimators.base import Estimator, register, with_window_checked
from rollfolio.estimators.estimate import Estimate, EstimationError


@register("sklearn")
class Sklearn(Estimator):
    """Any object with `fit(X)` and `covariance_`, such as scikit-learn's and skfolio's.

    Settings:
        estimator: The object, its class, or the class's dotted name. Each fit gets a new copy.
        params: Arguments for that class.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.Sklearn("sklearn.covariance.OAS").fit(returns)
    >>> estimate.to_frame("correlation")["SYN0"].round(2).tolist()
    [1.0, 0.32, 0.4, 0.3]
    """

    estimator: Any = Field(description='the object, or its class as "sklearn.covariance.OAS"')
    params: dict[str, Any] = Field(default={}, description="arguments for that class")

    def __init__(self, estimator: Any = None, **settings: Any) -> None:
        values: dict[str, Any] = {"estimator": estimator, **settings}
        super().__init__(**values)

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        try:
            model = self.new_model()
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"cannot build {self.estimator!r}: {error}") from error
        if not hasattr(model, "fit"):
            raise ValueError('`estimator` must have a fit method, as "sklearn.covariance.OAS" has')
        return self

    @field_serializer("estimator")
    def _describe(self, estimator: Any) -> str:
        return estimator if isinstance(estimator, str) else repr(estimator)

    def _implied_parts(self) -> list[Any]:
        return [self.new_model()]

    def _default_label(self) -> str:
        return type(self.new_model()).__name__

    def new_model(self) -> Any:
        """An unfitted copy of the wrapped model, so that no fit can see an earlier one."""
        source = self.estimator
        if isinstance(source, str):
            source = pkgutil.resolve_name(source)
        if isinstance(source, type):
            return source(**self.params)
        model = copy.deepcopy(source)
        return model.set_params(**self.params) if self.params else model

    def fit(self, returns: Array) -> Estimate:
        model = self.new_model()
        model.fit(returns.copy())
        if not hasattr(model, "covariance_"):
            raise EstimationError(f"{type(model).__name__} has no covariance_ after fit")
        estimate = Estimate(returns.mean(axis=0), model.covariance_)
        return with_window_checked(estimate, np.asarray(returns))
