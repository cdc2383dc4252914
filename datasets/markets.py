"""Synthetic markets, which know their true mean and covariance.

The demo's market is built in, and so are the two of the published simulation study.
"""

from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
from pydantic import Field, NonNegativeFloat

from rollfolio.assets import Array, Dates
from rollfolio.datasets import limits
from rollfolio.datasets.options import KEYS_OF_ANY_SOURCE, ReadOptions
from rollfolio.datasets.panel import Panel, Truth, collect
from rollfolio.datasets.risk_free import rates_for
from rollfolio.datasets.table import Table
from rollfolio.errors import DataError, explain
from rollfolio.notices import ROUTINE
from rollfolio.settings import LARGEST_COUNT, Registry, Settings

FIRST_DAY = "2000-01-03"
DAYS_A_YEAR = 252.0

SIGNAL_HALFLIFE_DAYS = 126
TRADED_A_DAY = 0.004  # of market value


class Market(Settings):
    """Immutable settings from which a history of excess returns is drawn.

    To write one, subclass it and define `truth`.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.

    Example:
    >>> import numpy as np
    >>> import rollfolio as rf
    >>> class Independent(rf.Market):
    ...     def truth(self, rng):
    ...         return rf.Truth(np.zeros(self.n_assets), 1e-4 * np.eye(self.n_assets))
    >>> rf.read_returns(market=Independent(n_assets=5)).shape
    (500, 5)
    """

    n_assets: int = Field(default=100, ge=1)
    periods: int = Field(default=500, ge=2)
    seed: int = Field(default=0, ge=0)

    _zero_mean_for_gmv: ClassVar[bool] = False

    @abstractmethod
    def truth(self, rng: np.random.Generator) -> Truth:
        """Return the mean and covariance of `n_assets` assets. Take any randomness from `rng`."""

    def draw(self, truth: Truth, rng: np.random.Generator) -> Array:
        """Draw `periods` × `n_assets` returns from `truth`, with `rng`. Gaussian by default."""
        noise = rng.standard_normal((self.periods, self.n_assets))
        return truth.mean + noise @ np.linalg.cholesky(truth.covariance).T

    def tables(self) -> dict[str, Table]:
        """Other data about its history, by name. A config finds them without [tables]."""
        return {}

    @property
    def display_name(self) -> str:
        """The name that the class is registered under."""
        return str(vars(type(self)).get("_registered_name", type(self).__name__))


MARKETS: Registry[Market] = Registry("market", Market)
register = MARKETS.register


def drops_mean_for_gmv(market: Market) -> bool:
    """Whether a study takes the true mean off the draws, for allocators that use no mean."""
    return market._zero_mean_for_gmv


def market_from(spec: Any) -> Market:
    """A market from its name, or from a table of its name and settings."""
    try:
        market: Market = MARKETS.build(spec)
    except ValueError as error:
        raise DataError(explain(error)) from None
    return market


def history(market: Market, rng: np.random.Generator) -> tuple[Truth, Array]:
    """One truth and the returns drawn from it, checked."""
    try:
        limits.check_market(market.periods, p := market.n_assets)
    except DataError as error:
        raise DataError(f"n_assets and periods: {error}") from None
    stated = market.truth(rng)
    mean, covariance = cast(tuple[Any, Any], (stated.mean, stated.covariance))
    if hasattr(covariance, "columns") and set(covariance.index) == set(covariance.columns):
        is_labelled = hasattr(mean, "reindex") and set(mean.index) == set(covariance.index)
        names = mean.index if is_labelled else covariance.index
        covariance = covariance.loc[names, names]
    truth = Truth(np.asarray(mean, np.float64), np.asarray(covariance, np.float64))
    if (truth.mean.shape, truth.covariance.shape) != ((p,), (p, p)):
        raise DataError(f"market {market.display_name!r}: its truth must be for {p} assets")
    returns = np.asarray(market.draw(truth, rng), np.float64)
    if returns.shape != (market.periods, p) or not np.isfinite(returns).all():
        raise DataError(f"market {market.display_name!r} must draw {market.periods} × {p} numbers")
    return truth, returns


def asset_names(count: int) -> tuple[str, ...]:
    return tuple(f"SYN{number:0{len(str(count - 1))}}" for number in range(count))


def trading_days(count: int) -> Dates:
    return np.busday_offset(np.datetime64(FIRST_DAY), np.arange(count))


def simulate(market: Market, options: ReadOptions, file: Path | None) -> Panel:
    if unused := options.model_fields_set - set(KEYS_OF_ANY_SOURCE):
        raise DataError(
            f"`{min(unused)}` does not apply to a market. Its settings go beside its name: "
            'market = { name = "equity", n_assets = 50, periods = 1000 }'
        )
    if options.rate_column:
        raise DataError("a market has no risk-free column; give a `rate` or a `path`")
    truth, excess = history(market, np.random.default_rng(market.seed))
    panel = Panel(
        trading_days(market.periods),
        asset_names(market.n_assets),
        excess,
        rf=np.zeros(market.periods),
        periods_per_year=options.periods_per_year or DAYS_A_YEAR,
        source=f"synthetic market {market.display_name}",
        market=market.display_name,
        truth=truth,
        widest=market.n_assets,
    )
    panel.rf = rates_for(panel, options)

    def total_returns() -> Iterator[Array]:
        for first, block in panel.blocks():
            yield block + panel.rf[first : first + len(block), None]

    panel.values = collect(total_returns(), market.n_assets, file)
    panel.notes.fact(
        f"{market.periods:,} periods of {market.n_assets:,} assets, seed {market.seed}."
    )
    panel.notes.warn(
        f"The data is synthetic (market {market.display_name!r}): no asset is real.",
        "synthetic-data",
        ROUTINE,
    )
    return panel


@register("equity")
class Equity(Market):
    """Daily stock-like returns: a market factor, sector factors and Student-t tails.

    The market has a volatility of 16% a year, a sector 11%, and an asset about 22% of its own.
    Returns are floored at −95%. It supplies `tables` too, so that a config can try a signal.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
        sectors: The number of sector factors.
        degrees_of_freedom: Of the tails. Fewer is heavier.
        signal_ic: The correlation of its table "signal" with the next year's returns.

    Example:
    >>> import rollfolio as rf
    >>> market = rf.Equity(n_assets=50, periods=500)
    >>> rf.read_returns(market=market).shape, sorted(market.tables())
    ((500, 50), ['index', 'market_value', 'signal', 'traded_value'])
    """

    n_assets: int = Field(default=150, ge=1)
    periods: int = Field(default=1260, ge=2)
    sectors: int = Field(default=10, ge=1, le=LARGEST_COUNT)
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

    From Burman and Banerjee's simulation study. The variances are about 1, and returns often fall
    below −100%: it is for measuring errors, not wealth.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
        correlation: Between neighbouring assets.
        mean_variance: The variance of the means per period, across assets.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Toeplitz(n_assets=3, periods=5000, correlation=0.5))
    >>> returns.corr().iloc[0].round(2).tolist()
    [1.0, 0.5, 0.27]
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

    From Burman and Banerjee's simulation study. The variances are about 1, and returns often fall
    below −100%: it is for measuring errors, not wealth.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
        factors: The number of B's columns.
        mean_variance: The variance of the means per period, across assets.

    Example:
    >>> import rollfolio as rf
    >>> rf.read_returns(market=rf.SparseFactor(n_assets=200, periods=100, factors=3)).shape
    (100, 200)
    """

    factors: int = Field(default=3, ge=1, le=limits.MAX_ASSETS)
    mean_variance: NonNegativeFloat = 1e-2

    _zero_mean_for_gmv: ClassVar[bool] = True

    def truth(self, rng: np.random.Generator) -> Truth:
        loadings = rng.normal(0.0, 0.1, (self.n_assets, self.factors))
        mean = rng.normal(0.0, np.sqrt(self.mean_variance), self.n_assets)
        return Truth(mean, 0.1 * loadings @ loadings.T + np.eye(self.n_assets))
