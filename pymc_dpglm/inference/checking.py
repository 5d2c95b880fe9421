"""Whether a Normal approximation can be trusted, judged by the exact log posterior at its draws.

Importance weights cannot judge it: with a hundred parameters they vary wildly even where the coefficients are right.
But if the approximation is good, the gradient of the exact log posterior averages zero over its draws, and the Newton
step of that average says how far its mean is off, as in variational inference (Opper and Archambeau 2009).
"""

import numpy as np

from pymc_dpglm.inference.density import LogPosterior
from pymc_dpglm.inference.normal import Normal

_PAIRS = 20
"""Of antithetic draws. The gradient's linear part cancels in a pair, and medians pass over the few wild ones."""

_LARGEST_SHIFT = 0.35
"""Of a coefficient, in standard deviations. One Newton step tends to fall short, so this is under a half."""

_LARGEST_DEFICIT = 0.08
"""By how much the log posterior at a typical draw may be under the approximation's, for each parameter."""


def discrepancies(posterior: LogPosterior, normal: Normal, rng: np.random.Generator) -> tuple[float, float]:
    """The largest shift of a coefficient of the mean, and the deficit of the log posterior for each parameter."""
    standard = rng.standard_normal((_PAIRS, len(normal.mean)))
    found = [posterior(normal.mean + normal.root @ z)[:2] for z in (*standard, *-standard)]
    values, gradients = (np.reshape(part, (2, _PAIRS, -1)) for part in zip(*found, strict=True))
    deficits = posterior(normal.mean).value - (standard**2).sum(axis=1) / 2 - values[..., 0]
    rows = [normal.root[place] for name, place in posterior.layout.places.items() if name.startswith("beta")]
    directions = np.vstack(rows) / np.linalg.norm(np.vstack(rows), axis=1, keepdims=True)
    shifts = np.median(np.nan_to_num(gradients.mean(axis=0)) @ normal.root @ directions.T, axis=0)
    return float(np.abs(shifts).max()), float(np.median(deficits)) / len(normal.mean)


def problems(posterior: LogPosterior, normal: Normal, rng: np.random.Generator) -> list[str]:
    """A sentence on why the approximation should not be trusted, or none."""
    shift, deficit = discrepancies(posterior, normal, rng)
    if not normal.converged:
        fault = "the search found no clear mode"
    elif not shift < _LARGEST_SHIFT:
        fault = f"the exact posterior would move a coefficient by {shift:.1f} standard deviations or more"
    elif not deficit < _LARGEST_DEFICIT:
        fault = "its draws are far less probable under the exact posterior than they should be"
    else:
        return []
    return [f"The Normal approximation is not to be trusted, as {fault}: check the mean's formula, and sample the fit."]
