"""The log predictive density of held-out rows (Gelman, Hwang and Vehtari 2014, Statistics and Computing 24)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.observations import Observations, check_limits, check_weights
from pymc_dpglm.fitting.fitted import Fitted
from pymc_dpglm.formula.columns import Frame, complete_rows
from pymc_dpglm.formula.outcome import read_outcomes
from pymc_dpglm.regression.recording import limit_columns, limits_from, numbers_from

_INCOMPLETE = "Fill them in, or leave those rows out."


def weights_in(fit: Fitted, frame: Frame) -> Floats:
    """The frequency weights of new rows, which are all one unless the rows have the fit's column of weights."""
    name = fit.specification.choices.weights
    if name is None and (fit.specification.data.observations.weights != 1).any():
        warn("This fit was saved without the name of its column of weights, so each new row counts once.")
    if name is None or name not in frame.names:
        return np.ones(frame.n_rows)
    columns = frame.read([name], ())
    complete_rows(columns, frame.n_rows, drop=False, advice=_INCOMPLETE)
    check_weights(weights := numbers_from(name, columns, frame.n_rows))
    return weights


def _outcomes_in(fit: Fitted, frame: Frame) -> Observations:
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
    return found.updated(
        support=fit.specification.data.observations.support, weights=weights_in(fit, frame), limits=limits
    )


def score(fit: Fitted, new_data: Any, *, new_groups: bool = False) -> pd.Series:
    """The work of `Fit.score`."""
    rows = _outcomes_in(fit, Frame(new_data))
    with warnings.catch_warnings():
        # Cross-validation holds out each covariate's extremes in some fold, and the score itself shows any harm.
        warnings.filterwarnings("ignore", ".* lie outside the fitted range")
        prediction = fit.predict(new_data, new_groups=new_groups).with_trials(rows.trials)
    per_copy = prediction.log_predictive(rows.lower, rows.upper)
    scores = pd.Series(
        rows.weights * np.where(rows.weights > 0, per_copy, 0.0),
        new_data.index if isinstance(new_data, pd.DataFrame) else None,
        name="score",
    )
    if len(impossible := np.flatnonzero(~np.isfinite(scores))):
        warn(
            f"{len(impossible)} row(s), such as row {scores.index[impossible[0]]} with the outcome "
            f"{rows.recorded[impossible[0]]:.12g}, have no finite score, as the fit cannot give their outcomes. They "
            "lie outside its support, or on a bound or a level that no fitted row had."
        )
    return scores
