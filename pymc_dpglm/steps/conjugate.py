"""The paper's u update, and its baseline update for fixed atoms, with the exact acceptance ratio."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.surrogate import Bins
from pymc_dpglm.steps.labels import Labelling
from pymc_dpglm.steps.target import Baseline, State, Target, Transition, metropolis


class Groups(NamedTuple):
    """Rows with like means, which share one u: the mean of each group, and its number of rows."""

    means: Floats
    sizes: Floats

    @classmethod
    def of(cls, nodes: Floats, bins: Bins) -> "Groups":
        """The rows between each two nodes."""
        below, _, shares, sizes = bins
        totals = np.bincount(below, sizes, len(nodes) - 1).astype(float)
        shares = np.bincount(below, sizes * shares, len(nodes) - 1) / np.maximum(totals, 1.0)
        return cls(nodes[:-1] + shares * (nodes[1:] - nodes[:-1]), totals)


def psi(baseline: Baseline, target: Target, groups: Groups, places: Floats, offsets: Floats) -> Floats:
    """psi(a) = sum_g u_g exp(theta_g a) of Proposition 3, at places whose weights are exp(offsets) times their jumps.

    Any positive psi gives a valid proposal. Each u_g is set to its conditional mean n_g / T_g, which is
    accepted far more often than a draw, or than a u kept from the last sweep.
    """
    tilted = tilting.tilts(*target.ascending(baseline)[1:], groups.means)
    return tilting.mixed_weights(places, offsets, groups.means, tilted, groups.sizes)


def log_gamma_draws(shapes: Floats, rng: np.random.Generator) -> Floats:
    """A gamma draw of small shape may underflow, so its log is built from one of a larger shape."""
    return np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(len(shapes)) / shapes


def conjugate_fixed(
    state: State, target: Target, labelling: Labelling, groups: Groups, window: np.ndarray, rng: np.random.Generator
) -> Transition:
    """Redraw the jumps of a window of fixed atoms. Given z and u each is gamma, with its rows added to its shape."""
    baseline, (values, shares, masses, *_), n_free = state.baseline, target.fixed, len(state.baseline.atoms)
    shapes = (baseline.alpha * shares + masses + labelling.counts[n_free:])[window]
    places, offsets = values[window], (target.measure(baseline)[1][n_free:] - baseline.fixed)[window]

    def log_proposal(log_rates: Floats, end: Baseline) -> float:
        scaled = end.fixed[window] + log_rates
        return float(shapes @ scaled - np.exp(scaled).sum())

    forward = np.log1p(psi(baseline, target, groups, places, offsets))
    proposal = baseline._replace(fixed=baseline.fixed.copy())
    proposal.fixed[window] = log_gamma_draws(shapes, rng) - forward
    proposed = labelling.evaluate(proposal)
    if not math.isfinite(proposed.log_likelihood):
        return Transition(state, 0.0)
    reverse = np.log1p(psi(proposal, target, groups, places, offsets))
    return metropolis(state, proposed, log_proposal(reverse, baseline) - log_proposal(forward, proposal), rng)
