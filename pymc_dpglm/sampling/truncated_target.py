"""The full conditional of a `TiltedGammaCRM`, whose prior is read from the PyMC model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_dpglm.distributions.crm import weight_offset
from pymc_dpglm.distributions.fixed_atoms import NONE, FixedAtoms
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain
from pymc_dpglm.numerics.hamiltonian import Point, Prior, Whitening
from pymc_dpglm.sampling.base_table import BaseTable
from pymc_dpglm.sampling.binning import Rows
from pymc_dpglm.sampling.moves.hamiltonian import Coordinates
from pymc_dpglm.sampling.target import Baseline, Target

_FIXED_STRIDE = 3.0
"""A standardised fixed jump has curvature one, and can take a longer step than the free jumps allow."""
_HELD = 1e40
"""A precision so high that a coordinate does not move."""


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

    def coordinates(self, baseline: Baseline) -> Coordinates:
        """For a Hamiltonian move of the jumps. The smallest free one is held, and is the others' floor."""
        (order, atoms, log_weights), n_free = self.ascending(baseline), len(baseline.atoms)
        free, zeros = order < n_free, np.zeros(len(atoms))
        shapes = np.append(zeros[:n_free], baseline.alpha * self.fixed.shares + self.fixed.masses)[order]
        log_scales = np.log(np.where(free, 1.0, shapes))
        noise = np.append(baseline.log_jumps, baseline.fixed)[order] - log_scales
        sds = np.append(
            np.ones(n_free), self.fixed_moments(baseline.alpha, n_free)[1] * (_FIXED_STRIDE if n_free else 1)
        )
        floor = baseline.log_jumps.min(initial=np.inf)
        held = free & (noise == floor)
        precisions = np.where(held, _HELD, sds[order] ** -2.0)
        floors, nothing = np.where(free, floor, -np.inf), np.empty((0, 0))
        prior = Prior(zeros, shapes, floors, log_weights - noise, np.empty((len(atoms), 0)), nothing, zeros[:0], 0.0)

        def baseline_at(point: Point) -> Baseline:
            log_jumps = (np.where(held, noise, point.values) + log_scales)[order.argsort()]
            return baseline._replace(log_jumps=log_jumps[:n_free], fixed=log_jumps[n_free:])

        whitening = Whitening(nothing, precisions, zeros, noise * precisions, zeros, 0.0, 0.0)
        return Coordinates(np.zeros(len(atoms) + 1), prior, whitening, baseline_at)
