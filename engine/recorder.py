"""The listener that turns events into the result's tables."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rollfolio.engine import events
from rollfolio.engine.accuracy import MEASURES
from rollfolio.engine.decisions import Decision, Fit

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
WEIGHT_ROWS_BUFFERED = 250_000
COLUMNS = {
    "diagnostics": "date estimator penalty edges factors converged repairs seconds",
    "rebalances": "date strategy assets turnover leverage predicted_variance",
    "universe": "date size entered exited",
    "notices": "date strategy kind message traceback",
    "edges": "date estimator first second partial_correlation",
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
            self.notice(where, strategy, "note" if decision.target is not None else "hold", note)
        if decision.errors:
            measures = dict(zip(MEASURES, decision.errors, strict=True))
            self.add("errors", setting | where, strategy=strategy, **measures)

    def frame(self, table: str) -> pd.DataFrame:
        frame, first = pd.DataFrame(self.rows[table]), COLUMNS[table].split()
        frame = frame.reindex(columns=[*first, *frame.columns.difference(first, sort=False)])
        # A plugin's diagnostic may be a number on one date and text on another.
        for column in frame.columns[frame.dtypes == "object"].difference(
            ["date", "entered", "exited"]
        ):
            frame[column] = frame[column].astype("string")
        text = {"strategy", "estimator", "kind", "message", "traceback", "repairs"} & set(first)
        return frame.astype({"date": DATE} | dict.fromkeys(text, "str"))


class Recorder(Rows):
    """With a `writer`, weights go to disk as they are made."""

    def __init__(self, assets: Sequence[str], setting: dict[str, Any], writer: Any = None) -> None:
        super().__init__()
        self.assets, self.setting, self.writer = assets, setting, writer
        self._accounts: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._trades: list[events.Rebalanced] = []

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.Earned() | events.Drifted() | events.BarClosed():
                pass
            case events.Paid(date, strategy, gross, net, rf, turnover, cost):
                self._accounts[strategy].extend((date.toordinal(), gross, net, rf, turnover, cost))
            case events.Rebalanced():
                self._trade(event)
            case events.Decided(date, strategy, columns, decision):
                self.decision(
                    {"date": date}, strategy, decision, self.setting | {"p": len(columns)}
                )
            case events.Fitted(date, estimator, fit):
                self.fit({"date": date}, estimator, fit)
            case events.UniverseChanged(date, entered, exited, size):
                self.add(
                    "universe", {"date": date}, size=size, entered=[*entered], exited=[*exited]
                )
            case events.Delisted(date, strategy, assets):
                text = f"delisting_return was applied to {', '.join(assets)}"
                self.notice({"date": date}, strategy, "delisting", text)
            case events.Unfilled(date, strategy, assets):
                text = f"{', '.join(assets)} did not trade that day, so the weight went to cash"
                self.notice({"date": date}, strategy, "unfilled", text)
            case events.Ruined(date, strategy, net, stopped):
                text = f"lost everything, with a net return of {net:.1%}"
                self.notice(
                    {"date": date}, strategy, "ruin" if stopped else "ruin, continued", text
                )

    def _trade(self, trade: events.Rebalanced) -> None:
        self.add(
            "rebalances",
            {"date": trade.decided, "strategy": trade.strategy},
            assets=np.count_nonzero(trade.eligible),
            turnover=np.nan if trade.turnover is None else trade.turnover,
            leverage=np.abs(trade.target).sum(),
            predicted_variance=trade.predicted_variance,
        )
        self._trades.append(trade)
        if self.writer and len(self._trades) * len(self.assets) >= WEIGHT_ROWS_BUFFERED:
            self.flush()

    def flush(self) -> None:
        self.writer.write_table(self.weights())
        self._trades.clear()

    def weights(self) -> Any:
        """The trades not yet written: a row for each asset that is eligible or being sold."""
        if not (trades := self._trades):
            return WEIGHTS.empty_table()
        drifted, target = (
            np.array([t.drifted for t in trades]),
            np.array([t.target for t in trades]),
        )
        listed = np.array([trade.eligible for trade in trades]) | (drifted != 0)
        rows, columns = np.nonzero(listed)
        arrays = [
            np.array([trade.decided for trade in trades], DATE)[rows],
            pa.array([trade.strategy for trade in trades]).take(rows),
            pa.array(self.assets).take(columns),
            drifted[listed],
            target[listed],
        ]
        return pa.table(arrays, schema=WEIGHTS)

    def returns(self, strategies: Sequence[str]) -> pd.DataFrame:
        accounts = [np.frombuffer(self._accounts[name]).reshape(-1, 6) for name in strategies]
        values = np.concatenate(accounts)
        frame = pd.DataFrame(values[:, 1:], columns=["gross", "net", "rf", "turnover", "cost"])
        frame.insert(0, "strategy", np.repeat(strategies, [len(account) for account in accounts]))
        frame.insert(
            0, "date", (np.datetime64("0000-12-31") + values[:, 0].astype(int)).astype(DATE)
        )
        return frame
