"""Draws that vary as a survey's design says, and not as the model does.

With A the precision of the weighted pseudo-posterior, P the prior's, and B the design-based variance of the total
score, they have the covariance A^-1 (B + P) A^-1 (Binder 1983; Williams and Savitsky 2021).
"""

from typing import Any

import numpy as np

from pymc_dpglm.checks.approximation import of_approximation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.density.laplace import DIFFERENCE, Approximation, gradient_changes
from pymc_dpglm.density.log_posterior import LogPosterior
from pymc_dpglm.engines.normal import approximated, number_of_draws, trace_of, weighted_posterior
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.regression.specification import Problem


def design_based_draws(
    posterior: LogPosterior,
    prior: LogPosterior,
    normal: Approximation,
    survey: Survey,
    weights: Floats,
    size: int,
    rng: np.random.Generator,
) -> Floats:
    """`weights` are those of the rows in `posterior`.

    Draw k uses the survey's replicate k, as averages over rows do.
    """
    mean, root = normal.mean, normal.root
    at_mean = posterior(mean).log_likelihood
    # In the coordinates that `root` whitens, A is the identity.
    scores = np.column_stack(
        [
            np.bincount(survey.clusters, weights * (posterior(mean + DIFFERENCE * column).log_likelihood - at_mean))
            for column in root.T
        ]
    )
    precision = gradient_changes(prior, mean, prior(mean).gradient, root) @ root
    shares, directions = np.linalg.eigh((precision + precision.T) / 2)
    of_prior = rng.standard_normal((size, len(mean))) * np.sqrt(shares.clip(0, 1)) @ directions.T
    of_design = np.array([(survey.replicate(draw) - 1) @ scores for draw in range(size)]) / DIFFERENCE
    widening = np.sqrt(survey.degrees_of_freedom / rng.chisquare(survey.degrees_of_freedom, (size, 1)))
    return mean + (of_prior + widening * of_design) @ root.T


def run(problem: Problem, options: dict[str, Any]) -> Result:
    survey, rng = problem.spec.survey, np.random.default_rng(options.get("random_seed"))
    assert survey is not None
    weights = survey.scaled_weights
    posterior, normal = approximated(problem, weights)
    findings = of_approximation(posterior, normal, weights, rng)
    prior = weighted_posterior(problem, 0 * weights)
    draws = design_based_draws(posterior, prior, normal, survey, weights, number_of_draws(options), rng)
    return Result(trace_of(problem, posterior.layout, draws, options["chains"]), findings)
