"""The listener that keeps a run's events as rows, from which a `Result` makes its tables."""

import datetime
import json
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import chain
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array, Dates, places_by_name
from rollfolio.engine import events
from rollfolio.engine.analysis.accuracy import (
    ERROR_MEASURES,
    FORECAST_SCORES,
    MATRIX_LOSSES,
)
from rollfolio.engine.results.logs import DATE, Logs
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.decider import (
    scores_after_failure,
    shared_fit,
)
from rollfolio.engine.simulation.ledger import Ledger
from rollfolio.engine.simulation.loop import opening_books
from rollfolio.engine.simulation.study import Replications, Study
from rollfolio.engine.simulation.windows import FitGroup, RollingWindows, Window
from rollfolio.errors import listed
from rollfolio.notices import ROUTINE, Notice, fields_of
from rollfolio.strategies.costs import ASSUMED_LIQUIDITY, NO_LIQUIDITY
from rollfolio.strategies.decision import Decision, Edge, Fit

ACCOUNT = "gross net rf turnover cost impact trading_cost holding_cost".split()
NET, COST = ACCOUNT.index("net"), ACCOUNT.index("cost")
TEXT = "strategy estimator kind message traceback repairs code severity subject".split()


class Recorder:
    """`rows` has a list of dicts for each table. `books` has the accounts as the run left them."""

    def __init__(self, experiment: Backtest | Study, logs: Logs | None) -> None:
        self.experiment, self.logs = experiment, logs
        self.rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.books = opening_books(experiment) if isinstance(experiment, Backtest) else {}
        self.last_trades: dict[str, events.Rebalanced] = {}
        self.tables_read: set[str] = set()
        self.scores: dict[str, Array] = {}  # in a race: FORECAST_SCORES by strategy and row
        self._accounts: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._awaiting_fills: dict[tuple[str, datetime.date], dict[str, Any]] = {}
        self._last_scored: dict[str, int] = {}  # the window of each strategy's latest estimate

    @property
    def backtest(self) -> Backtest:
        """The data behind the run. Only a table that `reads_data` may ask for it."""
        assert hasattr(self, "experiment"), "declare this table with reads_data=True"
        assert isinstance(self.experiment, Backtest)
        return self.experiment

    def record_bar(
        self, date: datetime.date, strategy: str, figures: tuple[float, ...], ledger: Ledger
    ) -> None:
        """Take a bar's ACCOUNT."""
        self._accounts[strategy].fromlist([date.toordinal(), *figures])
        if self.logs is not None:
            bar = ledger.opening_weights, ledger.gains, figures[NET], figures[COST]
            self.logs.contributions.add(date, strategy, bar)

    def __call__(self, event: events.Event) -> None:
        where = {"date": event.date}
        match event:
            case events.Rebalanced():
                self._trade(event)
            case events.Filled():
                self._fill(event)
            case events.Decided(decision=decision) | events.Skipped(decision=decision):
                self._decision(where, event.strategy, decision)
                if decision.errors:
                    market, window = self.backtest.panel.market, self.backtest.spec.window
                    setting = {"market": market, "n": window, "p": len(event.columns)}
                    self._errors(where | setting | {"replication": 0}, event.strategy, decision)
            case events.Fitted(_, estimator, fit):
                self._fit(where, estimator, fit)
            case events.UniverseChanged(_, entered, exited, size):
                changes = {"size": size, "entered": [*entered], "exited": [*exited]}
                self.rows["universe"].append(where | changes)
            case events.Noted(_, strategy, kind, notice, trace):
                self._notice(where, strategy, kind, notice, trace)
            case _ if told := _notice_of(event):
                self._notice(where, *told)

    def _notice(
        self, where: Mapping[str, Any], who: str, kind: str, notice: Notice, trace: str = ""
    ) -> None:
        row = {"strategy": who, "kind": kind, "message": notice.message, "traceback": trace}
        # As text, the list goes to SQL and CSV too.
        assets = json.dumps(notice.assets, ensure_ascii=False)
        self.rows["notices"].append({**where, **row, **fields_of(notice), "assets": assets})

    def _fit(self, where: Mapping[str, Any], estimator: str, fit: Fit) -> None:
        self.tables_read.update(fit.tables)
        row = {"estimator": estimator, "repairs": "; ".join(fit.repairs), "seconds": fit.seconds}
        self.rows["diagnostics"].append({"converged": True, **fit.diagnostics, **where, **row})
        for repair in fit.repairs:
            self._notice(where, estimator, "repair", repair)
        if not fit.diagnostics.get("converged", True):
            notice = Notice("the fit stopped at its bound on work", "unconverged")
            self._notice(where, estimator, "unconverged", notice)
        self.record_edges(where, estimator, fit.edges)

    def record_edges(self, where: Mapping[str, Any], estimator: str, edges: Sequence[Edge]) -> None:
        for first, second, value in edges:
            pair = {"first": first, "second": second, "partial_correlation": value}
            self.rows["edges"].append({**where, "estimator": estimator, **pair})

    def _decision(self, where: Mapping[str, Any], strategy: str, decision: Decision) -> None:
        self.tables_read.update(decision.tables)
        if decision.failure:
            failure = Notice(decision.failure, "failure")
            self._notice(where, strategy, "failure", failure, decision.traceback)
        for note in decision.notes:
            kind = "hold" if decision.target is None else "note"
            self._notice(where, strategy, kind, note, decision.traceback)

    def _errors(self, where: Mapping[str, Any], strategy: str, decision: Decision) -> None:
        measures = dict(zip(ERROR_MEASURES, decision.errors or (), strict=True))
        if decision.scores:
            measures |= dict(zip(MATRIX_LOSSES, decision.scores[0], strict=True))
        measures["variance_loss"] = decision.variance_loss
        self.rows["errors"].append({**where, "strategy": strategy, **measures})

    def _trade(self, trade: events.Rebalanced) -> None:
        leverage, net = float(np.abs(trade.target).dot(self._ones)), trade.target.dot(self._ones)
        row = {
            "date": trade.decided,
            "strategy": trade.strategy,
            "assets": len(trade.columns),
            "turnover": np.nan if trade.turnover is None else trade.turnover,
            "leverage": leverage,
            "predicted_variance": trade.predicted_variance,
            "forecast_variance": trade.forecast_variance,
            "traded": trade.date,
            "long": (net + leverage) / 2,
            "short": (net - leverage) / 2,
            "predicted_tracking_error": (abs(trade.active_variance) * self._periods) ** 0.5,
        }
        self.rows["rebalances"].append(row)
        self.last_trades[trade.strategy] = trade
        if trade.waiting:
            self._awaiting_fills[trade.strategy, trade.decided] = row
            text = f"orders had to wait for {listed(trade.waiting)}"
            notice = Notice(text, "orders-waited", ROUTINE, trade.waiting)
            self._notice({"date": trade.date}, trade.strategy, "closed", notice)
        if self.logs is not None:
            self.logs.weights.add(trade)

    def _fill(self, fill: events.Filled) -> None:
        if fill.turnover is not None:
            self._awaiting_fills[fill.strategy, fill.decided]["turnover"] += fill.turnover
        weights = fill.weights[[self._column_of[asset] for asset in fill.assets]]
        where = {"date": fill.date, "strategy": fill.strategy}
        self.rows["fills"].append(where | {"assets": [*fill.assets], "weights": weights.tolist()})

    @cached_property
    def _periods(self) -> float:
        return self.backtest.panel.periods_per_year or 1.0

    @cached_property
    def _column_of(self) -> dict[str, int]:
        return places_by_name(self.backtest.panel.assets)

    @cached_property
    def _ones(self) -> Array:
        return np.ones(len(self.backtest.panel.assets))  # a dot product is the quickest short sum

    def record_scores(
        self, group: FitGroup[RollingWindows], window: Window, decisions: Mapping[str, Decision]
    ) -> None:
        """Keep the scores of a race's estimates, on the bars that each one served."""
        rows, first = len(group.windows.panel.dates), group.windows.rows.item(window.number) + 1
        for name, decision in decisions.items():
            if scores := decision.scores:
                self._last_scored[name] = window.number
            elif decision.failure:
                scores = scores_after_failure(
                    group, name, window.number, self._last_scored.get(name)
                )
            if scores:
                if name not in self.scores:
                    self.scores[name] = np.full((rows, len(FORECAST_SCORES)), np.inf)
                self.scores[name][first : first + len(scores)] = scores

    def record_replication(
        self, group: FitGroup[Replications], window: Window, decisions: dict[str, Decision]
    ) -> None:
        where = group.windows.where(window)
        if fit := shared_fit(decisions):
            self._fit(where | {"zero_mean": group.windows.zero_mean}, group.label, fit)
        for name, decision in decisions.items():
            self._decision(where, name, decision)
            if decision.errors:
                self._errors(where, name, decision)

    def record_benchmark(self, name: str, dates: Dates, returns: Array, rf: Array) -> None:
        """The account of a series that neither trades nor pays."""
        ordinals = (dates - np.datetime64("0000-12-31")).astype(float)
        nothing = np.zeros((len(rf), len(ACCOUNT) - 3))
        self._accounts[name].frombytes(
            np.column_stack([ordinals, returns, returns, rf, nothing]).tobytes()
        )

    def returns(self, strategies: Sequence[str]) -> pd.DataFrame:
        accounts = [
            np.frombuffer(self._accounts[name]).reshape(-1, 1 + len(ACCOUNT)) for name in strategies
        ]
        values = np.concatenate(accounts)
        names = np.repeat(strategies, [len(account) for account in accounts])
        figures = zip(ACCOUNT, values[:, 1:].T, strict=True)
        return pd.DataFrame({"date": _dates(values[:, 0]), "strategy": names, **dict(figures)})

    def frame(self, table: str, columns: Sequence[str]) -> pd.DataFrame:
        """A table's rows, with these `columns` and then any others that they have."""
        rows = self.rows[table]
        return _frame(rows, columns) if rows else _empty_frame(*columns).copy()


def _notice_of(event: events.Event) -> tuple[str, str, Notice] | None:
    """The strategy, the kind and the notice, for an event that its user must be told of."""
    match event:
        case events.Delisted(_, strategy, assets):
            text = f"delisting_return was applied to {', '.join(assets)}"
            return strategy, "delisting", Notice(text, "delisted", assets=assets)
        case events.Unfilled(_, strategy, assets):
            text = f"{', '.join(assets)} did not trade that day, so the weight went to cash"
            return strategy, "unfilled", Notice(text, "unfilled", assets=assets)
        case events.Returned(_, strategy, asset, move, sold, weight):
            text = (
                f"{asset} is back with a return of {move:+.1%}, which was missed: its "
                f"weight of {weight:.2%} was sold on {sold}, as delisted. See `max_gap_days`"
            )
            return strategy, "came back", Notice(text, "came-back", assets=[asset])
        case events.CapExceeded(_, strategy, excess):
            text = f"max_turnover gave way by {excess:.4g} for forced trades"
            return strategy, "note", Notice(text, "forced-trades", subject="max_turnover")
        case events.LiquidityAssumed(_, strategy, assets, has_fallback):
            cause = ASSUMED_LIQUIDITY if has_fallback else NO_LIQUIDITY
            return (
                strategy,
                "liquidity",
                Notice(f"{cause}: {listed(assets)}", cause.code, assets=assets),
            )
        case events.Ruined(_, strategy, net, stopped):
            text = f"lost everything, with a net return of {net:.1%}"
            return strategy, "ruin" if stopped else "ruin, continued", Notice(text, "ruin")
    return None


def _frame(rows: list[dict[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    names = dict.fromkeys(chain(columns, *rows))
    return pd.DataFrame({name: _column(name, [row.get(name) for row in rows]) for name in names})


@cache  # most runs have no notice, and each cell of a race asks
def _empty_frame(*columns: str) -> pd.DataFrame:
    frame = _frame([], columns)
    return frame.astype({"assets": "str"}) if "message" in columns else frame


def _column(name: str, values: list[Any]) -> Any:
    if name in ("date", "traded"):
        return _dates(np.array([date.toordinal() for date in values]))
    kinds = set(map(type, values))
    # A plugin's diagnostic may be a number on one date and text on another.
    if name in TEXT or str in kinds:
        return pd.Series([None if value is None else str(value) for value in values], dtype="str")
    return (
        values if len(kinds) == 1 and NoneType not in kinds else np.array(values, dtype=np.float64)
    )


def _dates(ordinals: np.ndarray) -> np.ndarray:
    return np.asarray(np.datetime64("0000-12-31") + ordinals.astype(int), dtype=DATE)
