"""PyMC's NUTS on a log posterior in NumPy, started and whitened by the Normal approximation."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import uncompiled
from pymc_dpglm.core.internals import DensityForNUTS
from pymc_dpglm.inference.density import LogPosterior
from pymc_dpglm.inference.normal import Normal, laplace
from pymc_dpglm.inference.trace import values_at

_TUNE = 200
"""Only the step size is learned, so the warm-up can be short."""


def _chain_start(posterior: LogPosterior, normal: Normal, rng: np.random.Generator) -> Floats:
    """A draw from the approximation, or a point on the way to its mean if the draw is far too unlikely."""
    [draw], floor = normal.draws(1, rng), posterior(normal.mean).value - 2 * len(normal.mean) - 20
    points = (normal.mean + share * (draw - normal.mean) for share in (1.0, 0.5, 0.25))
    return next((point for point in points if posterior(point).value > floor), normal.mean)


def sample_whitened(posterior: LogPosterior, model: pm.Model, options: dict[str, Any]) -> Any:
    """`options` are those of `pm.sample`."""
    options, normal = {"tune": _TUNE} | options, laplace(posterior, posterior.start)
    nuts = options.pop("nuts", {})
    rng = np.random.default_rng(options.get("random_seed"))
    vectors = np.array([_chain_start(posterior, normal, rng) for _ in range(options["chains"])])
    values = values_at(model, model.free_RVs, posterior.layout.point(vectors))
    starts = [{name: each[chain] for name, each in values.items()} for chain in range(len(vectors))]

    def value_and_gradient(vector: Floats) -> tuple[Floats, Floats]:
        value, gradient, _ = posterior(vector)
        return np.asarray(value), gradient

    with model, uncompiled(), np.errstate(invalid="ignore", over="ignore"):  # NUTS reports these as divergences.
        step = pm.NUTS(
            model.value_vars,
            potential=QuadPotentialFull(normal.root @ normal.root.T),
            logp_dlogp_func=DensityForNUTS(value_and_gradient),
            initial_point=posterior.layout.point(vectors[0]),
            **{"step_scale": 1.0} | nuts,
        )
        return pm.sample(step=step, initvals=starts, **options)
