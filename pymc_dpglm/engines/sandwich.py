"""Draws that vary as a survey's design says, and not as the model does.

With A the precision of the weighted pseudo-posterior, P the prior's, and B the design-based variance of the total
score, they have the covariance A^-1 (B + P) A^-1 (Binder 1983; Williams and Savitsky 2021). These three are found at
the mode, or else from a sample of the pseudo-posterior.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_dpglm.checks.approximation import of_approximation, of_sampled_moments
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.density.curvature import gradient_changes, with_row_scores
from pymc_dpglm.density.laplace import Approximation
from pymc_dpglm.density.log_posterior import LogPosterior
from pymc_dpglm.engines.hamiltonian.engine import Run
from pymc_dpglm.engines.normal import (
    approximated,
    checked_posterior,
    narrowed,
    number_of_draws,
    trace_of,
    weighted_posterior,
)
from pymc_dpglm.engines.protocol import Result
from pymc_dpglm.regression.specification import Problem

_MOST_LEVERAGE = 0.8
_CHAINS, _FEWEST_DRAWS, _DRAWS_A_PARAMETER = 4, 1000, 4
"""Of the sample of the pseudo-posterior, which must give its whole covariance."""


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


class _Expansion(NamedTuple):
    """The pseudo-posterior as `centre + root @ z`, where z has the variance A^-1 = I.

    `scores` has the gradient in z of each row's log likelihood, and `prior_precision` is P.
    """

    centre: Floats
    root: Floats
    scores: Floats
    prior_precision: Floats


def _at_the_mode(posterior: LogPosterior, prior: LogPosterior, normal: Approximation) -> _Expansion:
    mode, root = normal.mean, normal.root
    _, scores = with_row_scores(posterior, mode, root)
    return _Expansion(mode, root, scores, gradient_changes(prior, mode, prior(mode).gradient, root) @ root)


def _over_draws(problem: Problem, posterior: LogPosterior, prior: LogPosterior, draws: Floats) -> _Expansion:
    """Each derivative is the slope of a regression on the draws, so the pseudo-posterior need not be Normal.

    The scores are then those of the Bayesian infinitesimal jackknife (Giordano and Broderick 2023).
    """
    centre, covariance = draws.mean(axis=0), np.cov(draws.T)
    root = narrowed(problem, posterior.layout, np.linalg.cholesky(covariance).astype(float))
    to_slopes = np.linalg.solve(covariance, (draws - centre).T).T @ root / (len(draws) - 1)
    scores = sum(np.outer(posterior(draw).log_likelihood, each) for draw, each in zip(draws, to_slopes, strict=True))
    return _Expansion(centre, root, np.asarray(scores), -to_slopes.T @ prior.at_each(draws)[1] @ root)


def _design_based_draws(expansion: _Expansion, survey: Survey, size: int, rng: np.random.Generator) -> Floats:
    """Draw k uses the survey's replicate k, as averages over rows do."""
    centre, root, by_row, precision = expansion
    shares, directions = np.linalg.eigh((precision + precision.T) / 2)
    of_prior = rng.standard_normal((size, len(centre))) * np.sqrt(shares.clip(0, 1)) @ directions.T
    scores = _cluster_scores(survey, by_row, survey.scaled_weights, directions * shares.clip(1e-6, 1) @ directions.T)
    of_design = np.array([(survey.replicate(draw) - 1) @ scores for draw in range(size)])
    degrees = survey.degrees_of_freedom
    widening = np.sqrt(degrees / rng.chisquare(degrees, (size, 1)))
    return centre + (of_prior + widening * of_design) @ root.T


def run(problem: Problem, options: dict[str, Any], *, is_sampled: bool = False) -> Result:
    survey, rng = problem.spec.survey, np.random.default_rng(options.get("random_seed"))
    assert survey is not None
    weights = survey.scaled_weights
    posterior, prior = checked_posterior(problem, weights), weighted_posterior(problem, 0 * weights)
    if is_sampled:
        length = max(_DRAWS_A_PARAMETER * len(posterior.start), _FEWEST_DRAWS) // _CHAINS
        chains = Run(problem, posterior, options | {"chains": _CHAINS, "random_seed": rng}).vectors(length)
        findings = of_sampled_moments(chains[..., posterior.layout.of_coefficients])
        expansion = _over_draws(problem, posterior, prior, np.concatenate(chains))
    else:
        normal = approximated(problem, posterior)
        findings = of_approximation(posterior, normal, rng)
        expansion = _at_the_mode(posterior, prior, normal)
    draws = _design_based_draws(expansion, survey, number_of_draws(options), rng)
    return Result(trace_of(problem, posterior.layout, draws, options["chains"]), findings)
