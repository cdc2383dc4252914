"""Archives and text encodings."""

import codecs
import gzip
import logging
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import IO

from rollfolio.datasets import limits
from rollfolio.datasets.reading.binary import SAVE_AS, binary_format
from rollfolio.datasets.reading.vocabulary import KNOWN, key
from rollfolio.errors import DataError
from rollfolio.notices import Notes

CHUNK = 2**22
DATA_SUFFIXES = ".csv .tsv .txt .dat .gz .zip .xlsx .xls .ods .parquet .pq".split()
BINARY_SUFFIXES = ".feather .arrow .dta .sas7bdat .xpt .rds .rda .rdata".split()
CODE_PAGES = "cp1252 cp1250 cp1254 cp1251 koi8-r gb18030 cp950 cp932 cp949 euc_jp cp1256".split()
GUESS = "Text that is not UTF-8 was read as {}. Check the names in it, or set `encoding`."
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
        head = file.read(32)
    if not head:
        raise DataError(f"{path.name} is empty")
    if head.startswith(b"PK\x03\x04"):
        return _zip_format(path)
    if form := binary_format(path, head):
        return form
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
            names = data_files(sorted(archive.namelist()))
            return [(_copy(archive.open(n), path, scratch), PurePosixPath(n).name) for n in names]
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise DataError(f"cannot unpack {path.name}: {error}") from None


def data_files(names: Iterable[str]) -> list[str]:
    """Other programs' own files count only where there is nothing else: they may be copies."""
    found = list(filter(is_data_file, names))
    return [name for name in found if PurePosixPath(name.lower()).suffix in DATA_SUFFIXES] or found


def is_data_file(name: str) -> bool:
    """Whether a file in a folder or an archive is meant to be read."""
    path = PurePosixPath(name.lower())
    hidden = any(part.startswith((".", "_", "~$", "readme", "license")) for part in path.parts)
    return not hidden and path.suffix in DATA_SUFFIXES + BINARY_SUFFIXES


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
            is_little = chunk[1::2].count(0) > chunk[::2].count(0)
            _refuse_binary(
                chunk[:2000].decode("utf-16-le" if is_little else "utf-16-be", "replace")
            )
            return "utf-16-le" if is_little else "utf-16-be"
        _refuse_binary(chunk[:2000].decode("latin-1"))
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk, final=len(chunk) < CHUNK)
                chunk = file.read(CHUNK)
        except UnicodeDecodeError:
            encoding = _guess_code_page(chunk)
            notes.warn(GUESS.format(encoding), "encoding-guessed")
            return encoding
    return "utf-8"


def _refuse_binary(head: str) -> None:
    controls = re.findall("[\x00-\x08\x0e-\x19\x1c-\x1e\ufffd]", head.rstrip("\x00"))
    if len(controls) > max(2, 0.02 * len(head)):
        raise DataError(f"this is no text, but a binary format that is not known. {SAVE_AS}")


def with_any_guess(error: DataError, notes: Notes) -> DataError:
    """A wrong code page can be behind any refusal."""
    guesses = [text for text in notes.warnings if text.code == "encoding-guessed"]
    is_said = not guesses or guesses[0] in str(error)
    return error if is_said else DataError(f"{error} ({guesses[0]})")


def _known_headings(lines: bytes, encoding: str) -> int:
    try:
        cells = re.split(r"[,;|\t\r\n]", lines.decode(encoding))
    except UnicodeDecodeError:
        return 0
    foreign = {cell for cell in cells if not cell.isascii()}
    return sum(len(key(cell)) > len(cell) / 2 and key(cell) in KNOWN for cell in foreign)


def _guess_code_page(chunk: bytes) -> str:
    """The one under which most headings make sense, if any do."""
    lines = b"\n".join(chunk[:500_000].splitlines()[:20])
    best_page = max(CODE_PAGES, key=lambda encoding: _known_headings(lines, encoding))
    if _known_headings(lines, best_page) > _known_headings(lines, "utf-8"):
        return best_page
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
