"""Each move, and each sweep, keeps the posterior. Each test is shown to fail when a term leaves the ratio."""

import numpy as np
import pytest

from pymc_dpglm.steps import conjugate, labels
from pymc_dpglm.steps.binning import build_surrogate
from pymc_dpglm.steps.grid import hamiltonian, paper
from pymc_dpglm.steps.grid import sweep as grid_sweep
from pymc_dpglm.steps.grid.target import GridTarget
from pymc_dpglm.steps.target import Transition, metropolis
from pymc_dpglm.steps.truncated import conjugate as conjugate_free
from pymc_dpglm.steps.truncated import hamiltonian as hamiltonian_free
from pymc_dpglm.steps.truncated import jumps, locations, split_merge
from pymc_dpglm.steps.truncated import sweep as truncated_sweep
from tests.steps.world import GRIDS, WORLDS, Z_LIMIT, drift

pytestmark = pytest.mark.statistical(false_alarms=0.001)
NODES = np.array([0.4])
"""So few that the surrogate's error matters."""


def surrogate_of(state, target, nodes=NODES):
    return build_surrogate(target.terms, target.ascending(state.baseline)[1], nodes)


def tuning_of(target):
    """From the rows alone, as a chain's tuning does not depend on its state."""
    if not hasattr(target, "tuning"):
        target.tuning = grid_sweep.initial_tuning(target.baseline_of(0 * target.grid.atoms, 8.0, np.zeros(3)), target)
    return target.tuning


def given_z(move, slots="atoms"):
    def with_labels(state, target, rng):
        labelling = labels.draw_labels(state.baseline, target, rng)
        groups = [] if move is locations.move_locations else [conjugate.Groups.of(*surrogate_of(state, target)[4:6])]
        window = rng.random(len(getattr(state.baseline, slots))) < 0.6
        transition = move(labelling.evaluate(state.baseline), target, labelling, *groups, window, rng)
        return target.evaluate(transition.state.baseline)

    return with_labels


def trajectory(state, target, rng, nodes=NODES):
    integrator = hamiltonian.Integrator(0.3, 5)
    if not isinstance(target, GridTarget):
        return hamiltonian_free.hamiltonian_free(state, target, nodes, integrator, rng)[0].state
    given = tuning_of(target).metric, surrogate_of(state, target, nodes), [integrator] * 2
    return hamiltonian.hamiltonian_on_grid(state, target, *given, rng)[0].state


def whole_sweep(state, target, rng):
    if isinstance(target, GridTarget):
        return grid_sweep.sweep(state.baseline, target, tuning_of(target), rng).state
    sizes = {"leapfrog": 0.3, "alpha": 0.4, "tilt": 1.0} | dict.fromkeys(
        ["conjugate", "fixed", "locations", "smallest"], 0.5
    )
    return truncated_sweep.sweep(state.baseline, target, truncated_sweep.Tuning(NODES, sizes), rng).state


def plain(move, *arguments):
    """`arguments` are functions of the generator."""
    return lambda state, target, rng: move(state, target, *(each(rng) for each in arguments), rng).state


def alpha_with_some_kept(state, target, rng):
    return jumps.move_alpha(state, target, rng.integers(len(state.baseline.atoms) + 1), 0.7, rng).state


MOVES = {
    "conjugate": (conjugate_free, given_z(conjugate_free.conjugate_free)),
    "fixed": (conjugate, given_z(conjugate.conjugate_fixed, "fixed")),
    "locations": (locations, given_z(locations.move_locations)),
    "hamiltonian": (hamiltonian, trajectory),
    "hamiltonian, free": (hamiltonian_free, trajectory),
    "outermost": (locations, plain(locations.move_outermost)),
    "split_merge": (split_merge, plain(split_merge.split_or_merge)),
    "alpha": (jumps, alpha_with_some_kept),
    "smallest": (jumps, plain(jumps.redraw_smallest, lambda rng: rng.integers(1, 7))),
    "tilt": (jumps, plain(jumps.move_tilt, lambda _: 1.0)),
    "mass": (jumps, plain(jumps.move_mass)),
    "shuffle": (jumps, plain(jumps.shuffle)),
    "hyperparameters": (paper, plain(paper.walk_hyperparameters)),
}


REPLICATES = {
    "conjugate": 2400,
    "split_merge": 2400,
    "fixed": 1800,
    "locations": 1800,
    "alpha": 1200,
    "outermost": 1200,
}
"""Enough that dropping a term from the move's ratio gives a z score of about 8 or more, far past the limit."""


def drift_of(move, world):
    # The walks take small steps, so a wrong ratio needs more of them to show.
    repeats = {"locations": 14, "outermost": 25, "alpha": 12, "hyperparameters": 12}.get(move, 5)
    replicates = REPLICATES.get(move, 600)
    return drift((WORLDS | GRIDS)[world], MOVES[move][1], replicates=replicates, repeats=repeats)


# The sweeps meet every world. Alone, a move meets those that change how it works.
MEETINGS = {
    "conjugate": ("paper", "beta"),
    "fixed": ("point masses", "grid", "grid, counts, weighted"),
    "locations": ("epanechnikov",),
    "hamiltonian": ("grid", "grid, held, shared", "grid, point mass, censored"),
    "hamiltonian, free": ("beta", "paper", "censored", "point masses"),
    "split_merge": ("paper", "beta"),
    "alpha": ("point masses",),
    "hyperparameters": ("grid",),
}


def meetings():
    """Each move's first world is in the quick set, unless the move needs many replicates."""
    for move in MOVES:
        for rank, world in enumerate(MEETINGS.get(move, ["beta"])):
            yield pytest.param(move, world, marks=[pytest.mark.slow] * (rank > 0 or move in REPLICATES))


@pytest.mark.parametrize(("move", "world"), list(meetings()))
def test_move_keeps_the_posterior(move, world):
    z, moved = drift_of(move, world)
    assert moved > 0.3
    assert z < Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("world", WORLDS | GRIDS)
def test_sweep_keeps_the_posterior(world):
    z, moved = drift((WORLDS | GRIDS)[world], whole_sweep, replicates=500, repeats=2)
    assert moved > 0.9
    assert z < Z_LIMIT


def without(term):
    def broken(current, proposed, log_correction, rng):
        if term == "correction":
            return metropolis(current, proposed, 0.0, rng)
        lost = getattr(proposed, term) - getattr(current, term)
        return metropolis(current, proposed, log_correction - lost, rng)

    return broken


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "world", "term"),
    [
        *(
            (move, "beta", "correction")
            for move in ("conjugate", "hamiltonian, free", "split_merge", "alpha", "smallest")
        ),
        *((move, "beta", "log_likelihood") for move in ("conjugate", "split_merge", "smallest", "outermost", "alpha")),
        *((move, "beta", "log_rest") for move in ("locations", "outermost", "tilt", "mass")),
        *((move, "grid", term) for move in ("fixed", "hamiltonian") for term in ("correction", "log_likelihood")),
        ("hyperparameters", "grid", "log_rest"),
        ("alpha", "finite scale", "correction"),
    ],
)
def test_dropping_a_term_from_the_ratio_is_noticed(monkeypatch, move, world, term):
    monkeypatch.setattr(MOVES[move][0], "metropolis", without(term))
    assert drift_of(move, world)[0] > Z_LIMIT


def test_trusting_the_surrogate_is_noticed(monkeypatch):
    monkeypatch.setattr(hamiltonian, "metropolis", lambda current, proposed, *_: Transition(proposed, 1.0))
    coarsest = np.empty(0)
    assert drift(GRIDS["grid"], lambda *given: trajectory(*given, coarsest), replicates=600, repeats=5)[0] > Z_LIMIT


@pytest.mark.slow
def test_dropping_the_normalising_constant_of_the_proposal_is_noticed(monkeypatch):
    def unnormalised(self, occupied, atoms, free):
        rates = self.cell_rates[self.base.cells(atoms)]
        gammas = self.counts * occupied - np.exp(occupied) * self.rates
        return gammas.sum() + (self.base.log_density(atoms) - np.exp(free) * rates).sum()

    monkeypatch.setattr(conjugate_free.Posterior, "log_density", unnormalised)
    assert drift_of("conjugate", "beta")[0] > Z_LIMIT


@pytest.mark.slow
def test_dropping_the_kernel_from_the_walk_of_atoms_is_noticed(monkeypatch):
    monkeypatch.setattr(labels.Labelling, "log_kernels", lambda self, atoms: np.zeros(len(atoms)))
    assert drift_of("locations", "beta")[0] > Z_LIMIT
