"""The names that we take from PyMC and PyTensor and that are no part of their public interface.

If a release drops one, importing this package still works, and only the feature that needs the name fails.
"""

import importlib
from collections.abc import Callable
from typing import Any


class _Missing:
    """Stands for a name that is gone. Registering with it does nothing, and calling it says what happened."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ImportError(
            f"This needs {type(self).__name__}, which the installed PyMC or PyTensor no longer has. "
            "Upgrade pymc-dpglm, or go back to an earlier PyMC."
        )

    @staticmethod
    def register(*args: Any, **kwargs: Any) -> Callable[[Any], Any]:
        return lambda function: function


def _borrow(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return type(f"{module}.{name}", (_Missing,), {})


def missing(*names: Any) -> list[Any]:
    """Those of these names that are gone."""
    return [name for name in names if isinstance(name, type) and issubclass(name, _Missing)]


# The functions on which PyMC dispatches, by the class of a random variable's Op.
logprob = _borrow("pymc.logprob.abstract", "_logprob")
logcdf = _borrow("pymc.logprob.abstract", "_logcdf")
logccdf = _borrow("pymc.logprob.abstract", "_logccdf")
icdf = _borrow("pymc.logprob.abstract", "_icdf")
support_point = _borrow("pymc.distributions.distribution", "_support_point")
change_dist_size = _borrow("pymc.distributions.shape_utils", "_change_dist_size")
default_transform = _borrow("pymc.distributions.transforms", "_default_transform")
truncated = _borrow("pymc.distributions.truncated", "_truncated")

# What stands for a value that is sampled through a transform.
TransformedValue = _borrow("pymc.logprob.transform_value", "TransformedValue")

# Censoring.
CensoredRV = _borrow("pymc.distributions.censored", "CensoredRV")
MeasurableClip = _borrow("pymc.logprob.censoring", "MeasurableClip")
measurable_rewrites = _borrow("pymc.logprob.rewriting", "measurable_ir_rewrites_db")


# The inner graph of an `OpFromGraph`, put in its place. PyTensor 2 does not need it.
inline_ofg_node = _borrow("pytensor.compile.rewriting", "inline_ofg_node")

# PyTensor's Numba backend. Without these it runs an Op's Python, with a warning.
numba_njit = _borrow("pytensor.link.numba.dispatch.basic", "numba_njit")
_register_funcify = _borrow("pytensor.link.numba.dispatch.basic", "register_funcify_and_cache_key")
register_for_numba = _Missing.register if missing(numba_njit, _register_funcify) else _register_funcify


class DensityForNUTS:
    """Stands for PyMC's `ValueGradFunction`, with a plain function from a vector to a log density and its gradient."""

    dtype, _raveled_inputs = "float64", True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._pytensor_function, self._extra_vars_shared = function, dict[str, Any]()
