"""The forecast interface."""

import copy
from abc import abstractmethod
from typing import Annotated

import numpy as np
from pydantic import (
    BeforeValidator,
    PlainSerializer,
)

from rollfolio.assets import Array
from rollfolio.estimators.context import filled_cells
from rollfolio.estimators.estimate import Estimate
from rollfolio.settings import Component, Registry, describe
from rollfolio.strategies.base import checked_weights
from rollfolio.strategies.context import Context


class Forecast(Component):
    """Immutable settings that turn an estimate and its context into mean excess returns.

    To write one, subclass it, declare the settings as pydantic fields and define `predict`.
    """

    @abstractmethod
    def predict(self, estimate: Estimate, context: Context) -> Array:
        """Return the expected excess return per period of each of `context.assets`.

        Arguments:
            estimate, context: As an allocator gets them.
        """


FORECASTS: Registry[Forecast] = Registry("forecast", Forecast)
register_forecast = FORECASTS.register
InnerForecast = Annotated[Forecast, BeforeValidator(FORECASTS.build), PlainSerializer(describe)]


def checked_forecast(forecast: Forecast, estimate: Estimate, context: Context) -> Array:
    context = without_filled_returns(context)
    return checked_weights(forecast.predict(estimate, context), context, "predict")


def without_filled_returns(context: Context) -> Context:
    """Put 0 for the returns that were filled in for young assets: no forecast may rest on them."""
    if (filled := filled_cells(context)) is not None:
        returns, context = context.returns, copy.copy(context)
        context.returns = np.where(filled, 0.0, returns)
    return context
