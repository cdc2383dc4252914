"""Tasks as bytes, with the source of the user's own modules, so that workers need no copy."""

import io
import os
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import lru_cache
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any

from rollfolio.datasets.panel import Panel
from rollfolio.engine.run.keys import source_version, users_modules

Sources = dict[str, tuple[str, bytes]]  # by module: its file's name and contents


@dataclass(frozen=True)
class CannotUnpack:
    cause: str


def packer(with_data: bool) -> Callable[[Callable[[], Any]], bytes]:
    """Return a function that packs a task. `with_data` is for a worker that sees none of our files.

    Classes from a notebook or a script have no module to import, and travel by value.
    """
    import cloudpickle

    sources = {name: (file, Path(file).read_bytes()) for name, file in users_modules().items()}

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if with_data and isinstance(value, Panel) and isinstance(value.values, Path):
                return value.in_memory().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            return super().reducer_override(value)

    def pack(task: Callable[[], Any]) -> bytes:
        pickle.dump((source_version(), sources), packed := io.BytesIO())
        Packer(packed).dump(task)
        return packed.getvalue()

    return pack


def call(packed: bytes) -> Any:
    """Run a task in a worker, or say why it cannot be unpacked."""
    try:
        task = _unpack(packed)
    except Exception as error:
        return CannotUnpack(repr(error))
    one_blas_thread()  # never lifted: on Dask, another thread may be in a task
    return task()


def _unpack(packed: bytes) -> Callable[[], Any]:
    version, sources = pickle.load(stream := io.BytesIO(packed))
    if version != source_version():
        raise ImportError("the worker has another version of Rollfolio's source")
    with _SHIPPED.lock:
        if _SHIPPED not in sys.meta_path:
            sys.meta_path.insert(0, _SHIPPED)
        # A cluster's worker outlives a run, and may hold an earlier version of a plugin.
        if any(_SHIPPED.sources.get(name, new) != new for name, new in sources.items()):
            for name in _SHIPPED.sources:
                sys.modules.pop(name, None)
        _SHIPPED.sources |= sources
        task: Callable[[], Any] = pickle.load(stream)
    return task


class _ShippedModules(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    def __init__(self) -> None:
        self.sources: Sources = {}
        self.lock = threading.Lock()

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self.sources:
            return None
        return spec_from_file_location(name, self.get_filename(name), loader=self)

    def get_filename(self, fullname: str) -> str:
        return self.sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        shipped = (source for file, source in self.sources.values() if file == path)
        return next(shipped, None) or (Path(path).read_bytes() if Path(path).exists() else b"")


_SHIPPED = _ShippedModules()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Processes are the unit of parallelism. One thread also fixes the order of sums."""
    if sys.platform == "darwin":
        # Accelerate has no switch that threadpoolctl knows. It reads this when it is first used.
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.

    limits: AbstractContextManager[Any] = _thread_pools(len(sys.modules)).limit(limits=1)
    return limits


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Finding the libraries is slow, so it is done again only when more `modules` are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
