"""Each move, and the sweep, keeps the posterior. Each test is shown to fail when a term leaves the ratio."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_dpglm.sampling import conjugate, hamiltonian, jumps, labels, locations, split_merge, sweep
from pymc_dpglm.sampling.target import Transition, metropolis
from tests.sampling.world import KINDS, WORLDS, Z_LIMIT, drift


def given_z(move, slots="atoms"):
    def with_labels(state, target, rng):
        labelling = labels.draw_labels(state.baseline, target, rng)
        window = rng.random(len(getattr(state.baseline, slots))) < 0.6
        return target.evaluate(move(labelling.evaluate(state.baseline), labelling, window, rng).state.baseline)

    return with_labels


def fly(state, target, rng, cushion=0.0):
    stride = hamiltonian.Stride(0.25, 0.12, 3, cushion)
    return hamiltonian.hamiltonian_move(state, target, stride, rng).transition.state


def whole_sweep(state, target, rng):
    sizes = sweep.initial_sizes() | {"leapfrog": 0.3, "conjugate": 0.5, "locations": 0.6, "smallest": 0.5, "tilt": 1.0}
    return sweep.sweep(state, target, sizes, rng).state


def smallest(state, target, rng):
    return jumps.redraw_smallest(state, target, rng.integers(1, 7), rng).state


def through_pools(state, target, rng):
    """The pools are so coarse that their error matters."""
    moves = [lambda *given: fly(*given, rng), lambda *given: smallest(*given, rng)][
        : 1 + bool(len(state.baseline.atoms))
    ]
    return sweep.through_pools(state, replace(target, coarseness=6.0), moves, rng).state


MOVES = {
    "pooled": (sweep, through_pools),
    "conjugate": (conjugate, given_z(conjugate.conjugate_move)),
    "fixed": (conjugate, given_z(conjugate.conjugate_fixed, "fixed")),
    "locations": (locations, given_z(locations.move_locations)),
    "hamiltonian": (hamiltonian, fly),
    "cushioned": (hamiltonian, lambda *given: fly(*given, cushion=0.6)),
    "outermost": (locations, lambda state, target, rng: locations.move_outermost(state, target, rng).state),
    "split_merge": (split_merge, lambda state, target, rng: split_merge.split_or_merge(state, target, rng).state),
    "alpha": (
        jumps,
        lambda state, target, rng: (
            jumps.move_alpha(state, target, rng.integers(len(state.baseline.atoms) + 1), 0.7, rng).state
        ),
    ),
    "smallest": (jumps, smallest),
    "tilt": (jumps, lambda state, target, rng: jumps.move_tilt(state, target, 1.0, rng).state),
    "mass": (jumps, lambda state, target, rng: jumps.move_mass(state, target, rng).state),
    "shuffle": (jumps, lambda state, target, rng: jumps.shuffle(state, target, rng).state),
}


def drift_of(move, world):
    # The walks take small steps, so a wrong ratio needs more of them to show.
    return drift(
        (WORLDS | KINDS)[world],
        MOVES[move][1],
        replicates=600,
        repeats={"locations": 14, "outermost": 25, "alpha": 12, "pooled": 9}.get(move, 5),
    )


# The sweep meets every world. Alone, a move meets those that change how it works.
MEETINGS = {
    "pooled": ("beta", "counts"),
    "conjugate": ("paper", "beta", "shared"),
    "locations": ("paper", "epanechnikov", "gamma"),
    "hamiltonian": ("triangular", "normal", "gamma", "beta", "shared"),
    "cushioned": ("beta", "point masses"),
    "split_merge": ("paper", "gamma", "beta"),
}
BY_KERNEL = [(move, world) for move, worlds in MEETINGS.items() for world in worlds]
TWO_WORLDS = [
    (move, world) for move in ("outermost", "smallest", "tilt", "mass", "shuffle") for world in ("paper", "beta")
]


FIXED_ATOMS = [
    (move, world) for move in ("fixed", "hamiltonian", "alpha") for world in ("point masses", "finite scale")
]


@pytest.mark.parametrize(("move", "world"), [*BY_KERNEL, *TWO_WORLDS, ("alpha", "beta"), *FIXED_ATOMS])
def test_move_keeps_the_posterior(move, world):
    z, moved = drift_of(move, world)
    assert moved > 0.3
    assert z < Z_LIMIT


@pytest.mark.parametrize("world", WORLDS | KINDS)
def test_sweep_keeps_the_posterior(world):
    z, moved = drift((WORLDS | KINDS)[world], whole_sweep, replicates=500, repeats=2)
    assert moved > 0.9
    assert z < Z_LIMIT


def without(term):
    def broken(current, proposed, log_correction, rng):
        if term == "correction":
            return metropolis(current, proposed, 0.0, rng)
        lost = getattr(proposed, term) - getattr(current, term)
        return metropolis(current, proposed, log_correction - lost, rng)

    return broken


@pytest.mark.parametrize(
    ("move", "term"),
    [
        *((move, "correction") for move in ("conjugate", "hamiltonian", "split_merge", "alpha", "smallest", "pooled")),
        *(
            (move, "log_likelihood")
            for move in ("conjugate", "hamiltonian", "split_merge", "smallest", "outermost", "alpha")
        ),
        *((move, "log_rest") for move in ("locations", "outermost", "tilt", "mass")),
    ],
)
def test_dropping_a_term_from_the_ratio_is_noticed(monkeypatch, move, term):
    monkeypatch.setattr(MOVES[move][0], "metropolis", without(term))
    assert drift_of(move, "beta")[0] > Z_LIMIT


@pytest.mark.parametrize("move", ["fixed", "alpha", "hamiltonian"])
def test_dropping_the_correction_for_fixed_atoms_is_noticed(monkeypatch, move):
    monkeypatch.setattr(MOVES[move][0], "metropolis", without("correction"))
    assert drift_of(move, "finite scale")[0] > Z_LIMIT


def test_trusting_the_pooled_rows_is_noticed(monkeypatch):
    monkeypatch.setattr(sweep, "metropolis", lambda current, proposed, *_: Transition(proposed, 1.0))
    assert drift_of("pooled", "beta")[0] > Z_LIMIT


def test_dropping_the_jacobian_of_the_flow_in_alpha_is_noticed(monkeypatch):
    travel = hamiltonian.travel
    monkeypatch.setattr(hamiltonian, "travel", lambda *args: (0.0, travel(*args)[1]))
    assert drift_of("hamiltonian", "beta")[0] > Z_LIMIT


def test_dropping_the_normalising_constant_of_the_proposal_is_noticed(monkeypatch):
    def unnormalised(self, occupied, atoms, free):
        rates = self.cell_rates[self.base.cells(atoms)]
        gammas = self.counts * occupied - np.exp(occupied) * self.rates
        return gammas.sum() + (self.base.log_density(atoms) - np.exp(free) * rates).sum()

    monkeypatch.setattr(conjugate.Posterior, "log_density", unnormalised)
    assert drift_of("conjugate", "beta")[0] > Z_LIMIT


def test_dropping_the_kernel_from_the_walk_of_atoms_is_noticed(monkeypatch):
    monkeypatch.setattr(labels.Labelling, "log_kernels", lambda self, atoms: np.zeros(len(atoms)))
    assert drift_of("locations", "beta")[0] > Z_LIMIT


def test_dropping_the_jacobian_of_the_cushion_is_noticed(monkeypatch):
    def with_alpha_held(state, target, rng):
        return hamiltonian.hamiltonian_move(state, target, hamiltonian.Stride(0.25, 0.0, 3, 0.6), rng).transition.state

    travel = hamiltonian.travel
    monkeypatch.setattr(hamiltonian, "travel", lambda *args: (0.0, travel(*args)[1]))
    assert drift(WORLDS["beta"], with_alpha_held, replicates=600, repeats=5)[0] > Z_LIMIT
