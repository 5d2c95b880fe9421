"""The fitted rows: the user's columns, and the arrays that the model takes."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.distributions.outcomes import interval_records
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.design import Design, check_rank
from pymc_dpglm.formula.expressions import Outside
from pymc_dpglm.formula.outcome import Recorded
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import Domain

Censoring: TypeAlias = tuple[float | str | None, float | str | None]
"""The lower and the upper limit, each a number or the name of a column."""


def numbers_from(given: float | str, columns: Columns, n_rows: int) -> Floats:
    values = columns[given] if isinstance(given, str) else np.full(n_rows, given)
    if isinstance(values, pd.Categorical):
        raise ValueError(f"The column {given!r} must be numbers, but has values such as {values[0]!r}.")
    return values.astype(float)


def limits_from(censoring: Censoring | None, columns: Columns, n_rows: int) -> tuple[Floats, Floats] | None:
    """A missing limit is no limit."""
    if censoring is None:
        return None
    lower, upper = (numbers_from(np.nan if given is None else given, columns, n_rows) for given in censoring)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


class Data(NamedTuple):
    """The columns that the mean uses, and the outcomes. `positions` place the rows in the user's frame."""

    columns: Columns
    y: Floats
    weights: Floats | None
    limits: tuple[Floats, Floats] | None
    positions: Ints
    trials: Floats | None = None
    intervals: tuple[Floats, Floats] | None = None

    @property
    def ends(self) -> tuple[Floats, Floats]:
        """The interval that each outcome is known to lie in, as the user gave it. An exact one has equal ends."""
        if self.limits is None:
            return self.intervals or (self.y, self.y)
        return np.where(self.y <= self.limits[0], -np.inf, self.y), np.where(self.y >= self.limits[1], np.inf, self.y)

    def records(self, support: Domain) -> Records:
        """The same as closed intervals, which is how the likelihood takes them."""
        if self.intervals is not None:
            return interval_records("the outcome", *self.intervals, support)
        return Records(*self.ends, self.trials)

    @property
    def copies(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights


def rows_from(recorded: Recorded, censoring: Censoring | None, weights: str | None, named: Columns) -> Data:
    """Rows with no covariates yet. `named` holds the columns that `censoring` and `weights` name."""
    n_rows = len(recorded.y)
    copies, limits = (
        None if weights is None else numbers_from(weights, named, n_rows),
        limits_from(censoring, named, n_rows),
    )
    return Data({}, recorded.y, copies, limits, np.arange(n_rows), recorded.trials, recorded.intervals)


def limit_columns(censoring: Censoring | None) -> list[str]:
    return [limit for limit in censoring or () if isinstance(limit, str)]


class Grouped(NamedTuple):
    """The design of one set of random effects, and each row's group."""

    Z: Floats
    groups: pd.Categorical

    @property
    def codes(self) -> Ints:
        return self.groups.codes.astype(np.intp)

    @property
    def size(self) -> int:
        return len(self.groups.categories)


class Matrices(NamedTuple):
    """The arrays of one linear predictor. `smooths` holds the penalised columns of each smooth term."""

    X: Floats
    offset: Floats
    grouped: list[Grouped]
    smooths: list[Floats]

    @classmethod
    def of(cls, design: Design, data: Data, outside: Outside) -> "Matrices":
        given = data.columns, len(data.y), outside
        grouped = [Grouped(each.terms.matrix(*given), each.groups(data.columns, outside)) for each in design.effects]
        return cls.without_groups(design, *given)._replace(grouped=grouped)

    @classmethod
    def without_groups(cls, design: Design, columns: Columns, n_rows: int, outside: Outside) -> "Matrices":
        given = columns, n_rows, outside
        smooths = [smooth.matrix(*given) for smooth in design.smooths]
        return cls(design.fixed.matrix(*given), design.offset(*given), [], smooths)

    @property
    def dense(self) -> Floats:
        """The fixed columns, and then those of the smooths."""
        return np.hstack([self.X, *self.smooths]) if self.smooths else self.X

    def check(self, design: Design, data: Data) -> None:
        """Refuse coefficients and effects that the rows cannot tell apart."""
        counted = slice(None) if data.weights is None else data.weights > 0
        check_rank(self.X[counted], design.fixed.names)
        for effects, grouped in zip(design.effects, self.grouped, strict=True):
            check_rank(grouped.Z[counted], [f"({name} | {effects.name})" for name in effects.terms.names])
            if not 1 < grouped.size < data.copies.sum():
                raise ValueError(
                    f"{effects.name} has {grouped.size} group(s) for {len(data.y)} rows, but a random effect needs "
                    "at least two groups, and some with more than one row."
                )
