"""A start for a compact kernel, under which an outcome with no atom in reach has zero density."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.distributions import base_measure, crm
from pymc_dpglm.graphs import at_start
from pymc_dpglm.numerics.compiling import Floats

_INSIDE = 1 - 1e-6
"""Keeps outcomes off a kernel's very edge, where rounding or a zero density would lose them."""


def covering_atoms(lowest: Floats, highest: Floats) -> Floats:
    """The fewest atoms that put one in each interval from `lowest[i]` to `highest[i]`."""
    groups: list[list[float]] = []
    for i in np.argsort(highest):
        if groups and lowest[i] < groups[-1][1]:
            groups[-1][0] = max(groups[-1][0], lowest[i])
        else:
            groups.append([lowest[i], highest[i]])
    return np.mean(groups, axis=1)


def cover_outcomes(model: pm.Model, name: str, y: Floats, baseline: TensorVariable, scale: TensorVariable) -> None:
    """Make the baseline start with an atom in reach of every outcome, or say why it cannot."""
    base = crm.Parameters(*baseline.owner.inputs).base
    (lower, upper), half_width = at_start(model, [base_measure.bounds(base), scale])
    wanted = np.stack([np.maximum(y - _INSIDE * half_width, lower), np.minimum(y + _INSIDE * half_width, upper)])
    if (stranded := wanted[0] >= wanted[1]).any():
        raise ValueError(
            f"The atoms cannot cover {name}: {stranded.sum()} of its values (such as {y[stranded][0]:.6g}) lie "
            f"further than the kernel's half-width {half_width:.4g} from the base, which spans {lower:.6g} to "
            f"{upper:.6g}. Widen the base or the kernel."
        )
    wanted = np.hstack([getattr(baseline.tag, "intervals_to_cover", np.empty((2, 0))), wanted])
    atoms, n_atoms = covering_atoms(*wanted), baseline.owner.op.n_atoms
    if len(atoms) > n_atoms:
        raise ValueError(
            f"The atoms cannot cover {name}: a kernel of half-width {half_width:.4g} needs at least {len(atoms)} "
            f"atoms to reach every value, but n_atoms is {n_atoms}. Raise n_atoms, widen the kernel, "
            "or use kernels.Normal."
        )
    baseline.tag.intervals_to_cover, baseline.tag.covering_atoms = wanted, atoms
