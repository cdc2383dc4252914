"""`optimise`: the backtest's own loop, on the last bar alone."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rollfolio.assets import Names, asset_name
from rollfolio.datasets import limits
from rollfolio.datasets.options import KEYS_OF_ANY_SOURCE, ReadOptions
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.reading import vocabulary
from rollfolio.engine.events import Decided
from rollfolio.engine.results.groups import groups_of_spec
from rollfolio.engine.results.portfolio import Portfolio
from rollfolio.engine.results.risk import RiskModel
from rollfolio.engine.run import today
from rollfolio.engine.run.shares import OrderTerms, read_account
from rollfolio.engine.run.workers import one_blas_thread
from rollfolio.engine.simulation.backtest import Backtest, Today, prepare_backtest
from rollfolio.engine.simulation.bars import bar_at
from rollfolio.engine.simulation.decider import Decider, Estimated
from rollfolio.engine.simulation.loop import Simulation, opening_books
from rollfolio.engine.simulation.windows import Window
from rollfolio.engine.spec.call import source_of, spec_from_call
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import ConfigError, DataError, listed
from rollfolio.estimators import Estimate, Sample
from rollfolio.estimators.context import filled_cells
from rollfolio.frequency import are_alike
from rollfolio.notices import ROUTINE, Notice, as_notice
from rollfolio.settings import is_built_in
from rollfolio.strategies import (
    AllocationError,
    Allocator,
    Context,
    EqualWeight,
    Given,
    Impact,
    Strategy,
)
from rollfolio.strategies.allocators.optimising import frontier_of
from rollfolio.strategies.decision import Decision, Fit, Mandate

MIN_HISTORY, FEWEST_BARS = 63, 10
FIRST_YEAR, FIRST_DATE_CODE = 1800, 20_000
# Hardly any market's typical asset is so volatile, a year.
IMPLAUSIBLE_VOLATILITY = 1.0
# Holidays come to less than this share of an asset's bars.
MOST_GAPS = 0.1

READING_KEYS = ReadOptions.model_fields.keys() - KEYS_OF_ANY_SOURCE
# The keywords of `backtest` that apply to an estimate, and those that apply to returns too.
OF_ESTIMATE = {
    *("cost_bps", "asset_cost_bps", "borrow_bps", "costs", "charge_first_trade", "capital"),
    *("tables", "periods_per_year", "groups", "exposures"),
}
OF_RETURNS = (
    OF_ESTIMATE
    | READING_KEYS
    | {
        *("expanding", "max_window", "min_history", "max_gap_days", "min_coverage", "membership"),
        *("impact", "on_closed", "risk_free", "bad_returns"),
    }
)


def one_portfolio(
    arguments: Mapping[str, Any], given: Collection[str], reading: Mapping[str, Any], holdings: Any
) -> Portfolio:
    """`arguments` are all those of `backtest`. `given` names the user's, and the `reading` keys."""
    source, window = arguments["returns"], arguments["window"]
    estimate = source if isinstance(source, Estimate) else None
    _refuse_idle_keywords(arguments, given, estimate is not None)
    returns, notices = (None, []) if estimate else _with_dates(source, arguments)
    strategy = _as_strategy(arguments["strategies"], estimate is not None)
    settings = {"returns": returns, "strategies": strategy, "on_error": "raise"}
    spec = spec_from_call({**arguments, **settings, "window": 2 if window is None else window})
    spec = spec.changed(strategies=[strategy])
    if estimate is None:
        shared = {key: arguments[key] for key in KEYS_OF_ANY_SOURCE if arguments[key] is not None}
        panel = source_of(returns, {**shared, **reading}).read(None)
        spec = _with_history(spec, len(panel.dates), has_window=window is not None)
    else:
        panel = _stand_in(estimate, spec, arguments["periods_per_year"])
    panel.notes.include(notices)
    if strategy.estimator is not None and estimate is None and spec.membership is None:
        limits.fits_in_memory(panel.widest)
    with TemporaryDirectory(prefix="rollfolio-") as folder, one_blas_thread():
        backtest = prepare_backtest(spec, panel, Path(folder), until_today=True)
        labels = _labels(returns, estimate, panel.assets)
        return _decided(backtest, estimate, holdings, labels, has_dates=returns is source)


def _refuse_idle_keywords(
    arguments: Mapping[str, Any], given: Collection[str], is_estimate: bool
) -> None:
    idle = [key for key in given if key not in (OF_ESTIMATE if is_estimate else OF_RETURNS)]
    idle = [key for key in idle if key != "on_error" or arguments[key] != "raise"]
    if idle := idle + ["window"] * (is_estimate and arguments["window"] is not None):
        what = "an Estimate" if is_estimate else "one decision"
        raise ConfigError(f"`{idle[0]}` does not apply to {what}: leave it out")


def _as_strategy(given: Any, is_estimate: bool) -> Strategy:
    if isinstance(given, Strategy):
        if is_estimate:
            raise ConfigError("with an Estimate, give an allocator in place of a Strategy")
        return replace(given, rebalance=None, trigger=None)  # which only say when to decide
    try:
        return Strategy(Sample() if is_estimate else None, given)  # that is never fitted
    except TypeError as error:
        raise ConfigError(f'{error}. Give Strategy("ledoit-wolf", allocator)') from None


def _with_dates(returns: Any, arguments: Mapping[str, Any]) -> tuple[Any, list[Notice]]:
    """Give an array or a frame that has no dates some, up to today."""
    frame = returns.to_pandas() if hasattr(returns, "to_pandas") else returns
    if not isinstance(frame, np.ndarray | list | pd.Series | pd.DataFrame):
        return returns, []
    frame = pd.DataFrame(frame).infer_objects()
    if any(dtype.kind not in "fiu" for dtype in frame.dtypes):
        return returns, []
    values = frame.to_numpy(np.float64, na_value=np.nan)
    if len(values) == values.shape[1] > 1 and np.allclose(values, values.T, 1e-8, 0):
        raise DataError(
            "this looks like a covariance, not returns. Give Estimate(mean, covariance) and an "
            "allocator, with periods_per_year = 1 if both are annual"
        )
    named = [k for k, name in enumerate(frame) if vocabulary.key(str(name)) in vocabulary.DATE]
    index = frame.index
    if index.dtype.kind not in "iu" or (values[:, named] >= FIRST_YEAR).any():
        return returns, []
    if (name := vocabulary.key(str(index.name))) == "year" and index.min() >= FIRST_YEAR:
        return returns, []
    if not _counts_rows(index):
        text = (
            f"The index, {index.min()} to {index.max()}, is taken for dates. If it only counts "
            "the rows, give returns.reset_index(drop=True)."
        )
        is_sure = name in vocabulary.DATE and index.min() >= FIRST_DATE_CODE
        return returns, [] if is_sure else [Notice(text, "dates-assumed")]
    values, periods = values[~np.isnan(values).all(axis=1)], arguments["periods_per_year"] or 252
    dates = _made_up_dates(len(values), periods)
    dated = pd.DataFrame(values, dates.astype("M8[us]"), frame.columns)
    dated.attrs = getattr(returns, "attrs", {})
    text = f"The returns have no dates, so they were given {periods:g} a year, up to today."
    return dated, [Notice(text, "dates-assumed", ROUTINE)]


def _counts_rows(index: pd.Index) -> bool:
    """Other whole numbers are years, or dates such as 202401 and a spreadsheet's 45000."""
    if FIRST_YEAR <= index.min() <= index.max() <= date.today().year:
        return False
    return bool(index.min() < FIRST_DATE_CODE or isinstance(index, pd.RangeIndex))


def _made_up_dates(count: int, periods_per_year: float) -> np.ndarray:
    back, today = np.arange(1 - count, 1), np.datetime64(date.today())
    if periods_per_year > 200 and not are_alike(periods_per_year, 365):
        return np.busday_offset([today], back, roll="backward")
    return np.asarray(today + np.round(back * max(365.25 / periods_per_year, 1)).astype(int))


def _with_history(spec: Spec, bars: int, has_window: bool) -> Spec:
    """Set the window and `min_history`, where the user has not."""
    [strategy] = spec.strategies
    longest = strategy.max_window or spec.max_window
    window = strategy.window or (spec.window if has_window else min(bars, longest or bars))
    if window > bars:
        raise DataError(f"too little history: window = {window}, and the data has {bars} bars")
    if bars < FEWEST_BARS and not (has_window or strategy.window):
        cure = f" To decide on so few, set window = {bars}." * (bars > 1)
        raise DataError(f"too little history: the data has only {bars} bar(s).{cure}")
    length = min(bars, longest or (bars if spec.expanding else window))
    usual = MIN_HISTORY if length > MIN_HISTORY else None
    return spec.changed(window=window, min_history=spec.min_history or usual)


def _stand_in(estimate: Estimate, spec: Spec, periods_per_year: float | None) -> Panel:
    """Make two bars on which every asset is eligible. Nothing may read their returns."""
    for cost in spec.costs:
        if isinstance(cost, Impact) or not is_built_in(cost):
            raise ConfigError(f"the cost {cost.display_name} needs returns, and not an Estimate")
    if periods_per_year is not None and not periods_per_year > 0:
        raise ConfigError(f"periods_per_year must be positive, not {periods_per_year}")
    size, periods = len(estimate.mean), periods_per_year or 252.0
    assets = estimate.assets or tuple(map(str, range(size)))
    panel = Panel(
        _made_up_dates(2, 252), assets, np.outer([0.01, -0.01], np.ones(size)), np.zeros(2), periods
    )
    if periods_per_year is None:
        text = "The estimate is taken as daily, with 252 periods a year."
        panel.notes.warn(text, "periods-assumed", ROUTINE)
    typical = np.median(np.abs(estimate.variances) * periods) ** 0.5
    if typical > IMPLAUSIBLE_VOLATILITY:
        text = (
            f"With {periods:g} periods a year, the estimate's typical asset has a volatility of "
            f"{typical:.0%}. If it is annual, set periods_per_year = 1."
        )
        panel.notes.warn(text, "unit-doubted")
    return panel


def _labels(returns: Any, estimate: Estimate | None, assets: Names) -> pd.Index:
    """A frame's own labels, which may be numbers, so that the weights line up with it."""
    if estimate is not None and assets == tuple(map(str, range(len(assets)))):
        return pd.RangeIndex(len(assets))
    is_frame = isinstance(returns, pd.DataFrame)
    if is_frame and assets in (tuple(map(name, returns.columns)) for name in (str, asset_name)):
        return pd.DataFrame(returns).columns
    return pd.Index(assets)


class _KeepingDecider(Decider):
    """Keeps what a portfolio needs beside its weights. It may be `given` the estimate."""

    def __init__(self, backtest: Backtest, given: Estimate | None) -> None:
        super().__init__(backtest.groups[0].strategies, backtest.freezes, raises=True)
        self._given = given

    def estimate(self, window: Window) -> Estimated:
        if self._given is None:
            return super().estimate(window)
        # It is the user's own matrix that was changed, so that is serious.
        repairs = [Notice(note, as_notice(note).code) for note in self._given.repairs]
        return self._given, Fit(self._given.diagnostics, repairs, 0.0, [], []), None

    def ask(
        self, allocator: Allocator, estimate: Estimate | None, context: Context, mandate: Mandate
    ) -> Decision:
        if self._given is not None:
            context.returns = _no_returns
            mandate.active_correction = lambda: _uncorrected(context)
        self.asked = allocator, estimate, context, mandate
        return super().ask(allocator, estimate, context, mandate)


def _no_returns() -> NoReturn:
    raise AllocationError(
        "this allocator, or its forecast, reads the window of returns, which an Estimate lacks. "
        "Give returns and a Strategy"
    )


def _uncorrected(context: Context) -> float:
    text = (
        "max_tracking_error bounds the estimate's own figure, as there are no returns to correct it"
    )
    context.notes.append(Notice(text, "uncorrected-limit", ROUTINE))
    return 1.0


def _long_gaps(context: Context) -> list[Notice]:
    """`min_history` checks only the latest bars, and `pct_change` drops the move across a gap."""
    filled, observed = filled_cells(context), context.observed
    listed_on = len(observed) - (0 if filled is None else filled.sum(axis=0))
    shares = 1 - observed.sum(axis=0) / listed_on
    gaps = {context.assets[k]: shares[k] for k in np.argsort(-shares) if shares[k] > MOST_GAPS}
    text = (
        f"many returns are missing, and count as 0: "
        f"{listed((f'{asset} ({share:.0%})' for asset, share in gaps.items()), 5)}. That "
        "understates their risk, unless the next return includes the move"
    )
    return [Notice(text, "many-gaps", assets=gaps)] if gaps else []


def _decided(
    backtest: Backtest, given: Estimate | None, holdings: Any, labels: pd.Index, has_dates: bool
) -> Portfolio:
    spec, panel = backtest.spec, backtest.panel
    name, last = spec.strategies[0].name, bar_at(panel, len(panel.dates) - 1, spec.max_gap_days)
    today.name_assets_without_a_return(backtest, last)
    if isinstance(holdings, np.ndarray | list | tuple):
        if np.shape(holdings) != (len(labels),):
            raise DataError(f"`holdings` needs a weight for each of the {len(labels)} assets")
        holdings = pd.Series(holdings, panel.assets)
    terms = OrderTerms(holdings, spec.capital, capital_asks_for_orders=False)
    account = read_account(terms, panel, spec.capital)
    backtest = today.until(
        Today(last.row, account.weights, account.capital), backtest, {name}, {name}
    )

    left_out = backtest.groups[0].windows.left_out(0)
    if sum(map(len, left_out.values())) == len(panel.assets):
        reasons = "; ".join(f"{reason}: {listed(assets)}" for reason, assets in left_out.items())
        raise DataError(f"every asset is left out, or has too little history. There is {reasons}")
    decider, latest = _KeepingDecider(backtest, given), dict[str, Decided]()
    loop = Simulation(
        backtest, [decider], opening_books(backtest), None, [lambda e: today.keep_latest(latest, e)]
    )
    loop.run(range(last.row, last.row + 1))
    outcome = latest[name]
    notices = today.notices_of(outcome.decision)
    if outcome.decision.target is None and account.weights is None:
        raise AllocationError(f"{name} gave no weights, and nothing is held: {'; '.join(notices)}")

    allocator, estimate, context, mandate = decider.asked
    if given is None and not isinstance(allocator, Given | EqualWeight):
        notices += _long_gaps(context)
    if mandate.outside:
        text = f"frozen and not eligible, so their risk is left out: {listed(mandate.outside)}"
        notices.append(Notice(text, "risk-left-out", assets=mandate.outside))
    groups = groups_of_spec(spec, panel.notes)
    model = RiskModel.of(backtest, backtest.groups[0].windows[0], estimate, groups)
    reason_of = {asset: reason for reason, assets in left_out.items() for asset in assets}
    return Portfolio(
        name,
        pd.Series(today.whole_target(backtest, last, outcome), labels, name="weight"),
        pd.Series([*map(reason_of.get, panel.assets)], labels, name="reason").dropna().astype(str),
        estimate,
        [*panel.notes.warnings, *notices, *today.left_out_notices(name, backtest)],
        model,
        None
        if outcome.decision.target is None
        else frontier_of(allocator, model.estimate, context, mandate),
        has_dates,
    )
