"""One sweep of the exact sampler: which moves run, in what order, and how their sizes adapt."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_dpglm.sampling import jumps
from pymc_dpglm.sampling.conjugate import conjugate_fixed, conjugate_move
from pymc_dpglm.sampling.hamiltonian import Stride, hamiltonian_move
from pymc_dpglm.sampling.labels import Labelling, draw_labels
from pymc_dpglm.sampling.locations import move_locations, move_outermost
from pymc_dpglm.sampling.split_merge import split_or_merge
from pymc_dpglm.sampling.target import State, Target, Transition, metropolis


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
FULL_SWEEP_ROWS = 1500
"""With more rows, a sweep runs on the real ones with the probability of this many over their number."""
_MOST_PAIRS = 150

Move = Callable[[State, Target], State]


class Sweep(NamedTuple):
    """The state after a sweep, each move's acceptance probabilities, and any z that was drawn on the way."""

    state: State
    acceptances: dict[str, list[float]]
    labelling: Labelling | None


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
    # Many rows narrow the kernel, and an atom must then cross many of its widths to change the tails.
    duration = max(duration, min(n_rows / 1000, 0.6 / sizes["leapfrog"], 9.0))
    alpha_step = step * min(_ALPHA_STRIDE * sizes["alpha"] / sizes["leapfrog"], 2.0)
    # More rows force smaller steps, but make every other move dearer and a pooled step no dearer.
    most_pairs = int(np.clip(20 * (n_rows / 500) ** 0.6, 20, _MOST_PAIRS))
    # A bounce errs in proportion to the step and to the force, and small steps are a sign of large forces.
    cushion = 2.5 * step if sizes["leapfrog"] < 0.08 else 0.0
    return Stride(step, alpha_step, min(math.ceil(duration / sizes["leapfrog"] / 2), most_pairs), cushion)


class _Moves:
    """The moves of one sweep at given sizes. Each takes a state and a target, and records its acceptance."""

    def __init__(self, target: Target, n_free: int, sizes: dict[str, float], rng: np.random.Generator) -> None:
        self.acceptances: dict[str, list[float]] = {}
        self._sizes, self._rng, self._n_free = sizes, rng, n_free
        self._n_rows = sum(len(rows.y) if rows.weights is None else rows.weights.sum() for rows in target.terms)
        self._held = bool(n_free and target.terms) and not target.smooth

    def summed(self, target: Target) -> list[Move]:
        """Those with z summed out."""
        of_atoms = [self._smallest, *[self._split_merge] * (_HELD_REPEATS if self._held else 1), self._outermost]
        of_all = [self._hamiltonian] * bool(target.pools) + [self._alpha] * target.learns_alpha
        return [*of_all, *of_atoms * bool(self._n_free)]

    def record(self, name: str, transition: Transition) -> State:
        self.acceptances.setdefault(name, []).append(transition.acceptance)
        return transition.state

    def _share(self, name: str) -> float:
        return min(self._sizes[name] * self._rng.uniform(0.3, 1.7), 1.0)

    def given_z(self, state: State, labelling: Labelling) -> State:
        baseline, rng = state.baseline, self._rng
        given = labelling.evaluate(baseline)
        moves = [("conjugate", conjugate_move, len(baseline.atoms)), ("fixed", conjugate_fixed, len(baseline.fixed))]
        moves += [("locations", move_locations, len(baseline.atoms))] * _HELD_REPEATS * self._held
        for name, move, slots in moves:
            if slots:
                given = self.record(name, move(given, labelling, rng.random(slots) < self._share(name), rng))
        return state if given.baseline is baseline else labelling.target.evaluate(given.baseline)

    def _hamiltonian(self, state: State, target: Target) -> State:
        flight = hamiltonian_move(state, target, _stride(self._sizes, self._n_rows, self._rng), self._rng)
        self.acceptances["leapfrog"] = [flight.pooled_acceptance]
        if flight.agreement is not None:
            self.acceptances["pooling"] = [flight.agreement]
        return self.record("hamiltonian", flight.transition)

    def _alpha(self, state: State, target: Target) -> State:
        return self.record("alpha", jumps.move_alpha(state, target, 0, self._sizes["alpha"], self._rng))

    def _smallest(self, state: State, target: Target) -> State:
        count = math.ceil(self._n_free * self._share("smallest"))
        return self.record("smallest", jumps.redraw_smallest(state, target, count, self._rng))

    def _split_merge(self, state: State, target: Target) -> State:
        return self.record("split_merge", split_or_merge(state, target, self._rng))

    def _outermost(self, state: State, target: Target) -> State:
        return self.record("outermost", move_outermost(state, target, self._rng))


def through_pools(state: State, target: Target, moves: Sequence[Move], rng: np.random.Generator) -> Transition:
    """Run reversible moves on the pooled rows, and accept their joint result on the real ones.

    In a random order the moves are reversible as a whole, so only the error of pooling is left for the ratio.
    """
    stand_in = target.on_pools()
    start = end = stand_in.evaluate(state.baseline)
    if not math.isfinite(start.log_likelihood):
        return Transition(state, 0.0)
    for index in rng.permutation(len(moves)):
        end = moves[index](end, stand_in)
    if end is start:
        return Transition(state, 1.0)
    log_correction = start.log_rest + start.log_likelihood - end.log_rest - end.log_likelihood
    return metropolis(state, target.evaluate(end.baseline), log_correction, rng)


def sweep(state: State, target: Target, sizes: dict[str, float], rng: np.random.Generator) -> Sweep:
    """The moves given z, then those with z summed out. Which run, and how far, never depends on the state."""
    target, labelling = replace(target, coarseness=sizes["pooling"]), None
    moves = _Moves(target, len(state.baseline.atoms), sizes, rng)
    poolable = target.pools and (target.smooth or not len(state.baseline.atoms))
    if not poolable or rng.random() * sum(len(rows.y) for rows in target.terms) < FULL_SWEEP_ROWS:
        labelling = draw_labels(state.baseline, target, rng)
        state = moves.given_z(state, labelling)
        for move in moves.summed(target):
            state = move(state, target)
    else:
        transition = through_pools(state, target, moves.summed(target), rng)
        state = moves.record("pooled", transition)
        moves.acceptances["pooling"] = [1.5 * transition.acceptance - 0.5]  # Rejections show only part of the error.
    state = moves.record("tilt", jumps.move_tilt(state, target, sizes["tilt"], rng))
    state = jumps.move_mass(state, target, rng).state
    return Sweep(jumps.shuffle(state, target, rng).state, moves.acceptances, labelling)
