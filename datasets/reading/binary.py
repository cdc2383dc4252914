"""Binary formats: what a file's first bytes say that it is, and those that pandas or R wrote."""

import bz2
import gzip
import lzma
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from rollfolio.datasets.errors import DataError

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


def read_frame(path: Path, form: str) -> "pd.DataFrame":
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            if form == "Feather":
                return pd.read_feather(path)
            if form == "Stata":
                return _from_stata(path)
            if form == "R":
                return _from_r(path)
            return pd.read_sas(
                path, format="sas7bdat" if form == "SAS" else "xport", encoding="latin-1"
            )
    except Exception as error:
        raise DataError(f"this {form} file cannot be read ({error}). {SAVE_AS}") from None


def _from_stata(path: Path) -> "pd.DataFrame":
    """pandas dates Stata's months and quarters by their first day, and we by their last."""
    import pandas as pd

    with pd.read_stata(path, iterator=True) as reader:
        frame: pd.DataFrame = cast(Any, reader).read()
        formats = getattr(reader, "_fmtlist", [])
    periods = {"%tm": "M", "%tq": "Q", "%ty": "Y"}
    for name, written in zip(list(frame), formats, strict=False):
        if written[:3] in periods:
            frame[name] = frame[name].dt.to_period(periods[written[:3]])
    return frame


def _from_r(path: Path) -> "pd.DataFrame":
    """A data frame, a matrix with dates for row names, or an xts or zoo series."""
    import pandas as pd
    import rdata

    def dates(values: Any, attributes: Any) -> Any:
        return pd.to_datetime(values, unit="D")

    def times(values: Any, attributes: Any) -> Any:
        zone = next(iter(attributes.get("tzone", ())), "") or "UTC"
        return pd.to_datetime(values, unit="s", utc=True).tz_convert(zone).tz_localize(None)

    parsed = rdata.parser.parse_file(path, extension=".rds")
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": times}
    converter = rdata.conversion.SimpleConverter(constructors)
    found = converter.convert(parsed)
    if isinstance(found, dict) and len(found) == 1:  # an .RData file with one object
        found = next(iter(found.values()))
    if hasattr(found, "to_pandas"):
        found = found.to_pandas()
    if not isinstance(found, pd.DataFrame):
        raise ValueError("it holds no data frame, and no matrix with names")
    attributes = parsed.object.attributes and converter.convert(parsed.object.attributes)
    if "index" in (attributes or {}):
        index, is_xts = attributes["index"], "xts" in attributes.get("class", ())
        if is_xts and not isinstance(index, pd.DatetimeIndex):
            index = times(index, attributes)
        found.index = index
    return found.rename(columns=str)
