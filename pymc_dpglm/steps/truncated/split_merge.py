"""Split one atom in two and drop the smallest jump, or merge two and append a new smallest jump.

It is the reversible jump move of Richardson and Green (1997), paired so that the number of atoms stays.
"""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics import levy
from pymc_dpglm.steps.target import Baseline, State, Transition, metropolis
from pymc_dpglm.steps.truncated.target import TruncatedTarget


def _choice_weights(baseline: Baseline, without: int | None = None) -> Floats:
    """Large jumps are chosen more often: the many tiny ones are better moved otherwise."""
    weights = np.exp((baseline.log_jumps - baseline.log_jumps.max()) / 4)
    if without is not None:
        weights[without] = 0.0
    return weights


def _partner_weights(baseline: Baseline, target: TruncatedTarget, first: int) -> Floats:
    distances = (baseline.atoms - baseline.atoms[first]) / target.width(baseline.atoms[[first]])
    return _choice_weights(baseline, first) / (1 + distances**2) ** 2


def _choose(weights: Floats, rng: np.random.Generator) -> int:
    totals = weights.cumsum()
    return int(totals[:-1].searchsorted(rng.random() * totals[-1], side="right"))


def _log_share(weights: Floats, slot: int) -> float:
    return np.log(weights[slot] / weights.sum())


def _tail_above(merged: Baseline, appended: int) -> float:
    """E1 of the smallest jump other than the appended one."""
    return levy.tail(np.delete(merged.log_jumps, appended).min())


def _log_split_correction(merged: Baseline, split: Baseline, target: TruncatedTarget, first: int, second: int) -> float:
    """log q(merge) - log q(split) + log Jacobian, for the split of `first` into itself and `second`."""
    appended = merged.log_jumps[second]
    log_merge = (
        _log_share(_choice_weights(split), first)
        + _log_share(_partner_weights(split, target, first), second)
        + target.base.log_density(merged.atoms[[second]])[0]
        + math.log(merged.alpha)
        - math.exp(appended)
        - merged.alpha * (levy.tail(appended) - _tail_above(merged, second))
    )
    width = target.width(merged.atoms[[first]])[0]
    gap = (split.atoms[second] - split.atoms[first]) / width
    log_split = _log_share(_choice_weights(merged, second), first) - gap**2 / 2 - np.log(width * math.sqrt(2 * math.pi))
    log_jacobian = 2 * merged.log_jumps[first] - split.log_jumps[first] - split.log_jumps[second]
    return float(log_merge - log_split + log_jacobian)


def _propose_split(merged: Baseline, target: TruncatedTarget, rng: np.random.Generator) -> tuple[Baseline, float]:
    second = int(merged.log_jumps.argmin())
    first = _choose(_choice_weights(merged, second), rng)
    share, gap = rng.random(), target.width(merged.atoms[[first]]) * rng.standard_normal()
    atoms = merged.atoms[first] + gap * np.array([share - 1, share])
    split = merged.replaced(np.array([first, second]), atoms, merged.log_jumps[first] + np.log([share, 1 - share]))
    return split, _log_split_correction(merged, split, target, first, second)


def _propose_merge(split: Baseline, target: TruncatedTarget, rng: np.random.Generator) -> tuple[Baseline, float]:
    first = _choose(_choice_weights(split), rng)
    second = _choose(_partner_weights(split, target, first), rng)
    pair = np.array([first, second])
    log_jump = np.logaddexp(*split.log_jumps[pair])
    atom = np.exp(split.log_jumps[pair] - log_jump) @ split.atoms[pair]
    merged = split.replaced(pair, np.array([atom, *target.base.draw(1, rng)]), np.full(2, log_jump))
    merged.log_jumps[second] = levy.inverse_tail(_tail_above(merged, second) + rng.standard_exponential() / split.alpha)
    return merged, -_log_split_correction(merged, split, target, first, second)


def split_or_merge(state: State, target: TruncatedTarget, rng: np.random.Generator) -> Transition:
    """Change the number of atoms that carry weight, keeping their total jump and their mean."""
    propose = _propose_split if rng.random() < 0.5 else _propose_merge
    proposal, log_correction = propose(state.baseline, target, rng)
    return metropolis(state, target.evaluate(proposal), log_correction, rng)
