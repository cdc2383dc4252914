"""How the net Sharpe ratio falls as capital grows, replayed from the costs that a run paid.

The trades stay as they were, so no fit is needed. Impact grows with the root of wealth, fees in
money weigh less, and every other cost stays the same share of wealth.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.noise import denoised
from rollfolio.engine.analysis.performance import moments

# Fees in money are also worked out at these multiples of the wealth.
WEALTH_MULTIPLES = 10 ** np.linspace(-4, 4, 49)
# Around the run's own capital, in powers of ten.
DECADES, POINTS_A_DECADE = 4, 12


@dataclass(frozen=True)
class CapacityAccount:
    returns: pd.DataFrame  # from the run's first bar
    is_compared: "pd.Series[bool]"
    capital: float
    order_fees: Mapping[pd.Timestamp, Array]  # by date, at each of WEALTH_MULTIPLES

    def sharpe_ratios(self, capitals: Array) -> Array:
        """Per period. NaN where the costs would have ruined the strategy."""
        net, impact, rf = (self.returns[key].to_numpy() for key in ("net", "impact", "rf"))
        growth = np.cumprod(1 + net)
        relative = capitals / self.capital  # wealth, over the run's own
        excess = np.tile((net - rf)[:, None], len(capitals))
        fees = [self.order_fees.get(date) for date in self.returns["date"]]
        has_fees = np.array([fee is not None for fee in fees], dtype=bool)
        for bar in np.flatnonzero(((impact != 0) | has_fees) & (growth > 0)):
            extra = impact[bar] * (np.sqrt(relative) - 1)
            if (fee := fees[bar]) is not None:
                in_money = fee * WEALTH_MULTIPLES
                extra += np.interp(relative, WEALTH_MULTIPLES, in_money) / relative
                extra -= np.interp(1.0, WEALTH_MULTIPLES, in_money)
            excess[bar] -= extra
            kept = 1 - extra / (1 + net[bar])
            relative = np.where(kept > 0, relative * kept, np.nan)
        compared = excess[self.is_compared.to_numpy()]
        return np.where(np.isnan(relative), np.nan, [moments(each)[2] for each in compared.T])


@dataclass(frozen=True)
class Capacity:
    """The capitals at which each strategy's lead in Sharpe ratio is gone, and its excess return.

    Each is 0 for a strategy that never had any, and infinite for one that keeps it throughout.
    """

    capitals: Array
    curves: dict[str, Array] = field(default_factory=dict)
    lead_gone_at: dict[str, float] = field(default_factory=dict)
    stops_paying_at: dict[str, float] = field(default_factory=dict)

    def in_words(self, capital: float | None, never: str) -> str:
        if capital is None:
            return "–"
        if capital == 0:
            return never
        return (
            f"above {self.capitals[-1]:,.0f}"
            if np.isinf(capital)
            else f"{float(f'{capital:.3g}'):,.0f}"
        )


def capacity_of(
    accounts: Mapping[str, CapacityAccount], baseline: str, baseline_sharpe: float, periods: float
) -> Capacity:
    if not accounts:
        return Capacity(np.empty(0))
    steps = np.linspace(-DECADES, DECADES, 2 * DECADES * POINTS_A_DECADE + 1)
    capitals = next(iter(accounts.values())).capital * 10**steps
    curves = {
        name: account.sharpe_ratios(capitals) * periods**0.5 for name, account in accounts.items()
    }
    level = curves.get(baseline, np.full(len(capitals), baseline_sharpe))

    def crossings(level: Array) -> dict[str, float]:
        return {
            name: _crossing(capitals, curve, level, bool(accounts[name].order_fees))
            for name, curve in curves.items()
            if np.isfinite(curve).any() and np.isfinite(level).any()
        }

    gone = {name: capital for name, capital in crossings(level).items() if name != baseline}
    return Capacity(capitals, curves, gone, crossings(np.zeros(len(capitals))))


def _crossing(capitals: Array, curve: Array, level: Array, has_fees: bool) -> float:
    lead = denoised(curve - level)
    is_gone = np.isnan(curve) | (lead <= 0)
    # Fees in money may also wipe out the lead of a capital that is too small.
    if has_fees and (leads := np.flatnonzero(lead > 0)).size:
        is_gone[: leads[0]] = False
    if not is_gone.any():
        return np.inf
    first = int(is_gone.argmax())
    if first == 0 or np.isnan(lead[first - 1 : first + 1]).any():
        return float(capitals[first]) if first else 0.0
    # The lead is nearly linear in the root of the capital.
    low, high = np.sqrt(capitals[first - 1 : first + 1])
    return float((low + (high - low) * lead[first - 1] / (lead[first - 1] - lead[first])) ** 2)
