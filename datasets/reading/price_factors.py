"""The cumulative factors that turn quoted prices into total-return prices."""

import numpy as np

from rollfolio.assets import Array

PAYOUTS = ("dividends", "other_payouts")


class Latest:
    """Forward-fills each role's positive values from one block to the next."""

    def __init__(self, width: int) -> None:
        self._nothing, self._rows = np.full(width, np.nan), dict[str, Array]()

    def of(self, role: str, values: Array) -> tuple[Array, Array]:
        """Return the latest value before each row, and the latest up to it."""
        usable = np.where((values > 0) & (values < np.inf), values, np.nan)
        stacked = np.vstack([self._rows.get(role, self._nothing), usable])
        latest = np.where(np.isnan(stacked), 0, np.arange(len(stacked))[:, None])
        filled = np.take_along_axis(stacked, np.maximum.accumulate(latest, axis=0), axis=0)
        self._rows[role] = filled[-1]
        return filled[:-1], filled[1:]


class Factors:
    """Cumulative, from 1 on the first date. A blank factor stays what it was."""

    def __init__(
        self, split_powers: Array, pays: np.ndarray, restates: np.ndarray, pays_before_split: bool
    ) -> None:
        self.split_powers, self.pays, self.restates = split_powers, pays, restates
        self.pays_before_split = pays_before_split
        self.total, self.latest = np.ones(len(pays)), Latest(len(pays))

    def of(self, block: dict[str, np.ndarray]) -> Array:
        steps, (before, prices) = np.ones_like(block["values"]), self.latest.of("", block["values"])
        if "splits" in block:
            steps *= np.where(block["splits"] > 0, block["splits"], 1.0) ** self.split_powers
        paid = sum(np.nan_to_num(block[role]) for role in PAYOUTS if role in block)
        paid = paid / steps if self.pays_before_split else paid
        steps *= 1 + np.nan_to_num(paid / prices) * self.pays
        for role, power in (("divisors", -1), ("units", -1), ("multipliers", 1)):
            if role in block:
                old, new = self.latest.of(role, block[role])
                steps *= np.nan_to_num(new / old, nan=1.0) ** power
        if "price_ratios" in block:
            steps /= np.where(block["price_ratios"] > 0, block["price_ratios"], 1.0)
        if "previous_closes" in block:
            stated = block["previous_closes"]
            is_restated = self.restates & differs(stated, before) & (block["values"] > 0)
            steps *= np.where(is_restated, before / np.where(is_restated, stated, 1.0), 1.0)
        factors: Array = self.total * steps.cumprod(axis=0)
        self.total = factors[-1]
        return factors

    def breaks(self, block: dict[str, np.ndarray]) -> np.ndarray | None:
        """Mark the prices that are in another currency than the one before."""
        return (
            currency_changes(self.latest, block["values"], block) if "currencies" in block else None
        )


def differs(stated: Array, before: Array) -> np.ndarray:
    return np.asarray((stated > 0) & (np.abs(stated - before) > 1e-6 * before))


def currency_changes(latest: Latest, prices: Array, columns: dict[str, Array]) -> np.ndarray:
    old, new = latest.of("currencies", np.where(prices > 0, columns["currencies"], np.nan))
    return np.asarray(np.abs(new - old) > 0)
