"""Archives and text encodings."""

import codecs
import gzip
import logging
import re
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from rollfolio.datasets import limits
from rollfolio.datasets.errors import DataError
from rollfolio.datasets.panel import Notes

CHUNK = 2**22
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def file_format(path: Path) -> str:
    """What the first bytes say that the file is, whatever its name."""
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise DataError(f"{path.name} is empty")
    if head.startswith(b"PK\x03\x04"):
        return _zip_format(path)
    starts = {b"PAR1": "parquet", b"\x1f\x8b": "gzip", b"\xd0\xcf\x11\xe0": "spreadsheet"}
    other = "duckdb" if head[8:12] == b"DUCK" else "text"
    return next((name for start, name in starts.items() if head.startswith(start)), other)


def _zip_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise DataError(f"{path.name} is a damaged archive: {error}") from None
    limits.check_unpacked(path.name, sum(m.file_size for m in members), path.stat().st_size)
    inside = {member.filename for member in members}
    return "spreadsheet" if inside & {"[Content_Types].xml", "content.xml"} else "zip"


def unpack(path: Path, form: str, scratch: Path) -> list[tuple[Path, str]]:
    """Each file in a gzip or zip archive, unpacked into `scratch`, with its own name."""
    try:
        if form == "gzip":
            with gzip.open(path) as stream:
                return [(_copy(stream, path, scratch), path.name.removesuffix(".gz"))]
        with zipfile.ZipFile(path) as archive:
            names = [name for name in sorted(archive.namelist()) if is_data_file(name)]
            return [(_copy(archive.open(n), path, scratch), PurePosixPath(n).name) for n in names]
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise DataError(f"cannot unpack {path.name}: {error}") from None


def is_data_file(name: str) -> bool:
    """Whether a file in a folder or an archive is meant to be read."""
    path = PurePosixPath(name.lower())
    hidden = any(part.startswith((".", "_", "~$", "readme", "license")) for part in path.parts)
    suffixes = ".csv .tsv .txt .dat .gz .zip .xlsx .xls .ods .parquet .pq".split()
    return not hidden and path.suffix in suffixes


def scratch_file(scratch: Path, suffix: str = "") -> Path:
    with tempfile.NamedTemporaryFile(dir=scratch, suffix=suffix, delete=False) as file:
        return Path(file.name)


def _copy(stream: IO[bytes] | gzip.GzipFile, archive: Path, scratch: Path) -> Path:
    target = scratch_file(scratch)
    with target.open("wb") as output:
        while chunk := stream.read(CHUNK):
            output.write(chunk)
            limits.check_unpacked(archive.name, output.tell(), archive.stat().st_size)
    return target


def detect_encoding(path: Path, notes: Notes) -> str:
    """A marked encoding, else UTF-8 if it is valid, else a guess that is reported."""
    with path.open("rb") as file:
        chunk = file.read(CHUNK)
        for mark, encoding in MARKS:
            if chunk.startswith(mark):
                return encoding
        if chunk[:2000].count(0) > len(chunk[:2000]) // 4:
            return "utf-16-le" if chunk[1::2].count(0) > chunk[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk, final=len(chunk) < CHUNK)
                chunk = file.read(CHUNK)
        except UnicodeDecodeError:
            encoding = _guess_code_page(chunk)
            notes.warn(f"Text that is not UTF-8 was read as {encoding}. Check the names in it.")
            return encoding
    return "utf-8"


def _guess_code_page(chunk: bytes) -> str:
    text = chunk.decode("utf-8", errors="replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", text)) > text.count("\ufffd"):
        line = text[text.rfind("\n", 0, text.index("\ufffd")) + 1 :].partition("\n")[0]
        raise DataError(f"the text is UTF-8 except in {line[:60]!r}. Mend it, and save as UTF-8.")
    # Detectors are unreliable on a few accented letters; whole words of high bytes are not Western.
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){2}", chunk):
        from charset_normalizer import from_bytes

        words = b"\n".join(re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", chunk[:200_000]))
        if best := from_bytes(words, cp_exclusion=["utf_16_be", "utf_16_le"]).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", chunk) else "cp1252"


def encoding_of(path: Path) -> str:
    """For a config or a small table, which has no notes of its own to report a guess in."""
    encoding = detect_encoding(path, notes := Notes())
    for warning in notes.warnings:
        logging.getLogger("rollfolio").warning("%s: %s", path.name, warning)
    return encoding
