"""Which adjustments each asset's prices still need, by the vendor's meaning and the evidence."""

from dataclasses import dataclass

import numpy as np

from rollfolio.assets import Array, Dates
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.reading import vocabulary as words
from rollfolio.datasets.reading.price_factors import (
    PAYOUTS,
    Factors,
    Latest,
    currency_changes,
    differs,
)
from rollfolio.errors import listed
from rollfolio.notices import Notes

# A smaller split cannot be told from an ordinary move.
CLEAR_SPLIT = np.log(1.2)
HOW = {
    "divisors": "Prices were divided by {!r}.",
    "units": "Prices were divided by {!r}.",
    "multipliers": "Prices were multiplied by {!r}.",
    "price_ratios": "Earlier prices were multiplied by each {!r}.",
}


@dataclass(frozen=True)
class Headings:
    """The names of the values' column, of the columns that adjust it by role, and of all."""

    value: str
    roles: dict[str, str]
    fields: list[str]

    def is_one_of(self, role: str, habit: str) -> bool:
        return words.key(self.roles.get(role, "")) in words.HABITS[habit]


def is_adjusted(heading: str) -> bool:
    key = words.key(heading)
    return key in words.ADJUSTED or "adj" in key.replace("unadj", "").replace("nonadj", "")


class Evidence:
    """What one pass over the prices shows of each asset."""

    def __init__(self, assets: list[str]) -> None:
        width, self.assets = len(assets), assets
        self.latest, self.rows = Latest(width), 0
        self.splits, self.payouts, self.unround = np.zeros((3, width), int)
        self.split_sizes, self.jumps = np.zeros((2, width))
        self.agreeing_closes, self.restated_closes = np.zeros((2, width), int)
        self.first_restated: dict[int, str] = {}
        self.currency_changes: list[str] = []
        self.last_delisting = np.zeros(width, int)
        self.least_delisting, self.most_delisting = np.full((2, width), np.nan)

    @property
    def is_delisting_constant(self) -> np.ndarray:
        return np.asarray(self.least_delisting == self.most_delisting)

    def add(self, dates: Dates, values: Array, columns: dict[str, Array]) -> None:
        before, prices = self.latest.of("", values)
        if "splits" in columns:
            sizes = np.log(np.where(columns["splits"] > 0, columns["splits"], 1.0))
            self.splits += (sizes != 0).sum(axis=0)
            sizes[(np.abs(sizes) < CLEAR_SPLIT) | ~(values * before > 0)] = 0.0
            self.split_sizes += (sizes**2).sum(axis=0)
            self.jumps += np.nansum(sizes * np.log(before / prices), axis=0)
        for role in columns.keys() & PAYOUTS:
            self.payouts += (columns[role] > 0).sum(axis=0)
            self.unround += (np.abs(values - values.round(2)) > 2e-7 * values).sum(axis=0)
        if "previous_closes" in columns:
            stated = np.where(values * before > 0, columns["previous_closes"], np.nan)
            is_restated = differs(stated, before)
            self.restated_closes += is_restated.sum(axis=0)
            self.agreeing_closes += ((stated > 0) & ~is_restated).sum(axis=0)
            for k in np.flatnonzero(is_restated.any(axis=0)).tolist():
                where = f"{self.assets[k]} on {dates[is_restated[:, k].argmax()]}"
                self.first_restated.setdefault(k, where)
        if "currencies" in columns:
            changes = np.argwhere(currency_changes(self.latest, values, columns))
            self.currency_changes += [f"{self.assets[k]} on {dates[row]}" for row, k in changes]
        if "delisting_returns" in columns:
            own = columns["delisting_returns"]
            rows = np.where(np.isnan(own), 0, self.rows + np.arange(len(own))[:, None])
            self.last_delisting = np.maximum(self.last_delisting, rows.max(axis=0))
            self.least_delisting = np.fmin(self.least_delisting, np.fmin.reduce(own))
            self.most_delisting = np.fmax(self.most_delisting, np.fmax.reduce(own))
        self.rows += len(values)


@dataclass(frozen=True)
class Verdicts:
    """Decides what is applied to each asset, and says so."""

    evidence: Evidence
    headings: Headings
    options: ReadOptions
    notes: Notes

    def factors(self) -> Factors:
        roles = self.headings.roles
        for role in (role for role in HOW if role in roles):
            self.notes.fact(HOW[role].format(roles[role]))
        if changes := self.evidence.currency_changes:
            self.notes.warn(
                f"The currency in {roles['currencies']!r} changes, so there is no return for "
                f"{listed(changes)}.",
                "currency-change",
            )
        powers = self._split_powers()
        pays_before_split = self.headings.is_one_of("splits", "crsp_splits")
        return Factors(powers, self._pays(powers), self._restates(), pays_before_split)

    @property
    def _is_yahoo(self) -> bool:
        return any(self.headings.is_one_of(role, "yahoo") for role in self.headings.roles)

    def _names(self, chosen: np.ndarray) -> str:
        return listed([self.evidence.assets[column] for column in np.flatnonzero(chosen)])

    def _split_powers(self) -> Array:
        """Return 1 for each asset; −1 if its ratios are inverted; 0 if they are in its prices."""
        evidence, heading = self.evidence, self.headings.roles.get("splits")
        is_clear = evidence.split_sizes > 0
        # Yahoo's closes always have splits in them.
        shown = evidence.jumps / np.where(is_clear, evidence.split_sizes, 1)
        powers: Array = np.where(is_clear, shown.round().clip(-1, 1), float(not self._is_yahoo))
        if self.options.adjustments == "apply" and not self._is_yahoo:
            powers[powers == 0] = 1
        if applied := evidence.splits[powers != 0].sum():
            self.notes.fact(f"{applied} splits in {heading!r} were applied.")
        if skipped := self._names(evidence.splits * (powers == 0)):
            self.notes.fact(f"The prices of {skipped} have the splits in {heading!r} already.")
        return powers

    def _pays(self, split_powers: Array) -> np.ndarray:
        """Mark the assets whose payouts are still to be added."""
        evidence, roles = self.evidence, self.headings.roles
        heading = " and ".join(repr(roles[role]) for role in PAYOUTS if role in roles)
        pays = np.ones(len(split_powers), dtype=bool)
        # yfinance's Close has payouts in it too, unless an Adj Close stands beside it.
        is_plain = (
            any(map(is_adjusted, self.headings.fields)) or self.options.adjustments == "apply"
        )
        if self._is_yahoo and not is_plain:
            pays = split_powers != 0
        if applied := evidence.payouts[pays].sum():
            self.notes.fact(f"{applied} dividends in {heading} were applied.")
        if (is_skipped := (evidence.payouts > 0) & ~pays).any():
            are_quotes = (evidence.unround[is_skipped] == 0).any()
            text = (
                f"The payouts in {heading} were not added for {self._names(is_skipped)}: without "
                "an Adj Close beside it, yfinance's Close has them already. If these are plain "
                'quotes, set adjustments = "apply".'
            )
            if are_quotes:
                self.notes.warn(text, "dividends-unapplied")
            else:
                self.notes.fact(text)
        return pays

    def _restates(self) -> np.ndarray:
        """Mark the assets whose returns are taken from the exchange's previous close."""
        evidence, heading = self.evidence, self.headings.roles.get("previous_closes")
        # In a weekly or monthly extract, it is the close of a day that the file does not have.
        is_restated = (evidence.restated_closes > 0) & (
            evidence.agreeing_closes >= evidence.restated_closes
        )
        places = listed([evidence.first_restated[k] for k in np.flatnonzero(is_restated).tolist()])
        is_documented = self.headings.is_one_of("previous_closes", "restated_closes")
        if places and (is_documented or self.options.adjustments == "apply"):
            self.notes.fact(
                f"Returns are from {heading!r}, which is restated for splits and payouts: {places}."
            )
            return np.asarray(is_restated)
        if places:
            self.notes.warn(
                f"{heading!r} is not the close of the row before, first for {places}. If the "
                'exchange has restated it for a split or a payout, set adjustments = "apply".',
                "close-restated",
            )
        return np.zeros(len(is_restated), dtype=bool)
