"""Users' files: safe names, tables whose text stays text, and inputs that are never overwritten."""

import glob
import hashlib
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from rollfolio.datasets.atomic import replacing, write_text
from rollfolio.errors import ConfigError

if TYPE_CHECKING:
    import pandas as pd


# A spreadsheet runs a cell that starts with one of these. An apostrophe in front makes it text.
FORMULA_START = r"^(?=[=+\-@\t\r'])"
STAND_IN = "\ufdd0"  # a code point that Unicode keeps for such use
RESERVED = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"

EXPORTS = (".html", ".htm", ".csv", ".xlsx", ".tex")
OTHER_FORMATS = (
    ".xls .xlsm .xlsb .ods .duckdb .db .ddb .sqlite .feather .arrow .h5 .pkl .pickle .json .html "
    ".htm .xml .pdf .tex .zip .gz"
).split()


def from_home(path: str | os.PathLike[str]) -> Path:
    """Expand a leading ~. Unlike Path's own method, this leaves a name such as "~draft" alone."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def file_name(label: str) -> str:
    """A safe name on any system, which no other label shares, even where case is ignored."""
    safe = re.sub(r"[^a-z0-9+_=.-]+", "_", label.lower()).strip("._-=")[:80].replace("..", "_")
    if safe == label and not re.fullmatch(RESERVED, safe):
        return safe
    return f"{safe or 'unnamed'}-{hashlib.sha256(label.encode()).hexdigest()[:8]}".replace(".", "_")


def write_csv(frame: "pd.DataFrame", path: Path, separator: str = ",") -> None:
    guarded = frame.map(lambda c: re.sub(FORMULA_START, "'", c) if isinstance(c, str) else c)
    # A carriage return in a cell is quoted only if it is part of the line ending.
    parts = guarded.to_csv(index=False, sep=separator, lineterminator="\r\n").split('"')
    parts[::2] = [outside_quotes.replace("\r\n", "\n") for outside_quotes in parts[::2]]
    with replacing(path) as temporary:
        temporary.write_text('"'.join(parts), encoding="utf-8", newline="")


def read_csv(path: Path, text_columns: tuple[str, ...]) -> "pd.DataFrame":
    import pyarrow as pa
    from pyarrow import csv

    # Without its type, a label such as NA or 007 would not stay what it is.
    types = csv.ConvertOptions(column_types=dict.fromkeys(text_columns, pa.string()))
    # Format 1 may have a label's carriage return without quotes, where it would end the row.
    text = io.BytesIO(re.sub(rb"\r(?!\n)", STAND_IN.encode(), path.read_bytes()))
    table = csv.read_csv(
        text, parse_options=csv.ParseOptions(newlines_in_values=True), convert_options=types
    )
    blank = {field.name: float for field in table.schema if pa.types.is_null(field.type)}
    frame: pd.DataFrame = table.to_pandas().astype(blank)
    for column in set(text_columns) & set(frame):
        frame[column] = frame[column].str.removeprefix("'").str.replace(STAND_IN, "\r")
    return frame


def check_table_name(path: Path) -> None:
    if path.is_dir() or path.suffix.lower() in OTHER_FORMATS:
        raise ConfigError(f"--out must name a .csv, .tsv, .xlsx or .parquet file, not {path}")


def write_table(frame: "pd.DataFrame", path: Path) -> None:
    """CSV, unless the name says otherwise."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        _write_xlsx(frame, path)
    elif suffix in (".parquet", ".pq"):
        with replacing(path) as temporary:
            frame.to_parquet(temporary, index=False)
    else:
        write_csv(frame, path, "\t" if suffix == ".tsv" else ",")


def _write_xlsx(frame: "pd.DataFrame", path: Path) -> None:
    import xlsxwriter

    cells = frame.astype(object).where(frame.notna(), None)
    options = {"in_memory": True, "default_date_format": "yyyy-mm-dd", "nan_inf_to_errors": True}
    with (
        replacing(path) as temporary,
        temporary.open("wb") as file,
        xlsxwriter.Workbook(file, options) as workbook,
    ):
        sheet = workbook.add_worksheet()
        # Left to itself, the writer turns some text into formulas and links.
        sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
        for number, row in enumerate([frame.columns, *cells.to_numpy()]):
            sheet.write_row(number, 0, row)
        sheet.freeze_panes(1, 0)
        sheet.autofit()


def paths_in(settings: Any) -> Iterator[Path]:
    """Every path among some settings, however deep, and any text that names a file."""
    if isinstance(settings, BaseModel):
        settings = {key: value for key, value in settings if key not in ("label", "name")}
    if isinstance(settings, Mapping):
        settings = list(settings.values())
    if isinstance(settings, list | tuple):
        for value in settings:
            yield from paths_in(value)
    elif isinstance(settings, Path) or names_a_file(settings):
        yield Path(settings).expanduser()


def names_a_file(value: Any) -> bool:
    try:
        return isinstance(value, str) and Path(value).is_file()
    except (OSError, ValueError):  # too long for a name, or with a null in it
        return False


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """`inputs` are files, folders and patterns. Links and other spellings are seen through."""
    existing = [output for output in outputs if output.is_file()]
    for file in _files_of(inputs) if existing else ():
        for output in existing:
            if output.samefile(file):
                raise ConfigError(
                    f"{output} is an input, and would be overwritten. Write elsewhere."
                )


def _files_of(inputs: Iterable[Path]) -> Iterator[Path]:
    from rollfolio.datasets.reading.decoding import is_data_file

    for path in inputs:
        if path.is_file():
            found = [path]
        elif path.is_dir():
            found = [f for f in path.rglob("*") if is_data_file(f.relative_to(path).as_posix())]
        else:
            found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        yield from filter(Path.is_file, found)


def check_export_name(path: Path) -> None:
    if path.suffix.lower() not in EXPORTS or path.is_dir():
        raise ConfigError(f"--out must name an .html, .csv, .xlsx or .tex file, not {path}")


def export(
    path: Path,
    write_page: Callable[[Path], object],
    latex: Callable[[], str],
    table: Callable[[], "pd.DataFrame"],
) -> None:
    """Write a page, a LaTeX table or a plain table, as the file's name asks."""
    check_export_name(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() in (".html", ".htm"):
        write_page(path)
    elif path.suffix.lower() == ".tex":
        write_text(path, latex())
    else:
        write_table(table(), path)
