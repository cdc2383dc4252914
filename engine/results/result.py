"""What a backtest or a study produced."""

from typing import Any

import pandas as pd

from rollfolio.engine.results.tables import RunTables

HEADLINE = (
    "strategy status annual_net_return annual_volatility annual_net_sharpe max_drawdown turnover"
).split()


class Result(RunTables):
    """What `backtest` and `load_run` return. The constructor is not public.

    The tables are DataFrames, whose columns docs/results.md explains. `manifest` has the settings,
    the data's description and the versions, and `folder` is where the run is stored, if it is.
    """

    def plot(self, chart: str = "wealth") -> Any:
        """A plotly figure: "wealth", "drawdown", "volatility", "turnover" or "cost"."""
        from rollfolio.engine.results.notebook import figure_for_notebook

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
