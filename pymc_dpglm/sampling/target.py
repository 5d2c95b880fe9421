"""The distribution that the baseline's moves keep invariant, and the acceptance step that they share."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.distributions.crm import weight_offset
from pymc_dpglm.distributions.fixed_atoms import NONE, FixedAtoms
from pymc_dpglm.numerics import domains, families, kernel_functions
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import Domain
from pymc_dpglm.numerics.many_rows import Recent
from pymc_dpglm.numerics.observations import Observations
from pymc_dpglm.numerics.pooling import Pool, pool_rows
from pymc_dpglm.numerics.steering import add_pooled_gradient
from pymc_dpglm.numerics.trajectory import Curve, Fixed
from pymc_dpglm.sampling.base_table import BaseTable


class Baseline(NamedTuple):
    """What the moves change. Densities are in the free atoms, all log jumps and log alpha.

    `fixed` holds the log jumps of the fixed atoms, whose slots follow the free ones. The model sees the slots in
    `order`, if there is one.
    """

    atoms: Floats
    log_jumps: Floats
    alpha: float
    fixed: Floats = np.empty(0)
    order: Ints | None = None

    def replaced(self, slots: Ints, atoms: Floats, log_jumps: Floats) -> "Baseline":
        """A copy with new atoms and jumps in some free slots."""
        copy = self._replace(atoms=self.atoms.copy(), log_jumps=self.log_jumps.copy())
        copy.atoms[slots], copy.log_jumps[slots] = atoms, log_jumps
        return copy

    def shifted(self, changes: Any) -> "Baseline":
        """With a change added to the log jump of every slot."""
        changes, n_free = np.broadcast_to(changes, len(self.atoms) + len(self.fixed)), len(self.atoms)
        return self._replace(log_jumps=self.log_jumps + changes[:n_free], fixed=self.fixed + changes[n_free:])


class Weighting(NamedTuple):
    """How jumps become weights: the CRM's tilt, its center and its fixed atoms."""

    center: Domain | None = None
    theta: float = 0.0
    scale: float = 1.0
    mean: float = 0.0
    fixed: FixedAtoms = NONE

    def offset(self, atoms: Floats) -> Floats:
        """log w - log J."""
        return weight_offset(atoms, *self) if len(self.fixed.values) else self.free_offset(atoms)

    def free_offset(self, atoms: Floats) -> Floats:
        """The same, for atoms of which none is fixed."""
        if self.center is None:
            return self.theta * atoms
        return domains.offsets(self.center, atoms, self.theta, self.scale**-2, self.mean)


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

    `terms` are its DPGLM likelihoods. `log_rest(atoms, log_weights, alpha)` is every other factor of the
    model that holds the baseline or alpha: their priors, and whatever else the user made of them.
    """

    terms: tuple[Observations, ...]
    log_rest: Callable[[Floats, Floats, float], float]
    weighting: Weighting
    base: BaseTable
    alpha_force: Curve | None
    """Roughly the slope of log alpha's log prior. None where the moves may not change alpha."""
    coarseness: float = 1.0
    pooled: bool = False

    @property
    def learns_alpha(self) -> bool:
        return self.alpha_force is not None

    @cached_property
    def pools(self) -> tuple[Pool, ...]:
        """The terms' rows on a coarse grid. It depends on the rows alone, so proposals may use it."""
        return tuple(pool for rows in self.terms if (pool := pool_rows(rows, self.coarseness)) is not None)

    def steering(self, atoms: Floats) -> tuple[Pool, ...]:
        """The pools, tabulated for these ascending atoms unless those may move."""
        if self.smooth and len(atoms) > len(self.weighting.fixed.values):
            return self.pools
        return self._tabulated.get(None, (atoms,), lambda: tuple(pool.tabulated(atoms) for pool in self.pools))

    @cached_property
    def _tabulated(self) -> Recent[tuple[Pool, ...]]:
        return Recent(1)

    def on_pools(self) -> "Target":
        """A cheap stand-in, whose likelihood is that of the pooled rows. For smooth kernels, or fixed atoms only."""
        stand_in = copy.copy(self)
        vars(stand_in).update(pools=self.pools, fixed=self.fixed, pooled=True)
        return stand_in

    @cached_property
    def fixed(self) -> Fixed:
        """The fixed atoms, each with the rows that lie on it or, if there are no others, nearest to it."""
        values, shares, masses, _, points = self.weighting.fixed
        rows = np.zeros(len(values))
        for term in self.terms if len(values) else ():
            nearest = ((values[1:] + values[:-1]) / 2).searchsorted(term.y)
            counted = (term.all_sides == 0) & ((values[nearest] == term.y) | ~points[nearest])
            rows += np.bincount(nearest, term.all_weights * counted, len(values))
        first = values.searchsorted(values)  # The copies of a value share its rows.
        rows = np.bincount(first, rows, len(values))[first] / np.bincount(first)[first]
        return Fixed(shares, masses, self.weighting.offset(values), rows)

    @property
    def smooth(self) -> bool:
        """Whether the likelihood has a gradient in the atoms."""
        return bool(self.terms) and all(isinstance(rows.kernel, families.Smooth) for rows in self.terms)

    def width(self, atoms: Floats) -> Floats:
        """The distance over which the kernel tells atoms apart, at each of these places."""
        if not self.terms:
            return np.full_like(atoms, np.median(np.diff(self.base.edges)) * 10)
        kernel = self.terms[0].kernel
        return kernel.scale * kernel_functions.domain_of(kernel).spread(atoms)

    def measure(self, baseline: Baseline) -> tuple[Floats, Floats]:
        """The atom and the log weight in every slot."""
        log_weights = baseline.log_jumps + self.weighting.free_offset(baseline.atoms)
        if not len(baseline.fixed):
            return baseline.atoms, log_weights
        atoms = np.concatenate([baseline.atoms, self.weighting.fixed.values])
        return atoms, np.concatenate([log_weights, baseline.fixed + self.fixed.offsets])

    def ascending(self, baseline: Baseline) -> tuple[Ints, Floats, Floats]:
        """The slots in the order of their atoms, with those atoms and their log weights."""
        atoms, log_weights = self.measure(baseline)
        order = atoms.argsort()
        return order, atoms[order], log_weights[order]

    def evaluate(self, baseline: Baseline, log_likelihood: Callable[[Floats, Floats], float] | None = None) -> State:
        """The state at a baseline. `log_likelihood(atoms, log_weights)` by default has z summed out."""
        (atoms, log_weights), order = self.measure(baseline), slice(None) if baseline.order is None else baseline.order
        log_rest = self.log_rest(atoms[order], log_weights[order], baseline.alpha)
        if not math.isfinite(log_rest):
            return State(baseline, -math.inf, -math.inf)
        return State(baseline, log_rest, (log_likelihood or self._summed_likelihood)(atoms, log_weights))

    def _summed_likelihood(self, atoms: Floats, log_weights: Floats) -> float:
        order = atoms.argsort()
        atoms, log_weights = atoms[order], log_weights[order]
        if self.pooled:
            unused = np.zeros((2, len(atoms)))
            return sum(add_pooled_gradient(atoms, log_weights, pool, unused) for pool in self.steering(atoms))
        return sum((rows.log_likelihood(atoms, log_weights) for rows in self.terms), 0.0)


def acceptance_probability(log_ratio: float) -> float:
    """A NaN is a rejection."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


def metropolis(current: State, proposed: State, log_correction: float, rng: np.random.Generator) -> Transition:
    """Accept or reject. `log_correction` is log q(reverse) - log q(forward) + log Jacobian."""
    log_ratio = proposed.log_rest - current.log_rest + proposed.log_likelihood - current.log_likelihood + log_correction
    acceptance = acceptance_probability(log_ratio)
    return Transition(proposed if rng.random() < acceptance else current, acceptance)
