"""PyTensor Ops that call the likelihood and the Levy tail. Each takes float64 arrays, and runs on every CPU backend."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from scipy import special

from pymc_dpglm import internals
from pymc_dpglm.distributions import shifted
from pymc_dpglm.distributions.likelihood import Likelihood, Recent, draw_outcomes
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics import levy, tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.shims import PortableOp

_NO_SECOND_DERIVATIVE = "The DPGLM likelihood has first derivatives only."
_TERMS_AN_OP = 4
"""PyTensor takes Ops with the same kernel for one, so one Op may serve several terms of a model."""


class _NumPyOp(PortableOp):
    """An Op whose `compute` is Python, and gives vectors like its first input."""

    __props__: tuple[str, ...] = ()
    n_outputs: ClassVar[int] = 1

    def compute(self, *inputs: Any) -> Any:
        raise NotImplementedError

    def run(self, inputs: Any) -> Any:
        # With the first input always in one layout, the numerics are compiled for that one only.
        return self.compute(np.array(inputs[0]), *inputs[1:])

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [tensors[0].type() for _ in range(self.n_outputs)])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        results = self.run(inputs)
        for output, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            output[0] = result

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self._refuse(inputs, _NO_SECOND_DERIVATIVE)

    def _refuse(self, inputs: list[Variable], reason: str) -> list[Variable]:
        return [grad_not_implemented(self, index, value, reason) for index, value in enumerate(inputs)]


@internals.register_for_numba(_NumPyOp)
def _for_numba(op: _NumPyOp, *args: Any, **kwargs: Any) -> tuple[Callable[..., Any], str]:
    """Under the Numba backend, step out to Python for a few microseconds a call.

    The kernels are SciPy's, which compiled code cannot call, and any call may need one: for new atoms, or for a mean
    beyond them. It also spares optimising the numerics again inside every model.
    """
    vector, run = numba.float64[::1], op.run
    result_type = vector if op.n_outputs == 1 else numba.types.UniTuple(vector, op.n_outputs)

    @internals.numba_njit
    def call_python(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = run(inputs)
        return result

    # The cached code holds a pickle of the Op, so it must not outlive a change to the classes in that pickle.
    package = Path(__file__).parent.parent
    sources = [Path(__file__), package / "distributions/likelihood.py", *sorted(package.glob("kernels/*.py"))]
    properties = [value.key() if isinstance(value, Kernel) else value for value in op._props()]
    text = f"{type(op)} {properties}".encode() + b"".join(path.read_bytes() for path in sources)
    return call_python, hashlib.sha256(text).hexdigest()


def _unused(cotangent: Variable) -> bool:
    return isinstance(cotangent.type, DisconnectedType)


class LevyTail(_NumPyOp):
    """E1(exp(x))."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.tails(*inputs)

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return [-cotangents[0] * pt.exp(-pt.exp(inputs[0]))]


class InverseLevyTail(_NumPyOp):
    """The x at which E1(exp(x)) is the input."""

    def compute(self, *inputs: Any) -> Floats:
        return levy.inverse_tails(*inputs)


class LogGammaDraws(_NumPyOp):
    """(shapes, two vectors of uniform draws) to the logs of gamma draws, which may be too small for a float."""

    def compute(self, *inputs: Any) -> Floats:
        shapes, first, second = inputs
        return np.log(special.gammainccinv(shapes + 1, first)) + np.log1p(-second) / shapes


class LatentVariance(_NumPyOp):
    """(mu, baseline) to b''(theta), which is zero beyond the atoms."""

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline = inputs
        return tilting.tilts(*tilting.ascending(baseline), mu).variance


class DrawOutcomes(_NumPyOp):
    """(mu, baseline, scale, a uniform number that seeds the draws) to one outcome for each mean.

    A fifth input holds each row's sigma if the errors are `shifted`, and otherwise its trials.
    """

    __props__ = ("kernel", "shifted")

    def __init__(self, kernel: Kernel, shifted: bool) -> None:
        self.kernel, self.shifted = kernel, shifted

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline, scale, uniform, *rest = inputs
        rng = np.random.default_rng(int(uniform * 2.0**53))
        if self.shifted:
            return shifted.draw(self.kernel.support, mu, rest[0], baseline, float(scale), rng)
        return draw_outcomes(baseline, self.kernel.at(scale).with_trials(rest[0] if rest else None), mu, rng)


class LikelihoodOp(_NumPyOp):
    """Its inputs end in (mu, baseline, scale, lower, upper), and the trials if there are any.

    The records are closed intervals, unless they are `open_below`. The Op keeps the `Likelihood` of each, so that the
    kernel matrix is computed once.
    """

    __props__: tuple[str, ...] = ("kernel", "open_below", "variable")

    def __init__(self, kernel: Kernel, open_below: bool, variable: str) -> None:
        self.kernel, self.open_below, self.variable = kernel, open_below, variable
        self._likelihoods: Recent[Likelihood] = Recent(_TERMS_AN_OP)

    def _likelihood(self, scale: Floats, *records: Floats) -> Likelihood:
        def make(lower: Floats, *rest: Floats) -> Likelihood:
            closed = np.nextafter(lower, np.inf) if self.open_below else lower
            return Likelihood(self.kernel.at(scale), Records(closed, *rest))

        return self._likelihoods.get((float(scale), len(records)), records, make)


class LogDensity(LikelihoodOp):
    """To each row's log likelihood and, from the same pass, its derivative in mu.

    `variable` names what may vary in the baseline: the "baseline", or on a grid just the "weights".
    """

    n_outputs = 2

    def compute(self, *inputs: Any) -> tuple[Floats, Floats]:
        mu, baseline, *rest = inputs
        return self._likelihood(*rest).log_density(*tilting.ascending(baseline), mu)

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        if not _unused(cotangents[1]):
            return self._refuse(inputs, _NO_SECOND_DERIVATIVE)
        (_, baseline, _, lower, _, *trials), weights = inputs, cotangents[0]

        def in_baseline(row: str) -> Variable:
            return _BaselineGradient(self.kernel, self.open_below, row)(baseline[0], weights, *inputs)

        in_atoms = baseline[0].zeros_like() if self.variable == "weights" else in_baseline("atoms")
        in_scale, in_y = (weights * _KernelScores(self.kernel, self.open_below, of)(*inputs) for of in ("scale", "y"))
        # Only a record with one finite value, exact or censored, can depend on a parameter.
        in_ends = [pt.switch(pt.isinf(lower), 0.0, in_y), pt.switch(pt.isinf(lower), in_y, 0.0)]
        in_parameters = [weights * outputs[1], pt.stack([in_atoms, in_baseline("weights")]), in_scale.sum()]
        return [*in_parameters, *in_ends, *(part.zeros_like() for part in trials)]


class _KernelScores(LikelihoodOp):
    """To each row's derivative in the `variable` "y" or "scale"."""

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline, *rest = inputs
        in_scale = self.variable == "scale"
        return self._likelihood(*rest).kernel_scores(*tilting.ascending(baseline), mu, in_scale=in_scale)


class _BaselineGradient(LikelihoodOp):
    """After the atoms and a weight for each row, to the gradient of the weighted sum in the "atoms" or "weights"."""

    def compute(self, *inputs: Any) -> Floats:
        atoms, weights, mu, baseline, *rest = inputs
        order, gradient, in_atoms = atoms.argsort(), np.zeros(len(atoms)), self.variable == "atoms"
        likelihood = self._likelihood(*rest)
        for rows, scores in likelihood.baseline_scores(*tilting.ascending(baseline), np.array(mu), in_atoms=in_atoms):
            with np.errstate(invalid="ignore"):  # A diverging trajectory may give a row an infinite weight.
                gradient[order] += weights[rows] @ scores
        return gradient


class WithoutGradient(_NumPyOp):
    """A vector of a `TiltedGammaCRM`'s atoms, unchanged. Differentiating it fails with an explanation."""

    def compute(self, *inputs: Any) -> Floats:
        return inputs[0]

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> Any:
        return self._refuse(
            inputs,
            "A TiltedGammaCRM has no gradient in its baseline, so variational inference and NUTS alone cannot fit it. "
            "Use pm.sample() with its default sampler, which gives it to pymc_dpglm.CRMStep, or the default baseline.",
        )
