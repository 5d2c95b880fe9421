"""Priors as plain numbers, from which a model is built and which a file can hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_dpglm.core import saved
from pymc_dpglm.core.graphs import known_value


def _in_order(*names: str) -> Callable[..., dict[str, float]]:
    return lambda *values: dict(zip(names, values[-len(names) :], strict=True))


PRIOR_FAMILIES: dict[str, Callable[..., dict[str, float]]] = {
    "Normal": _in_order("mu", "sigma"),
    "StudentT": _in_order("nu", "mu", "sigma"),
    "Cauchy": _in_order("alpha", "beta"),
    "Laplace": _in_order("mu", "b"),
    "Logistic": _in_order("mu", "s"),
    "HalfNormal": _in_order("sigma"),
    "HalfStudentT": _in_order("nu", "sigma"),
    "HalfCauchy": _in_order("beta"),
    "Exponential": lambda scale: {"scale": scale},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "InverseGamma": _in_order("alpha", "beta"),
    "LogNormal": _in_order("mu", "sigma"),
    "TruncatedNormal": _in_order("mu", "sigma", "lower", "upper"),
    "Uniform": _in_order("lower", "upper"),
    "Beta": _in_order("alpha", "beta"),
}
"""From the parameters of a random variable's node to the arguments of its `.dist`."""
_UNBOUNDED = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic")


class Prior(NamedTuple):
    family: str
    arguments: dict[str, float]

    @classmethod
    def of(cls, what: str, dist: Any, *, repeated: bool = False) -> "Prior":
        """A `repeated` distribution is many copies of one."""
        op: Any = getattr(getattr(dist, "owner", None), "op", None)
        if isinstance(getattr(op, "scalar_op", None), Cast):  # Under floatX="float32", from single to double precision.
            return cls.of(what, dist.owner.inputs[0], repeated=repeated)
        for family in PRIOR_FAMILIES if op is not None and dist.ndim == repeated else ():
            if isinstance(op, getattr(pm, family).rv_type):
                inputs = dist.owner.inputs[2:] if isinstance(op, RandomVariable) else op.dist_params(dist.owner)
                values = [known_value(value) for value in inputs]
                if all(value is not None for value in values):
                    return cls(family, PRIOR_FAMILIES[family](*(np.asarray(value).item() for value in values)))
        raise TypeError(
            f"{what} must be one distribution with fixed parameters, such as pm.Normal.dist(0, 1), but is {dist!r}. "
            f"fit takes these families: {', '.join(PRIOR_FAMILIES)}. For any other prior, write the model in PyMC."
        )

    @property
    def unbounded(self) -> bool:
        return self.family in _UNBOUNDED

    def dist(self) -> TensorVariable:
        if self.family not in PRIOR_FAMILIES:
            raise ValueError(f"{self.family!r} is no family of priors.")
        return getattr(pm, self.family).dist(**{name: np.float64(value) for name, value in self.arguments.items()})

    def variable(self, name: str, **options: Any) -> TensorVariable:
        return pm.modelcontext(None).register_rv(self.dist(), name, **options)


Scalar = float | Prior


def as_scalar(what: str, dist: TensorVariable) -> Scalar:
    """The number, or else the prior, that a tensor stands for."""
    return Prior.of(what, dist) if (value := known_value(dist)) is None else float(value)


def as_variable(name: str, scalar: Scalar) -> TensorVariable:
    """A constant, or a new variable of the current model."""
    return scalar.variable(name) if isinstance(scalar, Prior) else pt.constant(scalar, dtype="float64")


PRIOR = saved.record(Prior, "family", "arguments")
SCALAR = saved.either(Prior, PRIOR, "family", saved.PLAIN)
