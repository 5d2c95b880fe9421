"""The full conditional of a `TiltedGammaCRM`, whose prior is read from the PyMC model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_dpglm.baselines.fixed_atoms import NONE, FixedAtoms
from pymc_dpglm.baselines.truncated.crm import weight_offset
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.kernels import Exact
from pymc_dpglm.steps.binning import Rows
from pymc_dpglm.steps.target import Baseline, Target
from pymc_dpglm.steps.truncated.base_table import BaseTable


class Weighting(NamedTuple):
    """How jumps become weights: the CRM's tilt, its center and its fixed atoms."""

    center: Domain | None = None
    theta: float = 0.0
    scale: float = 1.0
    mean: float = 0.0
    fixed: FixedAtoms = NONE

    def offset(self, atoms: Floats) -> Floats:
        """log w - log J."""
        return weight_offset(atoms, *self)


@dataclass
class TruncatedTarget(Target):
    """`log_factors(atoms, log_weights, alpha)` is the rest, with the slots as the model sees them."""

    terms: tuple[Rows, ...]
    log_factors: Callable[[Floats, Floats, float], float]
    weighting: Weighting
    base: BaseTable
    learns_alpha: bool

    def __post_init__(self) -> None:
        self.fixed = self.weighting.fixed

    def measure(self, baseline: Baseline) -> tuple[Floats, Floats]:
        atoms = np.concatenate([baseline.atoms, self.fixed.values])
        return atoms, np.concatenate([baseline.log_jumps, baseline.fixed]) + self.weighting.offset(atoms)

    def as_in_the_model(self, baseline: Baseline) -> tuple[Floats, Floats]:
        (atoms, log_weights), order = self.measure(baseline), slice(None) if baseline.order is None else baseline.order
        return atoms[order], log_weights[order]

    def log_rest(self, baseline: Baseline) -> float:
        return self.log_factors(*self.as_in_the_model(baseline), baseline.alpha)

    @property
    def atoms_have_gradient(self) -> bool:
        """Whether every term's kernel is smooth in z, so that a Hamiltonian move can carry the free atoms."""
        kernels = [rows.likelihood.kernel for rows in self.terms]
        return bool(kernels) and not any(kernel.compact or isinstance(kernel, Exact) for kernel in kernels)

    def width(self, atoms: Floats) -> Floats:
        """The distance over which the kernel tells atoms apart, at each of these places."""
        widths = self.terms[0].likelihood.kernel.width(atoms) if self.terms else np.zeros_like(atoms)
        return widths if widths.any() else np.full_like(atoms, np.median(np.diff(self.base.edges)) * 10)

    @cached_property
    def _fixed_rows(self) -> Floats:
        """For each fixed atom, the rows that lie on it or, if it is no point mass, nearest to it."""
        values, *_, points = self.fixed
        rows = np.zeros(len(values))
        for term in self.terms if len(values) else ():
            lower, upper, trials = term.likelihood.records
            nearest = ((values[1:] + values[:-1]) / 2).searchsorted(lower if trials is None else lower / trials)
            counted = (lower == upper) & ((values[nearest] == lower) | ~points[nearest])
            rows += np.bincount(nearest, term.copies * counted, len(values))
        first = values.searchsorted(values)  # The copies of a value share its rows.
        return np.bincount(first, rows, len(values))[first] / np.bincount(first)[first]

    def fixed_moments(self, alpha: float, n_free: int) -> tuple[Floats, Floats]:
        """Roughly the posterior mean and standard deviation of each fixed atom's log jump.

        One with no share of alpha follows the sum of the free jumps, which stops growing like alpha past their number.
        """
        shapes = alpha * self.fixed.shares + self.fixed.masses + self._fixed_rows + 0.2
        total = n_free * math.log1p(alpha / n_free) if n_free else alpha
        return np.log(np.where(self.fixed.shares > 0, alpha * self.fixed.shares, total)), np.sqrt(1 + shapes) / shapes
