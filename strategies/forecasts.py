"""Forecasts of mean returns: the interface, and the built-in ones."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PlainSerializer,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from rollfolio.assets import Array
from rollfolio.estimators.context import filled_cells, is_shortened
from rollfolio.estimators.estimate import Estimate
from rollfolio.notices import ROUTINE, Notice
from rollfolio.settings import Component, Registry, TableUse, describe
from rollfolio.strategies.base import checked_weights
from rollfolio.strategies.context import (
    Context,
    index_weights,
    inner_context,
    neutral_where_unknown,
    note_unknown,
)
from rollfolio.strategies.decision import AllocationError

LARGEST_SCORE = 3.0


class Forecast(Component):
    """Immutable settings that turn an estimate and its context into mean excess returns.

    To write one, subclass it, declare the settings as pydantic fields and define `predict`.

    Example:
    >>> import rollfolio as rf
    >>> class Reversal(rf.Forecast):
    ...     def predict(self, estimate, context):
    ...         return -0.01 * context.returns[-5:].mean(axis=0)
    >>> rf.check_allocator(Reversal)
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
    """Return the forecast that a decision rests on, with a note if it tells no assets apart."""
    means = _predict(forecast, estimate, context)
    if len(means) > 1 and np.ptp(means) == 0:
        text = "the forecast is the same for every asset"
        context.notes.append(Notice(text, "flat-forecast", ROUTINE))
    return means


def _predict(forecast: Forecast, estimate: Estimate, context: Context) -> Array:
    context = without_filled_returns(context)
    return checked_weights(forecast.predict(estimate, context), context, "predict")


def without_filled_returns(context: Context) -> Context:
    """Put 0 for the returns that were filled in for young assets: no forecast may rest on them."""
    if (filled := filled_cells(context)) is not None:
        returns, context = context.returns, copy.copy(context)
        context.returns = np.where(filled, 0.0, returns)
    return context


InformationCoefficient = Annotated[float, Field(ge=-1, le=1)]


@register_forecast("sample")
class SampleMean(Forecast):
    """The estimate's own mean, which for the built-in estimators is the window's.

    Example:
    >>> import rollfolio as rf
    >>> forecast = rf.SampleMean()
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MeanVariance(forecast=forecast))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.33, 0.21, 0.16, 0.29]
    """

    def predict(self, estimate: Estimate, context: Context) -> Array:
        return estimate.mean


@register_forecast("bayes-stein")
class BayesStein(Forecast):
    """The window's means, shrunk toward that of the minimum-variance portfolio (Jorion, 1986).

    With m that portfolio's mean and d = μ − m1, the forecast is μ − φd, where
    φ = (p + 2) / (p + 2 + n d′Ωd).

    Example:
    >>> import rollfolio as rf
    >>> forecast = rf.BayesStein()
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MeanVariance(forecast=forecast))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.24, 0.38, 0.16, 0.22]
    """

    def predict(self, estimate: Estimate, context: Context) -> Array:
        n, p = context.returns.shape
        direction = estimate.solve(np.ones(p))
        distance = estimate.mean - direction @ estimate.mean / direction.sum()
        shrinkage = (p + 2) / (p + 2 + n * distance @ estimate.solve(distance))
        return np.asarray(estimate.mean - shrinkage * distance)


@register_forecast("momentum")
class Momentum(Forecast):
    """Scores each asset by its compound excess return (Jegadeesh and Titman, 1993).

    Scores become forecasts as in `FromTable`.

    Settings:
        lookback: In bars, and at most the window, which is the default.
        skip: The last so many of them are left out; a twelfth by default.
        ic: The correlation of the scores with the next year's returns.

    Example:
    >>> import rollfolio as rf
    >>> forecast = rf.Momentum(lookback=252, skip=21)
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MeanVariance(forecast=forecast))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.25, 0.44, 0.06, 0.25]
    """

    lookback: PositiveInt | None = Field(default=None, description="bars; the window by default")
    skip: NonNegativeInt | None = Field(default=None, description="bars; a twelfth by default")
    ic: InformationCoefficient = 0.05

    def predict(self, estimate: Estimate, context: Context) -> Array:
        return from_scores(self._growth(context), self.ic, estimate, context)

    def _growth(self, context: Context) -> Array:
        n = len(context.returns)
        lookback = self.lookback or n
        if lookback > n and is_shortened(context):
            text = f"the window was cut, so momentum looks back only {n} bars"
            context.notes.append(Notice(text, "lookback-cut"))
            lookback = n
        skip = lookback // 12 if self.skip is None else self.skip
        if not skip < lookback <= n:
            raise AllocationError(
                f"momentum needs skip < lookback ≤ window; they are {skip}, {lookback} and {n}"
            )
        return np.asarray((1 + np.asarray(context.returns)[n - lookback : n - skip]).prod(axis=0))


@register_forecast("table")
class FromTable(Forecast):
    """Your own signal. An asset that it does not know is neutral, and this is recorded.

    A score becomes a forecast of ic · σ · z a year (Grinold, 1994), where σ is the estimate's
    annual volatility, and z the score standardised across assets and cut at ±3.

    Settings:
        table: The table's name.
        values: "annual_returns", which are excess returns as decimals, or "scores" in any unit.
        ic: The correlation of the scores with the next year's returns.

    Example:
    >>> import rollfolio as rf
    >>> forecast = rf.FromTable(table="signal", values="scores")  # the market's own table
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MeanVariance(forecast=forecast))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.21, 0.46, 0.08, 0.25]
    """

    table: str
    values: Literal["annual_returns", "scores"] = "annual_returns"
    ic: InformationCoefficient = 0.05

    def _tables_read(self) -> Iterator[TableUse]:
        yield TableUse("table", self.table, "signal")

    def predict(self, estimate: Estimate, context: Context) -> Array:
        values = context.table(self.table)
        if self.values == "scores":
            note_unknown(
                np.isnan(values), f"table {self.table!r}", "taken as neutral", context, ROUTINE
            )
            return from_scores(values, self.ic, estimate, context)
        annual = neutral_where_unknown(values, f"table {self.table!r}", context)
        _note_if_no_returns(annual, self.table, context)
        return annual / context.periods_per_year


@register_forecast("black-litterman")
class BlackLitterman(Forecast):
    """The returns that make an index optimal, moved toward your views (Black and Litterman, 1992).

    π = risk_aversion · Σw. For views q on the assets that P picks, and V = PΣP′, the forecast is
    π + ΣP′ (V + diag(V) (1 − c)/c)⁻¹ (q − Pπ).

    Settings:
        weights: A table of the index's weights or market values.
        views: A table of annual excess returns, as decimals. An unknown value is no view.
        risk_aversion: The index's excess return over its variance.
        confidence: c, above 0 and at most 1. At 1 the views hold exactly.

    Example:
    >>> import rollfolio as rf
    >>> tables = {"size": {"SYN0": 5, "SYN1": 3, "SYN2": 2}, "views": {"SYN1": 0.0, "SYN2": 0.12}}
    >>> forecast = rf.BlackLitterman(weights="size", views="views")
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MaxSharpe(forecast=forecast))
    >>> rf.optimise(rf.Equity(n_assets=3), strategy, tables=tables).weights.round(2).tolist()
    [0.59, 0.1, 0.31]
    """

    weights: str = Field(description="a table of index weights or market values")
    views: str | None = Field(default=None, description="a table of annual excess returns")
    risk_aversion: PositiveFloat = 2.5
    confidence: float = Field(default=0.5, gt=0, le=1)

    def _tables_read(self) -> Iterator[TableUse]:
        yield TableUse("weights", self.weights, "index")
        if self.views is not None:
            yield TableUse("views", self.views, "signal")

    def predict(self, estimate: Estimate, context: Context) -> Array:
        covariance = estimate.covariance
        implied = self.risk_aversion * covariance @ index_weights(self.weights, context)
        if self.views is None:
            return implied
        views = context.table(self.views)
        viewed = np.flatnonzero(~np.isnan(views))
        _note_if_no_returns(views[viewed], self.views, context)
        risk = covariance[np.ix_(viewed, viewed)]
        doubt = np.diag(risk.diagonal() * (1 - self.confidence) / self.confidence)
        surprise = views[viewed] / context.periods_per_year - implied[viewed]
        return implied + covariance[:, viewed] @ np.linalg.solve(risk + doubt, surprise)


@register_forecast("combine")
class Combine(Forecast):
    """The weighted mean of several forecasts.

    Settings:
        forecasts: The parts, or their names.
        weights: Each part's share, in any unit; equal by default.

    Example:
    >>> import rollfolio as rf
    >>> forecast = rf.Combine(forecasts=["momentum", "bayes-stein"], weights=[2, 1])
    >>> strategy = rf.Strategy("ledoit-wolf", rf.MeanVariance(forecast=forecast))
    >>> rf.optimise(rf.Equity(n_assets=4), strategy).weights.round(2).tolist()
    [0.24, 0.33, 0.19, 0.24]
    """

    forecasts: tuple[InnerForecast, ...] = Field(min_length=1)
    weights: tuple[float, ...] | None = Field(default=None, description="equal by default")

    @model_validator(mode="after")
    def _one_weight_each(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.forecasts):
            raise ValueError("`weights` needs one entry for each of `forecasts`")
        if self.weights is not None and not sum(self.weights) > 1e-12:
            raise ValueError("`weights` must add up to more than 0. To reverse a signal, set `ic`")
        return self

    def predict(self, estimate: Estimate, context: Context) -> Array:
        parts = [_predict(forecast, estimate, context) for forecast in self.forecasts]
        return np.asarray(np.average(parts, axis=0, weights=self.weights))


def for_ranking(forecast: Forecast, estimate: Estimate, context: Context) -> Array:
    """Return the forecast with NaN where it knows nothing, and with a lone score left uncut."""
    if type(forecast) is FromTable and forecast.values == "annual_returns":
        return context.table(forecast.table)
    if type(forecast) is FromTable:
        return _uncut(context.table(forecast.table), forecast.ic, estimate)
    if type(forecast) is Momentum:
        return _uncut(forecast._growth(without_filled_returns(context)), forecast.ic, estimate)
    values = checked_forecast(forecast, estimate, context)
    return np.where(_is_unknown(forecast, context), np.nan, values)


def plain_scores(forecast: Forecast, ranked: Array, context: Context) -> Array:
    """Return scores in their own unit, where `for_ranking` may have centred and scaled them."""
    if type(forecast) is FromTable and forecast.values == "scores":
        return np.asarray(np.sign(forecast.ic) * context.table(forecast.table))
    if type(forecast) is Momentum:
        growth = forecast._growth(inner_context(without_filled_returns(context)))
        return np.asarray(np.sign(forecast.ic) * (growth - 1))
    return ranked


def _uncut(scores: Array, ic: float, estimate: Estimate) -> Array:
    if np.ptp(estimate.variances) == 0 or np.isnan(scores).all():
        return np.asarray(np.sign(ic) * scores)
    return np.asarray(ic * (scores - np.nanmean(scores)) * np.sqrt(estimate.variances))


def _is_unknown(forecast: Forecast, context: Context) -> np.ndarray:
    if type(forecast) is Combine:
        return np.asarray(
            np.all([_is_unknown(part, context) for part in forecast.forecasts], axis=0)
        )
    if type(forecast) is FromTable:
        return np.asarray(np.isnan(context.table(forecast.table)))
    return np.zeros(len(context.assets), dtype=bool)


def from_scores(scores: Array, ic: float, estimate: Estimate, context: Context) -> Array:
    """ic · σ · z a year, per period. Unknown scores, or ones that are all alike, give 0."""
    known = scores[~np.isnan(scores)]
    if not len(known) or known.min() == known.max():
        return np.zeros(len(scores))
    standard = np.nan_to_num((scores - known.mean()) / known.std()).clip(
        -LARGEST_SCORE, LARGEST_SCORE
    )
    return np.asarray(ic * standard * np.sqrt(estimate.variances / context.periods_per_year))


def _note_if_no_returns(annual: Array, table: str, context: Context) -> None:
    if len(annual) and (typical := np.median(np.abs(annual))) > 0.5:
        text = (
            f"table {table!r} is taken as annual returns, typically of {typical:,.0%}. If it is in "
            'percent, give it unit = "percent"; if it has scores, use values = "scores"'
        )
        context.notes.append(Notice(text, "unit-doubted", subject=table))
