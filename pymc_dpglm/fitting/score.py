"""Scores of held-out rows under the posterior predictive distribution (Gneiting and Raftery 2007, JASA 102)."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.observations import Observations, check_limits, check_truncation, check_weights
from pymc_dpglm.fitting.fitted import Fitted
from pymc_dpglm.formula.columns import Frame, complete_rows
from pymc_dpglm.formula.outcome import Outcome, read_outcomes
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.regression.rows.recording import limit_columns, limits_from, numbers_from, truncated
from pymc_dpglm.regression.rows.survey import check_sampling_weights

_KINDS = ("log", "crps", "z_score")
_INCOMPLETE = "Fill them in, or leave those rows out."


def weights_in(fit: Fitted, frame: Frame) -> Floats:
    """The weights of new rows, which are all one unless the rows have the fit's column of weights."""
    name = fit.specification.weighted_by
    if name is None and (fit.specification.data.observations.weights != 1).any():
        warn("This fit was saved without the name of its column of weights, so each new row counts once.")
    if name is None or name not in frame.names:
        return np.ones(frame.n_rows)
    columns = frame.read([name], ())
    complete_rows(columns, frame.n_rows, drop=False, advice=_INCOMPLETE)
    weights = numbers_from(name, columns, frame.n_rows)
    (check_weights if name == fit.specification.choices.weights else partial(check_sampling_weights, name))(weights)
    return weights


def outcomes_in(fit: Fitted, frame: Frame) -> Observations:
    """The outcomes of new rows, read as the fit read its own."""
    outcome, censoring = fit.specification.outcome, fit.specification.choices.censoring
    if not all(part.is_harmless() for part in outcome.parts):
        # `load` checks only the right side of a formula, as nothing else evaluates the left.
        raise ValueError(
            f"The outcome {outcome.text} goes beyond the documented functions, so it is not computed for new rows. "
            "Make it a column of the data, and fit that."
        )
    found = read_outcomes(outcome, frame, {})
    limits = limits_from(censoring, frame.read(limit_columns(censoring), ()), frame.n_rows)
    if limits is not None:
        check_limits(outcome.text, found.recorded, *limits)
    window, support = fit.specification.choices.truncation, fit.specification.data.observations.support
    found = truncated(found, window, frame.read(limit_columns(window), ()))
    check_truncation(
        outcome.text, found := found.updated(support=support, weights=weights_in(fit, frame), limits=limits)
    )
    return found


def _check_bounds(name: str, rows: Observations, fitted: Observations) -> None:
    """A limit of truncation on a bound leaves that bound out only if no row lies on it, which held in the fit."""
    if fitted.truncation and rows.on_bounds.any() and not fitted.on_bounds.any():
        raise ValueError(f"{name} lies on a bound of its support in some rows, which the truncated fit never saw.")


def _check_censoring(kind: str, name: str, rows: Observations) -> None:
    """Limits that are known for every row, censored or not, leave a proper CRPS. Censoring times alone do not."""
    if kind != "log" and rows.truncation:
        raise ValueError(f'The {kind} would compare {name} with its distribution before truncation. Use kind="log".')
    if kind != "log" and rows.censored.any() and not (kind == "crps" and rows.intervals is None):
        raise ValueError(
            f"The {kind} needs exact outcomes, but {name} is censored in {rows.censored.sum()} row(s), and leaving "
            'those out would bias it. Use kind="log", which scores the probability of each interval.'
        )


def _warn_of_scale(kind: str, outcome: Outcome, prediction: Prediction, rows: Observations) -> None:
    """A density and a distance change with the outcome's scale. A probability and a centile do not."""
    values = {"number": outcome.parts, "survival": outcome.parts[:1], "interval": outcome.parts}.get(outcome.kind, [])
    has_density = not (prediction.draws.kernel.discrete or rows.censored.all())
    if (kind == "crps" or (kind == "log" and has_density)) and (
        computed := [part for part in values if part.code not in ("_0", "I(_0)")]
    ):
        text, columns = computed[0].text, " and ".join(computed[0].columns)
        way_out = (
            "To compare them, add the log of the transformation's slope to each exact row's score: for log(y), "
            "subtract log(y)."
            if kind == "log"
            else "To compare models, give them the same outcome."
        )
        warn(
            f"These scores are on the scale of {text}, so they cannot be compared with those of a model for {columns} "
            f"on another scale. {way_out}"
        )


def score(fit: Fitted, new_data: Any, kind: str, *, new_groups: bool) -> pd.Series:
    """The work of `Fit.score`."""
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")
    rows, outcome = outcomes_in(fit, Frame(new_data)), fit.specification.outcome
    _check_censoring(kind, outcome.name, rows)
    _check_bounds(outcome.name, rows, fit.specification.data.observations)
    with warnings.catch_warnings():
        # Cross-validation holds out each covariate's extremes in some fold, and the score itself shows any harm.
        warnings.filterwarnings("ignore", ".* lie outside the fitted range")
        prediction = fit.predict(new_data, new_groups=new_groups).with_trials(rows.trials)
    _warn_of_scale(kind, outcome, prediction, rows)
    if kind == "z_score":
        values = prediction.predictive_z_scores(rows.lower)
    else:
        per_copy = (
            prediction.log_predictive(rows.lower, rows.upper, rows.truncation)
            if kind == "log"
            else prediction.predictive_crps(rows.recorded, rows.limits)
        )
        values = rows.weights * np.where(rows.weights > 0, per_copy, 0.0)
    index = new_data.index if isinstance(new_data, pd.DataFrame) else None
    scores = pd.Series(values, index, name="score" if kind == "log" else kind)
    if len(impossible := np.flatnonzero(~np.isfinite(scores))):
        warn(
            f"{len(impossible)} row(s), such as row {scores.index[impossible[0]]} with the outcome "
            f"{rows.recorded[impossible[0]]:.12g}, have no finite score, as the fit cannot give their outcomes. They "
            "lie outside its support, or on a bound or a level that no fitted row had."
        )
    return scores
