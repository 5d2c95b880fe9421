"""Feasible initial values for the atoms of a truncated CRM, where others would give some outcome zero density."""

import math

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.distributions import base_measure, crm
from pymc_dpglm.distributions.outcomes import Outcomes
from pymc_dpglm.graphs import at_start, known_value
from pymc_dpglm.numerics.compiling import Floats

_INSIDE = 1 - 1e-6
"""Keeps outcomes off a kernel's very edge, where rounding or a zero density would lose them."""
_NEARLY = np.array([[0.9], [1.0]])


def prepare(model: pm.Model, name: str, outcomes: Outcomes, start: Floats, dist: TensorVariable) -> None:
    """Refuse outcomes that the kernel and the baseline cannot give, and place the atoms that the others need."""
    form, (_, baseline, scale, *_) = dist.owner.op.form, dist.owner.op.parameters(dist.owner.inputs)
    layout = baseline.owner.op.layout if crm.is_baseline(baseline) else None
    off_points = outcomes.take(~np.isin(outcomes.y, form.points))
    if isinstance(form, kernels.Exact):
        atoms = layout.fixed.values if layout else known_value(baseline[0])
        if atoms is not None and len(strays := np.setdiff1d(outcomes.y[~outcomes.censored], atoms)):
            raise ValueError(
                f"{name} has {len(strays)} distinct value(s), such as {strays[0]:.12g}, that are no fixed atom of its "
                "baseline, so the Exact kernel cannot give them. Use a discrete base that has them, or no baseline=."
            )
    elif not form.counts and len(bounds := off_points.y[off_points.on_bounds(form.domain)]):
        raise ValueError(
            f"{name} has {(bounds == bounds[0]).sum()} value(s) exactly on the bound {bounds[0]:.12g}, where Beta and "
            f"Gamma kernels have no density. Give the baseline point_masses={np.unique(bounds).tolist()}."
        )
    if layout is not None and layout.n_free:
        if form.compact and len(off_points.y):
            reach_outcomes(model, name, off_points.y, baseline, scale)
        if len(off_points.y) < len(outcomes.y) and not form.counts:
            reach_means(model, start, outcomes.y, baseline)


def reach_outcomes(model: pm.Model, name: str, y: Floats, baseline: TensorVariable, scale: TensorVariable) -> None:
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
    [(lower, upper)] = at_start(model, [base_measure.bounds(crm.Parameters(*baseline.owner.inputs).base)])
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
