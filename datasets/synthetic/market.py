"""Synthetic markets, which know their true mean and covariance."""

from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
from pydantic import Field

from rollfolio.assets import Array, Dates
from rollfolio.datasets import limits
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import Panel, Truth, collect
from rollfolio.datasets.risk_free import rates_for
from rollfolio.datasets.tables.table import Table
from rollfolio.errors import DataError, explain
from rollfolio.notices import ROUTINE
from rollfolio.settings import Registry, Settings

FIRST_DAY = "2000-01-03"
DAYS_A_YEAR = 252.0


class Market(Settings):
    """Immutable settings from which a history of excess returns is drawn.

    To write one, subclass it and define `truth`.

    Settings:
        n_assets, periods: The size of the history, whose periods are days.
        seed: Of the random draws.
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
    limits.check_market(market.periods, p := market.n_assets)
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
    if unused := options.model_fields_set - {"risk_free", "periods_per_year", "bad_returns"}:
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
