"""A digest of what a user's function does, by which a store knows its study."""

import dataclasses
import functools
import hashlib
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.study.future_data import Pilot

_PLAIN = (bool, int, float, str, bytes, np.generic, type(None))
_SETTLED = (*_PLAIN, tuple, np.ndarray, pd.DataFrame, pd.Series, functools.partial, FunctionType)
"""Of the values that a function reads from outside, these count. A list or a dict there may well be a cache."""


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _function_parts(function: FunctionType, home: str, seen: set[int]) -> Iterator[Any]:
    yield function.__qualname__
    if function.__module__ != home or home.startswith("pymc_dpglm."):
        return
    try:
        yield textwrap.dedent(inspect.getsource(function))
    except OSError:
        code = function.__code__
        yield code.co_code, code.co_names, [value for value in code.co_consts if isinstance(value, _PLAIN)]
    outside = [function.__globals__[name] for name in sorted(_names(function.__code__) & function.__globals__.keys())]
    outside += [cell.cell_contents for cell in function.__closure__ or ()]
    read = [value for value in outside if isinstance(value, _SETTLED)]
    yield from _parts([function.__defaults__, function.__kwdefaults__, read], home, seen)


def _parts(value: Any, home: str | None, seen: set[int]) -> Iterator[Any]:
    """Functions are followed within the module of the first one met."""
    if isinstance(value, _PLAIN):
        yield value.item() if isinstance(value, np.generic) else value
    elif isinstance(value, np.ndarray):
        yield value.shape, value.tolist() if value.dtype == object else hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield value
    elif isinstance(value, Pilot):
        yield from _parts(value.identity, None, set())
    elif isinstance(value, list | tuple | Mapping):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _parts(item, home, seen)
    elif isinstance(value, functools.partial):
        yield from _parts([value.func, value.args, sorted(value.keywords.items())], home, seen)
    elif isinstance(value, MethodType):
        yield from _parts([value.__func__, value.__self__], home, seen)
    elif isinstance(value, FunctionType):
        if id(value) not in seen:
            yield from _function_parts(value, home or value.__module__, seen | {id(value)})
    else:
        yield type(value).__qualname__
        if dataclasses.is_dataclass(value):
            yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)], home, seen)
        elif callable(value) and id(value) not in seen:
            own = [part for part in getattr(value, "__dict__", {}).values() if isinstance(part, _SETTLED)]
            yield from _parts([type(value).__call__, own], home, seen | {id(value)})


def fingerprint(function: Any) -> str:
    """A digest of the source, bound arguments, and the constants and functions of the same module that are used."""
    parts = [
        part.to_csv(lineterminator="\n") if isinstance(part, pd.DataFrame | pd.Series) else part
        for part in _parts(function, None, set())
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()
