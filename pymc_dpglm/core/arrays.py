"""The types of arrays, and a small cache of results that depend on arrays."""

import os
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


Ints: TypeAlias = NDArray[np.intp]

_FEW = 10_000
"""Up to this many numbers are quicker to compare as bytes."""


Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The last few results of one owner, found again by comparing arrays, which is quicker than hashing them."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: list[tuple[Hashable, list[np.ndarray], Value]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._size,)

    def get(self, label: Hashable, arrays: Iterable[np.ndarray], make: Callable[..., Value]) -> Value:
        """The result of `make` on copies of the arrays."""
        entries, arrays = self._entries, list(arrays)
        for entry in entries:
            if entry[0] == label and all(map(same, arrays, entry[1])):
                break
        else:
            copies = [np.array(array) for array in arrays]
            entry = label, copies, make(*copies)
        if not entries or entry is not entries[0]:
            self._entries = [entry, *(other for other in entries if other is not entry)][: self._size]
        return entry[2]


def same(first: np.ndarray, second: np.ndarray) -> bool:
    if first.size < _FEW:
        return first.shape == second.shape and first.tobytes() == second.tobytes()
    return np.array_equal(first, second)


def contiguous(values: Any) -> Floats:
    """A contiguous and writeable array of floats. Numba compiles a function anew for each other kind."""
    array = np.ascontiguousarray(values, float)
    return array if array.flags.writeable else array.copy()


def machine_memory() -> float:
    """The bytes of memory that this machine has, or a modest guess where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16e9
