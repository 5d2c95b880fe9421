"""The log predictive density of held-out rows (Gelman, Hwang and Vehtari 2014, Statistics and Computing 24)."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_dpglm.distributions.outcomes import check_limits, check_weights
from pymc_dpglm.formula.columns import Frame, complete_rows
from pymc_dpglm.formula.outcome import read_outcomes
from pymc_dpglm.formula.rows import Data, limits_from, numbers_from
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.conditional import warn_user

if TYPE_CHECKING:
    from pymc_dpglm.formula.result import Fit

_INCOMPLETE = "Fill them in, or leave those rows out."


def weights_in(fit: "Fit", frame: Frame) -> Floats:
    """The frequency weights of new rows, which are all one unless the rows have the fit's column of weights."""
    name = fit._specification.choices.weights
    if name is None and fit._specification.data.weights is not None:
        warn_user("This fit was saved without the name of its column of weights, so each new row counts once.")
    if name is None or name not in frame.names:
        return np.ones(frame.n_rows)
    columns = frame.read([name], ())
    complete_rows(columns, frame.n_rows, drop=False, advice=_INCOMPLETE)
    check_weights(weights := numbers_from(name, columns, frame.n_rows))
    return weights


def _outcomes_in(fit: "Fit", frame: Frame) -> Data:
    """The outcomes of new rows, read as the fit read its own."""
    outcome, censoring = fit._specification.design.outcome, fit._specification.choices.censoring
    if not all(part.is_harmless() for part in outcome.parts):
        # `load` checks only the right side of a formula, as nothing else evaluates the left.
        raise ValueError(
            f"The outcome {outcome.text} goes beyond the documented functions, so it is not computed for new rows. "
            "Make it a column of the data, and fit that."
        )
    y, trials, intervals = read_outcomes(outcome, frame, {})
    limits = limits_from(censoring, frame.read([x for x in censoring or () if isinstance(x, str)], ()), frame.n_rows)
    if limits is not None:
        check_limits(outcome.text, y, *limits)
    return Data({}, y, weights_in(fit, frame), limits, np.arange(frame.n_rows), trials, intervals)


def score(fit: "Fit", new_data: Any, *, new_groups: bool = False) -> pd.Series:
    """The log predictive density of each row: the log of its likelihood averaged over the posterior. Higher is better.

    A censored row scores the probability of its interval, and successes theirs in the row's trials.
    Where the rows have the fit's column of weights, a row's
    score is multiplied by its weight, so that the sum is that of all its copies.

    Parameters
    ----------
    new_data : DataFrame or dict
        With the formula's covariates and its outcome. The result has a pandas frame's index.
    new_groups : bool, default False
        As in `conditional`, which also tells how random effects are treated.
    """
    rows = _outcomes_in(fit, Frame(new_data))
    with warnings.catch_warnings():
        # Cross-validation holds out each covariate's extremes in some fold, and the score itself shows any harm.
        warnings.filterwarnings("ignore", ".* lie outside the fitted range")
        conditional = fit.conditional(new_data, new_groups=new_groups, trials=rows.trials)
    per_copy = conditional._log_predictive(*rows.records(fit._specification.choices.domain)[:2])
    scores = pd.Series(
        rows.copies * np.where(rows.copies > 0, per_copy, 0.0),
        new_data.index if isinstance(new_data, pd.DataFrame) else None,
        name="score",
    )
    if len(impossible := np.flatnonzero(~np.isfinite(scores))):
        warn_user(
            f"{len(impossible)} row(s), such as row {scores.index[impossible[0]]} with the outcome "
            f"{rows.y[impossible[0]]:.12g}, have no finite score, as the fit cannot give their outcomes. They lie "
            "outside its support, or on a bound or a level that no fitted row had."
        )
    return scores
