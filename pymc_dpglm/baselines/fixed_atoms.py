"""The atoms of the base measure itself: point masses, and the values of a discrete base."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import UNCOMPILED

_LEFT_OUT = 1e-3
"""The probability of a discrete base that may fall outside its `n_atoms` likeliest values."""


class FixedAtoms(NamedTuple):
    """Ascending values. The jump at each is Gamma(alpha share + mass), and its weight exp(log_scale) times that.

    A value with `points` set is a point mass: neither the kernel nor the center touches it. A baseline's value
    shows which of its slots are fixed by these values alone, so slots may be shuffled.
    """

    values: Floats
    shares: Floats
    masses: Floats
    log_scales: Floats
    points: np.ndarray

    @classmethod
    def point_masses(cls, values: Any, masses: Any = 1.0, log_scales: Any = 0.0) -> "FixedAtoms":
        order, zeros = np.argsort(values), np.zeros(len(values))
        columns = np.asarray(values, dtype=float), zeros, masses + zeros, log_scales + zeros, zeros == 0
        return cls(*(column[order] for column in columns))

    @property
    def point_values(self) -> tuple[float, ...]:
        return tuple(np.unique(self.values[self.points]).tolist())

    def locate(self, atoms: Any, xp: Any = np) -> tuple[Any, Any]:
        """For each atom the index of a value, and whether the atom is that value."""
        index = xp.minimum(xp.searchsorted(self.values, atoms), len(self.values) - 1)
        found = self.values[index] == atoms if xp is np else pt.eq(pick(self.values, index), atoms)
        return index, found


NONE = FixedAtoms.point_masses([])


def pick(column: np.ndarray, index: Any) -> Any:
    """A NumPy column at a NumPy or a symbolic index."""
    return column[index] if isinstance(index, np.ndarray) else pt.as_tensor(column)[index]


def from_argument(point_masses: Any) -> FixedAtoms:
    """From the `point_masses` of a `TiltedGammaCRM`."""
    if point_masses is None or isinstance(point_masses, FixedAtoms):
        return point_masses or NONE
    advice = "point_masses must be distinct finite values, or a dict from each value to its positive mass"
    try:
        mapping = isinstance(point_masses, Mapping)
        values = np.atleast_1d(np.array(list(point_masses) if mapping else point_masses, dtype=float))
        masses = np.array(list(point_masses.values()), dtype=float) if mapping else np.ones(len(values))
    except (TypeError, ValueError):
        raise TypeError(f"{advice}, but is {point_masses!r}.") from None
    distinct = values.ndim == 1 and len(np.unique(values)) == len(values)
    if not (distinct and np.isfinite(values + masses).all() and (masses > 0).all()):
        raise ValueError(f"{advice}, but is {point_masses!r}.")
    return FixedAtoms.point_masses(values, masses)


def of_discrete_base(base: TensorVariable, points: FixedAtoms, n_atoms: int) -> FixedAtoms:
    """Exactly `n_atoms` atoms: the point masses and the base's likeliest values, repeated if they are fewer.

    Repeats split a value's gamma jump into independent parts, and so leave the measure as it is.
    """
    sample = pm.draw(change_dist_size(base, (1000,)), random_seed=0, mode=UNCOMPILED)
    if np.ptp(sample) > 100 * n_atoms + 1000:
        raise ValueError(f"base spans {np.ptp(sample):,} values, but n_atoms is {n_atoms}. Use a continuous base.")
    grid = np.arange(sample.min() - n_atoms - np.ptp(sample), sample.max() + n_atoms + np.ptp(sample) + 1)
    with np.errstate(all="ignore"):
        probabilities = np.exp(pm.logp(base, grid, warn_rvs=False).eval(mode=UNCOMPILED))
    values = np.union1d(grid[probabilities > 1e-100], points.values)
    shares = np.where(np.isin(values, grid), probabilities[grid.searchsorted(values).clip(max=len(grid) - 1)], 0.0)
    masses = np.zeros(len(values))
    masses[values.searchsorted(points.values)] = points.masses
    ranked = np.lexsort([-shares, masses == 0])
    if shares[ranked[:n_atoms]].sum() < 1 - _LEFT_OUT or len(points.values) > n_atoms:
        needed = np.searchsorted(shares[ranked].cumsum(), 1 - _LEFT_OUT) + 1
        raise ValueError(f"A discrete base needs an atom for each value. Raise n_atoms from {n_atoms} to {needed}.")
    slots = np.sort(np.resize(ranked[:n_atoms], n_atoms))
    copies = np.bincount(slots)[slots]
    return FixedAtoms(
        values[slots], shares[slots] / copies, masses[slots] / copies, np.zeros(n_atoms), masses[slots] > 0
    )
