"""Contrasts by standardisation, or the g-formula (Hernán and Robins 2020, Causal Inference: What If, chapter 13).

A variable is set to one value in every row, and the rows' distributions are averaged. Two such averages are compared.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_dpglm import checks
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows
from pymc_dpglm.formula.design import columns_of
from pymc_dpglm.formula.score import weights_in
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.conditional import Conditional, summarise
from pymc_dpglm.posterior.covariates import for_tables, groups_by

if TYPE_CHECKING:
    from pymc_dpglm.formula.result import Fit

_KINDS = ("mean", "std", "pdf", "cdf", "exceedance", "quantile")


class Scenarios(NamedTuple):
    """For each value of a variable, the outcome's distribution in each group. `labels` has one row a group."""

    values: list[Any]
    averages: list[Conditional]
    labels: dict[str, Any]

    def compare(self, kind: str, at: ArrayLike | None, ratio: bool, prob: float) -> pd.DataFrame:
        """Each later value against the first: one row for each value, group and `at`, in that order."""
        checks.probability(prob)
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")
        question = self.averages[0]._asked(kind, at)
        reference, *others = (average._values(question) for average in self.averages)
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
        table["at"] = self.averages[0]._shown(question)[place]
        table["mean"], table["lower"], table["upper"] = summarise(contrasts, prob).reshape(3, -1)
        return table


def _values_of(fit: "Fit", variable: str, given: Any) -> list[Any]:
    """By default all the levels of a factor or of a variable with two values, and otherwise the outer quartiles."""
    if given is not None:
        if np.ndim(given) != 1 or len(given) < 2:
            raise ValueError(f"values must list two or more values of {variable}, the reference first, not {given!r}.")
        return list(given)
    data = fit._specification.data
    column = data.columns[variable][data.copies > 0]
    levels = pd.Series(column).drop_duplicates().sort_values().tolist()
    if isinstance(column, pd.Categorical) or fit._is_coded(variable) or len(levels) == 2:
        return levels
    weighted: Any = {} if data.weights is None else {"weights": data.copies[data.copies > 0], "method": "inverted_cdf"}
    lower, upper = np.quantile(column, [0.25, 0.75], **weighted).tolist()
    if lower == upper:
        raise ValueError(f"Both quartiles of {variable} are {lower:.6g}. Pass the values to compare as values=.")
    return [lower, upper]


def _population(fit: "Fit", data: Any, names: list[str], by: Any) -> tuple[Columns, Floats, np.ndarray, dict[str, Any]]:
    """The named columns of the rows to average over, and their weights, their groups and the groups' labels."""
    if data is None:
        fitted = fit._specification.data
        columns, copies, known = fitted.columns, fitted.copies, fitted.columns
    else:
        frame = Frame(data)
        used = list(dict.fromkeys([*names, *_names_in(by, frame.names)]))
        columns, copies = frame.read(used, may_be_codes=used), weights_in(fit, frame)
        complete_rows(columns, frame.n_rows, drop=False, advice="Fill them in, or leave those rows out.")
        known = dict.fromkeys(frame.names, np.empty(0)) | columns  # An error lists the names that were not read too.
    if not copies.any():
        raise ValueError("Every row of data has weight 0, so there is nothing to average over.")
    return {name: columns[name] for name in names}, copies, *groups_by(by, for_tables(known), len(copies))


def _names_in(by: Any, available: Any) -> list[str]:
    listed = by if isinstance(by, list | tuple) else [by]
    return [name for name in listed if isinstance(name, str) and name in available]


def scenarios(fit: "Fit", variable: str, values: Any, data: Any, by: Any) -> Scenarios:
    """Random effects are averaged over, but for a grouping that is itself `variable` or is named in `by`."""
    specification = fit._specification
    if not (isinstance(variable, str) and variable in specification.data.columns):
        choices = ", ".join(specification.data.columns) or "none"
        raise ValueError(f"The formula has no variable {variable!r} to contrast. It has: {choices}.")
    groupings = columns_of(specification.design.groupings)
    only_groups = (
        set(groupings)
        - set(columns_of([*specification.covariates, *specification.offsets]))
        - set(_names_in(by, groupings))
    )
    names = [name for name in specification.data.columns if name != variable and name not in only_groups]
    columns, copies, groups, labels = _population(fit, data, names, by)

    # Rows that agree in every column are predicted once. With factors alone, that leaves a handful.
    keys = np.column_stack([groups, *(pd.factorize(column)[0] for column in columns.values())])
    counted = np.flatnonzero(copies)
    _, first, codes = np.unique(keys[counted], axis=0, return_index=True, return_inverse=True)
    rows, copies = counted[first], np.bincount(codes.ravel(), copies[counted]).astype(float)
    distinct = {name: column[rows] for name, column in columns.items()}

    values = _values_of(fit, variable, values)
    averages = [
        fit.conditional(distinct | {variable: [value] * len(rows)})._average(groups[rows], copies) for value in values
    ]
    return Scenarios(values, averages, {name: each[np.unique(groups[rows])] for name, each in labels.items()})


def contrast(
    fit: "Fit",
    variable: str,
    values: Any = None,
    *,
    kind: str = "mean",
    at: ArrayLike | None = None,
    data: Any = None,
    by: Any = None,
    ratio: bool = False,
    prob: float = 0.95,
) -> pd.DataFrame:
    """How the outcome's distribution changes when a variable does, averaged over the rows.

    `variable` is set to each value in all rows, their distributions are mixed as in `Conditional.average`, and each
    later value is compared with the first. Random effects are averaged over, unless their grouping is `variable` or
    is in `by`. The rows themselves are taken as given, so the interval is for a population just like them.

    Parameters
    ----------
    variable : str
        A column that the formula uses.
    values : list, optional
        Two or more, the reference first. By default a factor's levels, or a number's lower and upper quartile.
    kind : {"mean", "std", "pdf", "cdf", "exceedance", "quantile"}, default "mean"
        What to compare, as in `Conditional.table`.
    at : array_like, optional
        The quantiles' probabilities, or the outcome's values.
    data : DataFrame or dict, optional
        The rows to average over, by default the fitted ones. The fit's column of weights is used if they have it.
    by : str or list of str, optional
        Columns, within each of whose values the rows are averaged. One that the formula lacks needs `data`.
    ratio : bool, default False
        Divide by the reference, and do not subtract it.
    prob : float, default 0.95
        The probability of the equal-tailed interval.

    Returns
    -------
    DataFrame
        With the columns value, reference, those of `by`, at (NaN for mean and std), mean, lower and upper.
    """
    return scenarios(fit, variable, values, data, by).compare(kind, at, ratio, prob)
