"""Hamiltonian Monte Carlo on a log posterior in NumPy, started and whitened by the Normal approximation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import uncompiled
from pymc_dpglm.core.internals import DensityForNUTS
from pymc_dpglm.inference.direct.density import LogPosterior
from pymc_dpglm.inference.metric import CorrectedPotential
from pymc_dpglm.inference.normal import Normal, laplace
from pymc_dpglm.inference.trace import recording, values_at
from pymc_dpglm.inference.trajectories import LearnedPaths

_TUNE = 200
"""The chains start in the posterior with a fair metric, so the warm-up can be short."""

_REMEMBERED = 32


def _remembering(posterior: LogPosterior) -> Callable[[Floats], tuple[Floats, Floats]]:
    """The value and the gradient. PyMC asks again for those at a path's start, which was a point of the last path.

    `functools.lru_cache` would not pass to a spawned process.
    """
    known: dict[bytes, tuple[Floats, Floats]] = {}

    def at(vector: Floats) -> tuple[Floats, Floats]:
        if (key := vector.tobytes()) not in known:
            value, gradient, _ = posterior(vector)
            known[key] = np.asarray(value), gradient
            if len(known) > _REMEMBERED:
                del known[next(iter(known))]
        return known[key]

    return at


def _first_normal(posterior: LogPosterior, effects: list[str]) -> Normal:
    """Laplace's approximation with the random effects held at the rough fit, where their coordinates are standard.

    At the joint mode they would overfit. The errors then look sharply peaked, and the curvature is far too large.
    """
    others, moving = laplace(posterior.holding(effects)), ~posterior.layout.elements_of(effects)
    mean, root = posterior.start.copy(), np.eye(len(moving))
    mean[moving], root[np.ix_(moving, moving)] = others.mean, others.root
    return Normal(mean, root, others.converged)


def _chain_start(posterior: LogPosterior, normal: Normal, rng: np.random.Generator) -> Floats:
    """A draw from the approximation, or a point on the way to its mean if the draw is far too unlikely."""
    [draw], floor = normal.draws(1, rng), posterior(normal.mean).value - 2 * len(normal.mean) - 20
    points = (normal.mean + share * (draw - normal.mean) for share in (1.0, 0.5, 0.25))
    return next((point for point in points if posterior(point).value > floor), normal.mean)


def sample_whitened(posterior: LogPosterior, effects: list[str], model: pm.Model, options: dict[str, Any]) -> Any:
    """`effects` names the variables of the random effects, and `options` are those of `pm.sample`."""
    options, normal = {"tune": _TUNE} | options, _first_normal(posterior, effects)
    nuts = options.pop("nuts", {})
    rng = np.random.default_rng(options.get("random_seed"))
    vectors = np.array([_chain_start(posterior, normal, rng) for _ in range(options["chains"])])
    values = values_at(model, model.free_RVs, posterior.layout.point(vectors))
    starts = [{name: each[chain] for name, each in values.items()} for chain in range(len(vectors))]

    with model, uncompiled(), np.errstate(invalid="ignore", over="ignore"):  # NUTS reports these as divergences.
        step = LearnedPaths(
            model.value_vars,
            potential=CorrectedPotential(normal.root, options["tune"], posterior.layout.elements_of(effects)),
            logp_dlogp_func=DensityForNUTS(_remembering(posterior)),
            initial_point=posterior.layout.point(vectors[0]),
            **{"step_scale": 1.0} | nuts,
        )
        return pm.sample(step=step, initvals=starts, **recording(model, options))
