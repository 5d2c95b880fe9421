"""Whether a Normal approximation can be trusted, judged by the exact log posterior around its mode.

Importance weights cannot judge it: with a hundred parameters they vary wildly even where the coefficients are right.
So it is judged by how far the posterior's mean lies from its mode, and by how well its draws fit the rows.
"""

import numpy as np

from pymc_dpglm.checks.chains.statistics import r_hat_and_ess
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding, SamplingWarning
from pymc_dpglm.density.laplace import Approximation
from pymc_dpglm.density.log_posterior import LogPosterior

_PAIRS = 5
"""Of antithetic draws, whose log likelihoods are judged."""

_LARGEST_SHIFT = 0.5
"""Of a coefficient, in standard deviations."""

_LARGEST_LOSS, _HARMLESS_LOSS = 1.6, 2.0
"""Of `likelihood_loss`, and a log likelihood that is added to its denominator.

Real data sets whose approximate shares were half as wide again as they should be lay above the first.
"""
_ROWS_A_COEFFICIENT = 5
"""As under maximum likelihood, the intervals are too short by the factor sqrt(1 - p / n), here by a tenth."""
_HIGHEST_R_HAT = 1.05
"""Only two moments are taken from a survey's chains, so they need less than the usual 1.01."""


def largest_shift(posterior: LogPosterior, normal: Approximation) -> float:
    """Of a coefficient, from its mode to its posterior mean, in standard deviations."""
    rows = normal.root[posterior.layout.of_coefficients]
    return float(np.abs(rows @ normal.shift / np.linalg.norm(rows, axis=1)).max())


@np.errstate(invalid="ignore")
def likelihood_loss(posterior: LogPosterior, normal: Approximation, rng: np.random.Generator) -> float:
    """How far the draws' log likelihood falls below the mode's, over what a Normal posterior's would.

    By Bartlett's identity that is half the sum of squares of the rows' linear changes. Draws that leave a curved ridge
    lose far more, and so predict badly.
    """
    at_mode, weights, ratios = posterior(normal.mean).log_likelihood, posterior.weights, []
    for step in rng.standard_normal((_PAIRS, len(normal.mean))) @ normal.root.T:
        ahead, behind = (posterior(normal.mean + sign * step).log_likelihood - at_mode for sign in (1, -1))
        lost, expected = -weights @ (ahead + behind) / 2, weights @ (ahead - behind) ** 2 / 8
        ratios.append(lost / (expected + _HARMLESS_LOSS))
    return float(np.median(np.nan_to_num(ratios, nan=np.inf)))


def of_approximation(posterior: LogPosterior, normal: Approximation, rng: np.random.Generator) -> list[Finding]:
    """Why the approximation should not be trusted, if it should not."""
    n_rows, posterior = posterior.weights.sum(), normal.subsample or posterior
    if not normal.converged:
        fault = "the search found no clear mode"
    elif (count := posterior.layout.of_coefficients.sum()) * _ROWS_A_COEFFICIENT > n_rows:
        fault = f"its mode understates the spread when there are {count} coefficients for {n_rows:.0f} rows"
    elif not (shift := largest_shift(posterior, normal)) < _LARGEST_SHIFT:
        fault = f"the exact posterior is skewed, and would move a coefficient by about {shift:.1f} standard deviations"
    elif not (loss := likelihood_loss(posterior, normal, rng)) < _LARGEST_LOSS:
        fault = (
            f"its draws fit the rows {loss:.1f} times as badly as a Normal posterior's would, which widens predictions"
        )
    else:
        return []
    cause = f"The Normal approximation is not to be trusted, as {fault}."
    return [Finding(SamplingWarning, cause, "Check the mean's formula, and sample the fit.")]


def of_sampled_moments(coefficients: Floats) -> list[Finding]:
    """For a survey, whose intervals rest on the mean and covariance of these draws, (chain, draw, coefficient)."""
    r_hats, _ = r_hat_and_ess(np.moveaxis(coefficients, 2, 0))
    if not (r_hats > _HIGHEST_R_HAT).any():
        return []
    cause = f"The chains behind this survey's intervals disagree on the coefficients (R-hat is {r_hats.max():.2f})."
    return [Finding(SamplingWarning, cause, "Raise tune, or simplify the formula.")]
