"""How the net Sharpe ratio falls as capital grows, replayed from the impact that a run paid.

Weights do not depend on capital, and impact grows with the root of wealth. So no fit is needed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rollfolio.estimators.estimate import Array

# Around the run's own capital, in powers of ten.
DECADES, POINTS_A_DECADE = 4, 12


@dataclass(frozen=True)
class ImpactAccount:
    returns: pd.DataFrame  # from the run's first bar
    is_compared: "pd.Series[bool]"
    capital: float

    def sharpe_ratios(self, capitals: Array) -> Array:
        """Per period. NaN where the impact would have ruined the strategy."""
        net, impact, rf = (self.returns[key].to_numpy() for key in ("net", "impact", "rf"))
        growth = np.cumprod(1 + net)
        relative = capitals / self.capital  # wealth, over the run's own
        excess = np.tile((net - rf)[:, None], len(capitals))
        for bar in np.flatnonzero(impact * (growth > 0)):
            extra = impact[bar] * (np.sqrt(relative) - 1)
            excess[bar] -= extra
            kept = 1 - extra / (1 + net[bar])
            relative = np.where(kept > 0, relative * kept, np.nan)
        compared = excess[self.is_compared.to_numpy()]
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = compared.mean(axis=0) / compared.std(axis=0, ddof=1)
        return np.where(np.isnan(relative), np.nan, ratios)


@dataclass(frozen=True)
class Capacity:
    """`lead_gone_at` is 0 for a strategy that never leads, and infinite if it always does."""

    capitals: Array
    curves: dict[str, Array] = field(default_factory=dict)
    lead_gone_at: dict[str, float] = field(default_factory=dict)

    def in_words(self, name: str) -> str:
        capital = self.lead_gone_at.get(name)
        if capital is None:
            return "–"
        if capital == 0:
            return "no lead"
        return (
            f"above {self.capitals[-1]:,.0f}"
            if np.isinf(capital)
            else f"{float(f'{capital:.3g}'):,.0f}"
        )


def capacity_of(
    accounts: Mapping[str, ImpactAccount], baseline: str, baseline_sharpe: float, periods: float
) -> Capacity:
    if not accounts:
        return Capacity(np.empty(0))
    steps = np.linspace(-DECADES, DECADES, 2 * DECADES * POINTS_A_DECADE + 1)
    capitals = next(iter(accounts.values())).capital * 10**steps
    curves = {name: own.sharpe_ratios(capitals) * periods**0.5 for name, own in accounts.items()}
    level = curves.get(baseline, np.full(len(capitals), baseline_sharpe))
    gone = {}
    if np.isfinite(level[0]):
        gone = {
            n: _crossing(capitals, curve, level) for n, curve in curves.items() if n != baseline
        }
    return Capacity(capitals, curves, gone)


def _crossing(capitals: Array, curve: Array, level: Array) -> float:
    lead = curve - level
    is_gone = np.isnan(curve) | (lead <= 0)
    if not is_gone.any():
        return np.inf
    first = int(is_gone.argmax())
    if first == 0 or np.isnan(lead[first - 1 : first + 1]).any():
        return float(capitals[first]) if first else 0.0
    # The lead is nearly linear in the root of the capital.
    low, high = np.sqrt(capitals[first - 1 : first + 1])
    return float((low + (high - low) * lead[first - 1] / (lead[first - 1] - lead[first])) ** 2)
