"""Where a chain's default baseline starts. PyMC gives compound steps no jitter."""

import math

import numpy as np

from pymc_dpglm.numerics.climbing import climb
from pymc_dpglm.steps.binning import build_surrogate
from pymc_dpglm.steps.grid.sweep import initial_tuning
from pymc_dpglm.steps.grid.target import GridTarget, Metric
from pymc_dpglm.steps.target import Baseline

_ROUNDS = 8
"""Each bins the rows and finds their curvature anew."""


def _log_density(baseline: Baseline, target: GridTarget) -> float:
    state = target.evaluate(baseline)
    return state.log_rest + state.log_likelihood


def _mode(baseline: Baseline, target: GridTarget) -> tuple[Baseline, Metric]:
    """Given alpha and the means, with the metric there. The search uses the binned rows, and the real ones judge it."""
    value = _log_density(baseline, target)
    for _ in range(_ROUNDS):
        tuning = initial_tuning(baseline, target)
        density = target.binned_density(baseline, build_surrogate(target.terms, target.grid.atoms, tuning.nodes).nodes)
        vector = climb(density, target.vector(baseline), tuning.metric.root(baseline.alpha))
        found = target.baseline_at(vector, baseline.alpha, baseline)
        if not (higher := _log_density(found, target)) > value + 1:
            break
        baseline, value = found, higher
    return baseline, tuning.metric


def chain_start(baseline: Baseline, target: GridTarget, rng: np.random.Generator) -> Baseline:
    """A random point about the mode at a random alpha, or nearer to it if that point is far too unlikely.

    With many rows the center is far out in the posterior's tail, where no trajectory is accepted.
    """
    alpha = baseline.alpha * math.exp(rng.uniform(-1, 1) * target.learns_alpha)
    mode, metric = _mode(target.baseline_of(target.noise(baseline), alpha, baseline.phi), target)
    vector = target.vector(mode)
    step, floor = metric.root(alpha) @ rng.uniform(-1, 1, len(vector)), _log_density(mode, target) - len(vector) - 20
    starts = (target.baseline_at(vector + share * step, alpha, mode) for share in (1.0, 0.5, 0.25))
    return next((start for start in starts if _log_density(start, target) > floor), mode)
