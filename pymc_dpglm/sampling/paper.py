"""Steps 2 to 4 of the paper's sampler, as printed. They do not keep the posterior: see docs/paper-sampler.md."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import levy, tilting, vector_math
from pymc_dpglm.numerics.compiling import Floats, Ints, compiled
from pymc_dpglm.sampling import jumps
from pymc_dpglm.sampling.base_table import midpoints
from pymc_dpglm.sampling.labels import Labelling, draw_labels
from pymc_dpglm.sampling.sweep import Sweep
from pymc_dpglm.sampling.target import Baseline, State, Target, acceptance_probability

_DELTA = 2.0
"""The shape of the gamma random walk on u, for each row in a group."""


class Groups(NamedTuple):
    """Rows with tied means. `pulls` holds the sums of z - mu, and `members` each labelled row's group."""

    mu: Floats
    sizes: Ints
    pulls: Floats
    members: Ints


@compiled
def _exponentials(levels: Floats, slopes: Floats, places: Floats, offsets: Floats) -> Floats:
    terms = np.empty((len(levels), len(places)))
    for g in range(len(levels)):
        level, slope = levels[g], slopes[g]
        for k in range(len(places)):
            terms[g, k] = vector_math.exp(min(level + slope * places[k] + offsets[k], 600.0))
    return terms


class Exposure(NamedTuple):
    """psi(a) = sum_g exp(log_u[g] + theta[g] a), times the weighting's factor at a."""

    log_u: Floats
    theta: Floats
    target: Target

    def terms(self, places: Floats) -> Floats:
        return _exponentials(self.log_u, self.theta, places, self.target.weighting.offset(places))

    def psi(self, places: Floats) -> Floats:
        return self.terms(places).sum(axis=0)


def tied_groups(baseline: Baseline, labelling: Labelling) -> Groups:
    means = np.concatenate([rows.mu for rows in labelling.rows])
    mu, members, sizes = np.unique(means, return_inverse=True, return_counts=True)
    pulls = np.bincount(members, baseline.atoms[np.concatenate(labelling.slots)] - means, len(mu))
    return Groups(mu, sizes, pulls.astype(float), members)


@compiled
def _walk(terms: Floats, masses: Floats, sizes: Ints, factors: Floats, thresholds: Floats) -> Floats:
    """One Metropolis step for each u in turn. The log of the factor by which each changed."""
    rates = 1 + terms.sum(axis=0)
    changes = np.zeros(len(sizes))
    for g in range(len(sizes)):
        shape, factor = _DELTA * sizes[g], factors[g]
        log_ratio = (sizes[g] - 2 * shape) * math.log(factor) + shape * (factor - 1 / factor)
        for k in range(len(rates)):
            log_ratio -= masses[k] * vector_math.log(1 + (factor - 1) * terms[g, k] / rates[k])
        if thresholds[g] < log_ratio:
            changes[g] = math.log(factor)
            for k in range(len(rates)):
                rates[k] += (factor - 1) * terms[g, k]
    return changes


def update_u(exposure: Exposure, baseline: Baseline, counts: Floats, sizes: Ints, rng: np.random.Generator) -> Exposure:
    """Step 2: the gamma random walk against Proposition 2. The integral over G0 is a sum over the base's cells."""
    base = exposure.target.base
    places = np.concatenate([midpoints(base.edges), baseline.atoms[counts > 0]])
    masses = np.concatenate([baseline.alpha * base.masses, counts[counts > 0]])
    factors = rng.gamma(_DELTA * sizes, 1 / (_DELTA * sizes))
    changes = _walk(exposure.terms(places), masses, sizes, factors, -rng.standard_exponential(len(sizes)))
    return exposure._replace(log_u=exposure.log_u + changes)


def draw_posterior_crm(exposure: Exposure, baseline: Baseline, counts: Floats, rng: np.random.Generator) -> Baseline:
    """Proposition 3: gamma jumps at the occupied atoms, and the largest jumps of the rest by Ferguson-Klass.

    Thinning the prior's jumps by exp(-J psi) gives the same law as inverting the posterior's tail.
    """
    free, occupied = np.flatnonzero(counts == 0), np.flatnonzero(counts)
    atoms, log_jumps, arrival = np.empty(0), np.empty(0), 0.0
    while len(atoms) < len(free):
        arrivals = arrival + rng.standard_exponential(len(counts)).cumsum()
        sizes, places = levy.inverse_tails(arrivals / baseline.alpha), exposure.target.base.draw(len(counts), rng)
        kept = rng.standard_exponential(len(counts)) > np.exp(sizes) * exposure.psi(places)
        atoms, log_jumps, arrival = np.append(atoms, places[kept]), np.append(log_jumps, sizes[kept]), arrivals[-1]
    proposal = baseline.replaced(free, atoms[: len(free)], log_jumps[: len(free)])
    rates = 1 + exposure.psi(baseline.atoms[occupied])
    proposal.log_jumps[occupied] = np.log(rng.standard_gamma(counts[occupied]) / rates)
    return proposal


def printed_log_ratio(current: Baseline, proposal: Baseline, groups: Groups, target: Target) -> float:
    """log r, with each b taken about the group's mean, which changes nothing."""
    old, new = (target.ascending(baseline)[1:] for baseline in (current, proposal))
    if len(groups.mu) and not new[0][0] < groups.mu[0] <= groups.mu[-1] < new[0][-1]:
        return -math.inf
    (theta, b, _), (theta_star, b_star, _) = (tilting.tilts(*measure, groups.mu) for measure in (old, new))
    crossed = tilting.log_totals(*new, groups.mu, theta) - tilting.log_totals(*old, groups.mu, theta_star)
    normalisers = b - b_star + crossed
    return float(2 * (theta_star - theta) @ groups.pulls + groups.sizes @ normalisers)


def paper_sweep(state: State, target: Target, log_u: Floats, rng: np.random.Generator) -> tuple[Sweep, Floats]:
    """Steps 4, 2 and 3. `log_u` holds each row's u from the last sweep, or NaN, and is returned updated."""
    baseline = state.baseline
    labelling = draw_labels(baseline, target, rng)
    groups = tied_groups(baseline, labelling)
    _, atoms, log_weights = target.ascending(baseline)
    tilted = tilting.tilts(atoms, log_weights, groups.mu)

    means = np.concatenate([rows.mu for rows in target.terms])
    labelled = (means > atoms[0]) & (means < atoms[-1])
    group_log_u = np.empty(len(groups.mu))
    group_log_u[groups.members] = log_u[labelled] if len(log_u) else np.nan
    fresh = np.log(groups.sizes) - tilted.log_total - tilted.theta * groups.mu
    exposure = Exposure(np.where(np.isnan(group_log_u), fresh, group_log_u), tilted.theta, target)
    exposure = update_u(exposure, baseline, labelling.counts, groups.sizes, rng)
    log_u = np.full(len(means), np.nan)
    log_u[labelled] = exposure.log_u[groups.members]

    proposal = draw_posterior_crm(exposure, baseline, labelling.counts, rng)
    proposed = target.evaluate(proposal)
    log_ratio = printed_log_ratio(baseline, proposal, groups, target)
    acceptance = acceptance_probability(log_ratio) if math.isfinite(proposed.log_likelihood) else 0.0
    state = proposed if rng.random() < acceptance else state
    acceptances = {"conjugate": [acceptance]}
    if target.learns_alpha:  # The paper fixes alpha. Here it moves given all the jumps.
        transition = jumps.move_alpha(state, target, len(atoms), 2.4 / math.sqrt(len(atoms)), rng)
        state, acceptances["alpha"] = transition.state, [transition.acceptance]
    return Sweep(jumps.shuffle(state, target, rng).state, acceptances, labelling), log_u
