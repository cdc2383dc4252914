"""The metric interface, and each row of a tear-sheet as a built-in metric."""

import math
import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainSerializer

from rollfolio.engine.results.figures import FIGURES, SUMMARY_COLUMNS, Figure
from rollfolio.estimators.checks import instance_of, keeping, require
from rollfolio.settings import Component, Registry, as_sequence, describe

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Record:
    """What a metric measures: one strategy's bars out of sample, as Series by date.

    `net` and `gross` are its total returns after and before costs, `rf` the risk-free rate, and
    `turnover` what it traded. `baseline` has the baseline's net total returns, and is NaN where
    that has none. There are `periods_per_year` bars a year.
    """

    net: "pd.Series[float]"
    gross: "pd.Series[float]"
    rf: "pd.Series[float]"
    turnover: "pd.Series[float]"
    baseline: "pd.Series[float]"
    periods_per_year: float


class Metric(Component):
    """Immutable settings that turn a strategy's record into a number.

    To write one, subclass it, declare the settings as pydantic fields and define `measure`. Its
    column in the summary and in comparisons is named by its `label`, or else as it is registered.
    """

    @abstractmethod
    def measure(self, record: Record) -> float:
        """Return the figure for one strategy's `record`, or NaN where there is none."""


METRICS: Registry[Metric] = Registry("metric", Metric)
register_metric = METRICS.register


def _with_distinct_columns(metrics: Sequence[Metric]) -> Sequence[Metric]:
    names = [metric.display_name for metric in metrics]
    for name in names:
        if name in SUMMARY_COLUMNS or names.count(name) > 1:
            raise ValueError(f"there is already a column {name!r}. Give the metric a `label`")
    return metrics


Metrics = Annotated[
    tuple[Annotated[Metric, BeforeValidator(METRICS.build), PlainSerializer(describe)], ...],
    BeforeValidator(as_sequence),
    AfterValidator(_with_distinct_columns),
]


def checked_measure(metric: Metric, record: Record) -> float:
    value: object = metric.measure(record)
    if not isinstance(value, Real | np.bool_):
        raise TypeError(f"measure returned {type(value).__name__}; it must be a number")
    return float(value)


def check_metric(metric: Metric | type[Metric]) -> None:
    """Raise `ContractError`, naming the rule, unless the `metric` keeps the contract."""
    import pandas as pd

    subject: Metric = instance_of(metric, Metric)

    def measure(periods: int, periods_per_year: float, frequency: str) -> float:
        rng, dates = (
            np.random.default_rng(0),
            pd.date_range("2015", periods=periods, freq=frequency),
        )
        gross, baseline = (pd.Series(rng.normal(4e-4, 0.01, periods), dates) for _ in range(2))
        rf, turnover = (pd.Series(value, dates) for value in (1e-4, 0.05))
        with keeping(subject, f"must return a number for {periods} bars"):
            record = Record(gross - 5e-5, gross, rf, turnover, baseline, periods_per_year)
            return checked_measure(subject, record)

    first, _, again = measure(500, 252.0, "B"), measure(36, 12.0, "ME"), measure(500, 252.0, "B")
    same = first == again or (math.isnan(first) and math.isnan(again))
    require(same, subject, "must give the same answer for the same input: keep no state, and seed")


class _TearSheetRow(Metric):
    _figure: ClassVar[Figure]

    def _default_label(self) -> str:
        """The summary's own `sharpe` is per period and before costs, so this one is "Sharpe"."""
        name = super()._default_label()
        return self._figure.label if name in SUMMARY_COLUMNS else name

    def measure(self, record: Record) -> float:
        from rollfolio.engine.results.performance import Performance

        shared = record.baseline.notna() | (not self._figure.is_relative)
        own, baseline = (
            Performance(net[shared], record.rf[shared], record.periods_per_year)
            for net in (record.net, record.baseline)
        )
        value = self._figure.value(own, baseline) if shared.any() else None
        if isinstance(value, date):
            return float(f"{value:%Y%m%d}")
        return math.nan if value is None else float(value)


def _register_tear_sheet_rows() -> None:
    for figure in (figure for section in FIGURES for figure in section):
        words = re.findall(r"[a-z0-9]+", (figure.name or figure.label).lower())
        suffix = " It is a date, as the number YYYYMMDD." * figure.is_date
        members = {"_figure": figure, "__doc__": f'The tear-sheet row "{figure.label}".{suffix}'}
        name = "".join(map(str.title, words))
        row = type(name, (_TearSheetRow,), members | {"__module__": __name__})
        globals()[name] = register_metric("-".join(words))(row)  # where pickle looks for it


_register_tear_sheet_rows()
