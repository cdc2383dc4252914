"""Metrics: the interface, and the built-in ones, which are the rows of a tear-sheet.

Ratios of reward to risk use each bar's excess return. The rest describe net total returns.
"""

import math
import re
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainSerializer

from rollfolio.engine.analysis.noise import correlation, ratio, varies
from rollfolio.estimators.checks import instance_of, keeping, require
from rollfolio.notices import Notice, log
from rollfolio.settings import Component, Plugin, Registry, as_sequence, describe

if TYPE_CHECKING:
    import pandas as pd

    from rollfolio.engine.analysis.performance import Performance, Series


PERCENT, RATIO, COUNT, DAY = ".2%", ".2f", ".0f", "%Y-%m-%d"
TAIL = 0.05

ABSOLUTE_COLUMNS = (
    "mean variance sharpe net_mean net_variance net_sharpe turnover annual_net_return "
    "annual_volatility annual_sharpe annual_net_sharpe max_drawdown leverage "
    "realised_over_predicted"
).split()
RELATIVE_COLUMNS = ["tracking_error", "information_ratio", "beta", "alpha"]
ANNUAL_COLUMNS = ["annual_turnover", "annual_gross_return", "annual_cost"]
RISK_COLUMNS = ["horizon_volatility", "net_share", "periods_in_cash"]
SUMMARY_COLUMNS = [
    *("strategy", "status", *ABSOLUTE_COLUMNS, "periods", "reason", "realised_over_forecast"),
    *RELATIVE_COLUMNS,
    *ANNUAL_COLUMNS,
    *RISK_COLUMNS,
]


@dataclass(frozen=True)
class SheetRow:
    """`of` takes a record, and also the baseline's if the figure `is_relative`."""

    label: str
    spec: str
    of: Callable[..., Any]
    daily_label: str | None = None
    name: str | None = None  # what its metric is named after, if not its label
    fewest_bars_a_year: int = 0
    is_relative: bool = False

    @property
    def is_date(self) -> bool:
        return self.spec == DAY

    def value(self, record: "Performance", baseline: "Performance | None") -> Any:
        """Return None or NaN where the record has no such figure."""
        if record.periods_per_year < self.fewest_bars_a_year:
            return None
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            value = self.of(record, baseline) if self.is_relative else self.of(record)
        return None if value in (math.inf, -math.inf) else value


def _gains_over_losses(returns: "Series") -> float:
    return ratio(returns[returns > 0].sum(), -returns[returns < 0].sum())


def _share_won(returns: "Series") -> float:
    return ratio((returns > 0).sum(), (returns != 0).sum())


def _geometric_mean(returns: "Series") -> float:
    return float(np.expm1(np.log1p(returns.clip(lower=-1)).mean()))


def _mean_win(returns: "Series") -> float:
    return returns[returns > 0].mean()


def _mean_loss(returns: "Series") -> float:
    return returns[returns < 0].mean()


def _payoff(record: "Performance") -> float:
    return ratio(_mean_win(record.net), -_mean_loss(record.net))


def _kelly(record: "Performance") -> float:
    wins = _share_won(record.net)
    return wins - ratio(1 - wins, _payoff(record))


def _tail_ratio(record: "Performance") -> float:
    return abs(ratio(*record.net.quantile([1 - TAIL, TAIL])))


def _gaussian_value_at_risk(record: "Performance") -> float:
    from statistics import NormalDist

    return record.net.mean() + NormalDist().inv_cdf(TAIL) * record.net.std()


def _longest_run(mask: "Series") -> int:
    edges = np.flatnonzero(np.diff(mask.to_numpy(), prepend=False, append=False))
    return int(np.diff(edges)[::2].max(initial=0))


def _of_drawdowns(record: "Performance", attribute: str) -> list[Any]:
    """List an attribute of each drawdown, the deepest first."""
    return [getattr(each, attribute) for each in record.drawdowns]


def _worst_drawdown(label: str, attribute: str) -> SheetRow:
    return SheetRow(label, DAY, lambda record: next(iter(_of_drawdowns(record, attribute)), None))


def _ulcer_index(record: "Performance") -> float:
    return math.sqrt(ratio((record.underwater**2).sum(), len(record.net) - 1))


def _treynor(record: "Performance", baseline: "Performance") -> float:
    return ratio(record.excess.mean() * record.periods_per_year, record.against(baseline).beta)


def _trailing(label: str, months: int) -> SheetRow:
    attribute = "annual_return" if months > 12 else "cumulative"
    return SheetRow(label, PERCENT, lambda record: getattr(record.last(months), attribute, None))


def _monthly(label: str, of: Callable[["Series"], float], spec: str = PERCENT) -> SheetRow:
    return SheetRow(label, spec, lambda record: of(record.by("M")), fewest_bars_a_year=12)


def _relative(
    label: str, spec: str, of: Callable[["Performance", "Performance"], float]
) -> SheetRow:
    return SheetRow(label, spec, of, is_relative=True)


_RETURNS = (
    SheetRow("Risk-Free Rate", PERCENT, lambda record: record.rf.mean() * record.periods_per_year),
    SheetRow("Cumulative Return", PERCENT, lambda record: record.cumulative),
    SheetRow("CAGR", PERCENT, lambda record: record.annual_return),
)
_RATIOS = (
    SheetRow("Sharpe", RATIO, lambda record: record.sharpe),
    SheetRow("Prob. Sharpe Ratio", PERCENT, lambda record: record.probabilistic_sharpe),
    SheetRow("Smart Sharpe", RATIO, lambda record: record.sharpe / record.autocorrelation_penalty),
    SheetRow("Sortino", RATIO, lambda record: record.sortino),
    SheetRow(
        "Smart Sortino", RATIO, lambda record: record.sortino / record.autocorrelation_penalty
    ),
    SheetRow("Sortino/√2", RATIO, lambda record: record.sortino / 2**0.5, name="adjusted sortino"),
    SheetRow(
        "Smart Sortino/√2",
        RATIO,
        lambda record: record.sortino / record.autocorrelation_penalty / 2**0.5,
        name="smart adjusted sortino",
    ),
    SheetRow("Omega", RATIO, lambda record: _gains_over_losses(record.excess)),
)
_RISK = (
    SheetRow("Max Drawdown", PERCENT, lambda record: record.underwater.min()),
    _worst_drawdown("Max DD Date", "trough"),
    _worst_drawdown("Max DD Period Start", "start"),
    _worst_drawdown("Max DD Period End", "end"),
    SheetRow(
        "Longest DD Days", COUNT, lambda record: max(_of_drawdowns(record, "days"), default=None)
    ),
    SheetRow("Avg. Drawdown", PERCENT, lambda record: np.mean(_of_drawdowns(record, "depth"))),
    SheetRow("Avg. Drawdown Days", COUNT, lambda record: np.mean(_of_drawdowns(record, "days"))),
    SheetRow("Volatility (ann.)", PERCENT, lambda record: record.volatility, name="volatility"),
    SheetRow("Calmar", RATIO, lambda record: ratio(record.annual_return, -record.underwater.min())),
    SheetRow(
        "Recovery Factor",
        RATIO,
        lambda record: ratio(record.cumulative, -record.underwater.min()),
    ),
    SheetRow("Ulcer Index", RATIO, _ulcer_index),
    SheetRow("Skew", RATIO, lambda record: record.net.skew() if varies(record.net) else None),
    SheetRow("Kurtosis", RATIO, lambda record: record.net.kurt() if varies(record.net) else None),
)
_BARS = (
    SheetRow(
        "Expected per Period", PERCENT, lambda record: _geometric_mean(record.net), "Expected Daily"
    ),
    SheetRow("Best Period", PERCENT, lambda record: record.net.max(), "Best Day"),
    SheetRow("Worst Period", PERCENT, lambda record: record.net.min(), "Worst Day"),
    SheetRow("Winning Periods", PERCENT, lambda record: _share_won(record.net), "Win Days"),
    SheetRow(
        "Value-at-Risk per Period",
        PERCENT,
        _gaussian_value_at_risk,
        "Daily Value-at-Risk",
        name="value at risk",
    ),
    SheetRow(
        "Expected Shortfall (cVaR)",
        PERCENT,
        lambda record: record.net[record.net <= record.net.quantile(TAIL)].mean(),
        name="expected shortfall",
    ),
    SheetRow("Avg. Return", PERCENT, lambda record: record.net[record.net != 0].mean()),
    SheetRow("Avg. Win", PERCENT, lambda record: _mean_win(record.net)),
    SheetRow("Avg. Loss", PERCENT, lambda record: _mean_loss(record.net)),
    SheetRow("Max Consecutive Wins", COUNT, lambda record: _longest_run(record.net > 0)),
    SheetRow("Max Consecutive Losses", COUNT, lambda record: _longest_run(record.net < 0)),
    SheetRow("Payoff Ratio", RATIO, _payoff),
    SheetRow("Profit Factor", RATIO, lambda record: _gains_over_losses(record.net)),
    SheetRow("Gain/Pain Ratio", RATIO, lambda record: _gains_over_losses(record.net) - 1),
    SheetRow("Kelly Criterion", PERCENT, _kelly),
    SheetRow("Tail Ratio", RATIO, _tail_ratio),
    SheetRow(
        "Common Sense Ratio",
        RATIO,
        lambda record: _gains_over_losses(record.net) * _tail_ratio(record),
    ),
    SheetRow(
        "CPC Index",
        RATIO,
        lambda record: _gains_over_losses(record.net) * _share_won(record.net) * _payoff(record),
    ),
    SheetRow(
        "Outlier Win Ratio",
        RATIO,
        lambda record: ratio(record.net.quantile(0.99), record.net[record.net >= 0].mean()),
    ),
    SheetRow(
        "Outlier Loss Ratio",
        RATIO,
        lambda record: ratio(record.net.quantile(0.01), _mean_loss(record.net)),
    ),
)
_TRAILING = (
    _monthly("MTD", lambda months: months.iloc[-1]),
    *(_trailing(label, months) for label, months in (("3M", 3), ("6M", 6), ("1Y", 12))),
    SheetRow("YTD", PERCENT, lambda record: record.by("Y").iloc[-1]),
    *(_trailing(f"{years}Y (ann.)", 12 * years) for years in (3, 5, 10)),
    SheetRow("All-time (ann.)", PERCENT, lambda record: record.annual_return),
)
_CALENDAR = (
    _monthly("Expected Monthly", _geometric_mean),
    _monthly("Best Month", lambda months: months.max()),
    _monthly("Worst Month", lambda months: months.min()),
    _monthly("Avg. Up Month", _mean_win),
    _monthly("Avg. Down Month", _mean_loss),
    _monthly("Gain/Pain (1M)", lambda months: _gains_over_losses(months) - 1, RATIO),
    _monthly("Win Month", _share_won),
    SheetRow(
        "Win Quarter", PERCENT, lambda record: _share_won(record.by("Q")), fewest_bars_a_year=4
    ),
    SheetRow("Best Year", PERCENT, lambda record: record.by("Y").max()),
    SheetRow("Worst Year", PERCENT, lambda record: record.by("Y").min()),
    SheetRow("Win Year", PERCENT, lambda record: _share_won(record.by("Y"))),
)
_RELATIVE = (
    _relative("Beta", RATIO, lambda record, other: record.against(other).beta),
    _relative("Alpha", PERCENT, lambda record, other: record.against(other).alpha),
    _relative(
        "Correlation", PERCENT, lambda record, other: correlation(record.excess, other.excess)
    ),
    _relative("R^2", RATIO, lambda record, other: correlation(record.excess, other.excess) ** 2),
    _relative(
        "Information Ratio", RATIO, lambda record, other: record.against(other).information_ratio
    ),
    _relative("Treynor Ratio", PERCENT, _treynor),
)
SHEET_SECTIONS = (_RETURNS, _RATIOS, _RISK, _BARS, _TRAILING, _CALENDAR, _RELATIVE)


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

    Example:
    >>> import rollfolio as rf
    >>> class WorstWeek(rf.Metric):
    ...     def measure(self, record):
    ...         return record.net.rolling(5).sum().min()
    >>> rf.check_metric(WorstWeek)
    """

    @abstractmethod
    def measure(self, record: Record) -> float:
        """Return the figure for one strategy's `record`, or NaN where there is none."""


METRICS: Registry[Metric] = Registry("metric", Metric)
register_metric = METRICS.register


def clear_of_risk_columns(metric: Metric) -> Metric:
    """A user's metric may have had one of these names before the summary did."""
    if (name := metric.display_name) not in RISK_COLUMNS:
        return metric
    text = f"The summary has its own column {name!r}, so that metric is in '{name}_metric'."
    log([Notice(text, "metric-renamed")])
    return metric.model_copy(update={"label": f"{name}_metric"})


def _with_distinct_columns(metrics: Sequence[Metric]) -> Sequence[Metric]:
    metrics = tuple(map(clear_of_risk_columns, metrics))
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
    return float(value) if math.isfinite(value) else math.nan


def check_metric(metric: Plugin[Metric]) -> None:
    """Raise `ContractError`, naming the rule, unless the `metric` keeps the contract."""
    import pandas as pd

    subject: Metric = instance_of(metric, Metric)

    def measure(periods: int, periods_per_year: float, frequency: str) -> float:
        rng = np.random.default_rng(0)
        dates = pd.date_range("2015", periods=periods, freq=frequency)
        gross, baseline = (pd.Series(rng.normal(4e-4, 0.01, periods), dates) for _ in range(2))
        rf, turnover = (pd.Series(value, dates) for value in (1e-4, 0.05))
        with keeping(subject, f"must return a number for {periods} bars"):
            record = Record(gross - 5e-5, gross, rf, turnover, baseline, periods_per_year)
            return checked_measure(subject, record)

    first, _, again = measure(500, 252.0, "B"), measure(36, 12.0, "ME"), measure(500, 252.0, "B")
    same = first == again or (math.isnan(first) and math.isnan(again))
    require(same, subject, "must give the same answer for the same input: keep no state, and seed")


class _RowAsMetric(Metric):
    _figure: ClassVar[SheetRow]

    def _default_label(self) -> str:
        """The summary's own `sharpe` is per period and before costs, so this one is "Sharpe"."""
        name = super()._default_label()
        return self._figure.label if name in SUMMARY_COLUMNS else name

    def measure(self, record: Record) -> float:
        from rollfolio.engine.analysis.performance import Performance

        shared = record.baseline.notna() | (not self._figure.is_relative)
        ours, baseline = (
            Performance(net[shared], record.rf[shared], record.periods_per_year)
            for net in (record.net, record.baseline)
        )
        value = self._figure.value(ours, baseline) if shared.any() else None
        if isinstance(value, date):
            return float(f"{value:%Y%m%d}")
        return math.nan if value is None else float(value)


def _register_tear_sheet_rows() -> None:
    for figure in (figure for section in SHEET_SECTIONS for figure in section):
        words = re.findall(r"[a-z0-9]+", (figure.name or figure.label).lower())
        suffix = " It is a date, as the number YYYYMMDD." * figure.is_date
        members = {"_figure": figure, "__doc__": f'The tear-sheet row "{figure.label}".{suffix}'}
        name = "".join(map(str.title, words))
        row = type(name, (_RowAsMetric,), members | {"__module__": __name__})
        globals()[name] = register_metric("-".join(words))(row)  # where pickle looks for it


_register_tear_sheet_rows()
