"""One sweep over a `TiltedGammaCRM`, and how it adapts during tuning."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.hamiltonian import robbins_monro
from pymc_dpglm.steps.binning import adapted_coarseness, bin_terms, choose_nodes
from pymc_dpglm.steps.conjugate import Groups, conjugate_fixed
from pymc_dpglm.steps.integrator import Integrator
from pymc_dpglm.steps.labels import draw_labels
from pymc_dpglm.steps.target import Baseline, State, SweepResult, Transition
from pymc_dpglm.steps.truncated import jumps
from pymc_dpglm.steps.truncated.conjugate import conjugate_free
from pymc_dpglm.steps.truncated.hamiltonian import hamiltonian_free
from pymc_dpglm.steps.truncated.locations import move_locations, move_outermost
from pymc_dpglm.steps.truncated.split_merge import split_or_merge
from pymc_dpglm.steps.truncated.target import TruncatedTarget


class _Adapted(NamedTuple):
    """A proposal's size starts at `start`, stays under `largest`, and adapts until its move has this acceptance."""

    start: float
    largest: float
    acceptance: float


_SIZES = {
    "leapfrog": _Adapted(0.1, 1.0, 0.75),  # The step in the log jumps.
    "alpha": _Adapted(0.4, 3.0, 0.4),  # The step in log alpha.
    "tilt": _Adapted(0.1, 10.0, 0.4),
    "conjugate": _Adapted(0.4, 1.0, 0.35),  # This and the rest are shares of the atoms.
    "fixed": _Adapted(0.4, 1.0, 0.35),
    "locations": _Adapted(0.3, 1.0, 0.35),
    "smallest": _Adapted(0.4, 1.0, 0.4),
}
_DURATION, _MOST_STEPS = 2.0, 40
"""Of a trajectory, in log jumps."""
_LOCATION_REPEATS = 3
"""Under a compact kernel only this move shifts an atom that has rows, and given z it is cheap."""
_KEPT_WITH_ALPHA = (0.4, 0.2, 0.1, 0.05, 0.0)
"""The shares of the free jumps that stay in each move of alpha. The last move's acceptance tunes them all."""
_RANDOM_WALK_SCALE = 2.4
"""The best step, in standard deviations of the target (Gelman, Roberts and Gilks 1996)."""
_SWEEPS_A_RENEWAL = 20
"""Of the surrogate's nodes."""


class Tuning(NamedTuple):
    """What a chain has learned: the surrogate's nodes, and the size of each move."""

    nodes: Floats
    sizes: dict[str, float]
    coarseness: float = 1.0
    sweeps: int = 0


def chain_start(baseline: Baseline, target: TruncatedTarget, rng: np.random.Generator) -> Baseline:
    """A random start for one chain, since PyMC gives compound steps no jitter. The atoms stay feasible."""
    change = rng.uniform(-1, 1) if target.learns_alpha else 0.0
    noise = rng.uniform(0.2, 1.0) * rng.standard_exponential(len(baseline.atoms) + len(baseline.fixed))
    start = baseline.shifted(noise - noise.mean() + change)._replace(alpha=baseline.alpha * math.exp(change))
    return start if math.isfinite(target.evaluate(start).log_likelihood) else baseline


def initial_tuning(baseline: Baseline, target: TruncatedTarget) -> Tuning:
    nodes = choose_nodes(target.terms, *target.ascending(baseline)[1:], 1.0)
    return Tuning(nodes, {name: size.start for name, size in _SIZES.items()})


def sweep(baseline: Baseline, target: TruncatedTarget, tuning: Tuning, rng: np.random.Generator) -> SweepResult:
    """The moves given z, then those with z summed out. Which run, and how far, never depends on the state."""
    acceptances: dict[str, float] = {}
    sizes, n_free = tuning.sizes, len(baseline.atoms)

    def run(name: str, transition: Transition) -> State:
        acceptances[name] = transition.acceptance
        return transition.state

    def share(name: str) -> float:
        return min(sizes[name] * rng.uniform(0.3, 1.7), 1.0)

    def window(name: str, size: int) -> np.ndarray:
        return rng.random(size) < share(name)

    state = target.evaluate(baseline)
    integrator = Integrator.jittered(sizes["leapfrog"], _DURATION, _MOST_STEPS, rng)
    transition, info = hamiltonian_free(state, target, tuning.nodes, integrator, rng)
    state, acceptances["leapfrog"], acceptances["pooled"] = run("hamiltonian", transition), *info
    if target.learns_alpha:
        # The data pin an unknown number of the largest jumps, and each that is kept says as much of alpha as one draw.
        for kept in (round(part * n_free) for part in _KEPT_WITH_ALPHA):
            step = (sizes["alpha"] ** -2 + kept / _RANDOM_WALK_SCALE**2) ** -0.5
            state = run("alpha", jumps.move_alpha(state, target, kept, step, rng))

    labelling, atoms = draw_labels(state.baseline, target, rng), target.measure(state.baseline)[0]
    groups = Groups.of(*bin_terms(target.terms, atoms.min(), atoms.max(), tuning.nodes))
    state = labelling.evaluate(state.baseline)
    if len(baseline.fixed):
        state = run(
            "fixed", conjugate_fixed(state, target, labelling, groups, window("fixed", len(baseline.fixed)), rng)
        )
    if n_free:
        state = run("conjugate", conjugate_free(state, target, labelling, groups, window("conjugate", n_free), rng))
        for _ in range(0 if target.atoms_have_gradient else _LOCATION_REPEATS):
            state = run("locations", move_locations(state, target, labelling, window("locations", n_free), rng))

    state = target.evaluate(state.baseline)
    if n_free:
        state = run("smallest", jumps.redraw_smallest(state, target, math.ceil(n_free * share("smallest")), rng))
        if not target.atoms_have_gradient:  # Where they have, the Hamiltonian move does as much in less time.
            state = run("split_merge", split_or_merge(state, target, rng))
        state = run("outermost", move_outermost(state, target, rng))
    state = run("tilt", jumps.move_tilt(state, target, sizes["tilt"], rng))
    state = jumps.move_mass(state, target, rng).state
    state = jumps.shuffle(state, target, rng).state
    return SweepResult(state, acceptances, labelling.summary)


def adapted(tuning: Tuning, result: SweepResult, target: TruncatedTarget) -> Tuning:
    """The tuning after one more sweep."""
    sizes, sweeps, nodes = dict(tuning.sizes), tuning.sweeps + 1, tuning.nodes
    for name in sizes.keys() & result.acceptances.keys():
        _, largest, wanted = _SIZES[name]
        sizes[name] = robbins_monro(sizes[name], result.acceptances[name], wanted, sweeps, largest)
    coarseness = adapted_coarseness(tuning.coarseness, result.acceptances["pooled"], sweeps)
    if sweeps % _SWEEPS_A_RENEWAL == 0:
        nodes = choose_nodes(target.terms, *target.ascending(result.state.baseline)[1:], coarseness)
    return Tuning(nodes, sizes, coarseness, sweeps)
