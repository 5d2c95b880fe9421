"""Draws that vary as a survey's design says, and not as the model does.

With A the precision of the weighted pseudo-posterior, P the prior's, and B the design-based variance of the total
score, they have the covariance A^-1 (B + P) A^-1 (Binder 1983; Williams and Savitsky 2021).
"""

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.inference.direct.density import LogPosterior
from pymc_dpglm.inference.normal import DIFFERENCE, Normal, gradient_changes
from pymc_dpglm.regression.rows.survey import Survey


def design_based_draws(
    posterior: LogPosterior,
    prior: LogPosterior,
    normal: Normal,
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
