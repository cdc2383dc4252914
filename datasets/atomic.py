"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` only if the block ends without an error."""
    temporary = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(target: Path, text: str) -> None:
    with replacing(target) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_bytes(target: Path, contents: bytes) -> None:
    with replacing(target) as temporary:
        temporary.write_bytes(contents)


def is_system_file(path: Path) -> bool:
    """Whether a file manager, an editor or Python left it, and it means nothing to us."""
    name = path.name.lower()
    names = (".ds_store", "thumbs.db", "desktop.ini", ".directory", ".localized", "icon\r")
    return name in names or name.startswith(("._", "~$", ".~lock.")) or "__pycache__" in path.parts
