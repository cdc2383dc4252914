"""The demo's market, and the two of the published simulation study."""

from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat

from rollfolio.assets import Array
from rollfolio.datasets.panel import Truth
from rollfolio.datasets.synthetic.market import (
    DAYS_A_YEAR,
    Market,
    asset_names,
    history,
    register,
    trading_days,
)
from rollfolio.datasets.tables.table import Table

SIGNAL_HALFLIFE_DAYS = 126
TRADED_A_DAY = 0.004  # of market value


@register("equity")
class Equity(Market):
    """Daily stock-like returns: a market factor, sector factors and Student-t tails.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
        sectors: The number of sector factors.
        degrees_of_freedom: Of the tails. Fewer is heavier.
        signal_ic: The correlation of its table "signal" with the next year's returns.

    Example: `read_returns(market=Equity(n_assets=50))`
    """

    n_assets: int = Field(default=150, ge=1)
    periods: int = Field(default=1260, ge=2)
    sectors: int = Field(default=10, ge=1)
    degrees_of_freedom: float = Field(default=5.0, gt=2)
    signal_ic: float = Field(default=0.0, ge=0, le=1, description='the worth of its table "signal"')

    def truth(self, rng: np.random.Generator) -> Truth:
        p = self.n_assets
        beta = rng.normal(1.0, 0.3, p).clip(0.2, 2.0)
        sector = np.arange(p) % self.sectors
        exposure = 0.11 * rng.uniform(0.6, 1.4, p)
        specific = 0.22 * rng.lognormal(0.0, 0.3, p)
        covariance = 0.16**2 * np.outer(beta, beta) + np.diag(specific**2)
        covariance += np.outer(exposure, exposure) * (sector[:, None] == sector)
        # Low-beta stocks earn more than their beta alone would give, as they have in practice.
        return Truth((0.04 + 0.04 * beta) / DAYS_A_YEAR, covariance / DAYS_A_YEAR)

    def draw(self, truth: Truth, rng: np.random.Generator) -> Array:
        freedom = self.degrees_of_freedom
        turbulence = np.sqrt((freedom - 2) / rng.chisquare(freedom, (self.periods, 1)))
        returns = truth.mean + turbulence * (super().draw(truth, rng) - truth.mean)
        if self.signal_ic:
            worth = self.signal_ic * np.sqrt(truth.covariance.diagonal() / DAYS_A_YEAR)
            returns[1:] += worth * self._signal()[:-1]
        return np.maximum(returns, -0.95)

    def _signal(self) -> Array:
        """Standard normal scores that change slowly."""
        scores = np.random.default_rng([self.seed, 1]).standard_normal(
            (self.periods, self.n_assets)
        )
        kept = 0.5 ** (1 / SIGNAL_HALFLIFE_DAYS)
        for day in range(1, self.periods):
            scores[day] = kept * scores[day - 1] + np.sqrt(1 - kept**2) * scores[day]
        return scores

    def tables(self) -> dict[str, Table]:
        """`market_value`, `traded_value`, `signal`, and the value-weighted `index`'s returns."""
        import pandas as pd

        returns, rng = history(self, np.random.default_rng(self.seed))[1], np.random.default_rng(2)
        first_values = 1e10 * rng.lognormal(0.0, 1.0, self.n_assets)
        values = first_values * (1 + returns).cumprod(axis=0)
        totals = np.append(first_values.sum(), values.sum(axis=1))
        traded = TRADED_A_DAY * values * rng.lognormal(0.0, 0.4, values.shape)
        dates, assets = pd.DatetimeIndex(trading_days(self.periods)), asset_names(self.n_assets)
        levels = {"market_value": values, "traded_value": traded, "signal": self._signal()}
        index = pd.DataFrame({"index": totals[1:] / totals[:-1] - 1}, dates)
        return {"index": Table(index, kind="returns")} | {
            name: Table(pd.DataFrame(cells, dates, list(assets))) for name, cells in levels.items()
        }


@register("toeplitz")
class Toeplitz(Market):
    """Gaussian returns with covariance correlation^|i − j| and normally drawn means.

    From Burman and Banerjee's simulation study.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
        correlation: Between neighbouring assets.
        mean_variance: The variance of the means per period, across assets.
    """

    correlation: float = Field(default=0.15, gt=-1, lt=1)
    mean_variance: NonNegativeFloat = 1e-4

    _zero_mean_for_gmv: ClassVar[bool] = True

    def truth(self, rng: np.random.Generator) -> Truth:
        position = np.arange(self.n_assets)
        mean = rng.normal(0.0, np.sqrt(self.mean_variance), self.n_assets)
        return Truth(mean, self.correlation ** np.abs(position[:, None] - position))


@register("sparse-factor")
class SparseFactor(Market):
    """Gaussian returns with covariance 0.1 BB′ + I, where B's entries are N(0, 0.01).

    From Burman and Banerjee's simulation study.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
        factors: The number of B's columns.
        mean_variance: The variance of the means per period, across assets.
    """

    factors: int = Field(default=3, ge=1)
    mean_variance: NonNegativeFloat = 1e-2

    _zero_mean_for_gmv: ClassVar[bool] = True

    def truth(self, rng: np.random.Generator) -> Truth:
        loadings = rng.normal(0.0, 0.1, (self.n_assets, self.factors))
        mean = rng.normal(0.0, np.sqrt(self.mean_variance), self.n_assets)
        return Truth(mean, 0.1 * loadings @ loadings.T + np.eye(self.n_assets))
