"""The distribution that the baseline's moves keep invariant, and the acceptance step that they share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_dpglm.distributions.crm import weight_offset
from pymc_dpglm.numerics import families, mixture
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import Domain, interior
from pymc_dpglm.numerics.mixture import Rows
from pymc_dpglm.numerics.pooling import Pool, pool_rows
from pymc_dpglm.numerics.trajectory import Curve
from pymc_dpglm.sampling.base_table import BaseTable


class Baseline(NamedTuple):
    """What the moves change. Densities are in the atoms, the log jumps and log alpha."""

    atoms: Floats
    log_jumps: Floats
    alpha: float

    def replaced(self, slots: Ints, atoms: Floats, log_jumps: Floats) -> "Baseline":
        """A copy with new atoms and jumps in some slots."""
        copy = Baseline(self.atoms.copy(), self.log_jumps.copy(), self.alpha)
        copy.atoms[slots], copy.log_jumps[slots] = atoms, log_jumps
        return copy


class Weighting(NamedTuple):
    """How jumps become weights: the CRM's tilt and its center."""

    center: Domain | None = None
    theta: float = 0.0
    scale: float = 1.0
    mean: float = 0.0

    def offset(self, atoms: Floats) -> Floats:
        """log w - log J."""
        return weight_offset(atoms, *self)


class State(NamedTuple):
    """A baseline with the two parts of its log density."""

    baseline: Baseline
    log_rest: float
    log_likelihood: float


class Transition(NamedTuple):
    """The state after a move, and the probability with which its proposal was accepted."""

    state: State
    acceptance: float


@dataclass(frozen=True)
class Target:
    """One baseline's full conditional.

    `terms` are its plain DPGLM likelihoods. `log_rest(atoms, log_weights, alpha)` is every other factor of the
    model that holds the baseline or alpha: their priors, and whatever else the user made of them.
    """

    terms: tuple[Rows, ...]
    log_rest: Callable[[Floats, Floats, float], float]
    weighting: Weighting
    base: BaseTable
    alpha_force: Curve | None
    """Roughly the slope of log alpha's log prior. None where the moves may not change alpha."""
    coarseness: float = 1.0

    @property
    def learns_alpha(self) -> bool:
        return self.alpha_force is not None

    @cached_property
    def pools(self) -> tuple[Pool, ...]:
        """The terms' rows on a coarse grid. It depends on the rows alone, so proposals may use it."""
        usable = (_within_domain(rows) for rows in self.terms)
        return tuple(pool_rows(rows, self.coarseness) for rows in usable if len(rows.y))

    @property
    def smooth(self) -> bool:
        """Whether the likelihood has a gradient in the atoms."""
        return bool(self.terms) and all(isinstance(rows.kernel, families.Smooth) for rows in self.terms)

    def width(self, atoms: Floats) -> Floats:
        """The distance over which the kernel tells atoms apart, at each of these places."""
        if not self.terms:
            return np.full_like(atoms, np.median(np.diff(self.base.edges)) * 10)
        kernel = self.terms[0].kernel
        return kernel.scale * families.domain_of(kernel).spread(atoms)

    def log_weights(self, baseline: Baseline) -> Floats:
        return baseline.log_jumps + self.weighting.offset(baseline.atoms)

    def ascending(self, baseline: Baseline) -> tuple[Ints, Floats, Floats]:
        """The slots in the order of their atoms, with those atoms and their log weights."""
        order = baseline.atoms.argsort()
        return order, baseline.atoms[order], self.log_weights(baseline)[order]

    def evaluate(self, baseline: Baseline, log_likelihood: Callable[[Floats, Floats], float] | None = None) -> State:
        """The state at a baseline. `log_likelihood(atoms, log_weights)` by default has z summed out."""
        log_weights = self.log_weights(baseline)
        log_rest = self.log_rest(baseline.atoms, log_weights, baseline.alpha)
        if not math.isfinite(log_rest):
            return State(baseline, -math.inf, -math.inf)
        return State(baseline, log_rest, (log_likelihood or self._summed_likelihood)(baseline.atoms, log_weights))

    def _summed_likelihood(self, atoms: Floats, log_weights: Floats) -> float:
        order = atoms.argsort()
        return sum(
            (float(mixture.log_density(atoms[order], log_weights[order], rows)[0].sum()) for rows in self.terms), 0.0
        )


def _within_domain(rows: Rows) -> Rows:
    domain = families.domain_of(rows.kernel)
    kept = interior(domain, rows.mu) & interior(domain, rows.y)
    return Rows(rows.kernel, rows.mu[kept], rows.y[kept])


def acceptance_probability(log_ratio: float) -> float:
    """A NaN is a rejection."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


def metropolis(current: State, proposed: State, log_correction: float, rng: np.random.Generator) -> Transition:
    """Accept or reject. `log_correction` is log q(reverse) - log q(forward) + log Jacobian."""
    log_ratio = proposed.log_rest - current.log_rest + proposed.log_likelihood - current.log_likelihood + log_correction
    acceptance = acceptance_probability(log_ratio)
    return Transition(proposed if rng.random() < acceptance else current, acceptance)
