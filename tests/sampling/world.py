"""Small DPGLMs whose joint distribution can be drawn from exactly, written without the package's prior.

A baseline from the prior, with outcomes drawn given it, is an exact draw from the posterior for those outcomes.
A move that keeps the posterior therefore leaves the mean of every statistic of (baseline, outcomes) as it was.
The means are spread widely, so tilts are strong and some rows lie beyond the atoms.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from pymc_dpglm.numerics.trajectory import Curve
from scipy import special, stats

from pymc_dpglm.distributions.fixed_atoms import FixedAtoms
from pymc_dpglm.numerics import discrete, families, levy, observations
from pymc_dpglm.numerics.domains import Counts, HalfLine, Interval, Line
from pymc_dpglm.sampling import base_table
from pymc_dpglm.sampling.target import Baseline, Target, Weighting

INF = math.inf
Z_LIMIT = 4.2
"""The chance that any of some 900 z scores in these tests passes this is under 0.03."""

_BASE = stats.beta(2, 3)
_EDGES = base_table.cell_edges(0.0, 1.0, _BASE.ppf(base_table.PROBABILITIES))
BASE_TABLE = base_table.BaseTable.from_density(0.0, 1.0, _EDGES, _BASE.logpdf(base_table.midpoints(_EDGES)))
_ALPHA_FORCE = Curve(-5.0, 0.25, 3 - np.exp(np.linspace(-5, 5, 41)))


@dataclass(frozen=True)
class World:
    """The base is Beta(2, 3), and alpha is 2 or Gamma(3, 1). In a `weighted` world equal rows are merged."""

    kernels: tuple
    weighting: Weighting = field(default_factory=Weighting)
    learns_alpha: bool = False
    n_atoms: int = 6
    means: tuple = (0.12, 0.25, 0.3, 0.32, 0.4, 0.45, 0.55, 0.55, 0.7) * 3
    limits: tuple | None = None
    weighted: bool = False

    def log_rest(self, atoms, log_weights, alpha):
        fixed, log_jumps = self.weighting.fixed, log_weights - self.weighting.offset(atoms)
        total = (3 * np.log(alpha) - alpha) * self.learns_alpha - np.exp(log_jumps).sum()
        if len(fixed.values):
            slots, shapes = (atoms == fixed.values[:, None]).argmax(axis=1), alpha * fixed.shares + fixed.masses
            total += shapes @ log_jumps[slots] - special.gammaln(shapes).sum()
            atoms, log_jumps = np.delete(atoms, slots), np.delete(log_jumps, slots)
        if not len(atoms):
            return float(total)
        if not (atoms.min() > 0 and atoms.max() < 1):
            return -INF
        log_base = np.log(atoms) + 2 * np.log1p(-atoms)
        return float(
            total + len(atoms) * np.log(alpha) + log_base.sum() - alpha * special.exp1(np.exp(log_jumps.min()))
        )

    def draw_baseline(self, rng):
        alpha, fixed = rng.gamma(3) if self.learns_alpha else 2.0, self.weighting.fixed
        log_jumps = levy.inverse_tails(rng.standard_exponential(self.n_atoms).cumsum() / alpha)
        shapes = alpha * fixed.shares + fixed.masses
        log_fixed = stats.loggamma.rvs(shapes, size=len(shapes), random_state=rng) if len(shapes) else shapes
        return Baseline(rng.beta(2, 3, self.n_atoms), rng.permutation(log_jumps), alpha, log_fixed)

    def _rows(self, kernel, y):
        mu, sides, weights = np.array(self.means), 0 * y, None
        if self.limits:
            y, sides = y.clip(*self.limits), 1.0 * (y >= self.limits[1]) - (y <= self.limits[0])
        if self.weighted:
            (mu, y, sides), counts = np.unique([mu, y, sides], axis=1, return_counts=True)
            mu, y, sides, weights = mu.copy(), y.copy(), sides.copy(), counts.astype(float)
        return observations.Observations(
            kernel, mu, y, self.weighting.fixed.point_values, sides if self.limits else None, weights
        )

    def target(self, outcomes):
        terms = tuple(self._rows(kernel, y) for kernel, y in zip(self.kernels, outcomes, strict=True))
        return Target(terms, self.log_rest, self.weighting, BASE_TABLE, _ALPHA_FORCE if self.learns_alpha else None)

    def draw_target(self, baseline, rng):
        atoms = np.append(baseline.atoms, self.weighting.fixed.values)
        log_weights, order = (
            np.append(baseline.log_jumps, baseline.fixed) + self.weighting.offset(atoms),
            atoms.argsort(),
        )
        given = self.weighting.fixed.point_values, np.array(self.means), rng
        return self.target(
            [observations.draw_outcomes(atoms[order], log_weights[order], k, *given) for k in self.kernels]
        )


def lattice(values, heap):
    """Fixed atoms with unequal shares and scales. The first has a mass of its own if it is a heap."""
    first = np.arange(len(values)) == 0
    shares = np.arange(1.0, len(values) + 1) * ~(first & heap)
    return FixedAtoms(np.array(values, float), shares / shares.sum(), 0.5 * first * heap, -np.sin(values), first & heap)


WORLDS = {
    "paper": World((families.Uniform(0.1, -INF, INF),)),
    "triangular": World((families.Triangular(0.15, -INF, INF),), Weighting(theta=3.0), learns_alpha=True),
    "epanechnikov": World((families.Epanechnikov(0.15, -INF, INF),), Weighting(Line(), 0.0, 0.2, 0.4)),
    "normal": World((families.Normal(0.07, -INF, INF),), Weighting(Line(), 1.0, 0.15, 0.4), learns_alpha=True),
    "gamma": World((families.Gamma(0.2, 0.0, INF),), Weighting(HalfLine(0.0, 1.0), 0.0, 0.6, 0.4), learns_alpha=True),
    "beta": World((families.Beta(0.15, 0.0, 1.0),), Weighting(Interval(0.0, 1.0), -2.0, 0.4, 0.4), learns_alpha=True),
    "shared": World((families.Beta(0.2, 0.0, 1.0), families.Normal(0.1, -INF, INF)), learns_alpha=True),
}


_ZEROS_AND_A_HEAP = FixedAtoms.point_masses([0.0, 0.35], np.array([0.3, 1.0]), np.array([0.5, -1.0]))
KINDS = {
    "point masses": World(
        (families.Beta(0.15, 0.0, 1.0),), Weighting(Interval(0.0, 1.0), 1.0, 0.4, 0.4, _ZEROS_AND_A_HEAP), True
    ),
    "censored": World((families.Gamma(0.2, 0.0, INF),), learns_alpha=True, limits=(0.15, 0.5)),
    "censored, weighted": World(
        (families.Uniform(0.1, -INF, INF),), Weighting(fixed=_ZEROS_AND_A_HEAP), limits=(0.2, 0.35), weighted=True
    ),
    "poisson": World((discrete.Poisson(1.0, 0.0, INF),), Weighting(Counts(), 0.0, 1.0, 0.4), True),
    "finite scale": World(
        (discrete.Exact(1.0, 0.0, 1.0),),
        Weighting(fixed=lattice([0, 0.25, 0.5, 0.75, 1], False)),
        True,
        0,
        weighted=True,
    ),
    "counts": World(
        (discrete.Count(0.6, 0.0, INF, 1.0, 0.3),),
        Weighting(theta=-0.2, fixed=lattice([0, 1, 2, 3, 5, 8], True)),
        True,
        0,
        means=(0.3, 1.0, 1.5, 2.5, 4.0, 6.0, 9.0) * 4,
        limits=(-INF, 9.0),
    ),
}


def statistics(state):
    atoms, log_jumps, alpha, fixed, _ = state.baseline
    values = [state.log_likelihood, state.log_rest, math.log(alpha), special.logsumexp([*log_jumps, *fixed])]
    if len(fixed):
        values += [*np.arcsinh(fixed), np.arcsinh(fixed).std(), np.arcsinh(fixed).mean() * math.log(alpha)]
    if len(atoms):
        top = log_jumps.argmax()
        values += [
            alpha * levy.tail(log_jumps.min()),
            math.log(alpha * levy.tail(log_jumps[top]) + 1e-9),
            np.log(np.diff(np.sort(atoms))).sum(),
            np.log(atoms * (1 - atoms)).sum(),
            atoms.min(),
            atoms.max(),
            atoms[top],
            np.tanh(np.cov(atoms, log_jumps)[0, 1]),
        ]
    return np.array(values)


def drift(world, move, *, replicates, repeats):
    """The largest z score of the change in any statistic, and the share of replicates that moved at all."""
    rng = np.random.default_rng(20_260_101)
    changes = []
    with np.errstate(all="ignore"):
        for _ in range(replicates):
            baseline = world.draw_baseline(rng)
            target = world.draw_target(baseline, rng)
            state = start = target.evaluate(baseline)
            for _ in range(repeats):
                state = move(state, target, rng)
            # Evaluating afresh also catches a move that returns a stale density.
            fresh = target.evaluate(state.baseline)
            np.testing.assert_allclose(state[1:], fresh[1:], atol=1e-6)
            moved = not all(map(np.array_equal, state.baseline, baseline))
            changes.append([*(statistics(fresh) - statistics(start)), moved])
    changes, moved = np.array(changes)[:, :-1], np.array(changes)[:, -1]
    changes = changes[:, changes.std(axis=0) > 1e-7]
    z = changes.mean(axis=0) / changes.std(axis=0) * math.sqrt(replicates)
    return np.abs(z).max(initial=0.0), moved.mean()
