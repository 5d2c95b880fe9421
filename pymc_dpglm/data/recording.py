"""Weights, and limits of censoring and truncation, from the columns that the arguments of `fit` name."""

from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations, in_window
from pymc_dpglm.formula.columns import Columns

Limits: TypeAlias = tuple[float | str | None, float | str | None]
"""The lower and the upper limit, each a number or the name of a column."""


def numbers_from(source: float | str, columns: Columns, n_rows: int) -> Floats:
    values = columns[source] if isinstance(source, str) else np.full(n_rows, source)
    if isinstance(values, pd.Categorical):
        raise ValueError(f"The column {source!r} must be numbers, but has values such as {values[0]!r}.")
    return values.astype(float)


def limits_from(censoring: Limits | None, columns: Columns, n_rows: int) -> tuple[Floats, Floats] | None:
    """A missing limit is no limit."""
    if censoring is None:
        return None
    lower, upper = (numbers_from(np.nan if source is None else source, columns, n_rows) for source in censoring)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def truncated(observations: Observations, truncation: Limits | None, columns: Columns) -> Observations:
    """Within these limits, and within any window that they have from late entry."""
    if (window := limits_from(truncation, columns, observations.n_rows)) is None:
        return observations
    return observations._replace(truncation=in_window(*window, *observations.truncation or window))


def limit_columns(censoring: Limits | None) -> list[str]:
    return [limit for limit in censoring or () if isinstance(limit, str)]


def check_not_indicators(name: str, censoring: Limits | None, observations: Observations) -> None:
    """Refuse a column of events that was passed as one of limits."""
    y, (lower, upper) = observations.recorded, observations.limits or (-np.inf, np.inf)
    for column, limits in zip(censoring or (), (lower, upper), strict=False):
        if isinstance(column, str) and np.isin(limits, (0, 1, 2)).all() and ((y < lower) | (y > upper)).any():
            raise ValueError(
                f"censoring= takes limits, but {column} looks like an indicator. If it marks the events, leave "
                f"censoring= out and write Surv({name}, {column}) as the outcome."
            )
