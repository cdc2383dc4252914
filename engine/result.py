"""What a backtest or a study produced."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

HEADLINE = (
    "strategy status annual_net_return annual_volatility annual_net_sharpe max_drawdown turnover"
).split()


class Result:
    """The tables of a run, each loaded when it is first used. docs/results.md has the columns.

    `backtest` and `load_run` make one; the constructor is not public.
    """

    def __init__(
        self,
        manifest: dict[str, Any],
        load: Callable[[str], pd.DataFrame],
        folder: Path | None = None,
    ) -> None:
        self.manifest, self.folder = manifest, folder
        self._load = load
        self._tables: dict[str, pd.DataFrame] = {}

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = self._load(name)
        return self._tables[name]

    @property
    def summary(self) -> pd.DataFrame:
        return self._table("summary")

    @property
    def returns(self) -> pd.DataFrame:
        return self._table("returns")

    @property
    def weights(self) -> pd.DataFrame:
        return self._table("weights")

    @property
    def diagnostics(self) -> pd.DataFrame:
        return self._table("diagnostics")

    @property
    def rebalances(self) -> pd.DataFrame:
        return self._table("rebalances")

    @property
    def universe(self) -> pd.DataFrame:
        return self._table("universe")

    @property
    def errors(self) -> pd.DataFrame:
        return self._table("errors")

    @property
    def edges(self) -> pd.DataFrame:
        return self._table("edges")

    @property
    def notices(self) -> pd.DataFrame:
        """Every failure, ruin, repair, unconverged fit, hold and delisting, with its date."""
        return self._table("notices")

    @property
    def warnings(self) -> list[str]:
        """What is suspect in the data, then the notices, with repeats folded into one line."""
        lines = [*self.manifest["data"]["warnings"], *self.manifest.get("warnings", [])]
        if self.notices.empty:
            return lines
        minor = ~self.notices["kind"].isin(["failure", "ruin"])
        notices = self.notices.loc[minor.sort_values(kind="stable").index]
        for (who, kind), group in notices.groupby(["strategy", "kind"], sort=False):
            first = group.iloc[0]
            more = f" and {len(group) - 1} more time(s)" if len(group) > 1 else ""
            where = f"on {first['date']:%Y-%m-%d}"
            if "replication" in group:
                where = "in {market}, n = {n}, p = {p}, replication {replication}".format(**first)
            lines.append(f"{who}: {kind} {where}{more}: {first['message']}")
        return lines

    def plot(self, chart: str = "wealth") -> Any:
        """A plotly figure: "wealth", "drawdown", "volatility", "turnover" or "cost"."""
        from rollfolio.engine.reports.charts import figure_for_notebook

        return figure_for_notebook(self, chart)

    def _headline(self) -> pd.DataFrame:
        return self.summary[HEADLINE] if self.manifest["kind"] == "backtest" else self.summary

    def __repr__(self) -> str:
        table = self._headline().to_string(index=False, float_format="{:.4f}".format)
        return "\n".join([table, *self.warnings])

    def _repr_html_(self) -> str:
        from html import escape

        table = self._headline().to_html(index=False, float_format="{:.4f}".format)
        return table + "".join(f"<p>{escape(warning)}</p>" for warning in self.warnings)
