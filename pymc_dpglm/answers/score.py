"""The scores of a formula's held-out rows, which are read as the fit read its own."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.answers.conditional import at_new_rows, in_trials, prediction_of
from pymc_dpglm.answers.predictive import check_kind, predictive_scores, score_name
from pymc_dpglm.checks.answers import of_means_beyond_atoms
from pymc_dpglm.checks.scores import of_impossible_outcomes, of_scale, of_unnamed_weights
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations, check_limits, check_truncation, check_weights
from pymc_dpglm.data.people import People
from pymc_dpglm.data.recording import limit_columns, limits_from, numbers_from, truncated
from pymc_dpglm.data.survey import check_sampling_weights
from pymc_dpglm.formula.columns import Frame, complete_rows
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.formula.outcome import Outcome, read_outcomes
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior


def weights_in(fit: FormulaPosterior, frame: Frame) -> Floats:
    """The weights of new rows, which are all one unless the rows have the fit's column of weights."""
    name = fit.specification.weighted_by
    warn(of_unnamed_weights(fit.specification))
    if name is None or name not in frame.names:
        return np.ones(frame.n_rows)
    columns = frame.read([name], ())
    complete_rows(columns, frame.n_rows, drop=False)
    weights = numbers_from(name, columns, frame.n_rows)
    (check_weights if name == fit.specification.choices.weights else partial(check_sampling_weights, name))(weights)
    return weights


def averaging_weights_in(fit: FormulaPosterior, frame: Frame) -> Floats:
    """Where new rows have the fit's column `id`, each person counts once."""
    people, outcome = fit.specification.people, fit.specification.outcome
    if people is None or people.column not in frame.names:
        return weights_in(fit, frame)
    names = [people.column, *(name for name in columns_of(outcome.parts[2:]) if name in frame.names)]
    complete_rows(columns := frame.read(names, names[:1]), frame.n_rows, drop=False)
    _check_harmless(outcome)
    return weights_in(fit, frame) * People.of(people.column, columns, outcome.starts(columns, {})).shares


def _check_harmless(outcome: Outcome) -> None:
    """`load` checks only the right side of a formula, as nothing else evaluates the left."""
    if not all(part.is_harmless() for part in outcome.parts):
        raise ValueError(
            f"The outcome {outcome.text} goes beyond the documented functions, so it is not computed for new rows. "
            "Make it a column of the data, and fit that."
        )


def outcomes_in(fit: FormulaPosterior, frame: Frame) -> Observations:
    """The outcomes of new rows, read as the fit read its own."""
    outcome, censoring = fit.specification.outcome, fit.specification.choices.censoring
    _check_harmless(outcome)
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


def score(fit: FormulaPosterior, new_data: Any, kind: str, *, new_groups: bool) -> pd.Series:
    """The work of `Fit.score`."""
    check_kind(kind)
    rows, outcome = outcomes_in(fit, Frame(new_data)), fit.specification.outcome
    _check_censoring(kind, outcome.name, rows)
    _check_bounds(outcome.name, rows, fit.specification.data.observations)
    # Cross-validation holds out each covariate's extremes in some fold, and the score itself shows any harm.
    prediction = at_new_rows(fit, new_data, new_groups=new_groups, may_extrapolate=True)
    prediction = prediction_of(in_trials(prediction, rows.trials))
    warn([*of_scale(kind, outcome, prediction, rows), *of_means_beyond_atoms(prediction.draws)])
    values = predictive_scores(prediction, kind, rows)
    if kind != "z_score":
        values = rows.weights * np.where(rows.weights > 0, values, 0.0)
    index = new_data.index if isinstance(new_data, pd.DataFrame) else None
    scores = pd.Series(values, index, name=score_name(kind))
    warn(of_impossible_outcomes(scores, rows))
    return scores
