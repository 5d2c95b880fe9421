"""Which default model the outcomes get, and the rows of the first fit that sets it."""

import logging
from collections.abc import Callable

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.distributions import defaults, lattices
from pymc_dpglm.distributions.dispersion import QuasiFit, quasi_fit
from pymc_dpglm.distributions.outcomes import Outcomes, hint_if_whole
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Counts, Domain

_log = logging.getLogger("pymc.dpglm")
_ENOUGH_OFF_BOUNDS = 20
"""With fewer outcomes off the bounds, the first fit takes those on the bounds as well."""

Fitter = Callable[[Outcomes], tuple[float, QuasiFit | None]]


def choose_defaults(
    model: pm.Model,
    name: str,
    mu: TensorVariable,
    outcomes: Outcomes,
    *,
    support: Domain,
    kernel: kernels._Kernel | None,
    dispersion: float | None,
    start: Floats,
) -> defaults.Defaults | lattices.Lattice:
    """`start` holds the means at the model's initial point."""

    def fit_to(rows: Outcomes) -> tuple[float, QuasiFit | None]:
        if dispersion is not None:
            return dispersion, None
        fit = quasi_fit(model, name, mu, rows, support)
        _log.info("%s has dispersion %.4g, which sets its defaults.", name, fit.dispersion)
        return fit.dispersion, fit

    outcomes = outcomes.copies()
    on_bounds = outcomes.on_bounds(support)
    if isinstance(support, Counts):
        return _for_counts(name, outcomes, kernel, fit_to)
    if isinstance(kernel, kernels.Exact) or (kernel is None and on_bounds.all()):
        values = lattices.scale_values(name, outcomes.y, support)
        if len(values) == 2:
            return lattices.binary(values)
        return lattices.finite_scale(values, outcomes, support, fit_to(outcomes)[0])
    if kernel is None:
        hint_if_whole(name, outcomes, support)
    # The kernel and the center describe the continuous part alone.
    inner = outcomes.take(~on_bounds)
    rows = inner if len(np.unique(inner.y)) >= _ENOUGH_OFF_BOUNDS else outcomes
    scale, fit = fit_to(rows)
    chosen = defaults.choose(rows.y if fit is None else fit.outcomes, rows.size, support, scale, fit)
    return chosen.with_point_masses(outcomes, start) if on_bounds.any() else chosen


def _for_counts(name: str, outcomes: Outcomes, kernel: kernels._Kernel | None, fit_to: Fitter) -> lattices.Lattice:
    # Among counts that are otherwise large, zeros are a heap of their own and say nothing of the spread.
    positive = outcomes.take(outcomes.y > 0)
    apart = (
        np.quantile(positive.y, 0.25) >= 5 and len(np.unique(positive.y)) >= 3 and len(positive.y) >= _ENOUGH_OFF_BOUNDS
    )
    rows = positive if apart else outcomes
    scale, fit = fit_to(rows)
    if fit is None:
        means, residuals = np.quantile(rows.y, [0.1, 0.9]).clip(min=0.1), None
        variance = lattices.CountVariance(scale**2, 0.0)
    else:
        means, variance = fit.means, lattices.CountVariance.fitted(fit.means, fit.residuals)
        residuals = fit.residuals / np.sqrt(variance.at(means) / means)
        outcomes = (
            outcomes if apart else outcomes._replace(y=np.where(outcomes.sides, fit.outcomes.round(), outcomes.y))
        )
    return lattices.counts(name, outcomes, means, variance, defaults.bandwidth(rows.size, residuals), kernel)
