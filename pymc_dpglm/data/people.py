"""Rows that are episodes of one person, who must count once in an average."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.formula.columns import Columns, as_labels

_FEWEST_CHAINED = 5
_NEARLY_ALL, _MANY = 0.98, 0.2
"""Shares: of the late starts that continue some censored row, and of the rows that continue the one above them."""


def _shares(people: Ints, starts: Floats | None) -> Floats:
    """Each person's first episode stands for them, as later ones depend on survival. Otherwise their rows share 1."""
    if starts is None:
        return 1 / np.bincount(people)[people]
    order, shares = np.argsort(starts, kind="stable"), np.zeros(len(people))
    shares[order[np.unique(people[order], return_index=True)[1]]] = 1.0
    return shares


def check_not_episodes(text: str, starts: Floats, rows: Observations) -> None:
    """Refuse rows that start where a censored one stops far more often than people who enter late would."""
    stops = np.where(rows.censored, rows.recorded, np.nan)
    late = pd.Series(starts[starts > starts.min()]).value_counts()
    continued = np.minimum(late, pd.Series(stops).value_counts().reindex(late.index, fill_value=0)).sum()
    in_turn = (starts[1:] == stops[:-1]).sum()
    if continued >= max(_NEARLY_ALL * late.sum(), _FEWEST_CHAINED) or in_turn >= max(
        _MANY * len(starts), _FEWEST_CHAINED
    ):
        raise ValueError(
            f"In {text}, {continued} rows start just where a censored row stops, as one person's episodes do. Pass "
            "id=, the column that says whose rows they are, so that averages count each person once."
        )


class People(NamedTuple):
    """The column that names them, each fitted row's person by number, and that row's share of its person."""

    column: str
    codes: Ints
    shares: Floats

    @classmethod
    def of(cls, column: str, columns: Columns, starts: Floats | None) -> "People":
        codes = as_labels(columns[column]).codes.astype(np.intp)
        return cls(column, codes, _shares(codes, starts))


PEOPLE = saved.record(People, *People._fields)
