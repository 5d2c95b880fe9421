"""Steps 2 to 4 of the paper's sampler, as printed. They do not keep the posterior: see docs/paper-sampler.md."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import auxiliary, levy, tilting
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.sampling.base_table import midpoints
from pymc_dpglm.sampling.grid_target import GridTarget
from pymc_dpglm.sampling.moves import jumps
from pymc_dpglm.sampling.moves.conjugate import log_gamma_draws
from pymc_dpglm.sampling.moves.labels import Labelling, draw_labels
from pymc_dpglm.sampling.target import Baseline, State, Sweep, Target, Transition, acceptance_probability, metropolis
from pymc_dpglm.sampling.truncated_target import TruncatedTarget


class Groups(NamedTuple):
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


def tied_groups(atoms: Floats, labelling: Labelling) -> Groups:
    pairs = list(zip(labelling.target.terms, labelling.labels, strict=True))
    means, z = np.hstack([(term.means[labels.rows], atoms[labels.atoms]) for term, labels in pairs])
    mu, members, sizes = np.unique(means, return_inverse=True, return_counts=True)
    return Groups(mu, sizes, np.bincount(members, z - means, len(mu)).astype(float), members)


def update_u(exposure: Exposure, places: Floats, masses: Floats, sizes: Ints, rng: np.random.Generator) -> Exposure:
    """Step 2: the gamma random walk against Proposition 2, whose integral is a sum over places with these masses."""
    factors = rng.gamma(auxiliary.DELTA * sizes, 1 / (auxiliary.DELTA * sizes))
    changes = auxiliary.walk(exposure.terms(places), masses, sizes, factors, -rng.standard_exponential(len(sizes)))
    return exposure._replace(log_u=exposure.log_u + changes)


def draw_posterior_crm(
    exposure: Exposure, target: TruncatedTarget, baseline: Baseline, counts: Floats, rng: np.random.Generator
) -> Baseline:
    """Proposition 3: gamma jumps at the occupied atoms, and the largest jumps of the rest by Ferguson-Klass.

    Thinning the prior's jumps by exp(-J psi) gives the same law as inverting the posterior's tail.
    """
    free, occupied = np.flatnonzero(counts == 0), np.flatnonzero(counts)
    atoms, log_jumps, arrival = np.empty(0), np.empty(0), 0.0
    while len(atoms) < len(free):
        arrivals = arrival + rng.standard_exponential(len(counts)).cumsum()
        sizes, places = levy.inverse_tails(arrivals / baseline.alpha), target.base.draw(len(counts), rng)
        kept = rng.standard_exponential(len(counts)) > np.exp(sizes) * exposure.psi(places)
        atoms, log_jumps, arrival = np.append(atoms, places[kept]), np.append(log_jumps, sizes[kept]), arrivals[-1]
    proposal = baseline.replaced(free, atoms[: len(free)], log_jumps[: len(free)])
    rates = 1 + exposure.psi(baseline.atoms[occupied])
    proposal.log_jumps[occupied] = np.log(rng.standard_gamma(counts[occupied]) / rates)
    return proposal


def _log_totals(atoms: Floats, log_weights: Floats, means: Floats, thetas: Floats) -> Floats:
    """log sum_h w_h exp(theta (a_h - mu)) for each mean, at a theta that need not be its own."""
    exponents = log_weights + thetas[:, None] * (atoms - means[:, None])
    peaks = exponents.max(axis=1)
    return peaks + np.log(np.exp(exponents - peaks[:, None]).sum(axis=1))


def printed_log_ratio(current: Baseline, proposal: Baseline, groups: Groups, target: Target) -> float:
    """log r, with each b taken about the group's mean, which changes nothing."""
    old, new = (target.ascending(baseline)[1:] for baseline in (current, proposal))
    if len(groups.mu) and not new[0][0] < groups.mu[0] <= groups.mu[-1] < new[0][-1]:
        return -math.inf
    (theta, b, _), (theta_star, b_star, _) = (tilting.tilts(*measure, groups.mu) for measure in (old, new))
    crossed = _log_totals(*new, groups.mu, theta) - _log_totals(*old, groups.mu, theta_star)
    normalisers = b - b_star + crossed
    return float(2 * (theta_star - theta) @ groups.pulls + groups.sizes @ normalisers)


def walk_hyperparameters(state: State, target: GridTarget, rng: np.random.Generator) -> Transition:
    """A random walk of a grid's log alpha and phi, with the jumps over their means held."""
    baseline, step = state.baseline, 1 / math.sqrt(len(target.grid.atoms))
    alpha = baseline.alpha * math.exp(target.learns_alpha * step * rng.standard_normal())
    phi = baseline.phi + target.learns_phi * step / 2 * rng.standard_normal(len(baseline.phi))
    return metropolis(state, target.evaluate(target.baseline_of(target.noise(baseline), alpha, phi)), 0.0, rng)


def paper_sweep(
    baseline: Baseline, target: TruncatedTarget | GridTarget, log_u: Floats, rng: np.random.Generator
) -> tuple[Sweep, Floats]:
    """Steps 4, 2 and 3. `log_u` holds each row's u from the last sweep, or NaN, and is returned updated."""
    labelling, (slots, slot_weights) = draw_labels(baseline, target, rng), target.measure(baseline)
    groups, counts = tied_groups(slots, labelling), labelling.counts
    tilted = tilting.tilts(*target.ascending(baseline)[1:], groups.mu)

    starts = np.cumsum([0, *(len(rows.means) for rows in target.terms)])
    labelled = np.concatenate([start + labels.rows for start, labels in zip(starts, labelling.labels, strict=False)])
    group_log_u = np.empty(len(groups.mu))
    group_log_u[groups.members] = log_u[labelled] if len(log_u) else np.nan
    fresh = np.log(groups.sizes) - tilted.log_total - tilted.theta * groups.mu
    group_log_u = np.where(np.isnan(group_log_u), fresh, group_log_u)

    if isinstance(target, GridTarget):
        shapes = target.grid.shapes(baseline.alpha) + counts
        exposure = Exposure(group_log_u, tilted.theta, lambda _: slot_weights - baseline.fixed)
        exposure = update_u(exposure, slots, shapes, groups.sizes, rng)
        proposal = baseline._replace(fixed=log_gamma_draws(shapes, rng) - np.log1p(exposure.psi(slots)))
    else:
        places = np.concatenate([midpoints(target.base.edges), slots[counts > 0]])
        masses = np.concatenate([baseline.alpha * target.base.masses, counts[counts > 0]])
        exposure = Exposure(group_log_u, tilted.theta, target.weighting.offset)
        exposure = update_u(exposure, places, masses, groups.sizes, rng)
        proposal = draw_posterior_crm(exposure, target, baseline, counts, rng)
    log_u = np.full(starts[-1], np.nan)
    log_u[labelled] = exposure.log_u[groups.members]

    proposed = target.evaluate(proposal)
    log_ratio = printed_log_ratio(baseline, proposal, groups, target)
    acceptances = {"conjugate": acceptance_probability(log_ratio) if math.isfinite(proposed.log_likelihood) else 0.0}
    state = proposed if rng.random() < acceptances["conjugate"] else target.evaluate(baseline)
    # The paper fixes alpha and has no phi. Here they move given all the jumps.
    if isinstance(target, GridTarget):
        state, acceptances["alpha"] = walk_hyperparameters(state, target, rng)
    else:
        if target.learns_alpha:
            state, acceptances["alpha"] = jumps.move_alpha(state, target, len(slots), 2.4 / math.sqrt(len(slots)), rng)
        state = jumps.shuffle(state, target, rng).state
    return Sweep(state, acceptances, labelling.summary), log_u
