"""Binary formats: what a file's first bytes say that it is, and those that pandas or R wrote."""

import bz2
import gzip
import lzma
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from rollfolio.datasets.reading.vocabulary import DATE, key
from rollfolio.errors import DataError
from rollfolio.notices import Notes

if TYPE_CHECKING:
    import pandas as pd

R_DATA = rb"(?:RD[XAB]\d\n)?[XA]\n(?:\x00\x00\x00[\x02\x03]|[23]\n\d{6})"
READABLE = {
    "Feather": rb"ARROW1|FEA1",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": R_DATA,
}
UNREADABLE = {
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d",
    "an SPSS file": rb"\$FL[23]@",
    "a SQLite database": rb"SQLite format 3",
    "a Python pickle, which could run code": rb"\x80[\x02-\x05][\x95c}\]\(]",
    "a NumPy array": rb"\x93NUMPY",
    "a netCDF file": rb"CDF[\x01\x02\x05]",
    "an ORC file": rb"ORC[\x00-\x1f]",
    "an Avro file": rb"Obj\x01",
    "an Arrow stream": rb"\xff{4}",
    "an Access database": rb"\x00\x01\x00\x00Standard",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "compressed with bzip2": rb"BZh\d1AY",
    "compressed with xz": rb"\xfd7zXZ",
}
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
SAS_TIMES = "DATETIME|DATEAMPM|[EB]8601D[TN]|IS8601DT"
SAS_DATES = (
    "DATE|YYMM|MMDDYY|DDMMYY|MONYY|MMYY|YYQ|YYMON|WEEKDAT|WORDDAT|JULIAN|[EB]8601DA|IS8601DA"
)
SAVE_AS = "Save the table as CSV or Parquet."


def binary_format(path: Path, head: bytes) -> str | None:
    """One of READABLE, or None. A format that is known and cannot be read is refused."""
    if re.match(R_DATA, _unpacked_head(path, head)):
        return "R"
    for name, start in READABLE.items():
        if re.match(start, head):
            return name
    for name, start in UNREADABLE.items():
        if re.match(start, head):
            raise DataError(f"{path.name} is {name}, and is not read. {SAVE_AS}")
    return None


def _unpacked_head(path: Path, head: bytes) -> bytes:
    for start, module in COMPRESSIONS.items():
        if head.startswith(start):
            try:
                with module.open(path) as stream:
                    return bytes(stream.read(32))
            except Exception:  # whoever unpacks it says what is wrong
                break
    return b""


def read_frame(path: Path, form: str, timezone: str | None, notes: Notes) -> "pd.DataFrame":
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            if form == "Feather":
                return pd.read_feather(path)
            if form == "Stata":
                return _from_stata(path)
            if form == "R":
                from rollfolio.datasets.reading.r_objects import read_r

                return read_r(path, timezone, notes)
            if form == "SAS":
                return pd.read_sas(path, format="sas7bdat", encoding="latin-1")
            return _from_sas_transport(path)
    except Exception as error:
        raise DataError(f"this {form} file cannot be read ({error}). {SAVE_AS}") from None


def _from_stata(path: Path) -> "pd.DataFrame":
    """pandas dates Stata's weeks and longer periods by their first day, and we by their last."""
    import pandas as pd

    # Several codes may share a label, which pandas' own conversion refuses.
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as opened:
        reader = cast(Any, opened)
        frame: pd.DataFrame = reader.read()
        labels = reader.value_labels()
        formats, label_sets = (getattr(reader, name, []) for name in ("_fmtlist", "_lbllist"))
    periods = {"tm": "M", "tq": "Q", "ty": "Y"}
    for name, written, label_set in zip(list(frame), formats, label_sets, strict=False):
        if (unit := written.lstrip("%-")[:2]) in periods:
            frame[name] = frame[name].dt.to_period(periods[unit])
        elif unit == "th":
            frame[name] = frame[name] + pd.offsets.MonthEnd(6)
        elif unit == "tw":  # the year's last week runs to its end
            is_last = frame[name].dt.dayofyear > 357
            week_end = frame[name] + pd.Timedelta(days=6)
            frame[name] = week_end.mask(is_last, frame[name] + pd.offsets.YearEnd(0))
        elif label_set in labels and frame[name].dropna().isin(list(labels[label_set])).all():
            frame[name] = frame[name].map(labels[label_set])
    return frame


def _from_sas_transport(path: Path) -> "pd.DataFrame":
    """pandas leaves its dates as days, and its times as seconds, since 1960."""
    import pandas as pd

    with pd.read_sas(path, format="xport", encoding="latin-1", iterator=True) as reader:
        frame, fields = reader.read(), cast(Any, reader).fields
    for name, field in zip(list(frame), fields, strict=True):
        if field["ntype"] != "numeric":
            continue
        frame[name] = frame[name].mask(frame[name].abs() < 1e-78, 0.0)  # as pandas reads a zero
        written = field["nform"].decode("latin-1").upper()
        is_unformatted_date = not written and key(name) in DATE and frame[name].max() < 50_000
        is_unformatted_date = is_unformatted_date and not frame[name].between(1800, 2200).all()
        if re.match(SAS_TIMES, written):
            frame[name] = pd.to_datetime(frame[name], unit="s", origin="1960-01-01")
        elif re.match(SAS_DATES, written) or is_unformatted_date:
            frame[name] = pd.to_datetime(frame[name], unit="D", origin="1960-01-01")
    return frame
