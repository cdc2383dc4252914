"""The risk-free rate per bar: the last one known on the bar's date."""

import numpy as np

from rollfolio.datasets.errors import DataError, some
from rollfolio.datasets.frequency import infer_periods_per_year
from rollfolio.datasets.options import FileOptions, ReadOptions, RiskFree
from rollfolio.datasets.panel import Array, Dates, Panel
from rollfolio.datasets.returns import CODES, without_codes

# A typical rate above this is a mistake of unit.
MOST_A_YEAR = 0.6


def rates_for(panel: Panel, options: ReadOptions, column: tuple[Dates, Array]) -> Array:
    """`column` is the data's own risk-free column, on all of its dates."""
    spec = options.risk_free
    if spec is None:
        return np.zeros(len(panel.dates))
    periods = panel.periods_per_year
    if periods is None:
        raise DataError("the dates have no regular frequency: set `periods_per_year`")
    if spec.rate is not None:
        unit = spec.unit or "annual_decimal"
        dates, values = panel.dates, np.full(len(panel.dates), spec.rate)
    elif spec.path is not None:
        unit, (dates, values) = spec.unit or "decimal", _read_file(spec, panel)
    else:
        unit, (dates, values) = spec.unit or options.unit, column
    known = ~np.isnan(values)
    dates, values = dates[known], values[known]
    rates = values / 100 if unit.endswith("percent") else values
    if unit.startswith("annual"):
        rates = rates / periods
    elif spec.path is not None:
        if (own := infer_periods_per_year(dates)) is None:
            raise DataError("the risk-free file has no regular frequency: give an annual `unit`")
        rates = rates if own == periods else (1 + rates) ** (own / periods) - 1
    aligned = last_known(dates, rates, panel)
    if (yearly := float(np.median(np.abs(aligned))) * periods) > MOST_A_YEAR:
        raise DataError(
            f"read as {unit!r}, the risk-free rate is {yearly:.0%} a year. Set its `unit`: "
            '"annual_percent", "annual_decimal", or per period "percent" or "decimal".'
        )
    panel.notes.fact(f"Risk-free rate: {aligned.mean() * periods:.2%} a year on average ({unit}).")
    return aligned


def last_known(dates: Dates, rates: Array, panel: Panel) -> Array:
    position = np.searchsorted(dates, panel.dates, side="right") - 1
    if position[0] < 0:
        first = f"begins on {dates[0]}" if len(dates) else "has no values"
        raise DataError(
            f"the risk-free rate {first}, and the returns begin on {panel.dates[0]}. "
            "Supply earlier rates, or set `start`."
        )
    ages = (panel.dates - dates[position]).astype(int)
    usual = np.median(np.diff(dates).astype(int)) if len(dates) > 1 else 1
    if ages.max() > max(10, 2 * usual):
        stale = dates[position[ages.argmax()]]
        panel.notes.warn(f"The risk-free rate of {stale} is carried forward for {ages.max()} days.")
    return rates[position]


def _read_file(spec: RiskFree, panel: Panel) -> tuple[Dates, Array]:
    from rollfolio.datasets.reading.values import read_values

    options = ReadOptions(
        **{key: getattr(spec, key) for key in FileOptions.model_fields},
        value_column=spec.column,
        unit="percent" if (spec.unit or "").endswith("percent") else "decimal",
    )
    with read_values(spec.path, options) as values:
        if len(values.names) > 1:
            raise DataError(f"choose the risk-free `column` from: {some(values.names)}")
        dates, rates = (np.concatenate(part) for part in zip(*values.blocks, strict=True))
    for warning in values.notes.warnings:
        panel.notes.warn(f"Risk-free file: {warning}")
    return dates, without_codes(rates[:, 0], CODES, panel.notes)
