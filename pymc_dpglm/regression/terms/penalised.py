"""Coefficients that are Normal with one unknown standard deviation tau: those of a smooth, or the slopes of a scale.

As with the random effects, each is written as its rough conditional mean, given tau and the coefficients before it,
plus its rough conditional standard deviation times a raw variable. The prior stays exactly Normal(0, tau), and the
raw variables have a posterior near the standard Normal whatever tau is, so there is no funnel. This is the partial
non-centring of Papaspiliopoulos, Roberts and Sköld (2007, Statistical Science 22, section 3).
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.grid.positive import ExponentialScores
from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.priors import PRIOR, Prior
from pymc_dpglm.regression.rough_fit import BlockLikelihood

_SMOOTH_DF = 3.0
"""A wiggly curve needs a tau many times its own size, so the prior's tail is heavy. brms has the same."""


def smooth_prior(scale: float) -> Prior:
    return Prior("HalfStudentT", {"nu": _SMOOTH_DF, "sigma": scale})


def _times(matrix: Floats, vector: TensorVariable) -> TensorVariable:
    """With pt.dot and a 1 by 1 matrix, PyTensor 3 would call the C compiler for the initial point."""
    return pt.dot(matrix, vector) if min(matrix.shape) > 1 else (vector * matrix).sum(axis=1)


class Penalised(NamedTuple):
    """A block of k coefficients, whose variables start with `prefix`. `label` names its tau in the summary."""

    prefix: str
    label: str
    tau: Prior
    rough: BlockLikelihood

    @property
    def coordinates(self) -> ExponentialScores:
        """Those of tau, unless its prior has an upper bound."""
        return ExponentialScores(self.rough.tau)

    def build(self, earlier: TensorVariable) -> TensorVariable:
        """The (k,) coefficients. `earlier` holds those of all columns before this block."""
        options = {} if self.tau.family in BOUNDED_ABOVE else {"default_transform": self.coordinates}
        tau, rough = self.tau.variable(f"{self.prefix}_tau", **options), self.rough
        gain = pt.sqrt(1 + rough.information * tau**2)
        shift = tau * (rough.score - _times(rough.coupling, earlier)) / gain
        raw = pm.Normal(f"{self.prefix}_raw", -shift, gain, shape=len(rough.score))
        return pm.Deterministic(f"{self.prefix}_coefficients", _times(rough.rotation, tau * (raw + shift) / gain))

    def curve(self, columns: Floats, coefficients: TensorVariable) -> TensorVariable:
        data = pm.Data(f"{self.prefix}_X", columns, dims=("row", f"{self.prefix}_column"), borrow=True)
        data.set_value(columns, borrow=True)  # PyMC has made a copy, of what may be the fit's largest array.
        return pt.dot(data, coefficients)

    def initial_values(self) -> dict[str, Floats]:
        tau = {f"{self.prefix}_tau": np.array(self.rough.tau)} if self.tau.family not in BOUNDED_ABOVE else {}
        return tau | {f"{self.prefix}_raw": np.zeros(len(self.rough.score))}


BOUNDED_ABOVE = ("Uniform", "TruncatedNormal", "Beta")
"""Priors that may leave out a rough estimate of a standard deviation, so a chain cannot start there."""


def build_in_turn(blocks: list[Penalised], earlier: list[TensorVariable]) -> list[TensorVariable]:
    """The coefficients of each block, after the `earlier` ones."""
    parts = list(earlier)
    for block in blocks:
        parts.append(block.build(pt.concatenate(parts)))
    return parts[len(earlier) :]


_BLOCK_LIKELIHOOD = saved.record(BlockLikelihood, "rotation", "information", "score", "coupling", tau="initial_tau")
PENALISED = saved.record(Penalised, "prefix", "label", tau=PRIOR, rough=("likelihood", _BLOCK_LIKELIHOOD))
