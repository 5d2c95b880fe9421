"""The rows that a plot draws: those of a `Conditional`, or those that suit a `Fit`."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.answers.conditional import Conditional, prediction_of
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.fitting.result import Fit, formula_posterior
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.plots.figures import GROUP_COLOURS
from pymc_dpglm.plots.plot_axes import label_of
from pymc_dpglm.posterior.covariates import for_tables, groups_by, table_name
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.posterior.populations import Population
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.regression.specification import Specification

Source: TypeAlias = Conditional | Fit
_GRID, _FEW_VALUES, _MOST_COMBINATIONS = 50, 6, 24
_THIRDS = ("Lowest third", "Middle third", "Highest third")


def checked_fit(source: Any) -> Fit:
    if not isinstance(source, Fit):
        raise TypeError(f"A plot takes a Fit or the result of conditional, but got a {type(source).__name__}.")
    return source


def rows_to_plot(source: Source, x: Any, *, few: bool = False) -> tuple[Prediction, Any]:
    """With the name of the covariate that they differ in, if it is known."""
    if isinstance(source, Conditional):
        return prediction_of(source), x
    return _along(formula_posterior(checked_fit(source)), x, few)


def split_rows(name: str, values: np.ndarray, weights: Floats | None) -> dict[str, np.ndarray]:
    """The rows at each of a few values, or else in each third that has any. Tied rows stay together."""
    if missing := int(pd.isna(values).sum()):
        raise ValueError(f"{name} is missing in {missing} row(s). Give them a label of their own.")
    levels, codes = np.unique(values, return_inverse=True)
    by_level = {label_of(level): codes == code for code, level in enumerate(levels[: len(GROUP_COLOURS)])}
    if len(by_level) == len(levels):
        return by_level
    if values.dtype.kind in "OUS":
        raise ValueError(f"{name} has {len(levels)} levels, but at most {len(GROUP_COLOURS)} can be drawn. Merge some.")
    counts = np.bincount(codes, weights)
    thirds = (3 * (counts.cumsum() - counts / 2) / counts.sum()).astype(int)[codes]
    return {label: thirds == third for third, label in enumerate(_THIRDS) if third in thirds}


def values_to_plot(spec: Specification, name: str, *, few: bool) -> Any:
    """A factor's levels, an even grid, or for `few` the 10th, 50th and 90th centiles."""
    column, coded, size = spec.data.columns[name], spec.is_coded(name), _FEW_VALUES if few else _GRID
    distinct = pd.Series(column).drop_duplicates().sort_values()
    if coded or len(distinct) <= (size if few else 2):
        return column[distinct.index.to_numpy()]
    if few:
        centiles = np.quantile(column, [0.1, 0.5, 0.9], weights=spec.averaging_weights, method="inverted_cdf")
        digits = 1 - int(np.floor(np.log10(np.ptp(centiles) or np.ptp(column))))  # Enough to tell them apart.
        return np.unique(centiles.round(digits).clip(column.min(), column.max()))
    return np.linspace(column.min(), column.max(), size)


def _along(fit: FormulaPosterior, x: Any, few: bool) -> tuple[Prediction, str | None]:
    """Rows that vary in one covariate, averaged over the factors. Other numbers are at their median."""
    spec, fitted = fit.specification, fit.specification.data.columns
    choices = columns_of(spec.covariates)
    x = choices[0] if x is None and len(choices) == 1 else x
    if not (isinstance(x, str) and x in fitted) and (x is not None or choices or not few):
        raise ValueError(f"Name the covariate to plot against, one of: {', '.join(fitted)}. It is now {x!r}.")
    columns: Columns = {}
    if x is not None:
        columns[x] = values_to_plot(spec, x, few=few)
    size, others = max(map(len, columns.values()), default=1), columns_of([*spec.covariates, *spec.offsets])
    factors = [name for name in others if name != x and (spec.is_coded(name) or len(pd.unique(fitted[name])) == 2)]
    cells = groups_by(factors or None, for_tables(fitted), spec.data.observations.n_rows)[0]
    weights = np.bincount(cells, spec.averaging_weights)
    kept = np.argsort(-weights, kind="stable")[:_MOST_COMBINATIONS]
    examples, places = np.unique(cells, return_index=True)[1][kept], np.arange(size).repeat(len(kept))
    columns = {name: values[places] for name, values in columns.items()}
    for name in others:
        if name in factors:
            columns[name] = fitted[name][np.tile(examples, size)]
        elif name != x:
            median = np.quantile(fitted[name], 0.5, weights=spec.averaging_weights, method="inverted_cdf")
            columns[name] = np.full(len(places), median)
    found, along = fit.at(columns, np.arange(len(places))), x and table_name(x)
    return found.average(along, Population(np.tile(weights[kept], size))) if factors else found, along
