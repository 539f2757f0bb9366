"""Numba kernels, cached on disk. Importing this module imports Numba, so quick commands avoid it."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Enough for loops to vectorise, without the flags that assume away infinities.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _private_cache() -> str:
    """A folder that only this user can write: Numba runs whatever it finds in its cache."""
    folder = Path(tempfile.gettempdir(), f"ggt-lab-kernels-{getpass.getuser()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o077):
        raise PermissionError(folder)
    return str(folder)


def kernel(function: F) -> F:
    """Compile on first call. The cache lies beside the source, else in the user's cache, else in temp."""
    return _compiled(function)


def lean_kernel(function: F) -> F:
    """For a kernel that makes no array. It counts no references, which for a tuple of arrays can outweigh the work."""
    return _compiled(function, _nrt=False)


def inlined_kernel(function: F) -> F:
    """A lean kernel that is copied into its callers, which spares passing every field of every array."""
    return _compiled(function, _nrt=False, forceinline=True)


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "fastmath": _VECTOR_MATH, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        try:
            numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = _private_cache()
            return cast(F, numba.njit(cache=True, **options)(function))
        except (OSError, KeyError, RuntimeError):
            return cast(F, numba.njit(**options)(function))


def _ctpop(_typing: Any, _word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return numba.int64(numba.uint64), emit


popcount: Callable[[Any], int] = intrinsic(_ctpop)
