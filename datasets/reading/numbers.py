"""Numbers as people and vendors write them."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollfolio.assets import Array
from rollfolio.datasets.options import FileOptions
from rollfolio.datasets.reading.vocabulary import LABELS
from rollfolio.errors import DataError
from rollfolio.notices import Notes

# Words, spreadsheet errors, and the letter codes of CRSP and SAS.
MISSING = (
    r"(?i)^(?:|[-–—.?*]+|n[./]?[ad]\.?|-?nan|nat|<na>|null|none|nil|missing|void|k\.?a\.?|\\n"
    r"|#.*|\$\$er.*|\.?[a-e]|\.[a-z]|[stp])$"
)
DECORATION = r"(?:US|C|A|HK|R)?[$€£¥₹]|^(?:USD|EUR|GBP|CHF|JPY)|(?:USD|EUR|GBP|CHF|JPY)$|[%'’]"
SPACES = "[ \t\u00a0\u202f\u2009\u200b]"
GRAMMARS = {
    mark: rf"^[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d\d)*(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?"
    rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?$|^[+-]?(?i:inf|infinity)$"
    for mark, group in ((".", ","), (",", "."))
}
_ROUGHLY_A_NUMBER = re.compile(
    r"(?:[A-Z]{1,3})?[\s($€£¥₹+\-−–']*[\d.,][\d.,'’\s]*(?:[eE][+-]?\d+)?[\s)%$€£¥₹-]*(?:[A-Z]{3})?"
)


def is_missing(text: str) -> bool:
    return re.match(MISSING, text.strip()) is not None


def looks_numeric(text: str) -> bool:
    """A quick test for finding tables; `NumberReader` decides what is valid."""
    return bool(_ROUGHLY_A_NUMBER.fullmatch(text.strip())) and not re.match(r"\s*[A-Z]+\d+$", text)


def numeric_codes(missing_values: tuple[str, ...]) -> set[float]:
    """The codes that are numbers, as floats, so that -99 matches -99.00."""
    numbers = (code for code in missing_values if re.fullmatch(GRAMMARS["."], code))
    codes = {float(code.replace(",", "")) for code in numbers}
    # Also match a code as float32 stores it (99.99 as 99.98999786), unless that is another
    # round number (99999999 as 1e8).
    with np.errstate(over="ignore"):
        return codes | {float(np.float32(c)) for c in codes if float(str(np.float32(c))) == c}


def is_flag(text: str) -> bool:
    return text.strip().lower() in LABELS["true"] + LABELS["false"]


def flags_as_numbers(column: Any) -> Any:
    """Text in which True and False have become 1 and 0."""
    cells = column.cast(pa.string())
    plain = pc.ascii_lower(pc.ascii_trim_whitespace(cells))
    for role, number in (("true", "1"), ("false", "0")):
        cells = pc.if_else(pc.is_in(plain, pa.array(LABELS[role])), number, cells)
    return cells


def is_text(column: Any) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def refuse_error_cells(
    column: Any, where: Callable[[int], str], are_weights: bool, options: FileOptions, notes: Notes
) -> None:
    """Keep a spreadsheet's error from passing for a blank, which means 0 or the last value.

    A lookup gives #N/A for an asset that is rightly absent, so that is only a warning.
    """
    cells = pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
    is_error = pc.or_(pc.starts_with(cells, "#"), pc.starts_with(cells, "$$ER"))
    for error in cells.filter(is_error).unique().to_pylist():
        if error not in options.missing_values:
            problem = (
                f"{error!r} ({where(pc.index(cells, error).as_py())}) is an error, not a number"
            )
            cure = f'Mend it or, to take it as blank, set missing_values = ["{error}"].'
            if are_weights and not error.startswith("#N/A"):
                raise DataError(f"{problem}. {cure}")
            notes.warn(f"{problem}, and was taken as blank. {cure}", "cell-blanked")


class UnreadableCell(DataError):
    def __init__(self, position: int, text: str) -> None:
        super().__init__(text)
        self.position = position


@dataclass
class NumberReader:
    """Reads one table's cells, all with the same decimal mark."""

    mark: str | None
    separator: str | None
    percent_sign: float  # what a cell with % is multiplied by
    missing_values: tuple[str, ...] = ()
    scale_free: bool = False  # prices: a common factor of 1,000 changes no return
    mixes_percent: bool = False
    codes: Counter[str] = field(default_factory=Counter)

    def read(self, column: Any) -> Array:
        if not is_text(column):
            values = _floats(column.cast(pa.float64(), safe=False))
        else:
            values = self._from_text(column.cast(pa.string()))
        for code in numeric_codes(self.missing_values):
            values = np.where(values == code, np.nan, values)
        return values

    def _from_text(self, column: Any) -> Array:
        mark = self.mark = self.mark or self._decimal_mark(_cleaned(column[:50_000]))
        if mark == ".":
            try:
                return _floats(column.cast(pa.float64()))
            except pa.ArrowInvalid:
                pass
        trimmed = pc.utf8_trim_whitespace(column.fill_null(""))
        missing = pc.or_(
            pc.match_substring_regex(trimmed, MISSING),
            pc.is_in(trimmed, pa.array(self.missing_values, pa.string())),
        )
        for entry in pc.value_counts(trimmed.filter(missing)).to_pylist():
            self.codes[entry["values"]] += entry["counts"]
        cells = _cleaned(pc.if_else(missing, None, trimmed))
        valid = pc.match_substring_regex(cells, GRAMMARS[mark or "."])
        if (position := pc.index(valid, False).as_py()) >= 0:
            raise UnreadableCell(position, column[position].as_py())
        cells = pc.replace_substring(cells, "." if mark == "," else ",", "")
        values = _floats(pc.replace_substring(cells, ",", ".").cast(pa.float64()))
        percent = pc.match_substring(trimmed, "%").to_numpy(zero_copy_only=False)
        if self.percent_sign < 1 and percent.any() and (np.abs(values[~percent]) > 0).any():
            self.mixes_percent = True
        return np.where(percent, values * self.percent_sign, values)

    def _decimal_mark(self, cells: Any) -> str | None:
        """The mark that these cells prove, or None if they have no mark yet."""
        point, comma = (pc.match_substring_regex(cells, GRAMMARS[mark]) for mark in ".,")
        for_point, for_comma = _count(pc.and_not(point, comma)), _count(pc.and_not(comma, point))
        if for_point or for_comma:
            return "." if for_point >= for_comma else ","
        numbers = cells.filter(point)
        dots, commas = (_count(pc.match_substring(numbers, mark)) for mark in ".,")
        if not dots and not commas:
            return None
        if not commas and self.separator != ";":
            return "."
        if self.scale_free and len(numbers) in (dots, commas):
            return "." if dots else ","
        example = numbers.filter(pc.match_substring_regex(numbers, "[.,]"))[0].as_py()
        raise DataError(
            f"{example!r} could have a decimal mark or a thousands separator, and no other cell "
            'settles it. Set decimal = "." or decimal = ",".'
        )


def _cleaned(cells: Any) -> Any:
    """Without currency, percent signs and spaces between thousands; with a plain leading minus."""
    for pattern, replacement in (
        ("[−–]", "-"),
        (rf"(\d){SPACES}(\d{{3}})", r"\1\2"),
        (rf"{SPACES}*(?:{DECORATION}){SPACES}*|^{SPACES}+|{SPACES}+$", ""),
        (rf"(\d){SPACES}(\d{{3}})", r"\1\2"),
        (r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2"),
        (r"^\+", ""),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _count(flags: Any) -> int:
    return int(pc.sum(flags).as_py() or 0)


def _floats(column: Any) -> Array:
    return np.asarray(column.to_numpy(zero_copy_only=False), dtype=np.float64)
