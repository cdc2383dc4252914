"""Splits, dividends and delisting returns that a file has in columns of their own.

Each column has the meaning that its vendor documents. Prices are looked at only to see whether
they already have a split in them, and whether a previous close is that of the row before.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rollfolio.assets import Array, Dates
from rollfolio.datasets.options import QuoteReading, ReadOptions, TableReading
from rollfolio.datasets.reading import vocabulary as words
from rollfolio.datasets.reading.adjustment_verdicts import Evidence, Headings, Verdicts, is_adjusted
from rollfolio.datasets.reading.price_factors import PAYOUTS
from rollfolio.notices import Notes

Blocks = Iterator[tuple[Dates, Array]]
DELISTINGS = ("delisting_returns", "delisting_flags")


@dataclass(frozen=True)
class Adjustment:
    """What one block's prices and returns still need."""

    factors: Array | None = None  # by which its prices are multiplied
    delisting_returns: Array | None = None
    are_included: bool = False  # the returns have those in them already, wherever there is one
    is_delisted: np.ndarray | None = None  # marks the returns that are a delisting's
    is_unknown: np.ndarray | None = None  # marks the changes of price that are no return


def adjusting_columns(
    names: Sequence[str], value_name: str, options: ReadOptions
) -> dict[str, int]:
    """Find the columns that apply, by role. A cumulative factor replaces the events behind it."""
    if options.adjustments == "ignore" or isinstance(options, TableReading | QuoteReading):
        return {}
    places = {role: words.first_named(names, own) for role, own in words.ADJUSTMENTS.items()}
    found = {role: k for role, k in places.items() if k is not None and names[k] != value_name}
    if "multipliers" in found and words.first_named(names, words.HABITS["jquants"]) is not None:
        found["price_ratios"] = found.pop("multipliers")
    needless = set[str]()
    if options.kind != "prices" or is_adjusted(value_name):
        kept = {*DELISTINGS, *(("currencies", "units") if options.kind == "prices" else ())}
        needless = found.keys() - kept
    elif "splits" in found and words.key(names[found["splits"]]) in words.HABITS["crsp_splits"]:
        needless = {"divisors"}  # CRSP's payouts go with its daily factor
    elif "divisors" in found:
        needless = {"splits"}
    if "multipliers" in found:
        needless |= {*PAYOUTS}
    if found.keys() & {"divisors", "multipliers", "price_ratios", "splits", *PAYOUTS}:
        needless |= {"previous_closes"}
    return {role: column for role, column in found.items() if role not in needless}


def warn_of_unapplied_payouts(
    names: Sequence[str], value_name: str, roles: dict[str, int], options: ReadOptions, notes: Notes
) -> None:
    column = words.first_named(names, words.HABITS["unapplied_payouts"])
    is_plain = options.kind == "prices" and not is_adjusted(value_name)
    is_wanted = options.adjustments != "ignore" and not isinstance(options, QuoteReading)
    if column is not None and is_plain and is_wanted and "multipliers" not in roles:
        notes.warn(
            f"The dividends in {names[column]!r} are not applied, so these are price returns. For "
            "total returns, read the file's own column of returns.",
            "dividends-unapplied",
        )


def adjusted(
    blocks: Blocks,
    adjusters: dict[str, Blocks],
    headings: Headings,
    assets: list[str],
    options: ReadOptions,
    notes: Notes,
    scratch: Path,
) -> tuple[Blocks, Iterator[Adjustment]]:
    """Return the same blocks, and each one's adjustment. A first pass tells what applies."""
    evidence, files = Evidence(assets), []
    for number, (dates, values) in enumerate(blocks):
        own = {role: next(others)[1] for role, others in adjusters.items()}
        evidence.add(dates, values, own)
        files.append(scratch / f"adjusted-{number}.npz")
        np.savez(files[-1], allow_pickle=False, dates=dates, values=values, **own)
    factors = Verdicts(evidence, headings, options, notes).factors()
    are_included = words.key(headings.value) in words.HABITS["with_delistings"]
    are_included &= options.adjustments != "apply"
    if name := headings.roles.get("delisting_returns"):
        how = f"are in {headings.value!r} already" if are_included else "were compounded in"
        notes.fact(f"The delisting returns in {name!r} {how}.")

    def stored() -> Iterator[dict[str, np.ndarray]]:
        for file in files:
            with np.load(file) as arrays:
                block = dict(arrays)
            yield block

    def adjustments() -> Iterator[Adjustment]:
        first_row = 0
        for block in stored():
            delistings = block.get("delisting_returns")
            if delistings is not None:
                rows = first_row + np.arange(len(delistings))[:, None]
                # A join by asset alone repeats its one delisting return on all of its rows.
                is_repeat = evidence.is_delisting_constant & (rows < evidence.last_delisting)
                delistings = np.where(is_repeat, np.nan, delistings)
            first_row += len(block["values"])
            flags = (
                block["delisting_flags"] > 0
                if are_included and "delisting_flags" in block
                else None
            )
            if options.kind != "prices":
                yield Adjustment(None, delistings, are_included, flags)
            else:
                yield Adjustment(factors.of(block), delistings, False, None, factors.breaks(block))

    return ((block["dates"], block["values"]) for block in stored()), adjustments()
