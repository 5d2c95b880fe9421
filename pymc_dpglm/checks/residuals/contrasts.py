"""Whether the model misses just the difference that a contrast asks about."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_dpglm.checks.coefficients import regression_of, term_for
from pymc_dpglm.checks.residuals.advice import FEWEST_ROWS, describe, point_masses, remedy
from pymc_dpglm.checks.residuals.covariates import Covariate
from pymc_dpglm.checks.residuals.pit import Residuals, as_simple_sample
from pymc_dpglm.checks.residuals.shape import Feature, departures, has_shape
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding, ModelWarning
from pymc_dpglm.formula.columns import as_labels
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.posterior.labels import scores_of
from pymc_dpglm.posterior.prediction import numbers_in

_SMOOTH_FALSE_ALARMS, _SHARE_FALSE_ALARMS, _TAIL_FALSE_ALARMS = 0.015, 0.006, 0.001
"""The tests overlap, so together they come to under 2%. Real groups mostly differ smoothly, so that one gets most."""
_LARGE_POINT, _POINT_FALSE_ALARMS, _LEFT_BY_A_POINT = 0.25, 0.013, 0.4
"""Where this share of the outcomes is on a bound, that share is the likeliest to differ, and its test gets most."""
_MOST_THRESHOLDS, _FEWEST_BEYOND = 9, 5


def _thresholds(residuals: Residuals, kind: str, at: Any, labels: list[str] | None) -> Floats:
    """The outcomes at which an answer depends on the CDF, where there are enough rows on both sides to judge it."""
    observed = residuals.observed
    if kind not in ("cdf", "exceedance", "quantile") or observed.trials is not None:  # Theirs is a latent probability.
        return np.empty(0)
    values = numbers_in("at", at if kind == "quantile" else scores_of(at, labels))
    if kind == "quantile":
        values = np.quantile(observed.y, values, weights=observed.weights, method="inverted_cdf")
    values = np.unique(values)
    values = values[:: -(-len(values) // _MOST_THRESHOLDS)]
    below, above = (
        observed.weights @ (observed.upper[:, None] <= values),
        observed.weights @ (observed.lower[:, None] > values),
    )
    return values[np.minimum(below, above) >= _FEWEST_BEYOND]


def of_contrast(fitted: FormulaPosterior, variable: str, kind: str, at: Any) -> Iterator[Finding]:
    """For a contrast of anything but the mean: whether the data differ along the variable in a way that the fit misses.

    The data's own shares at the thresholds that were asked for are set against the fit's, and so are the spread and
    the shape. However small a clear misfit is, the contrast's interval is too short to hold it.
    """
    spec, observed = fitted.specification, fitted.specification.data.observations
    varies = "varying" in spec.designs and variable in columns_of(spec.designs["varying"].covariates)
    if kind == "mean" or varies or observed.truncation:
        return
    draws = fitted.at_fitted_rows().draws
    observed = as_simple_sample(draws, observed, spec.survey)
    residuals = Residuals.of(draws, observed)
    if observed.size < FEWEST_ROWS or not has_shape(residuals):
        return
    features = point_masses(draws, observed, residuals, _POINT_FALSE_ALARMS, _LARGE_POINT * residuals.observed.size)
    left = _LEFT_BY_A_POINT if features else 1.0
    features += [
        Feature.of_polynomials("spread or skewness", [1, 2], residuals, left * _SMOOTH_FALSE_ALARMS),
        Feature.of_polynomials("tails", [3, 4], residuals, left * _TAIL_FALSE_ALARMS),
    ]
    if len(thresholds := _thresholds(residuals, kind, at, draws.term.labels)):
        shares, chances = residuals.of_shares(draws, observed, thresholds)
        features.append(Feature.of_shares("shares", shares, chances, residuals, left * _SHARE_FALSE_ALARMS))
    regression, term, weights = (
        regression_of(spec, fitted.namespace),
        term_for(spec, variable),
        residuals.observed.weights,
    )
    column = spec.data.columns[variable][residuals.rows]
    covariate = Covariate.of(term, as_labels(column) if spec.is_coded(variable) else column, weights)
    if found := list(departures(features, [covariate], weights, smallest_share=0.0)):
        yield Finding(
            ModelWarning,
            f"The data show a change in {describe(found)}, which the model cannot follow. So this contrast may be "
            "biased, and its interval too short.",
            f"To mend that, {remedy([term], regression, draws.term.family)}.",
        )
