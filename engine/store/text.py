"""Users' text in file names and CSV cells."""

import hashlib
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

from rollfolio.datasets.atomic import replacing

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts with one of these. An apostrophe in front makes it text.
FORMULA_START = r"^(?=[=+\-@\t\r'])"
STAND_IN = "\ufdd0"  # a code point that Unicode keeps for such use
RESERVED = r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?"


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
