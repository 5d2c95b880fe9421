"""The labels of a yes/no or an ordered outcome, whose levels are scored 0, 1, 2 and so on."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats


def scores_of(given: Any, labels: list[str] | None) -> Any:
    """Outcomes with each label replaced by its score.

    A number is the level that reads as that number. It is a bare score only where that could not be mistaken.
    """
    if labels is None or given is None or np.ndim(given) > 1:
        return given
    as_numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    numbered = ~np.isnan(as_numbers)
    takes_scores = not numbered.all() and (as_numbers == np.arange(len(labels)))[numbered].all()

    def score(value: Any) -> Any:
        if not isinstance(value, numbers.Real | np.bool_):
            matches = [place for place, label in enumerate(labels) if label == value]
        elif takes_scores:
            return value
        else:
            matches = np.flatnonzero(as_numbers == value).tolist()
        if len(matches) != 1:
            raise ValueError(
                f"The outcome has {'more than one' if matches else 'no'} level {value!r}. "
                f"Its levels are: {', '.join(map(repr, labels))}."
            )
        return matches[0]

    return [score(value) for value in np.atleast_1d(np.asarray(given, dtype=object))]


def labelled(scores: Floats, labels: list[str] | None) -> np.ndarray:
    """The label of each score, or the scores themselves unless all have one."""
    if labels is None or not np.isin(scores, np.arange(len(labels))).all():
        return scores
    return np.array(labels, dtype=object)[scores.astype(int)]
