"""A spreadsheet's cells as text."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rollfolio.datasets.options import FileOptions
from rollfolio.errors import DataError, nearest

BUILT_IN_PERCENT_FORMATS = {"9", "10"}

XLS_START = b"\xd0\xcf\x11\xe0"

Mark = tuple[int, int, str]  # a row, a column, and "%" or the error that the cell shows


def sheets(
    path: Path, options: FileOptions, marks_percent: bool = False, marks_errors: bool = False
) -> Iterator[tuple[str, list[list[str]]]]:
    """Yield the chosen sheet, or else every sheet, with its name.

    With `marks_percent`, a cell that is shown as 1.93% is given so, and not as 0.0193. With
    `marks_errors`, one that shows #DIV/0! is given so, and not as a blank.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    with path.open("rb") as file:
        is_xls = file.read(4) == XLS_START
    try:
        if is_xls and (marks_percent or marks_errors):
            with suppress(DataError):  # calamine may still open it, or say why not
                yield from list(_through_xlrd(path, options, marks_percent))
                return
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        for name in _chosen(workbook.sheet_names, options):
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
            rows = [[_cell_text(cell) for cell in row] for row in cells]
            marks = _marked_cells(path, name) if marks_percent or marks_errors else ()
            for row, column, shown in marks:
                if 0 <= row - top < len(cells) and 0 <= column - left < len(cells[0]):
                    value = cells[row - top][column - left]
                    if shown != "%":
                        rows[row - top][column - left] = shown
                    elif marks_percent and isinstance(value, int | float):
                        rows[row - top][column - left] = _as_percent(value)
            yield name, rows
    except (CalamineError, ElementTree.ParseError, KeyError) as error:
        if not is_xls:
            raise DataError(f"the spreadsheet cannot be opened: {error}") from None
        yield from _through_xlrd(path, options, marks_percent)


def _chosen(names: list[str], options: FileOptions) -> list[str]:
    chosen = options.sheet
    if isinstance(chosen, int) and 0 <= chosen < len(names):
        chosen = names[chosen]
    if chosen is not None and str(chosen) not in names:
        raise DataError(f"there is no sheet {chosen!r}. {nearest(str(chosen), names)}")
    return names if chosen is None else [str(chosen)]


def _through_xlrd(
    path: Path, options: FileOptions, marks_percent: bool
) -> Iterator[tuple[str, list[list[str]]]]:
    """xlrd knows an .xls file's formats, and opens some that calamine refuses, such as MSCI's."""
    import xlrd

    try:
        book = xlrd.open_workbook(
            str(path), io.StringIO(), formatting_info=True, ignore_workbook_corruption=True
        )
    except Exception as error:
        raise DataError(f"the spreadsheet cannot be opened: {error}") from None

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if marks_percent and cell.ctype == xlrd.XL_CELL_NUMBER:
            shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            if shown and _is_percent_format(shown.format_str or ""):
                return _as_percent(cell.value)
        return _cell_text(cell.value)

    for name in _chosen(book.sheet_names(), options):
        yield name, [list(map(text, row)) for row in book.sheet_by_name(name).get_rows()]


def _as_percent(value: float) -> str:
    return f"{100 * value:.15e}%"


def _is_percent_format(code: str) -> bool:
    return "%" in re.sub(r'"[^"]*"|\\.', "", code)  # a quoted % scales nothing


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        # In exponent form, a number can be mistaken for no other decimal convention.
        return str(int(cell)) if cell.is_integer() else f"{cell:.16e}"
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _marked_cells(path: Path, sheet: str) -> Iterator[Mark]:
    """calamine gives neither formats nor errors, so they are looked up in the file."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                yield from _in_ods(ElementTree.fromstring(archive.read("content.xml")), sheet)
            elif "xl/styles.xml" in archive.namelist():
                yield from _in_xlsx(archive, sheet)


def _attribute(element: Any, name: str, default: str = "") -> str:
    return next((str(v) for k, v in element.items() if k.rpartition("}")[2] == name), default)


def _in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[Mark]:
    def part(name: str) -> ElementTree.Element:
        return ElementTree.fromstring(archive.read(f"xl/{name}"))

    styles = part("styles.xml")
    formats = BUILT_IN_PERCENT_FORMATS | {
        node.get("numFmtId")
        for node in styles.iterfind(".//{*}numFmt")
        if _is_percent_format(node.get("formatCode", ""))
    }
    listed = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    in_percent = {str(number) for number, style in listed if style.get("numFmtId") in formats}
    ids = {
        node.get("name"): _attribute(node, "id")
        for node in part("workbook.xml").iterfind(".//{*}sheet")
    }
    files = {node.get("Id"): node.get("Target", "") for node in part("_rels/workbook.xml.rels")}
    with archive.open("xl/" + files[ids[sheet]].removeprefix("/xl/")) as stream:
        for _, element in ElementTree.iterparse(stream):
            place = re.fullmatch(r"([A-Z]+)(\d+)", element.get("r", ""))
            is_error = element.get("t") == "e"
            if place and (is_error or element.get("s", "0") in in_percent):
                column = sum(26**k * (ord(c) - 64) for k, c in enumerate(reversed(place[1]))) - 1
                yield int(place[2]) - 1, column, element.findtext("{*}v", "#") if is_error else "%"
            if "r" in element.attrib:  # a cell's value is needed until the cell ends
                element.clear()


def _in_ods(content: ElementTree.Element, sheet: str) -> Iterator[Mark]:
    tables = (node for node in content.iterfind(".//{*}table") if _attribute(node, "name") == sheet)
    top = 0
    for row in next(tables).iterfind(".//{*}table-row"):
        left, height = 0, int(_attribute(row, "number-rows-repeated", "1"))
        for cell in row:
            width = int(_attribute(cell, "number-columns-repeated", "1"))
            if _attribute(cell, "value-type") == "percentage":
                yield from product(range(top, top + height), range(left, left + width), "%")
            elif (shown := "".join(cell.itertext())).startswith("#") and not _attribute(
                cell, "value"
            ):
                yield from product(range(top, top + height), range(left, left + width), [shown])
            left += width
        top += height
