"""One sweep of the exact sampler: which moves run, in what order, and how their sizes adapt."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dpglm.sampling import jumps
from pymc_dpglm.sampling.conjugate import conjugate_fixed, conjugate_move
from pymc_dpglm.sampling.hamiltonian import Stride, hamiltonian_move
from pymc_dpglm.sampling.labels import Labelling, draw_labels
from pymc_dpglm.sampling.locations import move_locations, move_outermost
from pymc_dpglm.sampling.split_merge import split_or_merge
from pymc_dpglm.sampling.target import State, Target, Transition


class _Dial(NamedTuple):
    """A size starts at `start`, stays under `largest`, and adapts until its move has this acceptance."""

    start: float
    largest: float
    acceptance: float


_DIALS = {
    "leapfrog": _Dial(0.1, 1.0, 0.75),  # The step in the log jumps.
    "pooling": _Dial(0.7, 1.5, 0.8),  # The coarseness of the pooled rows.
    "alpha": _Dial(0.4, 3.0, 0.4),  # The step in log alpha.
    "conjugate": _Dial(0.4, 1.0, 0.35),  # This and the next three are shares of the atoms.
    "fixed": _Dial(0.4, 1.0, 0.35),
    "locations": _Dial(0.3, 1.0, 0.35),
    "smallest": _Dial(0.4, 1.0, 0.4),
    "tilt": _Dial(0.1, 10.0, 0.4),
}
_ALPHA_STRIDE = 0.15
"""Log alpha's leapfrog step as a share of its random walk's: about 0.4 of its conditional standard deviation."""
_HELD_REPEATS = 3
"""Of the moves of single atoms, where the Hamiltonian move holds the atoms."""


class Sweep(NamedTuple):
    """The state after a sweep, each move's acceptance probabilities, and the z that was drawn on the way."""

    state: State
    acceptances: dict[str, list[float]]
    labelling: Labelling


def initial_sizes() -> dict[str, float]:
    return {name: dial.start for name, dial in _DIALS.items()}


def adapted(sizes: dict[str, float], acceptances: dict[str, list[float]], iteration: int) -> dict[str, float]:
    """The sizes after one Robbins-Monro step."""
    gain = 0.7 * (1 + iteration / 10) ** -0.75
    result = dict(sizes)
    for name in sizes.keys() & acceptances.keys():
        dial = _DIALS[name]
        change = gain * (sum(acceptances[name]) / len(acceptances[name]) - dial.acceptance)
        result[name] = min(max(sizes[name] * math.exp(change), 1e-4), dial.largest)
    return result


def _stride(sizes: dict[str, float], n_rows: float, rng: np.random.Generator) -> Stride:
    step = sizes["leapfrog"] * rng.uniform(0.5, 1.5)
    # Where alpha is pinned by the data, few atoms carry weight, and they need long trajectories to trade it.
    duration = min(max(1.5 / sizes["alpha"], 1.5), 5.0)
    alpha_step = step * min(_ALPHA_STRIDE * sizes["alpha"] / sizes["leapfrog"], 2.0)
    # More rows force smaller steps, but make every other move dearer and a pooled step no dearer.
    most_pairs = int(np.clip(20 * (n_rows / 500) ** 0.6, 20, 150))
    return Stride(step, alpha_step, min(math.ceil(duration / sizes["leapfrog"] / 2), most_pairs))


def sweep(state: State, target: Target, sizes: dict[str, float], rng: np.random.Generator) -> Sweep:
    """The moves given z, then those with z summed out. Which run, and how far, never depends on the state."""
    n_free, n_fixed = len(state.baseline.atoms), len(state.baseline.fixed)
    target = replace(target, coarseness=sizes["pooling"])
    held = bool(n_free and target.terms) and not target.smooth
    acceptances: dict[str, list[float]] = {}

    def record(name: str, transition: Transition) -> State:
        acceptances.setdefault(name, []).append(transition.acceptance)
        return transition.state

    def share(name: str) -> float:
        return min(sizes[name] * rng.uniform(0.3, 1.7), 1.0)

    labelling = draw_labels(state.baseline, target, rng)
    given_z = labelling.evaluate(state.baseline)
    if n_free:
        given_z = record("conjugate", conjugate_move(given_z, labelling, rng.random(n_free) < share("conjugate"), rng))
    if n_fixed:
        given_z = record("fixed", conjugate_fixed(given_z, labelling, rng.random(n_fixed) < share("fixed"), rng))
    for _ in range(_HELD_REPEATS * held):
        given_z = record("locations", move_locations(given_z, labelling, rng.random(n_free) < share("locations"), rng))
    if given_z.baseline is not state.baseline:
        state = target.evaluate(given_z.baseline)

    if target.pools:
        stride = _stride(sizes, sum(rows.all_weights.sum() for rows in target.terms), rng)
        flight = hamiltonian_move(state, target, stride, rng)
        state = record("hamiltonian", flight.transition)
        acceptances["leapfrog"] = [flight.pooled_acceptance]
        if flight.agreement is not None:
            acceptances["pooling"] = [flight.agreement]
    if target.learns_alpha:
        state = record("alpha", jumps.move_alpha(state, target, 0, sizes["alpha"], rng))
    if n_free:
        state = record("smallest", jumps.redraw_smallest(state, target, math.ceil(n_free * share("smallest")), rng))
        for _ in range(_HELD_REPEATS if held else 1):
            state = record("split_merge", split_or_merge(state, target, rng))
        state = record("outermost", move_outermost(state, target, rng))
    state = record("tilt", jumps.move_tilt(state, target, sizes["tilt"], rng))
    state = jumps.move_mass(state, target, rng).state
    return Sweep(jumps.shuffle(state, target, rng).state, acceptances, labelling)
