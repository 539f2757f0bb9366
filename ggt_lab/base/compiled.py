"""Numba kernels, cached on disk. Importing this module imports Numba, so quick commands avoid it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

from ggt_lab.base.kernel_cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])

# Enough for loops to vectorise, without the flags that assume away infinities.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: F) -> F:
    """Compile on first call."""
    return _compiled(function)


def lean_kernel(function: F) -> F:
    """For a kernel that makes no array. It counts no references, which for a tuple of arrays can outweigh the work."""
    return _compiled(function, _nrt=False)


def inlined_kernel(function: F) -> F:
    """A lean kernel that is copied into its callers, which spares passing every field of every array."""
    return _compiled(function, _nrt=False, forceinline=True)


def _compiled(function: F, **options: Any) -> F:
    options |= {"nogil": True, "fastmath": _VECTOR_MATH, "error_model": "numpy"}
    folder, theirs = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # read only now, so the caller's own kernels keep their place
    try:
        return cast(F, numba.njit(cache=folder is not None, **options)(function))
    finally:
        numba.config.CACHE_DIR = theirs


def _ctpop(_typing: Any, _word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return numba.int64(numba.uint64), emit


popcount: Callable[[Any], int] = intrinsic(_ctpop)
