"""Steps 2 to 4 of the paper's sampler, as printed. They do not keep the posterior: see docs/sampler.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.hamiltonian import acceptance_probability
from pymc_dpglm.steps import auxiliary
from pymc_dpglm.steps.labels import Labelling, draw_labels
from pymc_dpglm.steps.target import Baseline, SweepResult, Target

_STEPS_OF_U = 30
"""In a sweep. With one step u lags behind the tilts, which then run away on long chains."""


class TiedGroups(NamedTuple):
    """Rows with tied means. `pulls` holds the sums of z - mu, and `members` each labelled row's group."""

    mu: Floats
    sizes: Ints
    pulls: Floats
    members: Ints


class Exposure(NamedTuple):
    """psi(a) = sum_g exp(log_u[g] + theta[g] a), times the factor exp(offset(a)) that turns a jump into a weight."""

    log_u: Floats
    theta: Floats
    offset: Callable[[Floats], Floats]

    def terms(self, places: Floats) -> Floats:
        return np.exp(np.fmin(self.log_u[:, None] + self.theta[:, None] * places + self.offset(places), 600.0))

    def psi(self, places: Floats) -> Floats:
        return self.terms(places).sum(axis=0)


def tied_groups(atoms: Floats, labelling: Labelling) -> TiedGroups:
    pairs = list(zip(labelling.target.terms, labelling.labels, strict=True))
    means, z = np.hstack([(term.means[labels.rows], atoms[labels.atoms]) for term, labels in pairs])
    mu, members, sizes = np.unique(means, return_inverse=True, return_counts=True)
    return TiedGroups(mu, sizes, np.bincount(members, z - means, len(mu)).astype(float), members)


def update_u(exposure: Exposure, places: Floats, masses: Floats, sizes: Ints, rng: np.random.Generator) -> Exposure:
    """Step 2: the gamma random walk against Proposition 2, whose integral is a sum over places with these masses."""
    factors = rng.gamma(auxiliary.DELTA * sizes, 1 / (auxiliary.DELTA * sizes), (_STEPS_OF_U, len(sizes)))
    changes = auxiliary.walk(exposure.terms(places), masses, sizes, factors, -rng.standard_exponential(factors.shape))
    return exposure._replace(log_u=exposure.log_u + changes)


def _log_totals(atoms: Floats, log_weights: Floats, means: Floats, thetas: Floats) -> Floats:
    """log sum_h w_h exp(theta (a_h - mu)) for each mean, at a theta that need not be its own."""
    exponents = log_weights + thetas[:, None] * (atoms - means[:, None])
    peaks = exponents.max(axis=1)
    return peaks + np.log(np.exp(exponents - peaks[:, None]).sum(axis=1))


def printed_log_ratio(current: Baseline, proposal: Baseline, groups: TiedGroups, target: Target) -> float:
    """log r, with each b taken about the group's mean, which changes nothing."""
    old, new = (target.ascending(baseline)[1:] for baseline in (current, proposal))
    if len(groups.mu) and not new[0][0] < groups.mu[0] <= groups.mu[-1] < new[0][-1]:
        return -math.inf
    (theta, b, _), (theta_star, b_star, _) = (tilting.tilts(*measure, groups.mu) for measure in (old, new))
    crossed = _log_totals(*new, groups.mu, theta) - _log_totals(*old, groups.mu, theta_star)
    normalisers = b - b_star + crossed
    return float(2 * (theta_star - theta) @ groups.pulls + groups.sizes @ normalisers)


def printed_steps(
    baseline: Baseline,
    target: Target,
    log_u: Floats,
    propose: Callable[..., tuple[Floats, Baseline]],
    rng: np.random.Generator,
) -> tuple[SweepResult, Floats]:
    """Steps 4, 2 and 3. `log_u` holds each row's u from the last sweep, or NaN, and is returned updated.

    `propose(log_u, theta, sizes, counts)` takes the first three for each group of tied rows, and the rows at each atom.
    It gives the groups' next log u, and a baseline that is drawn given those.
    """
    labelling, slots = draw_labels(baseline, target, rng), target.measure(baseline)[0]
    groups, counts = tied_groups(slots, labelling), labelling.counts
    tilted = tilting.tilts(*target.ascending(baseline)[1:], groups.mu)

    starts = np.cumsum([0, *(len(rows.means) for rows in target.terms)])
    labelled = np.concatenate([start + labels.rows for start, labels in zip(starts, labelling.labels, strict=False)])
    group_log_u = np.empty(len(groups.mu))
    group_log_u[groups.members] = log_u[labelled] if len(log_u) else np.nan
    fresh = np.log(groups.sizes) - tilted.log_total - tilted.theta * groups.mu
    group_log_u = np.where(np.isnan(group_log_u), fresh, group_log_u)

    group_log_u, proposal = propose(group_log_u, tilted.theta, groups.sizes, counts)
    log_u = np.full(starts[-1], np.nan)
    log_u[labelled] = group_log_u[groups.members]

    proposed = target.evaluate(proposal)
    log_ratio = printed_log_ratio(baseline, proposal, groups, target)
    acceptances = {"conjugate": acceptance_probability(log_ratio) if math.isfinite(proposed.log_likelihood) else 0.0}
    state = proposed if rng.random() < acceptances["conjugate"] else target.evaluate(baseline)
    return SweepResult(state, acceptances, labelling.summary), log_u
