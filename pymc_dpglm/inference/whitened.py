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


def _chain_start(posterior: LogPosterior, normal: Normal, joint: np.ndarray, rng: np.random.Generator) -> Floats:
    """A draw from the approximation, or a point on the way to its mean if the draw is far too unlikely.

    `normal` is that of the coordinates that are `joint`. The others are standard Normal about their start.
    """
    mean, step = posterior.start.copy(), rng.standard_normal(len(joint))
    mean[joint], step[joint] = normal.mean, normal.root @ step[joint]
    points, floor = (mean + share * step for share in (1.0, 0.5, 0.25)), posterior(mean).value - 2 * len(mean) - 20
    return next((point for point in points if posterior(point).value > floor), mean)


def sample_whitened(posterior: LogPosterior, effects: list[str], model: pm.Model, options: dict[str, Any]) -> Any:
    """`effects` names the variables of the random effects, and `options` are those of `pm.sample`."""
    # The random effects are held at the rough fit, where their coordinates are standard. At the joint mode they would
    # overfit. The errors then look sharply peaked, and the curvature is far too large.
    normal, joint = laplace(posterior.holding(effects)), ~posterior.layout.elements_of(effects)
    options = {"tune": _TUNE} | options
    nuts = options.pop("nuts", {})
    rng = np.random.default_rng(options.get("random_seed"))
    vectors = np.array([_chain_start(posterior, normal, joint, rng) for _ in range(options["chains"])])
    values = values_at(model, model.free_RVs, posterior.layout.point(vectors))
    starts = [{name: each[chain] for name, each in values.items()} for chain in range(len(vectors))]

    with model, uncompiled(), np.errstate(invalid="ignore", over="ignore"):  # NUTS reports these as divergences.
        step = LearnedPaths(
            model.value_vars,
            potential=CorrectedPotential(normal.root, joint, options["tune"]),
            logp_dlogp_func=DensityForNUTS(_remembering(posterior)),
            initial_point=posterior.layout.point(vectors[0]),
            **{"step_scale": 1.0} | nuts,
        )
        return pm.sample(step=step, initvals=starts, **recording(model, options))
