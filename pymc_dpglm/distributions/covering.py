"""Starting atoms for outcomes that would otherwise have zero density."""

import math

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.distributions import base_measure, crm
from pymc_dpglm.graphs import at_start
from pymc_dpglm.numerics.compiling import Floats

_INSIDE = 1 - 1e-6
"""Keeps outcomes off a kernel's very edge, where rounding or a zero density would lose them."""
_NEARLY = np.array([[0.9], [1.0]])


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
    """Make the baseline start with an atom in a compact kernel's reach of every outcome, or say why it cannot."""
    base = crm.Parameters(*baseline.owner.inputs).base
    (lower, upper), half_width = at_start(model, [base_measure.bounds(base), scale])
    wanted = np.stack([np.maximum(y - _INSIDE * half_width, lower), np.minimum(y + _INSIDE * half_width, upper)])
    if (stranded := wanted[0] >= wanted[1]).any():
        raise ValueError(
            f"The atoms cannot cover {name}: {stranded.sum()} of its values (such as {y[stranded][0]:.6g}) lie "
            f"further than the kernel's half-width {half_width:.4g} from the base, which spans {lower:.6g} to "
            f"{upper:.6g}. Widen the base or the kernel."
        )
    if len(atoms := _cover(baseline, wanted)) > baseline.owner.op.layout.n_free:
        raise ValueError(
            f"The atoms cannot cover {name}: a kernel of half-width {half_width:.4g} needs at least {len(atoms)} "
            f"atoms to reach every value, but has {baseline.owner.op.layout.n_free}. Raise n_atoms, widen the "
            "kernel, or use kernels.Normal."
        )


def cover_means(model: pm.Model, start: Floats, y: Floats, baseline: TensorVariable) -> None:
    """Make the baseline start with atoms past the starting means, since beyond them a point mass has no probability.

    Where a mean starts past all the outcomes `y`, a ladder of atoms leads back to them. Across a wide gap between
    atoms the likelihood is flat in the mean, and the chain would settle there.
    """
    [(lower, upper)] = at_start(model, [base_measure.bounds(crm.Parameters(*baseline.owner.inputs).base)])
    points = baseline.owner.op.layout.fixed.point_values
    for mean, end, nearest in ((start.min(), lower, points[0]), (start.max(), upper, points[-1])):
        if (end - mean) * (mean - nearest) > 0:
            reach = np.sign(end - mean) * min(abs(end - mean), 20 * abs(mean - nearest))
            _cover(baseline, np.sort(mean + reach * _NEARLY, axis=0))
            if 0 < (farthest := ((y - nearest) / (mean - nearest)).max()) < 1:
                low, high = farthest * (mean - nearest), mean + reach - nearest
                rungs = min(math.ceil(math.log2(high / low)), baseline.owner.op.layout.n_free // 3)
                _cover(baseline, np.sort(nearest + np.geomspace(low, high, rungs + 1)[1:-1] * _NEARLY, axis=0))


def _cover(baseline: TensorVariable, intervals: Floats) -> Floats:
    """Add to the intervals that must each start with an atom. All the atoms that this takes."""
    intervals = np.hstack([getattr(baseline.tag, "intervals_to_cover", np.empty((2, 0))), intervals])
    atoms = covering_atoms(*intervals)
    if len(atoms) <= baseline.owner.op.layout.n_free:
        baseline.tag.intervals_to_cover, baseline.tag.covering_atoms = intervals, atoms
    return atoms
