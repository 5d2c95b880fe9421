"""Checks of arguments that several public classes share."""

import math
import numbers
from typing import Any, Literal, TypeAlias

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.domains import Counts, Domain, domain_between
from pymc_dpglm.core.graphs import known_value

Support: TypeAlias = tuple[float | None, float | None] | Literal["count"]


def scalar(name: str, value: Any, *, positive: bool = False) -> TensorVariable:
    """A number or a scalar expression as a float64 tensor. A value that is already known is checked now."""
    try:
        tensor = pt.as_tensor(value)
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(f"{name} must be a number or a scalar PyMC variable, but is {value!r}.") from None
    if tensor.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but has {tensor.ndim} dimension(s).")
    known = known_value(value)
    if known is not None and not (math.isfinite(known) and (known > 0 or not positive)):
        raise ValueError(f"{name} must be {'positive and ' * positive}finite, but is {known}.")
    return pt.constant(value, dtype="float64") if isinstance(value, int | float) else tensor.astype("float64")


def domain_from(support: Any) -> Domain:
    """The domain for a `support` argument."""
    advice = 'support must be "count", or a pair (lower, upper) of numbers with None for no bound'
    try:
        if isinstance(support, str):
            return {"count": Counts()}[support]
        lower, upper = (None, None) if support is None else support
        lower, upper = float(-math.inf if lower is None else lower), float(math.inf if upper is None else upper)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{advice}, but is {support!r}.") from None
    if not lower < upper:
        raise ValueError(f"{advice} and lower below upper, but is {support!r}.")
    return domain_between(lower, upper)


def describe(domain: Domain) -> str:
    """A domain as a user would write its `support`."""
    if isinstance(domain, Counts):
        return '"count"'
    lower, upper = (f"{bound:.12g}" if math.isfinite(bound) else "None" for bound in (domain.lower, domain.upper))
    return f"({lower}, {upper})"


def probability(prob: float, name: str = "prob") -> None:
    if not (isinstance(prob, numbers.Real) and 0 < prob < 1):
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, but is {prob!r}.")


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, but is {value!r}.")
    return int(value)
