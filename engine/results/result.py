"""What a backtest or a study produced."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.engine.results.metrics import Metric
from rollfolio.engine.results.names import full_name
from rollfolio.engine.results.tables import RunTables
from rollfolio.errors import ConfigError, check_strategy_name, nearest

HEADLINE = (
    "strategy status annual_net_return annual_volatility annual_net_sharpe max_drawdown "
    "annual_turnover"
).split()


class Result(RunTables):
    """What `backtest` and `load_run` return. The constructor is not public.

    The tables are DataFrames, whose columns docs/results.md explains. `manifest` has the settings,
    the data's description and the versions, and `folder` is where the run is stored, if it is.
    """

    def __init__(
        self,
        manifest: dict[str, Any],
        load: Callable[[str], pd.DataFrame],
        folder: Path | None = None,
        metrics: Sequence[Metric] = (),
        saver: Callable[["Result", Path], None] | None = None,
        plotter: Callable[["Result", str], Any] | None = None,
    ) -> None:
        super().__init__(manifest, load, folder, metrics)
        self._saver, self._plotter = saver, plotter

    def returns_wide(self, column: str = "net") -> pd.DataFrame:
        """Dates by strategies, of one `column` of `returns`: "net", "gross", "cost" and so on."""
        figures = [name for name in self.returns.columns if name not in ("date", "strategy")]
        if column not in figures:
            raise ConfigError(f"there is no column {column!r}. {nearest(column, figures)}")
        wide = self.returns.pivot(index="date", columns="strategy", values=column)
        return wide.reindex(columns=list(self.summary["strategy"]))

    def weights_wide(self, strategy: str) -> pd.DataFrame:
        """One strategy's target weights, decision dates by assets. What it does not hold is 0."""
        names = list(self.summary["strategy"])
        strategy = full_name(strategy, names, self.manifest.get("sweeps", {}))
        check_strategy_name(strategy, names, "name")
        own = self.weights[self.weights["strategy"] == strategy]
        return own.pivot(index="date", columns="asset", values="target").fillna(0.0)

    def save(self, folder: str | Path) -> None:
        """Store the run in a new or empty folder, with its report, for `load_run` to open."""
        assert self._saver is not None
        self._saver(self, Path(folder))

    def plot(self, chart: str = "wealth") -> Any:
        """Draw one of the report's charts, as a plotly figure.

        Arguments:
            chart: "wealth", "drawdown", "volatility", "forecast", "turnover" or "cost"; or, for a
                run with market impact, "capacity".
        """
        assert self._plotter is not None
        return self._plotter(self, chart)

    def _headline(self) -> pd.DataFrame:
        if self.manifest["kind"] != "backtest":
            return self.summary
        metrics = [metric["label"] for metric in self.manifest.get("metrics", ())]
        # A run that was stored without annual_turnover has only the mean per rebalance.
        shown = [key if key in self.summary else "turnover" for key in HEADLINE]
        return self.summary[shown + metrics]

    def _remarks(self) -> list[str]:
        rate = self.manifest["data"].get("risk_free")
        return [*([f"Risk-free rate: {rate}."] if rate else []), *self.warnings]

    def __repr__(self) -> str:
        table = self._headline().to_string(index=False, float_format="{:.4f}".format)
        return "\n".join([table, *self._remarks()])

    def _repr_html_(self) -> str:
        from html import escape

        table = self._headline().to_html(index=False, float_format="{:.4f}".format)
        return table + "".join(f"<p>{escape(remark)}</p>" for remark in self._remarks())
