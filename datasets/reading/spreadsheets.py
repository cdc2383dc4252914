"""A spreadsheet's cells as text."""

import re
import zipfile
from collections.abc import Iterator
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rollfolio.datasets.errors import DataError, nearest
from rollfolio.datasets.options import FileOptions

BUILT_IN_PERCENT_FORMATS = {"9", "10"}

Place = tuple[int, int]


def sheets(
    path: Path, options: FileOptions, marks_percent: bool = False
) -> Iterator[tuple[str, list[list[str]]]]:
    """The chosen sheet, or else every sheet, with its name.

    With `marks_percent`, a cell that is shown as 1.93% is given so, and not as 0.0193.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names, chosen = workbook.sheet_names, options.sheet
        if isinstance(chosen, int) and 0 <= chosen < len(names):
            chosen = names[chosen]
        if chosen is not None and str(chosen) not in names:
            raise DataError(f"there is no sheet {chosen!r}. {nearest(str(chosen), names)}")
        for name in names if chosen is None else [str(chosen)]:
            sheet = workbook.get_sheet_by_name(name)
            cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
            rows = [[_cell_text(cell) for cell in row] for row in cells]
            for row, column in _percent_cells(path, name) if marks_percent else ():
                if 0 <= row - top < len(cells) and 0 <= column - left < len(cells[0]):
                    value = cells[row - top][column - left]
                    if isinstance(value, int | float):
                        rows[row - top][column - left] = f"{100 * value:.15e}%"
            yield name, rows
    except (CalamineError, ElementTree.ParseError, KeyError) as error:
        raise DataError(f"the spreadsheet cannot be opened: {error}") from None


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        # In exponent form, a number can be mistaken for no other decimal convention.
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _percent_cells(path: Path, sheet: str) -> Iterator[Place]:
    """calamine gives no formats, so they are looked up in the file. Those of .xls cannot be."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                yield from _in_ods(ElementTree.fromstring(archive.read("content.xml")), sheet)
            elif "xl/styles.xml" in archive.namelist():
                yield from _in_xlsx(archive, sheet)


def _attribute(element: Any, name: str, default: str = "") -> str:
    return next((str(v) for k, v in element.items() if k.rpartition("}")[2] == name), default)


def _in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[Place]:
    def part(name: str) -> ElementTree.Element:
        return ElementTree.fromstring(archive.read(f"xl/{name}"))

    styles = part("styles.xml")
    formats = BUILT_IN_PERCENT_FORMATS | {
        own.get("numFmtId")
        for own in styles.iterfind(".//{*}numFmt")
        if "%" in re.sub(r'"[^"]*"|\\.', "", own.get("formatCode", ""))  # a quoted % scales nothing
    }
    listed = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    in_percent = {str(number) for number, style in listed if style.get("numFmtId") in formats}
    if not in_percent:
        return
    ids = {
        own.get("name"): _attribute(own, "id")
        for own in part("workbook.xml").iterfind(".//{*}sheet")
    }
    files = {own.get("Id"): own.get("Target", "") for own in part("_rels/workbook.xml.rels")}
    with archive.open("xl/" + files[ids[sheet]].removeprefix("/xl/")) as stream:
        for _, element in ElementTree.iterparse(stream):
            place = re.fullmatch(r"([A-Z]+)(\d+)", element.get("r", ""))
            if place and element.get("s", "0") in in_percent:
                letters = enumerate(reversed(place[1]))
                yield int(place[2]) - 1, sum(26**k * (ord(c) - 64) for k, c in letters) - 1
            element.clear()


def _in_ods(content: ElementTree.Element, sheet: str) -> Iterator[Place]:
    tables = (own for own in content.iterfind(".//{*}table") if _attribute(own, "name") == sheet)
    top = 0
    for row in next(tables).iterfind(".//{*}table-row"):
        left, height = 0, int(_attribute(row, "number-rows-repeated", "1"))
        for cell in row:
            width = int(_attribute(cell, "number-columns-repeated", "1"))
            if _attribute(cell, "value-type") == "percentage":
                yield from product(range(top, top + height), range(left, left + width))
            left += width
        top += height
