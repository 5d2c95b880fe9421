"""Imputed copies of one data set. They are read as one table, so that knots and levels are common to all."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.observations import Data
from pymc_dpglm.formula.columns import Frame, is_records

_NUMBERINGS = (".imp", "_Imputation_", "Imputation_", "_mi_m", "_mj")
"""The columns in which mice, SAS, SPSS and Stata number the copies that they stack."""
_ROUNDING = 1e-8


def are_copies(data: Any) -> bool:
    """A list of records is one table."""
    return isinstance(data, list | tuple) and not is_records(data)


def check_not_stacked(frame: Frame, positions: Ints) -> None:
    """Refuse fitted rows that come from several copies in one table."""
    for name, column in frame.read([name for name in _NUMBERINGS if name in frame.names], _NUMBERINGS).items():
        if (count := len(pd.unique(column[positions]))) > 1:
            raise ValueError(
                f"The column {name!r} numbers {count} imputed copies, whose rows would count as so many more people. "
                f"Pass them as a list: [copy for number, copy in data.groupby({name!r}) if number != 0]."
            )


def one_table(copies: Sequence[Any]) -> tuple[Any, int]:
    """The copies one after another, and the rows of each."""
    if not copies:
        raise ValueError("The list of imputed data sets is empty.")
    first, *others = (Frame(each) for each in copies)
    for number, other in enumerate(others, 2):
        if other.n_rows != first.n_rows:
            raise ValueError(
                f"Imputed copies must have the same rows, but copy {number} has {other.n_rows} and the first "
                f"{first.n_rows}."
            )
        if different := sorted(set(other.names) ^ set(first.names)):
            raise ValueError(
                f"Imputed copies must have the same columns, but only one of copy {number} and the first has "
                f"{different[0]!r}."
            )
        for name in (name for name in first.names if first.names.count(name) == 1):
            if other.type_of(name) != first.type_of(name):
                raise ValueError(
                    f"The column {name!r} has another type, or other ordered levels, in copy {number} than in the "
                    "first. Convert it in all copies alike."
                )
    if all(type(each).__module__.startswith("polars.") for each in copies):
        return sys.modules["polars"].concat([each.lazy() for each in copies], how="diagonal_relaxed"), first.n_rows
    tables = [each.to_pandas() if hasattr(each, "to_pandas") else pd.DataFrame(each) for each in copies]
    numeric = [set(table.select_dtypes(["number", "bool"])) for table in tables]
    if mixed := set.union(*numeric) - set.intersection(*numeric):
        raise ValueError(f"The column {mixed.pop()!r} has numbers in some copies and another type in others.")
    return pd.concat(tables, ignore_index=True), first.n_rows


def apart(whole: Data, n_copies: int, n_rows: int) -> list[Data]:
    """The copies again, from what was read of `one_table`, unless they differ in more than their imputed values."""
    numbers, positions = np.divmod(whole.observations.positions, n_rows)
    copies: list[Data] = []
    for number in range(n_copies):
        rows = numbers == number
        columns = {name: column[rows] for name, column in whole.columns.items()}
        observations = whole.observations.take(rows)._replace(positions=positions[rows])
        if copies and not np.array_equal(observations.positions, copies[0].observations.positions):
            raise ValueError(
                f"Copy {number + 1} still has missing values in other rows than the first, or other rows in the "
                "subset. Impute them all, and choose the subset by columns that are not imputed."
            )
        if copies and not np.array_equal(observations.weights, copies[0].observations.weights):
            raise ValueError(f"Copy {number + 1} has other weights than the first. Keep the rows in one order.")
        copies.append(Data(columns, observations))
    return copies


def widest(copies: list[Data]) -> Ints:
    """Places in the copies' stacked rows: the first copy's, but where another has a column's or the outcome's extreme.

    Defaults that are set from those rows suit every copy.
    """
    n_rows = copies[0].observations.n_rows
    numbers = [
        [each.columns[name] for each in copies]
        for name, column in copies[0].columns.items()
        if isinstance(column, np.ndarray)
    ]
    places = np.arange(n_rows)
    for values in map(np.concatenate, [*numbers, [each.observations.y for each in copies]]):
        for place in (values.argmin(), values.argmax()):
            places[place % n_rows] = place
    return places


def spanning(X: Floats, places: Ints) -> Ints:
    """Places in the copies' stacked rows, one a person, changed as little as lets them estimate all that X does.

    Where they lack a level, one person's row is taken from a copy that has it, unless it alone holds another level.
    """
    X, places = X / np.linalg.norm(X, axis=0).clip(min=1e-300), places.copy()
    for _ in range(X.shape[1]):
        left, sizes, right = np.linalg.svd(X[places], full_matrices=False)
        is_spanned = sizes > _ROUNDING * sizes[0]
        unexplained = np.linalg.norm(X @ right[~is_spanned].T, axis=1)
        is_spare = (left[:, is_spanned] ** 2).sum(axis=1) < 1 - _ROUNDING
        gains = unexplained * np.resize(is_spare, len(X))
        if gains.max() < 100 * _ROUNDING:
            break
        places[gains.argmax() % len(places)] = gains.argmax()
    return places
