"""Which lines of a statement are positions, cash or totals."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import accumulate

from rollfolio.datasets.options import SideFile
from rollfolio.datasets.reading.vocabulary import LABELS, key
from rollfolio.datasets.side_files.statements import Line
from rollfolio.errors import DataError, nearest

TOTAL_TOLERANCE = 0.005
# Cash is listed at a price of 1, of 100, or at an exchange rate up to this.
HIGHEST_CASH_PRICE = 2


def lines_by_kind(
    lines: Sequence[Line], file: SideFile, assets: Collection[str]
) -> dict[str, list[Line]]:
    """Sort lines into "position", "cash", "total", "excluded", "empty" and "unnamed"."""
    by_kind: dict[str, list[Line]] = defaultdict(list)
    for number, line in enumerate(lines):
        above = list(lines[:number]) if _has_total_word(line) else []
        by_kind[_kind(line, above, file, assets)].append(line)
    return by_kind


def words_of(text: str) -> list[str]:
    return [key(word) for word in re.split(r"[\W_]+", text) if word]


def _is_label(text: str, kind: str) -> bool:
    """Whether a text says "cash" or "total", and nothing else of substance."""
    words = [word for word in words_of(text) if word not in LABELS["fillers"]]
    currencies = [word for word in words if word in LABELS["currencies"]]
    rest = [word for word in words if word not in currencies]
    if not rest:
        return kind == "cash" and len(set(currencies)) == 1
    allowed = LABELS[kind] + (LABELS["securities"] if kind == "total" else [])
    return set(rest).issubset(allowed) and not set(rest).isdisjoint(LABELS[kind])


def _has_total_word(line: Line) -> bool:
    return not set(words_of(line.name)).isdisjoint([*LABELS["total"], "sum"]) or not line.symbol


def amount_of(line: Line) -> float:
    """The first of its value, weight and shares that it has."""
    return next((x for x in (line.value, line.weight, line.shares) if not math.isnan(x)), 0.0)


def _kind(line: Line, above: list[Line], file: SideFile, assets: Collection[str]) -> str:
    """Judge a line by its symbol and its asset class. One without a symbol goes by its name."""
    names = {line.name, line.name.rstrip("*")}
    if not names.isdisjoint(file.exclude):
        return "excluded"
    is_of_cash_class = _is_label(line.asset_class, "cash")
    if not names.isdisjoint(file.cash) or (is_of_cash_class and _is_label(line.name, "cash")):
        return "cash"
    if line.symbol in assets:
        return "position" if file.assets is None or line.symbol in file.assets else "excluded"
    if not amount_of(line):
        return "empty"
    if line.is_tagged_total or (not line.price > 0 and _is_total(line, above)):
        return "total"
    is_security = not set(words_of(line.asset_class)).isdisjoint(LABELS["securities"])
    is_security |= (
        line.price > HIGHEST_CASH_PRICE and line.price != 100 and len(words_of(line.name)) == 1
    )
    # Fidelity stars the fund that holds an account's cash.
    is_cash = is_of_cash_class or line.symbol.endswith("**")
    if is_cash or (_is_label(line.name, "cash") and not is_security):
        return "cash"
    if file.assets is not None:
        return "excluded"
    if not line.symbol and not math.isnan(line.weight):
        return "unnamed"
    cure = f'If it is cash, set cash = ["{line.name}"]; to leave it out, exclude = ["{line.name}"].'
    hint = nearest(line.symbol, assets) if line.symbol else "It has no symbol."
    raise DataError(f"the holdings have {line.name!r}, which is not in the data. {hint} {cure}")


def _is_total(line: Line, above: list[Line]) -> bool:
    """It says so and nothing else; or it hints at it, and adds up the lines just above."""
    if _is_label(line.name, "total"):
        return True
    sums = list(accumulate(map(amount_of, reversed(above))))
    is_nameless = not (line.symbol or line.description)
    says_so = not set(words_of(line.name)).isdisjoint([*LABELS["total"], "sum"])
    candidates = sums if says_so else sums[1:] if is_nameless else []
    return any(agree(amount_of(line), summed) for summed in candidates)


def agree(one: float, other: float) -> bool:
    return abs(one - other) <= TOTAL_TOLERANCE * abs(other)
