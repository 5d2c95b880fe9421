"""Priors, kernels and baselines as plain numbers, from which a model is built and which a file can hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_dpglm.distributions import base_measure, censoring, crm
from pymc_dpglm.distributions.base_measure import Plateau, PlateauRV
from pymc_dpglm.distributions.grid import Grid, is_grid
from pymc_dpglm.graphs import UNCOMPILED, known_value
from pymc_dpglm.kernels.base import Kernel


def _in_order(*names: str) -> Callable[..., dict[str, float]]:
    return lambda *values: dict(zip(names, values[-len(names) :], strict=True))


FAMILIES: dict[str, Callable[..., dict[str, float]]] = {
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
    def of(cls, what: str, given: Any, *, repeated: bool = False) -> "Prior":
        """A `repeated` distribution is many copies of one."""
        op: Any = getattr(getattr(given, "owner", None), "op", None)
        if isinstance(getattr(op, "scalar_op", None), Cast):  # Under floatX="float32", from single to double precision.
            return cls.of(what, given.owner.inputs[0], repeated=repeated)
        for family in FAMILIES if op is not None and given.ndim == repeated else ():
            if isinstance(op, getattr(pm, family).rv_type):
                inputs = given.owner.inputs[2:] if isinstance(op, RandomVariable) else op.dist_params(given.owner)
                values = [known_value(value) for value in inputs]
                if all(value is not None for value in values):
                    return cls(family, FAMILIES[family](*(np.asarray(value).item() for value in values)))
        raise TypeError(
            f"{what} must be one distribution with fixed parameters, such as pm.Normal.dist(0, 1), but is {given!r}. "
            f"fit takes these families: {', '.join(FAMILIES)}. For any other prior, write the model in PyMC."
        )

    @property
    def unbounded(self) -> bool:
        return self.family in _UNBOUNDED

    def dist(self) -> TensorVariable:
        if self.family not in FAMILIES:
            raise ValueError(f"{self.family!r} is no family of priors.")
        return getattr(pm, self.family).dist(**{name: np.float64(value) for name, value in self.arguments.items()})

    def variable(self, name: str) -> TensorVariable:
        return pm.modelcontext(None).register_rv(self.dist(), name)


Scalar = float | Prior


def _scalar(what: str, given: TensorVariable) -> Scalar:
    return Prior.of(what, given) if (value := known_value(given)) is None else float(value)


def _tensor(name: str, scalar: Scalar) -> TensorVariable:
    return scalar.variable(name) if isinstance(scalar, Prior) else pt.constant(scalar, dtype="float64")


class KernelDescription(NamedTuple):
    family: str
    scale: Scalar
    constants: tuple[float, ...]

    @classmethod
    def of(cls, kernel: Kernel) -> "KernelDescription":
        return cls(type(kernel).__name__, _scalar("The kernel's scale", kernel.scale), tuple(kernel.constants))

    @classmethod
    def of_term(cls, term: TensorVariable) -> "KernelDescription":
        form, scale = censoring.form_of(term), censoring.parameters_of(term).scale
        return cls(type(form).__name__, _scalar("The kernel's scale", scale), tuple(form.constants))

    def unregistered(self) -> Kernel:
        """The kernel as the user would pass it, with any random scale in no model."""
        scale = self.scale.dist() if isinstance(self.scale, Prior) else self.scale
        return Kernel.by_name[self.family].from_numbers(scale, self.constants)

    def build(self) -> Kernel:
        return Kernel.by_name[self.family].from_numbers(_tensor("y_scale", self.scale), self.constants)


class BaselineDescription(NamedTuple):
    base: Plateau | Prior
    alpha: Scalar
    theta: Scalar
    center_scale: Scalar
    center_mean: float
    layout: crm.Layout

    @classmethod
    def of(cls, baseline: Any) -> "BaselineDescription | Grid":
        if is_grid(baseline):
            return baseline.owner.op.grid
        if not crm.is_baseline(baseline):
            raise TypeError(f"baseline must be made with TiltedGammaCRM.dist(...), but is {baseline!r}.")
        given = crm.Parameters(*baseline.owner.inputs)
        op = given.base.owner.op
        base = op.plateau if isinstance(op, PlateauRV) else Prior.of("base", given.base, repeated=True)
        scalars = [
            _scalar(*pair)
            for pair in [("alpha", given.alpha), ("theta", given.theta), ("The center's scale", given.center_scale)]
        ]
        mean = float(given.center_mean.eval(mode=UNCOMPILED))
        return cls(base, scalars[0], scalars[1], scalars[2], mean, baseline.owner.op.layout)

    def build(self, name: str) -> TensorVariable:
        base = base_measure.plateau_dist(self.base) if isinstance(self.base, Plateau) else self.base.dist()
        scalars = [
            _tensor(f"{name}_{part}", getattr(self, part)) for part in ("alpha", "theta", "center_scale", "center_mean")
        ]
        return pm.modelcontext(None).register_rv(
            crm.TiltedGammaCRMRV.build(base, *scalars, layout=self.layout), f"{name}_baseline"
        )
