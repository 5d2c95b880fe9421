"""Independent draws from the Normal approximation to the posterior."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.checks.approximation import of_approximation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.density import predictors
from pymc_dpglm.density.laplace import MOST_PARAMETERS, Approximation, laplace, shifted, with_shift
from pymc_dpglm.density.log_posterior import LogPosterior, PointLayout, direct_posterior, graph_posterior
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.engines.trace import as_trace, recorded_values
from pymc_dpglm.engines.unknown_arguments import sample_arguments
from pymc_dpglm.regression.specification import Problem, Specification
from pymc_dpglm.variable.censoring import family_of

_FEWEST_IN_A_GROUP = 5
"""The joint mode of random effects is biased if a group's rows say little, as a few or discrete outcomes do."""

_USUAL_DRAWS = 2000
"""Over all chains. They are independent, and so worth twice the effective size at which a sampler stops."""

_IGNORED = {"tune", "cores", "progressbar", "quiet", "compute_convergence_checks"}
"""Arguments of `pm.sample` that a script may pass to every fit, and that have nothing to act on here."""


def sampler_options(options: Mapping[str, Any], step: Any) -> list[str]:
    """Those passed that only a sampler can use."""
    strays = sorted((options.keys() & sample_arguments()) - _IGNORED - {"draws", "chains", "random_seed"})
    return strays if step is None else [*strays, "step"]


def check_options(options: Mapping[str, Any], step: Any) -> None:
    if strays := sampler_options(options, step):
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
    # Ties that were only found must not make a call fail.
    has_masses = (family.kernel.discrete or family.kernel.points) and spec.choices.options.ties is None
    if groupings and (has_masses or observations.censored.any()):
        return "it is biased for the random effects of outcomes that are discrete or censored"
    for each in groupings:
        if np.median(np.bincount(each.codes, observations.weights)) < _FEWEST_IN_A_GROUP * each.Z.shape[1]:
            return f"it is biased for random effects unless most groups have {_FEWEST_IN_A_GROUP} rows for each effect"
    return None


def _leaves_support(spec: Specification, matrices: Matrices, layout: PointLayout, draws: Floats) -> bool:
    """Whether some draw gives a row a mean outside the support. The posterior ends there, but a Normal does not."""
    support = spec.data.observations.support
    if spec.choices.link.stays_in(support) or (mean := predictors.in_numpy(spec.predictors[0], matrices)) is None:
        return False
    every = (mean(layout.point(draw)).values for draw in draws)
    return any(means.min() <= support.lower or means.max() >= support.upper for means in every)


class ApproximationError(ValueError):
    """The model has no Normal approximation."""


def _refusal(spec: Specification, cause: str) -> ValueError:
    way_out = "Leave out approximate=True." if spec.survey is None else "A survey's fit is always approximate."
    return ApproximationError(f"The Normal approximation cannot be used here: {cause}. {way_out}")


def weighted_posterior(problem: Problem, weights: Floats) -> LogPosterior:
    return direct_posterior(problem, weights) or graph_posterior(problem, weights)


def checked_posterior(problem: Problem, weights: Floats) -> LogPosterior:
    """The posterior in which the rows have these weights, if a Normal can stand for it."""
    if cause := _obstacle(problem.spec, problem.model, problem.matrices):
        raise _refusal(problem.spec, cause)
    posterior = weighted_posterior(problem, weights)
    if (size := len(posterior.start)) > MOST_PARAMETERS:
        raise _refusal(problem.spec, f"the model has {size:,} parameters, and it takes at most {MOST_PARAMETERS:,}")
    return posterior


def narrowed(problem: Problem, layout: PointLayout, root: Floats) -> Floats:
    """The root of a covariance, shrunk along just those directions in which the family's variables are too wide.

    Under truncation those directions also move the share that is unseen, and so the coefficients.
    """
    if problem.spec.data.observations.truncation:
        return root
    for name, largest in family_of(problem.model["y"]).narrowed_variables("y").items():
        _, sds, directions = np.linalg.svd(root[layout.places[name]], full_matrices=False)
        root = root - (root @ directions.T * (1 - np.minimum(largest / sds, 1))) @ directions
    return root


def approximated(problem: Problem, posterior: LogPosterior) -> Approximation:
    normal = laplace(posterior)
    if not (normal.converged or math.isfinite(posterior(normal.mean).value)):
        raise ApproximationError(
            "Some outcomes have zero density at the first fit of the mean. Use a link that keeps it inside the support."
        )
    return with_shift(posterior, normal._replace(root=narrowed(problem, posterior.layout, normal.root)))


def number_of_draws(options: Mapping[str, Any]) -> int:
    return options["chains"] * options.get("draws", math.ceil(_USUAL_DRAWS / options["chains"]))


def trace_of(problem: Problem, layout: PointLayout, draws: Floats, chains: int) -> Any:
    if _leaves_support(problem.spec, problem.matrices["mu"], layout, draws):
        raise _refusal(
            problem.spec,
            f"under the {problem.spec.choices.link.name} link it gives some rows means outside the support. Use a "
            'link that keeps them inside, such as "log" or "logit"',
        )
    return as_trace(problem.model, recorded_values(problem.model)(layout.point(draws)), chains)


def run(problem: Problem, options: dict[str, Any]) -> Result:
    weights, rng = problem.spec.data.observations.weights, np.random.default_rng(options.get("random_seed"))
    posterior = checked_posterior(problem, weights)
    normal = approximated(problem, posterior)
    findings = of_approximation(posterior, normal, rng)
    draws = (normal if findings else shifted(posterior, normal)).draws(number_of_draws(options), rng)
    return Result(trace_of(problem, posterior.layout, draws, options["chains"]), findings)
