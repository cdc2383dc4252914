"""How kernels are compiled and cached."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
logger = logging.getLogger("rollfolio")

# Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile on first use. Numba caches beside the source, or else in the user's cache folder."""
    return _compiled(function)


def _compiled(function: Function, **more: bool) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS, **more)(function))
    except RuntimeError:
        _Notice.text = (
            "Compiling the numerical kernels. No cache folder is writable, so every process "
            "will: set NUMBA_CACHE_DIR to keep them."
        )
        return cast(Function, numba.njit(nogil=True, **_OPTIONS, **more)(function))


def inner(function: Function) -> Function:
    """A function that only `in_place` kernels call, and that is cached within them."""
    # Left as a call, it would round differently in the process that compiles it.
    options = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def in_place(function: Function) -> Function:
    """A kernel that allocates nothing. Without reference counts it compiles much sooner."""
    return _compiled(function, _nrt=False)


def is_cached(use_kernels: Callable[[], None]) -> bool:
    """Load the kernels that this uses, and give up at the first that would have to be compiled."""
    _Notice.only_loads = True
    try:
        use_kernels()
    except _NotCachedError:
        return False
    finally:
        _Notice.only_loads = False
    return True


class _NotCachedError(Exception):
    pass


class _Notice(event.Listener):  # type: ignore[misc]
    """Says why the first fit of an installation is slow."""

    text = "Compiling the numerical kernels. This happens once per installation."
    given = False
    only_loads = False  # from the cache

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if self.only_loads and module.startswith(__package__):
            raise _NotCachedError
        if not self.given and module.startswith(__package__):
            self.given = True
            logger.warning(self.text)

    def on_end(self, compilation: Any) -> None:
        """Numba requires the method; there is nothing to say at the end."""


event.register("numba:compile", _Notice())
