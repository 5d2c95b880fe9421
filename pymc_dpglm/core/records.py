"""What was recorded of each outcome."""

from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints


class Records(NamedTuple):
    """Outcome i lies in the closed interval from `lower[i]` to `upper[i]`, and is out of `trials[i]` if there are any.

    The ends are equal for an exact outcome, and one is infinite for an outcome that is censored on one side.
    """

    lower: Floats
    upper: Floats
    trials: Floats | None = None

    @property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    def take(self, rows: np.ndarray | slice) -> "Records":
        return Records(self.lower[rows], self.upper[rows], None if self.trials is None else self.trials[rows])

    def distinct(self) -> tuple["Records", Ints]:
        """The distinct records, and the index among them of each row's."""
        rows, index = distinct_rows([column for column in self if column is not None])
        return self.take(rows), index


def distinct_rows(columns: list[np.ndarray]) -> tuple[Ints, Ints]:
    """One row for each distinct combination of the columns' values, and the index among those of every row."""
    order = np.lexsort(columns[::-1])
    new = np.ones(len(order), bool)
    new[1:] = np.any([column[order[1:]] != column[order[:-1]] for column in columns], axis=0)
    index = np.empty(len(order), np.intp)
    index[order] = new.cumsum() - 1
    return order[new], index


def just_below(y: Floats) -> Floats:
    """P(Y > just_below(y)) is P(Y >= y)."""
    return np.nextafter(y, -np.inf)
