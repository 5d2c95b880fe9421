"""How the numerics are compiled: Numba options, the on-disk cache and dispatch on a kernel's class."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise, but infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    # Unless each caller inlines its own copy of a function, the copy that runs, and so the rounding and the
    # draws for a seed, depend on what was compiled in this process and what was loaded from disk.
    options = {"fastmath": fastmath, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    options["forceinline"] = True
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    return _compile(function, _REORDER)


def compiled_finite(function: Function) -> Function:
    """Like `compiled`, for a loop that meets finite numbers only. A running maximum vectorises only so."""
    return _compile(function, True)


def inlined(function: Function) -> Function:
    """Compile a scalar function into the loops that call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(fastmath=_REORDER, error_model="numpy", **options)(function))


def compiled_method(name: str) -> Callable[..., Any]:
    """A function for compiled code that calls the method `name` of its first argument, a NamedTuple."""

    def call(self: Any, *args: Any) -> Any:
        return getattr(self, name)(*args)

    @overload(call, strict=False, jit_options={"fastmath": _REORDER, "error_model": "numpy", "forceinline": True})
    def _choose(self: Any, *args: Any) -> Any:
        return getattr(self.instance_class, name)

    return call
