"""One sweep of the exact sampler: which moves run, in what order, and how their sizes adapt."""

import math
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dpglm.sampling import jumps
from pymc_dpglm.sampling.conjugate import conjugate_move
from pymc_dpglm.sampling.hamiltonian import Stride, hamiltonian_move
from pymc_dpglm.sampling.labels import Labelling, draw_labels
from pymc_dpglm.sampling.locations import move_locations, move_outermost
from pymc_dpglm.sampling.split_merge import split_or_merge
from pymc_dpglm.sampling.target import State, Target, Transition


def _e(k, d):
    return float(os.environ.get(k, d))


class _Dial(NamedTuple):
    """A move's size starts at `start`, stays under `largest`, and adapts until `acceptance` is met."""

    start: float
    largest: float
    acceptance: float


_KEPT_SHARES = {"alpha_0": 0.0, "alpha_2": 0.35}
_DIALS = {
    "leapfrog": _Dial(0.05, 1.0, _e("ACC", 0.75)),
    "pooling": _Dial(0.7, 1.5, _e("AGR", 0.8)),
    "conjugate": _Dial(0.2, 1.0, 0.35),
    "free": _Dial(0.5, 1.0, 0.35),
    "locations": _Dial(0.3, 1.0, 0.35),
    "smallest": _Dial(0.2, 1.0, 0.4),
    "tilt": _Dial(0.1, 10.0, 0.4),
    "bump": _Dial(0.3, 10.0, 0.4),
    **dict.fromkeys(_KEPT_SHARES, _Dial(0.2, 3.0, 0.4)),
}
_TIME = _e("TIME", 2.5)
_MOST_STEPS = int(_e("LMAX", 25))
OFF = os.environ.get("OFF", "bump,free").split(",")


class Sweep(NamedTuple):
    """The state after a sweep, each move's acceptance probabilities, and the z that was drawn on the way."""

    state: State
    acceptances: dict[str, list[float]]
    labelling: Labelling


def initial_sizes() -> dict[str, float]:
    return {name: dial.start for name, dial in _DIALS.items()}


def adapted(sizes: dict[str, float], acceptances: dict[str, list[float]], iteration: int) -> dict[str, float]:
    """The sizes after one Robbins-Monro step."""
    gain = (1 + iteration / 10) ** -0.75 * 0.7
    result = dict(sizes)
    for name in sizes.keys() & acceptances.keys():
        dial = _DIALS[name]
        change = gain * (sum(acceptances[name]) / len(acceptances[name]) - dial.acceptance)
        result[name] = min(max(sizes[name] * math.exp(change), 1e-4), dial.largest)
    return result


def sweep(state: State, target: Target, sizes: dict[str, float], rng: np.random.Generator) -> Sweep:
    """Every move once or more. How often, and how far, depends on nothing that the move itself changes."""
    n_atoms, target = len(state.baseline.atoms), replace(target, coarseness=sizes["pooling"])
    acceptances: dict[str, list[float]] = {}

    def record(name: str, transition: Transition) -> State:
        acceptances.setdefault(name, []).append(transition.acceptance)
        return transition.state

    def window(name: str) -> np.ndarray:
        return rng.random(n_atoms) < sizes[name] * rng.uniform(0.3, 1.7)

    labelling = draw_labels(state.baseline, target, rng)
    given_z = labelling.evaluate(state.baseline)
    if "conjugate" not in OFF:
        given_z = record("conjugate", conjugate_move(given_z, labelling, window("conjugate"), rng))
    if "free" not in OFF:
        given_z = record("free", conjugate_move(given_z, labelling, window("free") & (labelling.counts == 0), rng))
    if target.terms and not target.smooth:
        for _ in range(3):
            given_z = record("locations", move_locations(given_z, labelling, window("locations"), rng))
    if given_z.baseline is not state.baseline:
        state = target.evaluate(given_z.baseline)

    for _ in range(int(_e("CYCLES", 1)) * bool(target.pools)):
        step = sizes["leapfrog"] * rng.uniform(0.5, 1.5)
        pairs = min(math.ceil(_TIME / step / 2), _MOST_STEPS // 2)
        alpha_step = min(_e("AS", 0.15) * sizes["alpha_0"] / sizes["leapfrog"], 2.0) * step
        flight = hamiltonian_move(state, target, Stride(step, alpha_step, pairs), rng)
        state = record("hamiltonian", flight.transition)
        acceptances["leapfrog"] = [flight.pooled_acceptance]
        if flight.agreement is not None:
            acceptances["pooling"] = [flight.agreement]
        for name, share in _KEPT_SHARES.items() if target.learns_alpha else ():
            if name not in OFF:
                for _ in range(int(_e("AREP", 1))):
                    state = record(name, jumps.move_alpha(state, target, round(share * n_atoms), sizes[name], rng))
    redrawn = min(math.ceil(n_atoms * sizes["smallest"] * rng.uniform(0.3, 1.7)), n_atoms)
    state = record("smallest", jumps.redraw_smallest(state, target, n_atoms - redrawn, rng))
    if "split" not in OFF:
        for _ in range(int(_e("SREP", 1))):
            state = record("split_merge", split_or_merge(state, target, rng))
    if "bump" not in OFF:
        state = record("bump", jumps.add_bump(state, target, sizes["bump"], rng))
    state = record("outermost", move_outermost(state, target, rng))
    state = record("tilt", jumps.move_tilt(state, target, sizes["tilt"], rng))
    state = record("mass", jumps.move_mass(state, target, rng))
    return Sweep(jumps.shuffle(state, target, rng).state, acceptances, labelling)
