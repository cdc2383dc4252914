"""Splits, dividends and delisting returns that a file has in columns of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rollfolio.datasets.errors import some
from rollfolio.datasets.options import QuoteReading, ReadOptions, TableReading
from rollfolio.datasets.panel import Array, Dates, Notes
from rollfolio.datasets.reading import vocabulary as words

Blocks = Iterator[tuple[Dates, Array]]
# A smaller split cannot be told from an ordinary move.
CLEAR_SPLIT = np.log(1.2)
HOW = {
    "divisors": "Prices were divided by {!r}.",
    "multipliers": "Prices were multiplied by {!r}.",
    "delisting_returns": "Delisting returns in {!r} were compounded into the returns.",
}


@dataclass(frozen=True)
class Adjustment:
    """For one block: what its prices are multiplied by, and its delisting returns."""

    factors: Array | None = None
    delisting_returns: Array | None = None


def adjusting_columns(
    names: Sequence[str], value_name: str, options: ReadOptions
) -> dict[str, int]:
    """By role. A cumulative factor makes the events behind it needless."""
    if options.adjustments == "ignore" or isinstance(options, TableReading | QuoteReading):
        return {}
    places = {role: words.first_named(names, own) for role, own in words.ADJUSTMENTS.items()}
    found = {role: k for role, k in places.items() if k is not None and names[k] != value_name}
    value = words.key(value_name)
    if options.kind != "prices" or value in words.ADJUSTED or "adj" in value:
        found = {role: k for role, k in found.items() if role == "delisting_returns"}
    if "divisors" in found:
        found.pop("splits", None)
    if "multipliers" in found:
        found.pop("dividends", None)
    flags = words.first_named(names, words.HABITS["delisting_flags"])
    if (
        flags is not None
        and value in words.HABITS["with_delistings"]
        and options.adjustments == "auto"
    ):
        found.pop("delisting_returns", None)
    return found


def adjusted(
    blocks: Blocks,
    adjusters: dict[str, Blocks],
    headings: dict[str, str],
    assets: list[str],
    options: ReadOptions,
    notes: Notes,
    scratch: Path,
) -> tuple[Blocks, Iterator[Adjustment]]:
    """The same blocks, and each one's adjustment. What applies takes a first pass to tell."""
    evidence, files = _Evidence(len(assets)), []
    for number, (dates, values) in enumerate(blocks):
        own = {role: next(others)[1] for role, others in adjusters.items()}
        evidence.add(values, own)
        files.append(scratch / f"adjusted-{number}.npz")
        np.savez(files[-1], allow_pickle=False, dates=dates, values=values, **own)
    powers, has_dividends = evidence.verdicts(headings, assets, options, notes)
    for role in HOW.keys() & headings.keys():
        notes.fact(HOW[role].format(headings[role]))

    def stored() -> Iterator[dict[str, np.ndarray]]:
        for file in files:
            with np.load(file) as arrays:
                block = dict(arrays)
            yield block

    def adjustments() -> Iterator[Adjustment]:
        factors, first_row = _Factors(powers, has_dividends), 0
        for block in stored():
            delistings = block.get("delisting_returns")
            if delistings is not None:
                rows = first_row + np.arange(len(delistings))[:, None]
                # A join by asset alone repeats its one delisting return on all of its rows.
                is_repeat = evidence.is_delisting_constant & (rows < evidence.last_delisting)
                delistings = np.where(is_repeat, np.nan, delistings)
            first_row += len(block["values"])
            yield Adjustment(factors.of(block) if options.kind == "prices" else None, delistings)

    return ((block["dates"], block["values"]) for block in stored()), adjustments()


def _carried(values: Array, before: Array) -> Array:
    """The latest positive value before each row, and one more row for after the last."""
    stacked = np.vstack([before, np.where((values > 0) & (values < np.inf), values, np.nan)])
    latest = np.where(np.isnan(stacked), 0, np.arange(len(stacked))[:, None])
    return np.take_along_axis(stacked, np.maximum.accumulate(latest, axis=0), axis=0)


class _Factors:
    """Cumulative, from 1 on the first date. A blank factor stays what it was."""

    def __init__(self, split_powers: Array, has_dividends: np.ndarray) -> None:
        self.split_powers, self.has_dividends = split_powers, has_dividends
        self.total = np.ones(len(split_powers))
        self.latest: dict[str, Array] = {}

    def _carried(self, block: dict[str, np.ndarray], role: str) -> Array:
        carried = _carried(block[role], self.latest.get(role, np.nan * self.total))
        self.latest[role] = carried[-1]
        return carried

    def of(self, block: dict[str, np.ndarray]) -> Array:
        steps = np.ones_like(block["values"])
        for role, power in (("divisors", -1), ("multipliers", 1)):
            if role in block:
                carried = self._carried(block, role)
                steps *= np.nan_to_num(carried[1:] / carried[:-1], nan=1.0) ** power
        if "splits" in block:
            steps *= np.where(block["splits"] > 0, block["splits"], 1.0) ** self.split_powers
        if "dividends" in block:
            yields = block["dividends"] / self._carried(block, "values")[1:]
            steps *= 1 + np.nan_to_num(yields) * self.has_dividends
        factors: Array = self.total * steps.cumprod(axis=0)
        self.total = factors[-1]
        return factors


class _Evidence:
    """By asset: whether its prices jump at its splits, and whether they are round as quotes are."""

    def __init__(self, width: int) -> None:
        self.last_price, self.rows = np.full(width, np.nan), 0
        self.splits, self.dividends = np.zeros(width, int), np.zeros(width, int)
        self.split_sizes, self.jumps = np.zeros(width), np.zeros(width)
        self.unround = np.zeros(width, int)
        self.last_delisting = np.zeros(width, int)
        self.least_delisting, self.most_delisting = np.full((2, width), np.nan)

    @property
    def is_delisting_constant(self) -> np.ndarray:
        return np.asarray(self.least_delisting == self.most_delisting)

    def add(self, values: Array, adjusters: dict[str, Array]) -> None:
        carried = _carried(values, self.last_price)
        if "splits" in adjusters:
            sizes = np.log(np.where(adjusters["splits"] > 0, adjusters["splits"], 1.0))
            self.splits += (sizes != 0).sum(axis=0)
            sizes[(np.abs(sizes) < CLEAR_SPLIT) | ~(values * carried[:-1] > 0)] = 0.0
            self.split_sizes += (sizes**2).sum(axis=0)
            self.jumps += np.nansum(sizes * np.log(carried[:-1] / carried[1:]), axis=0)
        if "dividends" in adjusters:
            is_paid = adjusters["dividends"] > 0
            self.dividends += is_paid.sum(axis=0)
            error = np.abs(carried[:-1] - carried[:-1].round(3))
            self.unround += (is_paid & (error > 2e-7 * carried[:-1])).sum(axis=0)
        if "delisting_returns" in adjusters:
            own = adjusters["delisting_returns"]
            rows = np.where(np.isnan(own), 0, self.rows + np.arange(len(own))[:, None])
            self.last_delisting = np.maximum(self.last_delisting, rows.max(axis=0))
            self.least_delisting = np.fmin(self.least_delisting, np.fmin.reduce(own))
            self.most_delisting = np.fmax(self.most_delisting, np.fmax.reduce(own))
        self.last_price, self.rows = carried[-1], self.rows + len(values)

    def verdicts(
        self, headings: dict[str, str], assets: list[str], options: ReadOptions, notes: Notes
    ) -> tuple[Array, np.ndarray]:
        """The power of each asset's split ratios (1; −1 if inverted; 0 if they are in its prices),
        and whether its dividends are still to be added."""
        is_clear = self.split_sizes > 0
        powers = np.where(is_clear, self.jumps / np.where(is_clear, self.split_sizes, 1), 1)
        powers = powers.round().clip(-1, 1)
        is_adjusted = np.zeros(len(powers), dtype=bool)
        if options.adjustments == "apply":
            powers[powers == 0] = 1
        elif words.key(headings.get("splits", "")) in words.HABITS["beside_adjusted_closes"]:
            is_unround = 2 * self.unround > self.dividends
            is_adjusted = np.where(is_clear, powers == 0, is_unround)
            is_adjusted &= is_unround | (self.dividends == 0)
            powers[is_adjusted] = 0
        for role, counts, is_applied in (
            ("splits", self.splits, powers != 0),
            ("dividends", self.dividends, ~is_adjusted),
        ):
            if counts[is_applied].any():
                notes.fact(f"{counts[is_applied].sum()} {role} in {headings[role]!r} were applied.")
            skipped = [assets[column] for column in np.flatnonzero(counts * ~is_applied)]
            if skipped:
                notes.fact(
                    f"The {role} in {headings[role]!r} were not applied to {some(skipped)}, whose "
                    'prices have them in already. adjustments = "apply" overrules that.'
                )
        return powers, ~is_adjusted
