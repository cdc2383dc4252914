"""`Portfolio`: one decision's weights, with what is needed to look at them."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.errors import ConfigError
from rollfolio.estimators.estimate import Estimate, portfolio_variances
from rollfolio.notices import SERIOUS, Notice, as_notice, log, prefixed
from rollfolio.strategies.optimiser.frontier import Frontier

LARGEST_SHOWN, WARNINGS_SHOWN = 10, 3


class Portfolio:
    """What `optimise` returns.

    Attributes:
        weights: A Series with every asset of the data. What they leave of 1 is cash.
        left_out: A Series of reasons, by the assets that were not eligible.
        estimate: The estimator's fit of the eligible assets. None if the strategy has none.
        annual_volatility: What that predicts, uncorrected; without one, the window's own figure.
        notices: Every guess, repair and limit that gave way, routine ones too.
    """

    def __init__(
        self,
        name: str,
        weights: "pd.Series[float]",
        left_out: "pd.Series[str]",
        estimate: Estimate | None,
        notices: Sequence[Notice],
        risk_model: Estimate,
        columns: np.ndarray,
        periods_per_year: float,
        frontier: Frontier | None,
    ) -> None:
        self.weights, self.left_out, self.estimate = weights, left_out, estimate
        self.notices = list(dict.fromkeys(notices))
        self._name, self._risk_model, self._frontier = name, risk_model, frontier
        self._columns, self._periods_per_year = columns, periods_per_year
        self._eligible = weights.iloc[columns].copy()
        variance = risk_model.variance(self._eligible.to_numpy())
        self.annual_volatility = float(np.sqrt(abs(variance) * periods_per_year))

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
        weights[:, self._columns] = found
        variances = np.abs(portfolio_variances(self._risk_model, found.T))
        figures = {
            "annual_return": found @ means * self._periods_per_year,
            "annual_volatility": np.sqrt(variances * self._periods_per_year),
        }
        return pd.concat(
            [pd.DataFrame(figures), pd.DataFrame(weights, None, self.weights.index)], axis=1
        )

    def plot(self, chart: str = "weights") -> Any:
        """A plotly figure. `chart` is "weights", "risk", "frontier", "correlation" or "network"."""
        from rollfolio.engine.reports import one_portfolio as charts

        def frontier() -> charts.Figure:
            line = self.frontier()
            assert self._frontier is not None
            means = self._frontier.means * self._periods_per_year
            return charts.frontier(line, weights, means, model, self._periods_per_year)

        weights, model = self._eligible, self._risk_model
        if (
            chart == "network"
            and self.estimate is None
            and len(weights) >= model.given.loadings.shape[1]
        ):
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
        from html import escape

        heading, *warnings = (f"<p>{escape(line)}</p>" for line in self._lines())
        return heading + self._largest().to_html() + "".join(warnings)
