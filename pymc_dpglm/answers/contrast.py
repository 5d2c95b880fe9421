"""Contrasts by standardisation, or the g-formula (Hernán and Robins 2020, Causal Inference: What If, chapter 13).

A variable is set to one value in every row, and the rows' distributions are averaged. Two such averages are compared.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_dpglm.answers.comparing import compared
from pymc_dpglm.answers.conditional import at_new_rows
from pymc_dpglm.answers.score import averaging_weights_in, outcomes_in
from pymc_dpglm.checks.answers import of_unequal_trials
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.records import distinct_rows
from pymc_dpglm.data.recording import numbers_from
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.posterior.covariates import for_tables, groups_by
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.posterior.formula.new_rows import usual_values
from pymc_dpglm.posterior.populations import Population
from pymc_dpglm.posterior.prediction import Prediction, Question, averages
from pymc_dpglm.posterior.summaries import summarise


class Scenarios(NamedTuple):
    """For each value of a variable, the outcome's distribution in each group. `labels` has one row a group."""

    values: list[Any]
    averages: list[Prediction]
    labels: dict[str, Any]

    def _contrasts(self, kind: str, at: ArrayLike | None, ratio: bool) -> tuple[Question, Floats]:
        return compared(self.averages, kind, at, ratio=ratio, first=f"at the first value, {self.values[0]!r},")

    def compare(self, kind: str, at: ArrayLike | None, ratio: bool, prob: float) -> pd.DataFrame:
        """One row for each later value, group and `at`, in that order."""
        validation.probability(prob)
        question, contrasts = self._contrasts(kind, at, ratio)
        value, group, place = np.indices(contrasts.shape[1:]).reshape(3, -1)
        table = pd.DataFrame({"value": [self.values[1 + k] for k in value], "reference": self.values[0]})
        for name, labels in self.labels.items():
            table[f"{name}_data" if name in ("value", "reference") else name] = labels[group]
        table["at"] = self.averages[0].shown(question)[place]
        table["mean"], table["lower"], table["upper"] = summarise(contrasts, prob, self.averages[0].n_copies).reshape(
            3, -1
        )
        return table

    def draws(self, kind: str, at: ArrayLike | None, ratio: bool) -> xr.DataArray:
        """With a dimension for each column that labels the groups. A combination that has no rows is NaN."""
        (question, contrasts), first = self._contrasts(kind, at, ratio), self.averages[0]
        coords = {"chain": first.coords["chain"], "draw": first.coords["draw"], "value": self.values[1:]}
        places, sizes = np.zeros(contrasts.shape[2], np.intp), 1
        for name, labels in self.labels.items():
            codes, levels = pd.factorize(labels, sort=True)
            coords[f"{name}_data" if name in (*coords, "reference", question.dim) else name] = np.asarray(levels)
            places, sizes = places * len(levels) + codes, sizes * len(levels)
        if question.dim is not None:
            coords[question.dim] = first.shown(question)
        crossed = np.full((*contrasts.shape[:2], sizes, question.width), np.nan)
        crossed[:, :, places] = contrasts
        shape, name = [len(each) for each in coords.values()], f"{first.draws.term.name}_{kind}"
        return xr.DataArray(crossed.reshape(shape), coords, tuple(coords), name, {"reference": self.values[0]})


def _values_of(fit: FormulaPosterior, variable: str, values: Any) -> list[Any]:

    if values is not None:
        if np.ndim(values) != 1 or len(values) < 2:
            raise ValueError(f"values must list two or more values of {variable}, the reference first, not {values!r}.")
        return list(values)
    if len(usual := usual_values(fit.specification, variable)) < 2:
        raise ValueError(f"Both quartiles of {variable} are {usual[0]:.6g}. Pass the values to compare as values=.")
    return usual


class _Rows(NamedTuple):
    """The rows to average over, with their `groups` and the groups' `labels`.

    `factors` and `variances` are as in `Population`. `by_trial` holds the weights that would count each trial
    once, if the trials are known and no weights were named.
    """

    columns: Columns
    weights: Floats
    factors: Callable[[int], Floats] | None
    variances: Floats | None
    by_trial: Floats | None
    groups: np.ndarray
    labels: dict[str, Any]


def _trials_in(fit: FormulaPosterior, frame: Frame | None) -> Floats | None:
    outcome = fit.specification.outcome
    if frame is None:
        return fit.specification.pooled.observations.trials
    return outcomes_in(fit, frame).trials if set(outcome.columns) <= set(frame.names) else None


def _named_weights(fit: FormulaPosterior, frame: Frame | None, name: Any) -> Floats | float:
    """The weight of each copy of a row."""
    specification = fit.specification
    if not isinstance(name, str):
        raise TypeError('weights must be the name of a column, or "trials", so that each weight stays with its row.')
    columns = specification.pooled.columns
    available = columns if frame is None else frame.names
    if name == "trials" and specification.outcome.kind == "trials" and (trials := _trials_in(fit, frame)) is not None:
        return trials
    if name == specification.weighted_by and (frame is None or name in available):
        return 1.0  # The rows count by it already.
    if name == "trials" and name not in available:
        raise ValueError(
            'weights="trials" needs an outcome cbind(successes, failures), whose columns must be in any data= that is '
            "given. Otherwise name a column of weights."
        )
    if frame is not None:
        complete_rows(columns := frame.read([name], ()), frame.n_rows, drop=False)
    elif name not in available:
        raise ValueError(f"The fit keeps only the covariates of its formula, and not {name!r}. Pass the rows as data=.")
    weights = numbers_from(name, columns, len(columns[name]))
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(f"The weights {name!r} must be finite and not negative, but one is {weights[bad][0]:.6g}.")
    return weights


def _rows_to_average(fit: FormulaPosterior, data: Any, names: list[str], by: Any, weighting: str | None) -> _Rows:
    """With the columns in `names`."""
    frame, by_trial = None if data is None else Frame(data), None
    if frame is None:
        columns = known = fit.specification.pooled.columns
        weights, factors, variances = fit.population()
    else:
        used = list(dict.fromkeys([*names, *_names_in(by, frame.names)]))
        columns, weights = frame.read(used, may_be_codes=used), averaging_weights_in(fit, frame)
        factors = variances = None
        complete_rows(columns, frame.n_rows, drop=False)
        known = dict.fromkeys(frame.names, np.empty(0)) | columns  # An error lists the names that were not read too.
    if weighting is not None:
        weights = weights * _named_weights(fit, frame, weighting)
    elif fit.specification.outcome.kind == "trials":
        with contextlib.suppress(ValueError):  # Rows to average over need not have valid outcomes.
            trials = _trials_in(fit, frame)
            by_trial = weights * trials if trials is not None and np.ptp(trials) else None
    if not weights.any():
        raise ValueError("Every row of data has weight 0, so there is nothing to average over.")
    groups, labels = groups_by(by, for_tables(known), len(weights))
    return _Rows({name: columns[name] for name in names}, weights, factors, variances, by_trial, groups, labels)


def _names_in(by: Any, available: Any) -> list[str]:
    listed = by if isinstance(by, list | tuple) else [by]
    return [name for name in listed if isinstance(name, str) and name in available]


def scenarios(
    fit: FormulaPosterior, variable: str, values: Any, data: Any, by: Any, weighting: str | None
) -> Scenarios:
    """Random effects are averaged over, but for a grouping that is itself `variable` or is named in `by`."""
    specification = fit.specification
    if not (isinstance(variable, str) and variable in specification.data.columns):
        choices = ", ".join(specification.data.columns) or "none"
        raise ValueError(f"The formula has no variable {variable!r} to contrast. It has: {choices}.")
    groupings = columns_of(specification.groupings)
    only_groups = (
        set(groupings)
        - set(columns_of([*specification.covariates, *specification.offsets]))
        - set(_names_in(by, groupings))
    )
    names = [name for name in specification.data.columns if name != variable and name not in only_groups]
    columns, weights, of_draw, variances, by_trial, groups, labels = _rows_to_average(fit, data, names, by, weighting)

    # Rows that agree in every column are predicted once. With factors alone, that leaves a handful.
    keys = np.column_stack([groups, *(pd.factorize(column)[0] for column in columns.values())])
    counted = np.flatnonzero(weights)
    first, codes = distinct_rows(list(keys[counted].T))
    rows = counted[first]
    distinct = {name: column[rows] for name, column in columns.items()}

    values = _values_of(fit, variable, values)
    predictions = [at_new_rows(fit, distinct | {variable: [value] * len(rows)}) for value in values]

    def averaged(shares: Floats) -> list[Prediction]:
        totals = np.bincount(codes, shares[counted]).astype(float)
        if of_draw is None:
            return averages(predictions, groups[rows], Population(totals))

        def in_population(draw: int) -> Floats:
            drawn = np.bincount(codes, (shares * of_draw(draw))[counted])
            return drawn / totals.clip(min=1e-300)

        pooled = None if variances is None else np.bincount(codes, (shares**2 * variances)[counted])
        of_factors = None if pooled is None else pooled / totals.clip(min=1e-100) ** 2
        return averages(predictions, groups[rows], Population(totals, in_population, of_factors))

    found = averaged(weights)
    if by_trial is not None:
        warn(of_unequal_trials(found, averaged(by_trial)))
    return Scenarios(values, found, {name: each[np.unique(groups[rows])] for name, each in labels.items()})
