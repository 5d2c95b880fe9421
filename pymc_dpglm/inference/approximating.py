"""A fit's draws from the Normal approximation to its posterior."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.distributions.censoring import family_of
from pymc_dpglm.inference import checking
from pymc_dpglm.inference.arguments import sample_arguments
from pymc_dpglm.inference.direct import predictors
from pymc_dpglm.inference.direct.density import Layout, LogPosterior, direct_posterior, graph_posterior
from pymc_dpglm.inference.normal import MOST_PARAMETERS, laplace
from pymc_dpglm.inference.sampling import rough_start
from pymc_dpglm.inference.sandwich import design_based_draws
from pymc_dpglm.inference.trace import as_trace
from pymc_dpglm.regression.rows.matrices import Matrices
from pymc_dpglm.regression.specification import Specification, double_precision

_FEWEST_IN_A_GROUP = 5
"""The joint mode of random effects is biased if a group's rows say little, as a few or discrete outcomes do."""

_IGNORED = {"tune", "cores", "progressbar", "quiet", "compute_convergence_checks"}
"""Arguments of `pm.sample` that a script may pass to every fit, and that have nothing to act on here."""


def check_options(options: Mapping[str, Any], step: Any) -> None:
    strays = sorted((options.keys() & sample_arguments()) - _IGNORED - {"draws", "chains", "random_seed"})
    if step is not None:
        strays.append("step")
    if strays:
        raise ValueError(f"{strays[0]}= is for a sampler, but an approximate fit runs none. Leave it out.")


def _obstacle(spec: Specification, model: pm.Model, matrices: Mapping[str, Matrices]) -> str | None:
    """What about the model keeps its posterior from being nearly Normal, or smooth."""
    family, observations = family_of(model["y"]), spec.data.observations
    if family.scales or spec.choices.algorithm == "paper" or not family.in_numpy("y", spec.prior, observations):
        return "it serves the default model and varying=, but not sigma=, a baseline or a random kernel of your own"
    if family.kernel.compact:
        return "under a compact kernel the likelihood is not smooth"
    groupings = [each for of_parameter in matrices.values() for each in of_parameter.grouped]
    if groupings and spec.survey is not None:
        return "a design's clusters take the place of random effects, so the formula can have none"
    if groupings and (family.kernel.discrete or family.kernel.points or observations.censored.any()):
        return "it is biased for the random effects of outcomes that are discrete or censored"
    for each in groupings:
        if np.median(np.bincount(each.codes, observations.weights)) < _FEWEST_IN_A_GROUP * each.Z.shape[1]:
            return f"it is biased for random effects unless most groups have {_FEWEST_IN_A_GROUP} rows for each effect"
    return None


def _leaves_support(spec: Specification, matrices: Matrices, layout: Layout, draws: Floats) -> bool:
    """Whether some draw gives a row a mean outside the support. The posterior ends there, but a Normal does not."""
    support = spec.data.observations.support
    if spec.choices.link.stays_in(support) or (mean := predictors.in_numpy(spec.predictors[0], matrices)) is None:
        return False
    every = (mean(layout.point(draw)).values for draw in draws)
    return any(means.min() <= support.lower or means.max() >= support.upper for means in every)


@double_precision()
def approximate(
    spec: Specification, model: pm.Model, matrices: Mapping[str, Matrices], options: Mapping[str, Any]
) -> tuple[Specification, Any]:
    """The specification with the approximation's record, and the trace."""
    survey, start, rng = spec.survey, rough_start(spec, model), np.random.default_rng(options.get("random_seed"))
    way_out = "Leave out approximate=True." if survey is None else "A survey's fit is always approximate."
    if cause := _obstacle(spec, model, matrices):
        raise ValueError(f"The Normal approximation cannot be used here: {cause}. {way_out}")

    def under(weights: Floats) -> LogPosterior:
        return direct_posterior(spec, model, matrices, start, weights) or graph_posterior(spec, model, start, weights)

    weights = spec.data.observations.weights * (1.0 if survey is None else survey.scaled_weights)
    if len((posterior := under(weights)).start) > MOST_PARAMETERS:
        raise ValueError(
            f"The model has {len(posterior.start):,} parameters, but the Normal approximation takes at most "
            f"{MOST_PARAMETERS:,}. {way_out}"
        )
    if not math.isfinite(posterior(posterior.start).value):
        raise ValueError(
            "Some outcomes have zero density at the first fit of the mean. Use a link that keeps it inside the support."
        )
    normal, chains = laplace(posterior), options.get("chains") or 4
    size = chains * (options.get("draws") or 1000)
    problems = checking.problems(posterior, normal, weights.sum(), rng)
    if survey is None:
        draws = normal.draws(size, rng)
    else:
        draws = design_based_draws(posterior, under(0 * weights), normal, survey, weights, size, rng)
    if _leaves_support(spec, matrices["mu"], posterior.layout, draws):
        raise ValueError(
            f"The Normal approximation cannot be used here: under the {spec.choices.link.name} link it gives some rows "
            f'means outside the support. Use a link that keeps them inside, such as "log" or "logit". {way_out}'
        )
    return spec._replace(approximation=problems), as_trace(model, posterior.layout.point(draws), chains)
