"""The tables that read a run's data again: its risk by asset, its factors and its signals."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pandas as pd

from rollfolio.assets import Array, places_in
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.tables.as_known import KnownTable
from rollfolio.engine.analysis.signals import FEWEST_ASSETS, HORIZONS, signal_quality
from rollfolio.engine.events import Rebalanced
from rollfolio.engine.results.recorder import DATE
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.settings import is_built_in, parts_of
from rollfolio.strategies.base import Allocator
from rollfolio.strategies.forecasts import Forecast

FEWEST_RISK_BARS = 60
RATE_NAMES = ("rf", "risk_free", "riskfree")
# Signals up to this size stay in memory, and are judged only if someone asks.
MOST_CELLS_KEPT = 1_000_000


def risk_shares(trade: Rebalanced, panel: Panel, window: int) -> Array:
    """wᵢ cov(rᵢ, r) / var(r) over the bars up to the decision, which needs no risk model."""
    stop = int(np.searchsorted(panel.dates, np.datetime64(trade.decided))) + 1
    returns = panel.rows(max(stop - max(window, FEWEST_RISK_BARS), 0), stop)
    portfolio = returns @ trade.target
    if np.isnan(portfolio).any():
        returns = np.nan_to_num(returns)
        portfolio = returns @ trade.target
    portfolio -= portfolio.mean()
    variance = float(portfolio @ portfolio)
    return (
        trade.target * (portfolio @ returns) / variance
        if variance
        else np.full(len(trade.target), np.nan)
    )


def factor_returns(backtest: Backtest, name: str) -> pd.DataFrame:
    """Return a table of factors on the bars that the strategies earn."""
    panel, table, where = backtest.panel, backtest.tables.known[name], f"table {name!r}"
    dates = pd.Index(panel.dates[backtest.earning_rows].astype(DATE), name="date")
    values = table.rows(backtest.earning_rows.start, len(panel.dates))
    wide = pd.DataFrame(values, dates, list(table.known.assets))
    for rate in [column for column in wide.columns if column.lower() in RATE_NAMES]:
        panel.notes.fact(f"{rate} in {where} is a risk-free rate, and is not used as a factor.")
        if wide.pop(rate).abs().sum() and not panel.rf.any():
            text = (
                f"The run has no risk-free rate, but {where} has. Alpha then includes that rate, "
                "unless the book is dollar-neutral. Set `risk_free`."
            )
            panel.notes.warn(text, "no-risk-free-rate")
    if missing := int(wide.isna().any(axis=1).sum()):
        text = f"Loadings leave out the {missing:,} bar(s) on which {where} has a gap."
        panel.notes.warn(text, "factor-gaps")
    return wide.melt(var_name="factor", ignore_index=False).reset_index()


def signal_qualities(
    backtest: Backtest, tables_read: Collection[str]
) -> pd.DataFrame | Callable[[], pd.DataFrame] | None:
    """Judge the tables that are named as signals, and others that a user's plugin read as one."""
    panel, parts = backtest.panel, parts_of([s.allocator for s in backtest.spec.strategies])
    has_users = any(isinstance(p, Forecast | Allocator) and not is_built_in(p) for p in parts)
    signals = {}
    for name, table in backtest.tables.known.items():
        roles = backtest.tables.roles.get(name, set())
        matched = np.count_nonzero(places_in(table.known.assets, panel.assets) >= 0)
        is_read = has_users and name in tables_read and not roles and matched >= FEWEST_ASSETS
        if "signal" in roles or is_read:
            signals[name] = table
    if not signals:
        return None
    if len(signals) * len(panel.dates) * len(panel.assets) > MOST_CELLS_KEPT:
        return _judged(signals, panel)
    return partial(
        _judged, {n: table.in_memory() for n, table in signals.items()}, panel.in_memory()
    )


def _judged(signals: dict[str, KnownTable], panel: Panel) -> pd.DataFrame:
    frames = {name: signal_quality(table, panel, HORIZONS) for name, table in signals.items()}
    return pd.concat(frames, names=["table"]).reset_index()
