"""Each asset's part in a strategy: its last weight, its share of the risk, and what it earned."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.datasets.panel import Panel
from rollfolio.engine.events import Rebalanced
from rollfolio.engine.results import recorder
from rollfolio.engine.simulation.ledger import Ledger

COLUMNS = recorder.COLUMNS["positions"].split()
FEWEST_RISK_BARS = 60


def last_positions(
    last_trades: Mapping[str, Rebalanced], ledgers: Mapping[str, Ledger], panel: Panel, window: int
) -> Callable[[], pd.DataFrame]:
    """A function that makes the table. It needs nothing more from the panel's file."""
    shares = {name: _risk_shares(trade, panel, window) for name, trade in last_trades.items()}
    assets = np.array(panel.assets, dtype=object)

    def table() -> pd.DataFrame:
        frames = []
        for name, trade in last_trades.items():
            figures = np.array([trade.target, shares[name], ledgers[name].gains])
            listed = (figures[0] != 0) | (figures[2] != 0)
            columns = [name, assets[listed], *figures[:, listed]]
            frames.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=COLUMNS)

    return table


def _risk_shares(trade: Rebalanced, panel: Panel, window: int) -> Array:
    """wᵢ cov(rᵢ, r) / var(r) over the bars up to the decision, which needs no risk model."""
    stop = int(np.searchsorted(panel.dates, np.datetime64(trade.decided))) + 1
    returns = panel.rows(max(stop - max(window, FEWEST_RISK_BARS), 0), stop)
    own = returns @ trade.target
    if np.isnan(own).any():
        returns = np.nan_to_num(returns)
        own = returns @ trade.target
    own -= own.mean()
    variance = float(own @ own)
    return (
        trade.target * (own @ returns) / variance
        if variance
        else np.full(len(trade.target), np.nan)
    )
