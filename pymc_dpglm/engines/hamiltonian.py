"""Hamiltonian Monte Carlo on a log posterior in NumPy, started and whitened by the Normal approximation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import uncompiled
from pymc_dpglm.core.internals import DensityForNUTS
from pymc_dpglm.density.laplace import MOST_PARAMETERS, Approximation, laplace
from pymc_dpglm.density.log_posterior import LogPosterior, direct_posterior
from pymc_dpglm.engines.metric import CorrectedPotential
from pymc_dpglm.engines.nuts import target_acceptance
from pymc_dpglm.engines.options import asks_for_nutpie
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.engines.trace import recording, values_at
from pymc_dpglm.engines.trajectories import LearnedPaths
from pymc_dpglm.regression.specification import Problem, Specification

_TUNE = 200
"""The chains start in the posterior with a fair metric, so the warm-up can be short."""

_REMEMBERED = 32
_OF_PYMCS_OWN_START = {"init", "n_init", "initvals", "start", "compile_kwargs", "backend"}
"""Whoever passes one of these gets PyMC's own start, compiling and adaptation."""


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


def _chain_start(posterior: LogPosterior, normal: Approximation, joint: np.ndarray, rng: np.random.Generator) -> Floats:
    """A draw from the approximation, or a point on the way to its mean if the draw is far too unlikely.

    `normal` is that of the coordinates that are `joint`. The others are standard Normal about their start.
    """
    mean, step = posterior.start.copy(), rng.standard_normal(len(joint))
    mean[joint], step[joint] = normal.mean, normal.root @ step[joint]
    points, floor = (mean + share * step for share in (1.0, 0.5, 0.25)), posterior(mean).value - 2 * len(mean) - 20
    return next((point for point in points if posterior(point).value > floor), mean)


def _effects(spec: Specification) -> list[str]:
    """The names of the random effects' variables."""
    priors = [prior for predictor in spec.predictors for prior in predictor.effects]
    return [f"{prior.prefix}_raw_{k}" for prior in priors for k in range(len(prior.sds))]


def can_run(problem: Problem, options: Mapping[str, Any]) -> bool:
    if asks_for_nutpie(options) or options.keys() & _OF_PYMCS_OWN_START:
        return False
    posterior = direct_posterior(problem)
    return posterior is not None and len(posterior.holding(_effects(problem.spec)).start) <= MOST_PARAMETERS


def run(problem: Problem, options: dict[str, Any]) -> Result:
    posterior, effects, model = direct_posterior(problem), _effects(problem.spec), problem.model
    assert posterior is not None
    # The random effects are held at the rough fit, where their coordinates are standard. At the joint mode they would
    # overfit. The errors then look sharply peaked, and the curvature is far too large.
    normal, joint = laplace(posterior.holding(effects)), ~posterior.layout.elements_of(effects)
    options = {"tune": _TUNE} | options
    nuts = {"target_accept": target_acceptance(problem)} | options.pop("nuts", {})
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
        return Result(pm.sample(step=step, initvals=starts, **recording(model, options)))
