"""Feasible initial values for the atoms of a truncated CRM, where others would give some outcome zero density."""

import math
from collections.abc import Callable

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.truncated import base_measure, crm
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import at_start
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.kernels.base import Kernel

_INSIDE = 1 - 1e-6
"""Keeps outcomes off a kernel's very edge, where rounding or a zero density would lose them."""
_NEARLY = np.array([[0.9], [1.0]])


def place(
    name: str,
    outcomes: Observations,
    kernel: Kernel,
    baseline: TensorVariable,
    scale: TensorVariable,
    start: Callable[[], Floats],
) -> None:
    """Place the free atoms that the outcomes need. `start` gives the means at the initial point."""
    model = pm.modelcontext(None)
    off_points = outcomes.y[~np.isin(outcomes.y, kernel.points)]
    if kernel.compact and len(off_points):
        reach_outcomes(model, name, off_points, baseline, scale)
    if len(off_points) < outcomes.n_rows and not kernel.counts:
        reach_means(model, start(), outcomes.y, baseline)


def reach_outcomes(model: pm.Model, name: str, y: Floats, baseline: TensorVariable, scale: TensorVariable) -> None:
    """Make the baseline start with an atom in a compact kernel's reach of every outcome, or say why it cannot."""
    base = crm.CRMInputs(*baseline.owner.inputs).base
    (lower, upper), half_width = at_start(model, [base_measure.bounds(base), scale])
    wanted = np.stack([np.maximum(y - _INSIDE * half_width, lower), np.minimum(y + _INSIDE * half_width, upper)])
    if (stranded := wanted[0] >= wanted[1]).any():
        raise ValueError(
            f"The atoms cannot cover {name}: {stranded.sum()} of its values (such as {y[stranded][0]:.6g}) lie "
            f"further than the kernel's half-width {half_width:.4g} from the base, which spans {lower:.6g} to "
            f"{upper:.6g}. Widen the base or the kernel."
        )
    if len(atoms := _require(baseline, wanted)) > baseline.owner.op.layout.n_free:
        raise ValueError(
            f"The atoms cannot cover {name}: a kernel of half-width {half_width:.4g} needs at least {len(atoms)} "
            f"atoms to reach every value, but has {baseline.owner.op.layout.n_free}. Raise n_atoms, widen the "
            "kernel, or use kernels.Normal."
        )


def reach_means(model: pm.Model, start: Floats, y: Floats, baseline: TensorVariable) -> None:
    """Make the baseline start with atoms past the starting means, since beyond them a point mass has no probability.

    Where a mean starts past all the outcomes `y`, a ladder of atoms leads back to them. Across a wide gap between
    atoms the likelihood is flat in the mean, and the chain would settle there.
    """
    [(lower, upper)] = at_start(model, [base_measure.bounds(crm.CRMInputs(*baseline.owner.inputs).base)])
    points = baseline.owner.op.layout.fixed.point_values
    for mean, end, nearest in ((start.min(), lower, points[0]), (start.max(), upper, points[-1])):
        if (end - mean) * (mean - nearest) > 0:
            reach = np.sign(end - mean) * min(abs(end - mean), 20 * abs(mean - nearest))
            _require(baseline, np.sort(mean + reach * _NEARLY, axis=0))
            if 0 < (farthest := ((y - nearest) / (mean - nearest)).max()) < 1:
                low, high = farthest * (mean - nearest), mean + reach - nearest
                rungs = min(math.ceil(math.log2(high / low)), baseline.owner.op.layout.n_free // 3)
                _require(baseline, np.sort(nearest + np.geomspace(low, high, rungs + 1)[1:-1] * _NEARLY, axis=0))


def _require(baseline: TensorVariable, intervals: Floats) -> Floats:
    """Add to the intervals that must each start with an atom, if there are enough. All the atoms that this takes."""
    op = baseline.owner.op
    intervals = np.hstack([op.initial_intervals, intervals])
    if len(atoms := crm.piercing_points(*intervals)) <= op.layout.n_free:
        op.initial_intervals = intervals
    return atoms
