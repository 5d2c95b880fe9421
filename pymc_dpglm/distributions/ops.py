"""PyTensor Ops around the compiled numerics. Each takes float64 vectors, and runs on every CPU backend."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from scipy import special

from pymc_dpglm.numerics import levy, mixture, observations, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Counts, Domain, domain_between
from pymc_dpglm.numerics.kernel_functions import Kernel, Points
from pymc_dpglm.shims import PortableOp

NO_BASELINE_GRADIENT = (
    "A DPGLM has no gradient in its baseline, so variational inference and NUTS alone cannot fit it. "
    "Use pm.sample() with its default sampler, which gives the baseline to pymc_dpglm.CRMStep."
)
_NO_SECOND_DERIVATIVE = "The DPGLM likelihood has first derivatives only."


class _CompiledOp(PortableOp):
    """An Op whose `compute` calls the numerics."""

    __props__: tuple[str, ...] = ()
    n_outputs: ClassVar[int] = 1

    def compute(self, *inputs: Any) -> Any:
        raise NotImplementedError

    def run(self, inputs: Any) -> Any:
        # Fresh copies all have one layout, so the numerics are compiled for that one only.
        return self.compute(*(np.array(value, order="C") for value in inputs))

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensors[0].type() for _ in range(self.n_outputs)])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        results = self.run(inputs)
        for output, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            output[0] = result

    def _refuse(self, inputs: list[Variable], reason: str) -> list[Variable]:
        return [grad_not_implemented(self, index, value, reason) for index, value in enumerate(inputs)]


@register_funcify_and_cache_key(_CompiledOp)
def _for_numba(op: _CompiledOp, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    """Call the numerics through Python, for a few microseconds a call.

    Called directly, Numba would optimise them again inside every model, for several seconds each time.
    """
    vector, run = numba.float64[::1], op.run
    result_type = vector if op.n_outputs == 1 else numba.types.UniTuple(vector, op.n_outputs)

    @numba_njit
    def call_numerics(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = run(inputs)
        return result

    return call_numerics, hashlib.sha256(f"{type(op)} {op._props()}".encode() + Path(__file__).read_bytes()).hexdigest()


def _unused(cotangent: Variable) -> bool:
    return isinstance(cotangent.type, DisconnectedType)


class LevyTail(_CompiledOp):
    """E1(exp(x))."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.tails(*inputs)

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return [-cotangents[0] * pt.exp(-pt.exp(inputs[0]))]


class InverseLevyTail(_CompiledOp):
    """The x at which E1(exp(x)) is the input."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.inverse_tails(*inputs)


class LogGammaDraws(_CompiledOp):
    """(shapes, two vectors of uniform draws) to the logs of gamma draws, which may be too small for a float."""

    def compute(self, *inputs: Any) -> Floats:
        shapes, first, second = inputs
        return np.log(special.gammainccinv(shapes + 1, first)) + np.log1p(-second) / shapes


class Tilt(_CompiledOp):
    """(mu, baseline) to theta and b''(theta), both zero beyond the atoms."""

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        mu, baseline = inputs
        tilted = tilting.tilts(*mixture.ascending(baseline), mu)
        return tilted.theta, tilted.variance

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        variance = outputs[1]
        in_mu = pt.switch(variance > 0, cotangents[0] / variance, 0.0)
        return [in_mu, self._refuse(inputs, NO_BASELINE_GRADIENT)[1]]


@dataclass(frozen=True)
class KernelForm:
    """All of a kernel but its scale: the family, the support, any further constants, and the point masses."""

    family: Any
    lower: float
    upper: float
    counts: bool
    constants: tuple[float, ...]
    points: Points

    @property
    def support(self) -> Domain:
        return Counts() if self.counts else domain_between(self.lower, self.upper)

    def at(self, scale: Any) -> Kernel:
        return self.family(float(scale), self.lower, self.upper, *self.constants)


class _KernelOp(_CompiledOp):
    __props__ = ("form",)

    def __init__(self, form: KernelForm) -> None:
        self.form = form

    def _rows(self, y: Floats, mu: Floats, scale: np.ndarray, sides: Floats | None = None) -> observations.Observations:
        return observations.Observations(self.form.at(scale), mu, y, self.form.points, sides)


class DrawOutcomes(_KernelOp):
    """(mu, baseline, scale, a uniform number that seeds the draws) to one outcome for each mean."""

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline, scale, uniform = inputs
        rng = np.random.default_rng(int(uniform * 2.0**53))
        return observations.draw_outcomes(*mixture.ascending(baseline), self.form.at(scale), self.form.points, mu, rng)


class KernelScores(_KernelOp):
    """The derivatives of `LogDensity` in y and in the scale. They cost more, and few models ask for them."""

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        y, mu, baseline, *rest = inputs
        return self._rows(y, mu, *rest).kernel_scores(*mixture.ascending(baseline))

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self._refuse(inputs, _NO_SECOND_DERIVATIVE)


class LogDensity(_KernelOp):
    """(y, mu, baseline, scale) to the log density and, from the same pass, its derivative in mu.

    A fifth input gives each row's side. A row that is not exact then gets the log of a tail.
    """

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        y, mu, baseline, *rest = inputs
        return self._rows(y, mu, *rest).log_density(*mixture.ascending(baseline))

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        in_y, in_scale = KernelScores(self.form)(*inputs)
        weight = cotangents[0]
        in_baseline = self._refuse(inputs, NO_BASELINE_GRADIENT)[2]
        in_sides = [sides.zeros_like() for sides in inputs[4:]]
        return [weight * in_y, weight * outputs[1], in_baseline, (weight * in_scale).sum(), *in_sides]
