"""The warnings that an answer carries: that its chains failed, or that the model misses what it asks about."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.convergence.failures import failure
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.callers import warn
from pymc_dpglm.diagnostics.advice import FEWEST_ROWS, describe, point_masses, remedy
from pymc_dpglm.diagnostics.covariates import Covariate
from pymc_dpglm.diagnostics.diagnosis import recorded_log_likelihood
from pymc_dpglm.diagnostics.residuals import Residuals
from pymc_dpglm.diagnostics.shape_check import Feature, departures, has_shape
from pymc_dpglm.fitting.fitted import Fitted
from pymc_dpglm.fitting.formula_checks import regression_of, term_for
from pymc_dpglm.formula.columns import as_labels
from pymc_dpglm.posterior.labels import scores_of
from pymc_dpglm.posterior.prediction import numbers_in

_SMOOTH_FALSE_ALARMS, _SHARE_FALSE_ALARMS, _TAIL_FALSE_ALARMS = 0.015, 0.006, 0.001
"""The tests overlap, so together they come to under 2%. Real groups mostly differ smoothly, so that one gets most."""
_LARGE_POINT, _POINT_FALSE_ALARMS, _LEFT_BY_A_POINT = 0.25, 0.013, 0.4
"""Where this share of the outcomes is on a bound, that share is the likeliest to differ, and its test gets most."""
_MOST_THRESHOLDS, _FEWEST_BEYOND = 9, 5


@dataclass
class _Findings:
    """What has been worked out from a fit whose coefficients have the draws with this `digest`."""

    digest: int
    failure: str | None
    residuals: Residuals | None = None


_FINDINGS: weakref.WeakKeyDictionary[pm.Model, _Findings] = weakref.WeakKeyDictionary()
"""A fit has a model of its own, so these go when it does. They are renewed if the user changes its trace."""


def _failure(fitted: Fitted) -> str | None:
    if (problems := fitted.specification.approximation) is not None:
        return problems[0] if problems else None
    for idata in fitted.traces():
        series = fitted._replace(idata=idata).summarised() | recorded_log_likelihood(idata, fitted.model)
        if found := failure(series, idata):
            return f"This answer cannot be trusted, as the fit's chains failed. {found}. .diagnose() says what to do."
    return None


def _findings(fitted: Fitted) -> _Findings:
    digest, known = hash(fitted.posterior["beta"].values.tobytes()), _FINDINGS.get(fitted.model)
    if known is None or known.digest != digest:
        known = _FINDINGS[fitted.model] = _Findings(digest, _failure(fitted))
    return known


def warn_if_failed(fitted: Fitted) -> None:
    """For any table: warn of chains that are stuck, apart or often divergent, or of a poor approximation."""
    if found := _findings(fitted).failure:
        warn(found)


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


def warn_if_missed(fitted: Fitted, variable: str, kind: str, at: Any) -> None:
    """For a contrast of anything but the mean: warn if the data differ along the variable in a way that the fit misses.

    The data's own shares at the thresholds that were asked for are set against the fit's, and so are the spread and
    the shape. However small a clear misfit is, the contrast's interval is too short to hold it.
    """
    spec, observed = fitted.specification, fitted.specification.data.observations
    if kind == "mean" or observed.size < FEWEST_ROWS or spec.survey is not None or observed.truncation:
        return
    known, draws = _findings(fitted), fitted.predict().draws
    residuals = known.residuals = known.residuals or Residuals.of(draws, observed)
    if not has_shape(residuals):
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
        warn(
            f"The data show a change in {describe(found)}, which the model cannot follow. So this contrast may be "
            f"biased, and its interval too short: {remedy([term], regression, draws.term.family)}."
        )
