"""Declaring how a class is saved. One declaration serves for writing its JSON and for reading that back.

Arrays are left as arrays, which `storage.files` keeps beside the JSON. docs/saved-fits.md defines every key.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_dpglm.core.domains import Counts, domain_between

Json: TypeAlias = dict[str, Any]


class Codec(NamedTuple):
    """From a value to what is saved of it, and back."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


PLAIN = Codec(lambda value: value, lambda saved: saved)
TUPLE = Codec(PLAIN.write, lambda saved: tuple(saved) if isinstance(saved, list) else saved)
AS_LIST = Codec(np.ndarray.tolist, np.array)
"""An array that is written into the JSON itself."""

DOMAIN = Codec(
    lambda domain: "count" if isinstance(domain, Counts) else [domain.lower, domain.upper],
    lambda saved: Counts() if saved == "count" else domain_between(*saved),
)


def many(codec: Codec) -> Codec:
    """A list."""
    return Codec(lambda values: list(map(codec.write, values)), lambda saved: list(map(codec.read, saved)))


def named(key: str, codec: Codec = PLAIN) -> Codec:
    """A dict whose names are the user's, as a list of objects that each have a "name" and a value under `key`."""
    return Codec(
        lambda values: [{"name": name, key: codec.write(value)} for name, value in values.items()],
        lambda saved: {entry["name"]: codec.read(entry[key]) for entry in saved},
    )


def either(cls: type, codec: Codec, key: str, otherwise: Codec) -> Codec:
    """`codec` for a `cls`, which alone is saved as an object with this `key`, and `otherwise` for any other value."""
    return Codec(
        lambda value: (codec if isinstance(value, cls) else otherwise).write(value),
        lambda saved: (codec if isinstance(saved, dict) and key in saved else otherwise).read(saved),
    )


def record(make: Callable[..., Any], *plain: str, **others: Any) -> Codec:
    """An object whose attributes are the arguments of `make`.

    Those named in `plain` are saved as they are, under their own names. Each of the `others` is given a key, a `Codec`,
    or the pair of both. A key such as "center.mean" lies within another object. None is saved as null, and an
    attribute whose key is absent keeps its default.
    """
    fields = {name: (name, PLAIN) for name in plain}
    for name, how in others.items():
        fields[name] = (name, how) if isinstance(how, Codec) else (how, PLAIN) if isinstance(how, str) else how

    def place(saved: Json, key: str) -> tuple[Json, str]:
        *owners, last = key.split(".")
        return functools.reduce(lambda inner, owner: inner.setdefault(owner, {}), owners, saved), last

    def write(value: Any) -> Json:
        saved: Json = {}
        for name, (key, codec) in fields.items():
            (inner, last), part = place(saved, key), getattr(value, name)
            inner[last] = None if part is None else codec.write(part)
        return saved

    def read(saved: Json) -> Any:
        arguments = {}
        for name, (key, codec) in fields.items():
            inner, last = place(saved, key)
            if last in inner:
                arguments[name] = None if inner[last] is None else codec.read(inner[last])
        return make(**arguments)

    return Codec(write, read)
