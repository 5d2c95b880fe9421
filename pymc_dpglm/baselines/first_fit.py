"""What the default priors learn from a first fit of the mean, by quasi-likelihood (Wedderburn 1974)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dpglm.baselines.censored_fit import completed
from pymc_dpglm.baselines.truncated_counts import untruncated
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Counts, interior
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.kernels.base import Kernel

_LEAST_LEFT = 0.02
"""The share of the degrees of freedom that must be left to the residuals."""

MeanFitter = Callable[[Observations], tuple[Floats, float]]
"""Fits the mean to the `y` of these `rows`, each counted once. It gives the fitted means, and (n - p) / n."""


class DispersionError(ValueError):
    """The dispersion could not be found, and has to be given."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(
            f"The defaults of {name} need its dispersion, but {cause}. Pass dispersion=, a rough value of the "
            "residual standard deviation (on a half-line the coefficient of variation; on an interval, "
            "sd / sqrt(mu (1 - mu)) after scaling to (0, 1); for counts, sd / sqrt(mu))."
        )


class QuasiFit(NamedTuple):
    """The dispersion, the fitted means, and Pearson residuals inflated to have it as their root mean square.

    In `outcomes` each censored value is replaced by a draw from the fitted classical family.
    """

    dispersion: float
    means: Floats
    residuals: Floats
    outcomes: Floats


FirstFit = Callable[[str, Observations], QuasiFit]
"""From the outcome's name and some of its rows to the fit to those. `dp.fit` and `DPGLM` each have their own."""


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


@np.errstate(all="ignore")
def with_imputation(name: str, refit: Callable[[Floats], Floats], outcomes: Observations) -> QuasiFit:
    """`refit` takes outcomes to their fitted means."""
    support, y, fitted = outcomes.support, outcomes.y, refit(outcomes.y)
    if not interior(support, fitted).all():
        raise DispersionError(name, "a first fit put mu outside the support (a link would keep it inside)")
    if outcomes.censored.any():
        fitted, y = completed(refit, outcomes, fitted)
    if isinstance(support, Counts) and outcomes.truncation and outcomes.truncation[0].max() > 0:
        fitted, y = untruncated(outcomes._replace(y=y), fitted)
    spread = root_mean_square(residuals := (y - fitted) / support.spread(fitted))
    exact = not spread > 1e-9 * root_mean_square((y - y.mean()) / support.spread(y.mean()))
    return QuasiFit(0.0 if exact else spread, fitted, residuals, y)


def corrected(name: str, fit: QuasiFit, left: float) -> QuasiFit:
    """For the degrees of freedom that the fit used, of which a share is `left`."""
    if left < _LEAST_LEFT or not fit.dispersion:
        raise DispersionError(name, "mu can fit the outcomes exactly")
    return fit._replace(dispersion=fit.dispersion / np.sqrt(left), residuals=fit.residuals / np.sqrt(left))


@np.errstate(all="ignore")
def quasi_fit_by(fit_means: MeanFitter, name: str, outcomes: Observations) -> QuasiFit:
    """The fit to rows of equal weight, where the caller knows how to fit the mean."""
    left = 1.0

    def refit(y: Floats) -> Floats:
        nonlocal left
        means, left = fit_means(outcomes._replace(y=y))
        return means

    fit = with_imputation(name, refit, outcomes)
    return corrected(name, fit, left)


class Evidence(NamedTuple):
    """What a default prior was set from, so that it can be checked: a first `fit`, if there was one, to these `rows`.

    `kernel` is the default one, unless the user passed another. With trials, `spreads` holds that of the rows' own
    probabilities on the arcsine scale, and then the least that the grid resolves.
    """

    rows: Observations
    fit: QuasiFit | None
    dispersion: float | None = None
    kernel: Kernel | None = None
    spreads: tuple[float, float] | None = None
    is_shifted: bool = False
