"""Draws that vary as a survey's design says, and not as the model does.

With A the precision of the weighted pseudo-posterior, P the prior's, and B the design-based variance of the total
score, they have the covariance A^-1 (B + P) A^-1 (Binder 1983; Williams and Savitsky 2021).
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_dpglm.checks.approximation import of_approximation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.density.laplace import DIFFERENCE, Approximation, gradient_changes
from pymc_dpglm.density.log_posterior import LogPosterior
from pymc_dpglm.engines.normal import approximated, number_of_draws, trace_of, weighted_posterior
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.regression.specification import Problem

_MOST_LEVERAGE = 0.8


def _cluster_scores(survey: Survey, by_row: Floats, weights: Floats, of_prior: Floats) -> Floats:
    """Each cluster's total score, times (I - H)^(-1/2) for its leverage H (Bell and McCaffrey 2002).

    The fit has taken up part of each cluster's own score. The information is that of the rows' outer products.
    """
    if survey.replicates is not None:  # The survey's own factor stands in for this.
        return weights[:, None] * by_row
    roots, totals = np.sqrt(weights), np.zeros((len(survey.strata), by_row.shape[1]))
    factor = np.linalg.cholesky((by_row.T * weights) @ by_row + of_prior)
    whitened = linalg.solve_triangular(factor, by_row.T * roots, lower=True).T
    members = pd.Series(survey.clusters).groupby(survey.clusters).indices
    for cluster, rows in members.items():
        left, sizes, right = np.linalg.svd(whitened[rows], full_matrices=False)
        totals[cluster] = (roots[rows] @ left * sizes / np.sqrt(1 - np.minimum(sizes**2, _MOST_LEVERAGE))) @ right
    return (
        math.sqrt(1 - 1 / max(len(members), 2)) * totals @ factor.T
    )  # The replicates correct for the mean's leverage.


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
    by_row = np.column_stack([posterior(mean + DIFFERENCE * column).log_likelihood - at_mean for column in root.T])
    by_row /= DIFFERENCE
    precision = gradient_changes(prior, mean, prior(mean).gradient, root) @ root
    shares, directions = np.linalg.eigh((precision + precision.T) / 2)
    of_prior = rng.standard_normal((size, len(mean))) * np.sqrt(shares.clip(0, 1)) @ directions.T
    scores = _cluster_scores(survey, by_row, weights, directions * shares.clip(1e-6, 1) @ directions.T)
    of_design = np.array([(survey.replicate(draw) - 1) @ scores for draw in range(size)])
    degrees = survey.degrees_of_freedom
    widening = np.sqrt(degrees / rng.chisquare(degrees, (size, 1)))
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
