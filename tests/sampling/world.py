"""Small DPGLMs whose joint distribution can be drawn from exactly, written without the package's prior.

A baseline from the prior, with outcomes drawn given it, is an exact draw from the posterior for those outcomes.
A move that keeps the posterior therefore leaves the mean of every statistic of (baseline, outcomes) as it was.
The means are spread widely, so tilts are strong and some rows lie beyond the atoms.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from pymc_dpglm.numerics import families, levy, mixture
from pymc_dpglm.numerics.domains import HalfLine, Interval, Line
from pymc_dpglm.numerics.trajectory import Curve
from pymc_dpglm.sampling import base_table
from pymc_dpglm.sampling.target import Baseline, Target, Weighting

INF = math.inf
Z_LIMIT = 4.2
"""The chance that any of some 600 z scores in these tests passes this is under 0.02."""

_BASE = stats.beta(2, 3)
_EDGES = base_table.cell_edges(0.0, 1.0, _BASE.ppf(base_table.PROBABILITIES))
BASE_TABLE = base_table.BaseTable.from_density(0.0, 1.0, _EDGES, _BASE.logpdf(base_table.midpoints(_EDGES)))
_ALPHA_FORCE = Curve(np.linspace(-5, 5, 41), 3 - np.exp(np.linspace(-5, 5, 41)))


@dataclass(frozen=True)
class World:
    """The base is Beta(2, 3), and alpha is 2 or Gamma(3, 1)."""

    kernels: tuple
    weighting: Weighting = field(default_factory=Weighting)
    learns_alpha: bool = False
    n_atoms: int = 6
    means: tuple = (0.12, 0.25, 0.3, 0.32, 0.4, 0.45, 0.55, 0.55, 0.7) * 3

    def log_rest(self, atoms, log_weights, alpha):
        if not (atoms.min() > 0 and atoms.max() < 1):
            return -INF
        jumps = np.exp(log_weights - self.weighting.offset(atoms))
        log_base = np.log(atoms) + 2 * np.log1p(-atoms)
        log_crm = len(atoms) * np.log(alpha) + (log_base - jumps).sum() - alpha * special.exp1(jumps.min())
        return float(log_crm + (3 * np.log(alpha) - alpha) * self.learns_alpha)

    def draw_baseline(self, rng):
        alpha = rng.gamma(3) if self.learns_alpha else 2.0
        log_jumps = levy.inverse_tails(rng.standard_exponential(self.n_atoms).cumsum() / alpha)
        return Baseline(rng.beta(2, 3, self.n_atoms), rng.permutation(log_jumps), alpha)

    def target(self, outcomes):
        terms = (
            mixture.Rows(kernel, np.array(self.means), y) for kernel, y in zip(self.kernels, outcomes, strict=True)
        )
        return Target(
            tuple(terms), self.log_rest, self.weighting, BASE_TABLE, _ALPHA_FORCE if self.learns_alpha else None
        )

    def draw_target(self, baseline, rng):
        order = baseline.atoms.argsort()
        atoms, log_weights = baseline.atoms[order], (baseline.log_jumps + self.weighting.offset(baseline.atoms))[order]
        return self.target(
            [mixture.draw_outcomes(atoms, log_weights, k, np.array(self.means), rng) for k in self.kernels]
        )


WORLDS = {
    "paper": World((families.Uniform(0.1, -INF, INF),)),
    "triangular": World((families.Triangular(0.15, -INF, INF),), Weighting(theta=3.0), learns_alpha=True),
    "epanechnikov": World((families.Epanechnikov(0.15, -INF, INF),), Weighting(Line(), 0.0, 0.2, 0.4)),
    "normal": World((families.Normal(0.07, -INF, INF),), Weighting(Line(), 1.0, 0.15, 0.4), learns_alpha=True),
    "gamma": World((families.Gamma(0.2, 0.0, INF),), Weighting(HalfLine(0.0, 1.0), 0.0, 0.6, 0.4), learns_alpha=True),
    "beta": World((families.Beta(0.15, 0.0, 1.0),), Weighting(Interval(0.0, 1.0), -2.0, 0.4, 0.4), learns_alpha=True),
    "shared": World((families.Beta(0.2, 0.0, 1.0), families.Normal(0.1, -INF, INF)), learns_alpha=True),
}


def statistics(state):
    atoms, log_jumps, alpha = state.baseline
    top = log_jumps.argmax()
    return np.array(
        [
            state.log_likelihood,
            state.log_rest,
            math.log(alpha),
            special.logsumexp(log_jumps),
            alpha * levy.tail(log_jumps.min()),
            math.log(alpha * levy.tail(log_jumps[top]) + 1e-9),
            np.log(np.diff(np.sort(atoms))).sum(),
            np.log(atoms * (1 - atoms)).sum(),
            atoms.min(),
            atoms.max(),
            atoms[top],
            np.tanh(np.cov(atoms, log_jumps)[0, 1]),
        ]
    )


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
            changes.append(
                [
                    *(statistics(fresh) - statistics(start)),
                    (state.baseline.atoms != baseline.atoms).any()
                    or (state.baseline.log_jumps != baseline.log_jumps).any(),
                ]
            )
    changes, moved = np.array(changes)[:, :-1], np.array(changes)[:, -1]
    changes = changes[:, changes.std(axis=0) > 1e-7]
    z = changes.mean(axis=0) / changes.std(axis=0) * math.sqrt(replicates)
    return np.abs(z).max(initial=0.0), moved.mean()
