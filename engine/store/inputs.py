"""The files that a job reads, which nothing may write over."""

import glob
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rollfolio.errors import ConfigError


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
