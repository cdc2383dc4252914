"""`Portfolio`: one decision's weights, with what is needed to look at them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.engine.results.risk import RiskModel
from rollfolio.errors import ConfigError
from rollfolio.estimators.estimate import Estimate, portfolio_variances
from rollfolio.notices import SERIOUS, Notice, as_notice, log, message_html, prefixed
from rollfolio.strategies.optimiser.frontier import Frontier

LARGEST_SHOWN, WARNINGS_SHOWN = 10, 3


class Portfolio:
    """What `optimise` returns.

    Attributes:
        weights: A Series with every asset of the data. What they leave of 1 is cash. A frame's
            labels are kept, and an `Estimate`'s are text.
        left_out: A Series of reasons, by the assets that were not eligible.
        estimate: The estimator's fit of the eligible assets. None if the strategy has none.
        annual_volatility: What that predicts, uncorrected; without one, the window's own figure.
        notices: Every guess, repair and limit that gave way. Serious ones are also logged.

    Example:
    >>> import rollfolio as rf
    >>> portfolio = rf.optimise(rf.Equity(n_assets=4), rf.Strategy("ledoit-wolf", "hrp"))
    >>> portfolio.risk()["share"].round(2).to_dict()
    {'SYN0': 0.26, 'SYN1': 0.29, 'SYN2': 0.24, 'SYN3': 0.21}
    >>> portfolio.stress(shocks={"market": -0.1})["move"].round(2).to_dict()
    {'SYN0': -0.1, 'SYN1': -0.08, 'SYN2': -0.11, 'SYN3': -0.1}
    """

    def __init__(
        self,
        name: str,
        weights: "pd.Series[float]",
        left_out: "pd.Series[str]",
        estimate: Estimate | None,
        notices: Sequence[Notice],
        model: RiskModel,
        frontier: Frontier | None,
        has_history: bool,
    ) -> None:
        self.weights, self.left_out, self.estimate = weights, left_out, estimate
        self.notices = list(dict.fromkeys(notices))
        self._name, self._model, self._frontier = name, model, frontier
        self._weights, self._has_history = np.array(weights, np.float64), has_history
        self._eligible = weights.iloc[model.columns].copy()
        variance = model.estimate.variance(self._eligible.to_numpy())
        self.annual_volatility = float(np.sqrt(abs(variance) * model.periods_per_year))

    def risk(self, by: str = "asset", against: Any = None) -> pd.DataFrame:
        """Where the risk comes from, under the strategy's own estimate.

        The columns are `weight` (or `exposure`); `risk`, which adds up to `annual_volatility`; and
        `share`, which adds up to 1.

        Arguments:
            by: "asset", "group" or "factor". The last two use `optimise`'s groups and exposures.
            against: A Series of weights, or the name of a table of an index's. The weights are then
                the differences from those, and the risk is the tracking error.
        """
        notices: list[Notice] = []
        theirs = 0.0 if against is None else self._model.weights_of(against, notices)
        table = self._model.risk(self._weights - theirs, by, notices)
        return self._answer(table, by == "asset", notices)

    def stress(self, period: Any = None, shocks: Any = None) -> pd.DataFrame:
        """What these weights would make or lose: `weight`, `move` and `contribution`, by asset.

        Arguments:
            period: A first and a last date, month or year, inclusive. Each asset makes its
                compound return in it. Until it began to trade, it moves as the others imply.
            shocks: Or else moves as decimals, by the name of an asset, a group or "market". Every
                other asset moves as the estimate implies.
        """
        notices: list[Notice] = []
        if (period is None) == (shocks is None):
            raise ConfigError("give either period=(start, end) or shocks={name: move}")
        if period is None:
            moves = self._model.moves_after(shocks, notices)
        elif self._has_history:
            moves = self._model.moves_in(period, notices)
        else:
            raise ConfigError("a period needs returns with dates. Without those, give `shocks`")
        return self._answer(self._model.stress(self._weights, moves, notices), True, notices)

    def _answer(
        self, table: pd.DataFrame, is_by_asset: bool, notices: list[Notice]
    ) -> pd.DataFrame:
        if is_by_asset:
            labels = self.weights.index
            table = table.set_axis(labels if labels.nlevels > 1 else labels.rename("asset"))
        table.attrs["warnings"] = notices
        log(notices)
        return table

    def frontier(self, points: int = 20) -> pd.DataFrame:
        """The least risk at so many `points` of return, within the allocator's limits.

        There are columns for `annual_return`, which is the forecast's mean excess return times the
        periods in a year, for `annual_volatility`, and for each asset's weight. Both figures are in
        sample, and promise far more than such portfolios later earn.
        """
        if self._frontier is None:
            raise ConfigError(
                f"{self._name} has no frontier: either it held, or its allocator takes no limits. "
                "To give it some, put it in `constrained`"
            )
        if not isinstance(points, Integral) or points < 2:
            raise ConfigError(f"points must be a whole number from 2, not {points!r}")
        means, notes = self._frontier.means, list[str]()
        beyond = float(means @ self._eligible.to_numpy())
        found = np.array(self._frontier.portfolios(points, beyond, notes))
        log({n.subject: prefixed("frontier: ", n) for n in map(as_notice, notes)}.values())
        weights = np.tile(self.weights.to_numpy(), (points, 1))  # a frozen asset is not eligible
        weights[:, self._model.columns] = found
        variances = np.abs(portfolio_variances(self._model.estimate, found.T))
        figures = {
            "annual_return": found @ means * self._model.periods_per_year,
            "annual_volatility": np.sqrt(variances * self._model.periods_per_year),
        }
        return pd.concat(
            [pd.DataFrame(figures), pd.DataFrame(weights, None, self.weights.index)], axis=1
        )

    def plot(self, chart: str = "weights") -> Any:
        """Draw a plotly figure.

        Arguments:
            chart: "weights"; "risk", for each asset's share; "frontier"; "correlation"; or
                "network", for the strongest partial correlations.
        """
        from rollfolio.engine.reports import one_portfolio as charts

        def frontier() -> charts.Figure:
            line = self.frontier()
            assert self._frontier is not None
            means = self._frontier.means * self._model.periods_per_year
            return charts.frontier(line, weights, means, model, self._model.periods_per_year)

        weights, model = self._eligible, self._model.estimate
        if chart == "network" and self._model.is_singular:
            raise ConfigError("with as many assets as bars, a network needs an estimator")
        makers = {
            "weights": lambda: charts.weights(self.weights),
            "risk": lambda: charts.risk(weights, model),
            "frontier": frontier,
            "correlation": lambda: charts.correlation(weights, model),
            "network": lambda: charts.network(weights, model),
        }
        return charts.drawn(makers, chart)

    def _largest(self) -> pd.DataFrame:
        held = self.weights[self.weights != 0]
        order = np.argsort(-held.abs().to_numpy(), kind="stable")[:LARGEST_SHOWN]
        return held.iloc[order].map("{:.2%}".format).to_frame()

    def _lines(self) -> list[str]:
        count, net = int(np.count_nonzero(self.weights)), self.weights.sum()
        shown = f", of which the largest {LARGEST_SHOWN} are shown" * (count > LARGEST_SHOWN)
        warnings = [f"Warning: {notice}" for notice in self.notices if notice.severity == SERIOUS]
        return [
            f"{self._name}: {count} of {len(self.weights)} assets{shown}. Net exposure "
            f"{round(net, 9) + 0.0:.1%}, predicted volatility {self.annual_volatility:.2%} a year.",
            *warnings[:WARNINGS_SHOWN],
            *[f"All {len(warnings)} warnings are in .notices."] * (len(warnings) > WARNINGS_SHOWN),
        ]

    def __repr__(self) -> str:
        heading, *warnings = self._lines()
        table = [self._largest().to_string()] * bool(self.weights.any())
        return "\n".join([heading, *table, *warnings])

    def _repr_html_(self) -> str:
        heading, *warnings = (f"<p>{message_html(line)}</p>" for line in self._lines())
        return heading + self._largest().to_html() + "".join(warnings)
