"""The distribution that the baseline's moves keep invariant, and the acceptance step that they share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.baselines.fixed_atoms import FixedAtoms
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics.hamiltonian import acceptance_probability
from pymc_dpglm.steps.binning import Rows


class Baseline(NamedTuple):
    """What the moves change. Densities are in the free atoms, all log jumps and log alpha.

    `fixed` holds the log jumps of the fixed atoms, whose slots follow the free ones. The model sees the slots in
    `order`, if there is one. Only a grid has `phi`, and it has no free atoms.
    """

    atoms: Floats
    log_jumps: Floats
    alpha: float
    fixed: Floats = np.empty(0)
    order: Ints | None = None
    phi: Floats = np.empty(0)

    def replaced(self, slots: Ints, atoms: Floats, log_jumps: Floats) -> "Baseline":
        """A copy with new atoms and jumps in some free slots."""
        copy = self._replace(atoms=self.atoms.copy(), log_jumps=self.log_jumps.copy())
        copy.atoms[slots], copy.log_jumps[slots] = atoms, log_jumps
        return copy

    def shifted(self, changes: Any) -> "Baseline":
        """With a change added to the log jump of every slot."""
        changes, n_free = np.broadcast_to(changes, len(self.atoms) + len(self.fixed)), len(self.atoms)
        return self._replace(log_jumps=self.log_jumps + changes[:n_free], fixed=self.fixed + changes[n_free:])


class State(NamedTuple):
    """A baseline with the two parts of its log density."""

    baseline: Baseline
    log_rest: float
    log_likelihood: float


class Transition(NamedTuple):
    """The state after a move, and the probability with which its proposal was accepted."""

    state: State
    acceptance: float


class Target:
    """One baseline's full conditional: the likelihood of its DPGLM `terms`, times the rest.

    The rest is every other factor of the model that holds the baseline, alpha or phi: their priors, and whatever else
    the user made of them. A subclass gives it for one kind of prior.
    """

    terms: tuple[Rows, ...]
    fixed: FixedAtoms
    learns_alpha: bool

    def measure(self, baseline: Baseline) -> tuple[Floats, Floats]:
        """The atom and the log weight in every slot."""
        raise NotImplementedError

    def log_rest(self, baseline: Baseline) -> float:
        raise NotImplementedError

    def ascending(self, baseline: Baseline) -> tuple[Ints, Floats, Floats]:
        """The slots in the order of their atoms, with those atoms and their log weights."""
        atoms, log_weights = self.measure(baseline)
        order = atoms.argsort(kind="stable")
        return order, atoms[order], log_weights[order]

    def evaluate(self, baseline: Baseline, log_likelihood: Callable[[Floats, Floats], float] | None = None) -> State:
        """The state at a baseline. `log_likelihood(atoms, log_weights)` by default has z summed out."""
        if not math.isfinite(log_rest := self.log_rest(baseline)):
            return State(baseline, -math.inf, -math.inf)
        if log_likelihood is not None:
            return State(baseline, log_rest, log_likelihood(*self.measure(baseline)))
        _, atoms, log_weights = self.ascending(baseline)
        return State(baseline, log_rest, sum((rows.log_likelihood(atoms, log_weights) for rows in self.terms), 0.0))


def metropolis(current: State, proposed: State, log_correction: float, rng: np.random.Generator) -> Transition:
    """Accept or reject. `log_correction` is log q(reverse) - log q(forward) + log Jacobian."""
    log_ratio = proposed.log_rest - current.log_rest + proposed.log_likelihood - current.log_likelihood + log_correction
    acceptance = acceptance_probability(log_ratio)
    return Transition(proposed if rng.random() < acceptance else current, acceptance)


class SweepResult(NamedTuple):
    """The state after a sweep, and each move's acceptance probability.

    If it drew z, `counts` holds the numbers of occupied atoms and of rows beyond the atoms.
    """

    state: State
    acceptances: dict[str, float]
    counts: tuple[int, int] | None
