"""One variable of a design, and the columns that stand for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.formula.columns import Column, Columns, as_labels
from pymc_dpglm.formula.expressions import Expression, Namespace
from pymc_dpglm.formula.limits import MOST_COLUMNS

BOOLEAN_LEVELS = ["False", "True"]


class Factor(NamedTuple):
    """An expression with its `levels`, or else with its number of columns, which is zero for a vector.

    A factor is `reduced` in a term whose margin is in the design too, and then has one column fewer than levels. That
    is an indicator for each level but the first, unless `contrasts` give each column's name and its value by level.
    A `boolean` is a vector of 0 and 1 that counts as a factor of two levels.
    """

    expression: Expression
    levels: list[str] | None
    width: int
    boolean: bool = False
    contrasts: dict[str, list[float]] | None = None

    @property
    def categories(self) -> list[str] | None:
        return BOOLEAN_LEVELS if self.boolean else self.levels

    def size(self, reduced: bool) -> int:
        return len(self.categories) - reduced if self.categories else max(self.width, 1)

    def names(self, reduced: bool) -> list[str]:
        text = self.expression.text
        if self.categories is None or (self.boolean and reduced):
            return [f"{text}[{k + 1}]" for k in range(self.width)] or [text]
        if not reduced:
            return [f"{text}[{level}]" for level in self.categories]
        return [f"{text}[{name}]" for name in self.contrasts or (f"T.{level}" for level in self.categories[1:])]

    def matrix(self, values: Column, reduced: bool) -> Floats:
        if self.levels is None:
            if isinstance(values, pd.Categorical):
                raise ValueError(
                    f"{self.expression.text} was fitted as numbers or dates, but now holds text such as {values[0]!r}. "
                    "Convert it, with pd.to_numeric or pd.to_datetime."
                )
            numbers = np.asarray(values, dtype=float).reshape(len(values), -1)
            return np.hstack([1 - numbers, numbers]) if self.boolean and not reduced else numbers
        coding = np.eye(len(self.levels))[:, reduced:]
        if self.contrasts and reduced:
            coding = np.transpose(list(self.contrasts.values()))
        return coding[self.codes(values)]

    def numbers(self, columns: Columns, namespace: Namespace) -> Floats:
        """One a row, of a vector or of a factor's codes."""
        values = self.expression.evaluate(columns, namespace)
        return (self.codes(values) if self.levels else self.matrix(values, True)[:, 0]).astype(float)

    def codes(self, values: Column) -> Ints:
        """Each row's place among the `categories`."""
        if self.levels is None:
            return np.asarray(values, dtype=np.intp)
        labels = as_labels(values)
        if unseen := [level for level in labels.categories if level not in self.levels]:
            raise ValueError(
                f"{self.expression.text} has the level {unseen[0]!r}, which the fit never saw. "
                f"Its levels are: {', '.join(map(repr, self.levels[:20]))}."
            )
        return labels.set_categories(self.levels).codes.astype(np.intp)


def _contrasts(name: str, levels: list[str]) -> dict[str, list[float]] | None:
    from formulaic.transforms.contrasts import ContrastsRegistry

    if name == "treatment" or len(levels) > MOST_COLUMNS:  # The design is about to refuse so many levels.
        return None
    scheme = getattr(ContrastsRegistry, {"sas": "SAS"}.get(name, name))()
    pattern = scheme.get_factor_format(levels).removeprefix("{name}[").removesuffix("]")
    return {pattern.format(field=field): column.tolist() for field, column in scheme.get_coding_matrix(levels).items()}


def check_row_by_row(expression: Expression, columns: Columns, namespace: Namespace) -> Column:
    """The values, once it is seen that a few rows alone get the same ones."""
    values = expression.evaluate(columns, namespace)
    for rows in () if expression.is_column else ([0], [-1], slice(None, None, -2)):
        try:
            alone = expression.evaluate({name: columns[name][rows] for name in expression.columns}, namespace)
            if isinstance(values, pd.Categorical):
                same = list(alone) == list(values[rows])
            else:
                same = np.allclose(alone, values[rows], rtol=1e-9, atol=1e-9 * np.abs(values).max())
        except (ValueError, TypeError):
            same = False
        if not same:
            raise ValueError(
                f"{expression.text} gives a row a value that depends on the other rows, so predictions would be "
                "wrong. Use center, scale, mean or sd, which remember the fitted data, or make it a column."
            )
    return values


def learn_factor(expression: Expression, columns: Columns, namespace: Namespace, *, boolean: bool) -> Factor:
    """`boolean` says that the expression is a Boolean column, which `columns` hold as numbers."""
    values = check_row_by_row(expression, columns, namespace)
    if not isinstance(values, pd.Categorical):
        if values.ndim == 2:
            return Factor(expression, None, values.shape[1])
        return Factor(expression, None, 0, boolean or values.dtype == bool)
    if len(levels := list(as_labels(values).categories)) < 2:
        raise ValueError(f"{expression.text} is constant (every value is {values[0]!r}). Leave it out.")
    return Factor(expression, levels, 0, contrasts=_contrasts(expression.contrast, levels))
