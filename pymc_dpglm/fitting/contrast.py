"""Contrasts by standardisation, or the g-formula (Hernán and Robins 2020, Causal Inference: What If, chapter 13).

A variable is set to one value in every row, and the rows' distributions are averaged. Two such averages are compared.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_dpglm.core import checks
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.fitting.fitted import Fitted
from pymc_dpglm.fitting.score import weights_in
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.posterior.covariates import for_tables, groups_by
from pymc_dpglm.posterior.prediction import Prediction, summarise

_KINDS = ("mean", "std", "pdf", "cdf", "exceedance", "quantile")


class Scenarios(NamedTuple):
    """For each value of a variable, the outcome's distribution in each group. `labels` has one row a group."""

    values: list[Any]
    averages: list[Prediction]
    labels: dict[str, Any]

    def compare(self, kind: str, at: ArrayLike | None, ratio: bool, prob: float) -> pd.DataFrame:
        """Each later value against the first: one row for each value, group and `at`, in that order."""
        checks.probability(prob)
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")
        question = self.averages[0].asked(kind, at)
        reference, *others = (average.values(question) for average in self.averages)
        if not np.isfinite([reference, *others]).all():
            raise ValueError(f"The {kind} is infinite at some of at={at!r}, so it has no contrast. Leave those out.")
        if ratio and not ((reference > 0).all(axis=0) | (reference < 0).all(axis=0)).all():
            raise ValueError(
                f"The {kind} at the first value, {self.values[0]!r}, is zero or changes sign among the draws, so a "
                "ratio to it has no meaning. Pass ratio=False, or put another value first."
            )
        contrasts = np.stack([other / reference if ratio else other - reference for other in others], axis=1)
        value, group, place = np.indices(contrasts.shape[1:]).reshape(3, -1)
        table = pd.DataFrame({"value": [self.values[1 + k] for k in value], "reference": self.values[0]})
        for name, labels in self.labels.items():
            table[f"{name}_data" if name in ("value", "reference") else name] = labels[group]
        table["at"] = self.averages[0].shown(question)[place]
        table["mean"], table["lower"], table["upper"] = summarise(contrasts, prob).reshape(3, -1)
        return table


def _values_of(fit: Fitted, variable: str, values: Any) -> list[Any]:
    """By default all the levels of a factor or of a variable with two values, and otherwise the outer quartiles."""
    if values is not None:
        if np.ndim(values) != 1 or len(values) < 2:
            raise ValueError(f"values must list two or more values of {variable}, the reference first, not {values!r}.")
        return list(values)
    columns, observations = fit.specification.data
    column, weights = columns[variable][observations.weights > 0], observations.weights[observations.weights > 0]
    levels = pd.Series(column).drop_duplicates().sort_values().tolist()
    if isinstance(column, pd.Categorical) or fit.specification.is_coded(variable) or len(levels) == 2:
        return levels
    weighted: Any = {} if (weights == 1).all() else {"weights": weights, "method": "inverted_cdf"}
    lower, upper = np.quantile(column, [0.25, 0.75], **weighted).tolist()
    if lower == upper:
        raise ValueError(f"Both quartiles of {variable} are {lower:.6g}. Pass the values to compare as values=.")
    return [lower, upper]


def _population(
    fit: Fitted, data: Any, names: list[str], by: Any
) -> tuple[Columns, Floats, np.ndarray, dict[str, Any]]:
    """The named columns of the rows to average over, and their weights, their groups and the groups' labels."""
    if data is None:
        fitted = fit.specification.data
        columns, weights, known = fitted.columns, fitted.observations.weights, fitted.columns
    else:
        frame = Frame(data)
        used = list(dict.fromkeys([*names, *_names_in(by, frame.names)]))
        columns, weights = frame.read(used, may_be_codes=used), weights_in(fit, frame)
        complete_rows(columns, frame.n_rows, drop=False, advice="Fill them in, or leave those rows out.")
        known = dict.fromkeys(frame.names, np.empty(0)) | columns  # An error lists the names that were not read too.
    if not weights.any():
        raise ValueError("Every row of data has weight 0, so there is nothing to average over.")
    return {name: columns[name] for name in names}, weights, *groups_by(by, for_tables(known), len(weights))


def _names_in(by: Any, available: Any) -> list[str]:
    listed = by if isinstance(by, list | tuple) else [by]
    return [name for name in listed if isinstance(name, str) and name in available]


def scenarios(fit: Fitted, variable: str, values: Any, data: Any, by: Any) -> Scenarios:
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
    columns, weights, groups, labels = _population(fit, data, names, by)

    # Rows that agree in every column are predicted once. With factors alone, that leaves a handful.
    keys = np.column_stack([groups, *(pd.factorize(column)[0] for column in columns.values())])
    counted = np.flatnonzero(weights)
    _, first, codes = np.unique(keys[counted], axis=0, return_index=True, return_inverse=True)
    rows, weights = counted[first], np.bincount(codes.ravel(), weights[counted]).astype(float)
    distinct = {name: column[rows] for name, column in columns.items()}

    values = _values_of(fit, variable, values)
    averages = [
        fit.predict(distinct | {variable: [value] * len(rows)}).average(groups[rows], weights) for value in values
    ]
    return Scenarios(values, averages, {name: each[np.unique(groups[rows])] for name, each in labels.items()})
