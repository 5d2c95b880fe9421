"""Whether a Normal approximation can be trusted, judged by the exact log posterior around its mode.

Importance weights cannot judge it: with a hundred parameters they vary wildly even where the coefficients are right.
But if the approximation is good, the gradient of the exact log posterior averages zero over its draws. The Newton step
of that average is the first correction to the posterior mean (Tierney, Kass and Kadane 1989).
"""

import numpy as np

from pymc_dpglm.checks.chains.statistics import r_hat_and_ess
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding, SamplingWarning
from pymc_dpglm.density.laplace import Approximation
from pymc_dpglm.density.log_posterior import LogPosterior

_PAIRS = 30
"""Of antithetic draws. The gradient's linear part cancels in a pair, and medians pass over the few wild ones."""

_FIRST_PAIRS = 5
"""If all these give small shifts, as with many rows, the rest are spared."""

_NEARNESS = 0.25
"""The draws are shrunk towards the mode by this factor, so that the third derivatives alone make the average.

Further out it is ruled by the skew of the jumps in empty cells, which hardly moves the coefficients.
"""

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


def largest_shift(posterior: LogPosterior, normal: Approximation, rng: np.random.Generator) -> float:
    """How far a coefficient's posterior mean is from its mode, to first order and in standard deviations."""
    rows, at_mode = normal.root[posterior.layout.of_coefficients], posterior(normal.mean).gradient
    to_shifts, shifts = normal.root @ rows.T / np.linalg.norm(rows, axis=1), []
    for step in _NEARNESS * rng.standard_normal((_PAIRS, len(normal.mean))) @ normal.root.T:
        average = (posterior(normal.mean + step).gradient + posterior(normal.mean - step).gradient) / 2
        shifts.append((average - at_mode) @ to_shifts / _NEARNESS**2)
        if len(shifts) == _FIRST_PAIRS and np.abs(shifts).max() < _LARGEST_SHIFT / 2:
            break
    return float(np.abs(np.median(shifts, axis=0)).max())


@np.errstate(invalid="ignore")
def likelihood_loss(posterior: LogPosterior, normal: Approximation, rng: np.random.Generator) -> float:
    """How far the draws' log likelihood falls below the mode's, over what a Normal posterior's would.

    By Bartlett's identity that is half the sum of squares of the rows' linear changes. Draws that leave a curved ridge
    lose far more, and so predict badly.
    """
    at_mode, weights, ratios = posterior(normal.mean).log_likelihood, posterior.weights, []
    for step in rng.standard_normal((_FIRST_PAIRS, len(normal.mean))) @ normal.root.T:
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
    elif not (shift := largest_shift(posterior, normal, rng)) < _LARGEST_SHIFT:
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
