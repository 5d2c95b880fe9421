"""Small DPGLMs whose joint distribution can be drawn from exactly, written without the package's prior.

A baseline from the prior, with outcomes drawn given it, is an exact draw from the posterior for those outcomes.
A move that keeps the posterior therefore leaves the mean of every statistic of (baseline, outcomes) as it was.
The means are spread widely, so tilts are strong and some rows lie beyond the atoms.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from pymc_dpglm import kernels
from pymc_dpglm.baselines.fixed_atoms import FixedAtoms
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.baselines.tilting.likelihood import draw_outcomes
from pymc_dpglm.core.domains import Counts, HalfLine, Interval, Line
from pymc_dpglm.core.records import Records
from pymc_dpglm.kernels.discrete import Binomial, Count
from pymc_dpglm.numerics import levy
from pymc_dpglm.steps.binning import BinnedLikelihood, Rows
from pymc_dpglm.steps.grid.target import GridTarget, prior_of
from pymc_dpglm.steps.target import Baseline
from pymc_dpglm.steps.truncated import base_table
from pymc_dpglm.steps.truncated.target import TruncatedTarget, Weighting

INF = math.inf
Z_LIMIT = 4.2
"""If all is well, the chance that any of a test's z scores, at most 30, passes this is under 0.001."""

_BASE = stats.beta(2, 3)
_EDGES = base_table.cell_edges(0.0, 1.0, _BASE.ppf(base_table.PROBABILITIES))
BASE_TABLE = base_table.BaseTable.from_density(0.0, 1.0, _EDGES, _BASE.logpdf(base_table.midpoints(_EDGES)))
MEANS = (0.12, 0.25, 0.3, 0.32, 0.4, 0.45, 0.55, 0.55, 0.7) * 3


def draw_terms(world, value, points, rng):
    """Outcomes from a (2, H) baseline. In a `weighted` world equal rows are merged."""
    for kernel in (kernel.on(kernel.support, points) for kernel in world.kernels):
        y, (low, high), weights = draw_outcomes(value, kernel, world.means, rng), world.limits or (-INF, INF), None
        columns = np.array(
            [world.means, np.where(y <= low, -INF, y.clip(max=high)), np.where(y >= high, INF, y.clip(low))]
        )
        if world.weighted:
            columns, weights = np.unique(columns, axis=1, return_counts=True)
        means, lower, upper = (column.copy() for column in columns)
        trials = np.full(len(means), kernel.trials) if isinstance(kernel, Binomial) else None
        yield Rows(
            BinnedLikelihood(kernel, Records(lower, upper, trials)), means, None if weights is None else 1.0 * weights
        )


@dataclass(frozen=True)
class World:
    """A truncated CRM. The base is Beta(2, 3), and alpha is 2 or Gamma(3, 1)."""

    kernels: tuple
    weighting: Weighting = field(default_factory=Weighting)
    learns_alpha: bool = False
    n_atoms: int = 6
    means: tuple = MEANS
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

    def draw_target(self, baseline, rng):
        atoms = np.append(baseline.atoms, self.weighting.fixed.values)
        value = np.stack([atoms, np.append(baseline.log_jumps, baseline.fixed) + self.weighting.offset(atoms)])
        terms = tuple(draw_terms(self, value, self.weighting.fixed.point_values, rng))
        return TruncatedTarget(terms, self.log_rest, self.weighting, BASE_TABLE, self.learns_alpha)


def small_grid(atoms, *, point_mass=False):
    """Unequal cells around a Normal center. The first atom may be a point mass."""
    atoms, is_point = np.array(atoms, float), (np.arange(len(atoms)) == 0) & point_mass
    shares, places = np.linspace(1, 2, len(atoms)) * ~is_point, (atoms - atoms.mean()) / atoms.std()
    curvatures = np.gradient(atoms) / atoms.var() * 3 * ~is_point
    columns = shares / shares.sum(), 0.5 * is_point, -1.5 * places**2, curvatures, places, np.ones(len(atoms))
    return Grid(atoms, *columns, float(atoms.mean()), 5.0)


def grid_log_weights(grid, baseline):
    """The center's slope falls at each atom, outwards from the middle, by its curvature over phi's factor."""
    phi, log_weights = (
        baseline.phi,
        baseline.fixed - np.log(baseline.alpha * grid.shares + grid.masses) + grid.log_center,
    )
    for atom, curvature, u in zip(grid.atoms, grid.curvatures, grid.places, strict=True):
        past = np.maximum((grid.atoms - atom) * (1 if atom >= grid.middle else -1), 0) * (grid.masses == 0)
        log_weights = log_weights - past * curvature * (math.exp(-phi[0] - phi[1] * u - phi[2] * (u * u - 1) / 2) - 1)
    return log_weights


@dataclass(frozen=True)
class GridWorld:
    """A default baseline. An alpha that is not learned is 4, and such a phi is 0.2."""

    kernels: tuple
    grid: Grid
    learns: bool = True
    means: tuple = MEANS
    limits: tuple | None = None
    weighted: bool = False

    def draw_baseline(self, rng):
        alpha = self.grid.alpha_scale / rng.standard_exponential() if self.learns else 4.0
        phi = rng.normal(0, [0.4, 0.4, 0.25]) if self.learns else np.full(3, 0.2)
        log_jumps = stats.loggamma.rvs(alpha * self.grid.shares + self.grid.masses, random_state=rng)
        return Baseline(np.empty(0), np.empty(0), alpha, log_jumps, None, phi)

    def draw_target(self, baseline, rng):
        value = np.stack([self.grid.atoms, grid_log_weights(self.grid, baseline)])
        terms = tuple(draw_terms(self, value, self.grid.fixed.point_values, rng))
        return GridTarget(terms, self.grid, prior_of(self.grid), self.learns, self.learns)


def fixed_atoms(values, point):
    """Fixed atoms with unequal shares and scales. The first has a mass of its own if it is a point mass."""
    first = np.arange(len(values)) == 0
    shares = np.arange(1.0, len(values) + 1) * ~(first & point)
    return FixedAtoms(
        np.array(values, float), shares / shares.sum(), 0.5 * first * point, -np.sin(values), first & point
    )


_POINTS = FixedAtoms.point_masses([0.0, 0.35], np.array([0.3, 1.0]), np.array([0.5, -1.0]))
_COUNT_MEANS = (0.3, 1.0, 1.5, 2.5, 4.0, 6.0, 9.0) * 4
WORLDS = {
    "paper": World((kernels.Uniform(0.1),)),
    "epanechnikov": World((kernels.Epanechnikov(0.15),), Weighting(Line(), 1.0, 0.2, 0.4)),
    "beta": World((kernels.Beta(0.15),), Weighting(Interval(0.0, 1.0), -2.0, 0.4, 0.4), learns_alpha=True),
    "shared": World((kernels.Beta(0.2), kernels.Normal(0.1)), learns_alpha=True),
    "point masses": World((kernels.Beta(0.15),), Weighting(Interval(0.0, 1.0), 1.0, 0.4, 0.4, _POINTS), True),
    "censored": World((kernels.Gamma(0.2),), Weighting(HalfLine(0.0, 1.0), 0.0, 0.6, 0.4), True, limits=(0.15, 0.5)),
    "censored, weighted": World(
        (kernels.Triangular(0.15),), Weighting(fixed=_POINTS), limits=(0.2, 0.35), weighted=True
    ),
    "poisson": World((kernels.Poisson(),), Weighting(Counts(), 0.0, 1.0, 0.4), True),
    "finite scale": World(
        (kernels.Exact(),), Weighting(fixed=fixed_atoms([0, 0.25, 0.5, 0.75, 1], False)), True, 0, weighted=True
    ),
}
GRIDS = {
    "grid": GridWorld((kernels.Beta(0.15),), small_grid(np.linspace(0.15, 0.85, 7))),
    "grid, held, shared": GridWorld(
        (kernels.Normal(0.08), kernels.Uniform(0.2)), small_grid(np.linspace(0, 0.9, 7)), learns=False
    ),
    "grid, point mass, censored": GridWorld(
        (kernels.Gamma(0.3),), small_grid([0, 0.1, 0.2, 0.35, 0.6, 1], point_mass=True), limits=(-INF, 0.6)
    ),
    "grid, counts, weighted": GridWorld(
        (Count(0.6, 1.0, 0.3),), small_grid([0, 1, 2, 3, 5, 8], point_mass=True), means=_COUNT_MEANS, weighted=True
    ),
    "grid, trials": GridWorld((Binomial().with_trials(12.0),), small_grid(np.linspace(0.05, 0.95, 7))),
}


def statistics(state):
    atoms, log_jumps, alpha, fixed, _, phi = state.baseline
    values = [state.log_likelihood, state.log_rest, math.log(alpha), special.logsumexp([*log_jumps, *fixed])]
    values += [*phi, *phi**2, math.log(alpha) ** 2]
    if len(fixed):
        fixed = fixed - math.log(alpha) * bool(len(phi))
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
