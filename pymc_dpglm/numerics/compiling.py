"""How the numerics are compiled: Numba's options, and its cache on disk."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Filled = TypeVar("Filled")
Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = (path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py")))
SOURCE_DIGEST = hashlib.sha256(b"".join(text for text in _SOURCES if b"compiling import" in text)).hexdigest()[:12]
"""Of every file of the package that imports from this one, and so of all the compiled code."""

# Sums may be reordered, so that they vectorise, but infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
# Unless each caller inlines its own copy of a function, the copy that runs, and so the rounding and the draws for a
# seed, depend on what was compiled in this process and what was loaded from disk.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": True}


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk. The function must return numbers, or nothing.

    To hand Python an array or a NamedTuple, Numba calls Python to look up its class. Ctrl-C is raised in the first
    Python that runs, and Numba then goes on with a null pointer and crashes. So arrays are results of `filling`.
    """
    # Numba checks a cached function against its own file only, though it holds the code of all that it calls. It
    # names the cache's file after the function, so with the digest in that name no stale code is ever found.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, fastmath=_REORDER, **_OPTIONS)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(nogil=True, fastmath=_REORDER, **_OPTIONS)(function))


def filling(allocate: Callable[..., Filled]) -> Callable[[Callable[..., None]], Callable[..., Filled]]:
    """Compile a function that writes into its last argument, which Python's callers leave out and get back.

    `allocate` makes that argument from the others.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., Filled]:
        @functools.wraps(function)
        def call(*arguments: Any) -> Filled:
            fill(*arguments, result := allocate(*arguments))
            return result

        fill = compiled(function)
        return call

    return decorate


def inlined(function: Function) -> Function:
    """Compile a function into the compiled functions that call it. Python cannot call it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, fastmath=_REORDER, **_OPTIONS)(function))


def inlined_finite(function: Function) -> Function:
    """Like `inlined`, for a loop that meets finite numbers only. A running maximum vectorises only so."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, fastmath=True, **_OPTIONS)(function))


def generic(function: Function) -> Function:
    """For a function that takes compiled functions. Numba can cache its caller only if it is expanded there."""
    return cast(Function, numba.njit(inline="always", fastmath=_REORDER, error_model="numpy")(function))
