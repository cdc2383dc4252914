"""An estimate as the prior of a skfolio optimiser and its inner ones. This imports skfolio."""

from typing import Any, Self

import numpy as np
from skfolio.moments import BaseCovariance, BaseMu, EquilibriumMu
from skfolio.optimization import BaseOptimization, MeanRisk
from skfolio.prior import BlackLitterman, EmpiricalPrior

from rollfolio.assets import Array


def _places(assets: list[str], returns: Any) -> np.ndarray:
    """An inner optimiser may see only some of the assets."""
    place = {asset: column for column, asset in enumerate(assets)}
    return np.array([place[asset] for asset in getattr(returns, "columns", assets)])


class _KnownMean(BaseMu):  # type: ignore[misc]
    def __init__(self, assets: list[str], mean: Array) -> None:
        self.assets, self.mean = assets, mean

    def fit(self, X: Any, y: Any = None) -> Self:
        self.mu_ = self.mean[_places(self.assets, X)]
        return self


class _KnownCovariance(BaseCovariance):  # type: ignore[misc]
    def __init__(self, assets: list[str], covariance: Array) -> None:
        super().__init__()
        self.assets, self.covariance = assets, covariance

    def fit(self, X: Any, y: Any = None) -> Self:
        places = _places(self.assets, X)
        self.covariance_ = self.covariance[np.ix_(places, places)]
        return self


def give_estimate(model: Any, assets: list[str], mean: Array, covariance: Array) -> bool:
    """Fill each place for a prior that the user has left open. Return whether there was one.

    The optimisers that combine others' portfolios see no assets, so they keep their own.
    """
    params, inner = model.get_params(deep=False), []
    if isinstance(model, EmpiricalPrior):
        if model.mu_estimator is None:
            model.mu_estimator = _KnownMean(assets, mean)
        elif getattr(model.mu_estimator, "covariance_estimator", False) is None:
            model.mu_estimator.covariance_estimator = _KnownCovariance(assets, covariance)
        if model.covariance_estimator is None:
            model.covariance_estimator = _KnownCovariance(assets, covariance)
        return isinstance(model.covariance_estimator, _KnownCovariance)
    if isinstance(model, BlackLitterman) and model.prior_estimator is None:
        params["prior_estimator"] = EmpiricalPrior(mu_estimator=EquilibriumMu())  # its own default
    for key, default in (("prior_estimator", EmpiricalPrior), ("inner_estimator", MeanRisk)):
        if key in params:
            model.set_params(**{key: default() if params[key] is None else params[key]})
            inner.append(getattr(model, key))
    inner += [child for _, child in params.get("estimators") or ()]
    is_used = [give_estimate(child, assets, mean, covariance) for child in inner]
    for fallback in fallbacks_of(model):
        if isinstance(fallback, BaseOptimization):
            give_estimate(fallback, assets, mean, covariance)
    return any(is_used)


def fallbacks_of(model: Any) -> list[Any]:
    fallback = getattr(model, "fallback", None)
    return list(fallback) if isinstance(fallback, list | tuple) else [fallback] * bool(fallback)
