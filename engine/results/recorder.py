"""The listener that turns events into the result's tables."""

import datetime
from array import array
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rollfolio.engine import events
from rollfolio.engine.simulation.accuracy import MEASURES
from rollfolio.engine.simulation.scores import MATRIX_LOSSES
from rollfolio.errors import listed
from rollfolio.strategies.decision import Decision, Fit

DATE = "datetime64[us]"
WEIGHTS = pa.schema(
    [
        ("date", pa.timestamp("us")),
        ("strategy", pa.string()),
        ("asset", pa.string()),
        ("drifted", pa.float64()),
        ("target", pa.float64()),
    ]
)
WEIGHT_ROWS_BUFFERED = 60_000
TEXT = ("strategy", "estimator", "kind", "message", "traceback", "repairs")
ACCOUNT = "gross net rf turnover cost impact trading_cost holding_cost".split()
COLUMNS = {
    "diagnostics": "date estimator penalty edges factors converged repairs seconds",
    "rebalances": (
        "date strategy assets turnover leverage predicted_variance forecast_variance traded"
    ),
    "universe": "date size entered exited",
    "notices": "date strategy kind message traceback",
    "edges": "date estimator first second partial_correlation",
    "positions": "strategy asset weight risk_share contribution",
    "factors": "date factor value",
    "signals": "table horizon ic t spread",
    "order_fees": "date strategy fees",
    "errors": "market n p replication date strategy " + " ".join(MEASURES),
}


class Rows:
    """The tables that backtests and studies share. `where` holds a row's date and its setting."""

    def __init__(self) -> None:
        self.rows: dict[str, list[dict[str, Any]]] = {name: [] for name in COLUMNS}

    def add(self, table: str, where: dict[str, Any], **values: Any) -> None:
        self.rows[table].append(where | values)

    def notice(
        self, where: dict[str, Any], who: str, kind: str, text: str, trace: str = ""
    ) -> None:
        self.add("notices", where, strategy=who, kind=kind, message=text, traceback=trace)

    def fit(self, where: dict[str, Any], estimator: str, fit: Fit) -> None:
        repairs = "; ".join(fit.repairs)
        own = {"estimator": estimator, "repairs": repairs, "seconds": fit.seconds}
        self.rows["diagnostics"].append({"converged": True} | fit.diagnostics | where | own)
        if repairs:
            self.notice(where, estimator, "repair", repairs)
        if not fit.diagnostics.get("converged", True):
            self.notice(where, estimator, "unconverged", "the fit stopped at its bound on work")
        self.edges(where, estimator, fit.edges)

    def edges(self, where: dict[str, Any], estimator: str, edges: Sequence[Any]) -> None:
        for first, second, value in edges:
            pair = {"first": first, "second": second, "partial_correlation": value}
            self.add("edges", where, estimator=estimator, **pair)

    def decision(
        self, where: dict[str, Any], strategy: str, decision: Decision, setting: dict[str, Any]
    ) -> None:
        if decision.failure:
            self.notice(where, strategy, "failure", decision.failure, decision.traceback)
        for note in decision.notes:
            kind = "hold" if decision.target is None else "note"
            self.notice(where, strategy, kind, note, decision.traceback)
        if decision.errors:
            measures = dict(zip(MEASURES, decision.errors, strict=True))
            if decision.scores:
                measures |= dict(zip(MATRIX_LOSSES, decision.scores[0], strict=True))
            self.add("errors", setting | where, strategy=strategy, **measures)

    def frame(self, table: str) -> pd.DataFrame:
        rows = self.rows[table]
        names = dict.fromkeys(chain(COLUMNS[table].split(), *rows))
        return pd.DataFrame(
            {name: _column(name, [row.get(name) for row in rows]) for name in names}
        )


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


class Recorder(Rows):
    """With a `writer`, weights go to disk as they are made."""

    def __init__(self, assets: Sequence[str], setting: dict[str, Any], writer: Any = None) -> None:
        super().__init__()
        self.assets, self.setting, self.writer = assets, setting, writer
        self._accounts: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._awaiting_fills: dict[tuple[str, datetime.date], dict[str, Any]] = {}
        self._trades: list[events.Rebalanced] = []
        self._ones = np.ones(len(assets))
        self.tables_read: set[str] = set()
        self.last_trades: dict[str, events.Rebalanced] = {}

    def record_bar(self, date: datetime.date, strategy: str, figures: tuple[float, ...]) -> None:
        """Take a bar's ACCOUNT."""
        self._accounts[strategy].fromlist([date.toordinal(), *figures])

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.Rebalanced():
                self._trade(event)
            case events.Filled(turnover=turnover) if turnover is not None:
                self._awaiting_fills[event.strategy, event.decided]["turnover"] += turnover
            case events.Decided(decision=decision) | events.Skipped(decision=decision):
                self.tables_read.update(decision.tables)
                if decision.failure or decision.notes or decision.errors:
                    setting = self.setting | {"p": len(event.columns)}
                    self.decision({"date": event.date}, event.strategy, decision, setting)
            case events.Fitted(date, estimator, fit):
                self.tables_read.update(fit.tables)
                self.fit({"date": date}, estimator, fit)
            case events.Noted(date, strategy, kind, message, trace):
                self.notice({"date": date}, strategy, kind, message, trace)
            case events.UniverseChanged(date, entered, exited, size):
                self.add(
                    "universe", {"date": date}, size=size, entered=[*entered], exited=[*exited]
                )
            case _:
                self._notice_of(event)

    def _notice_of(self, event: events.Event) -> None:
        match event:
            case events.Delisted(_, strategy, assets):
                kind, text = "delisting", f"delisting_return was applied to {', '.join(assets)}"
            case events.Unfilled(_, strategy, assets):
                kind = "unfilled"
                text = f"{', '.join(assets)} did not trade that day, so the weight went to cash"
            case events.Rebalanced(strategy=strategy, waiting=assets):
                kind, text = "closed", f"orders had to wait for {listed(assets)}"
            case events.Returned(_, strategy, asset, move, sold, weight):
                kind = "came back"
                text = (
                    f"{asset} is back with a return of {move:+.1%}, which was missed: its "
                    f"weight of {weight:.2%} was sold on {sold}, as delisted. See `max_gap_days`"
                )
            case events.CapExceeded(_, strategy, excess):
                kind, text = "note", f"max_turnover gave way by {excess:.4g} for forced trades"
            case events.LiquidityAssumed(_, strategy, assets, has_fallback):
                outcome = (
                    "the 5th percentile was taken" if has_fallback else "no impact was charged"
                )
                kind, text = "liquidity", f"no traded value, so {outcome}: {listed(assets)}"
            case events.Ruined(_, strategy, net, stopped):
                kind = "ruin" if stopped else "ruin, continued"
                text = f"lost everything, with a net return of {net:.1%}"
            case _:
                return
        self.notice({"date": event.date}, strategy, kind, text)

    def _trade(self, trade: events.Rebalanced) -> None:
        self.rows["rebalances"].append(
            {
                "date": trade.decided,
                "strategy": trade.strategy,
                "assets": len(trade.columns),
                "turnover": np.nan if trade.turnover is None else trade.turnover,
                "leverage": float(np.abs(trade.target).dot(self._ones)),
                "predicted_variance": trade.predicted_variance,
                "forecast_variance": trade.forecast_variance,
                "traded": trade.date,
            }
        )
        if trade.waiting:
            self._awaiting_fills[trade.strategy, trade.decided] = self.rows["rebalances"][-1]
            self._notice_of(trade)
        self._trades.append(trade)
        self.last_trades[trade.strategy] = trade
        if self.writer and len(self._trades) * len(self.assets) >= WEIGHT_ROWS_BUFFERED:
            self.flush()

    def flush(self) -> None:
        self.writer.write_table(self.weights())
        self._trades.clear()

    def weights(self) -> Any:
        """The trades not yet written: a row for each asset that is eligible or being sold."""
        if not (trades := self._trades):
            return WEIGHTS.empty_table()
        drifted = np.array([trade.drifted for trade in trades])
        target = np.array([trade.target for trade in trades])
        has_row = drifted != 0
        for row, trade in zip(has_row, trades, strict=True):
            row[trade.columns] = True
        rows, columns = np.nonzero(has_row)
        arrays = [
            np.array([trade.decided for trade in trades], DATE)[rows],
            pa.array([trade.strategy for trade in trades]).take(rows),
            pa.array(self.assets).take(columns),
            drifted[has_row],
            target[has_row],
        ]
        return pa.table(arrays, schema=WEIGHTS)

    def add_series(self, name: str, dates: np.ndarray, returns: np.ndarray, rf: np.ndarray) -> None:
        """The account of a benchmark, which neither trades nor pays."""
        ordinals = (dates - np.datetime64("0000-12-31")).astype(float)
        rows = np.column_stack(
            [ordinals, returns, returns, rf, np.zeros((len(rf), len(ACCOUNT) - 3))]
        )
        self._accounts[name].frombytes(rows.tobytes())

    def returns(self, strategies: Sequence[str]) -> pd.DataFrame:
        accounts = [
            np.frombuffer(self._accounts[name]).reshape(-1, 1 + len(ACCOUNT)) for name in strategies
        ]
        values = np.concatenate(accounts)
        names = np.repeat(strategies, [len(account) for account in accounts])
        figures = zip(ACCOUNT, values[:, 1:].T, strict=True)
        return pd.DataFrame({"date": _dates(values[:, 0]), "strategy": names, **dict(figures)})
