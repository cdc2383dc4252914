"""The risk-free rate per bar, by one path from a constant, a column, a file or a Series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rollfolio.datasets.errors import DataError, some
from rollfolio.datasets.frequency import (
    CALENDAR_PERIODS,
    are_alike,
    infer_periods_per_year,
    period_numbers,
)
from rollfolio.datasets.options import FileOptions, ReadOptions, RiskFree
from rollfolio.datasets.panel import Array, Dates, Notes, Panel
from rollfolio.datasets.returns import CODES, without_codes

# A typical rate above the first is a mistake of unit, and one above the second may be.
MOST_A_YEAR, HIGH_A_YEAR = 0.6, 0.2
LOW_CONSTANT = 0.001


@dataclass(frozen=True)
class Rates:
    """Rates as they were written. With `period_months`, each date is the end of its period."""

    dates: Dates
    values: Array
    period_months: int | None = None


def rates_for(panel: Panel, options: ReadOptions, column: Rates | None = None) -> Array:
    """`column` is the data's own risk-free column, on all of its dates."""
    spec = options.risk_free
    if spec is None:
        return np.zeros(len(panel.dates))
    if panel.periods_per_year is None:
        raise DataError("the dates have no regular frequency: set `periods_per_year`")
    if spec.rate is not None:
        unit, rates = (
            spec.unit or "annual_decimal",
            Rates(panel.dates, np.full(len(panel.dates), spec.rate)),
        )
    elif column is not None and options.rate_column:
        unit, rates = spec.unit or options.unit, column
    else:
        unit, rates = spec.unit or "decimal", _read(spec, panel.notes)
    per_bar = _per_bar(rates, unit, panel, panel.periods_per_year)
    _check_size(per_bar * panel.periods_per_year, spec, unit, panel)
    yearly = per_bar.mean() * panel.periods_per_year
    panel.notes.fact(f"Risk-free rate: {yearly:.2%} a year on average ({unit}).")
    return per_bar


def _per_bar(rates: Rates, unit: str, panel: Panel, bars_a_year: float) -> Array:
    known = ~np.isnan(rates.values)
    dates, values = rates.dates[known], rates.values[known]
    own = 12 / rates.period_months if rates.period_months else infer_periods_per_year(dates)
    is_like_the_bars = np.array_equal(dates, panel.dates) or any(
        own and other and are_alike(own, other)
        for other in (infer_periods_per_year(panel.dates), bars_a_year)
    )
    if unit.endswith("percent"):
        values = values / 100
    if unit.startswith("annual"):
        values = values / bars_a_year
    elif own is not None and not is_like_the_bars:
        values = (1 + values) ** (own / bars_a_year) - 1
        panel.notes.fact(
            f"The risk-free rates are for {own:g} periods a year, and were compounded."
        )
    elif not is_like_the_bars and not np.isin(panel.dates, dates).all():
        panel.notes.warn(
            "The risk-free rates have no regular frequency, so each is taken as the rate of one "
            "bar. If they are rates a year, give an annual `unit`."
        )
    # A month is the same month whether it is dated by its first day, its last, or by none.
    if own is not None and own <= 12 and (rates.period_months or is_like_the_bars):
        dates = _period_starts(dates, own)
    return _last_known(dates, values, panel)


def _period_starts(dates: Dates, periods_per_year: float) -> Dates:
    numbers = period_numbers(dates, periods_per_year)
    if not np.diff(numbers).all():  # every four weeks, say
        return dates
    return np.asarray((numbers * round(12 / periods_per_year)).astype("datetime64[M]"), dates.dtype)


def _last_known(dates: Dates, rates: Array, panel: Panel) -> Array:
    position = np.searchsorted(dates, panel.dates, side="right") - 1
    if position[0] < 0:
        first = f"begins on {dates[0]}" if len(dates) else "has no values"
        raise DataError(
            f"the risk-free rate {first}, and the returns begin on {panel.dates[0]}. "
            "Supply earlier rates, or set `start`."
        )
    ages = (panel.dates - dates[position]).astype(int)
    usual = np.median(np.diff(dates).astype(int)) if len(dates) > 1 else 16
    if ages.max() > max(10, 2 * usual):
        stale = dates[position[ages.argmax()]]
        panel.notes.warn(f"The risk-free rate of {stale} is carried forward for {ages.max()} days.")
    return rates[position]


def _check_size(annual: Array, spec: RiskFree, unit: str, panel: Panel) -> None:
    typical = float(np.median(np.abs(annual)))
    reading = f"read as {unit!r}, risk_free is {typical:,.2%} a year"
    units = '"annual_percent", "annual_decimal", or per period "percent" or "decimal"'
    if spec.rate is not None:
        cure = f"Did you mean rate = {spec.rate / 100:g}?"
    elif spec.series is not None:
        cure = f"Give decimals per period, or dict(series=..., unit=...) with {units}."
    else:
        cure = f"Set its `unit`: {units}."
    if typical > MOST_A_YEAR:
        raise DataError(f"{reading}. {cure}")
    if typical > HIGH_A_YEAR:
        panel.notes.warn(f"Check the unit: {reading}. {cure}")
    elif spec.rate is not None and 0 < typical < LOW_CONSTANT:
        factor = 100 if unit == "annual_percent" else panel.periods_per_year or 1
        panel.notes.warn(
            f"Check the unit: {reading}. Did you mean rate = {spec.rate * factor:.3g}?"
        )


def _read(spec: RiskFree, notes: Notes) -> Rates:
    from rollfolio.datasets.reading.values import read_values

    options = ReadOptions(
        **{key: getattr(spec, key) for key in FileOptions.model_fields},
        value_column=spec.column,
        unit="percent" if (spec.unit or "").endswith("percent") else "decimal",
    )
    try:
        with read_values(spec.path or _as_table(spec.series), options) as values:
            if len(values.names) > 1:
                raise DataError(f"choose the `column` from: {some(values.names)}")
            dates, rates = (np.concatenate(part) for part in zip(*values.blocks, strict=True))
    except DataError as error:
        raise DataError(f"risk_free: {error}") from None
    for warning in values.notes.warnings:
        notes.warn(f"Risk-free rate: {warning}")
    return Rates(dates, without_codes(rates[:, 0], CODES, notes), values.period_months)


def _as_table(series: Any) -> Any:
    """A Series as a table that cannot be taken for any other layout."""
    if hasattr(series.index, "start_time") and series.index.freqstr not in CALENDAR_PERIODS:
        series = series.set_axis(series.index.start_time)
    if series.ndim > 1:
        return series
    if not series.notna().any():
        raise DataError("the Series has no values")
    return series.rename("rate").rename_axis("date").reset_index()
