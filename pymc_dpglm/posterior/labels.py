"""The labels of a yes/no or an ordered outcome, whose levels are scored 0, 1, 2 and so on."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats


def scores_of(given: Any, labels: list[str] | None) -> Any:
    """Outcomes with each label replaced by its score. A number is a score, unless the labels are themselves numbers."""
    if labels is None or given is None or np.ndim(given) > 1:
        return given
    places = {label: score for score, label in enumerate(labels)}
    numbered = pd.notna(as_numbers := pd.to_numeric(labels, errors="coerce")).all()
    if numbered:
        places |= {number: score for score, number in enumerate(as_numbers.tolist())}

    def score(value: Any) -> Any:
        if value not in places and (numbered or not isinstance(value, numbers.Real | np.bool_)):
            raise ValueError(f"The outcome has no level {value!r}. Its levels are: {', '.join(map(repr, labels))}.")
        return places.get(value, value)

    return [score(value) for value in np.atleast_1d(np.asarray(given, dtype=object))]


def labelled(scores: Floats, labels: list[str] | None) -> np.ndarray:
    """The label of each score, or the scores themselves unless all have one."""
    if labels is None or not np.isin(scores, np.arange(len(labels))).all():
        return scores
    return np.array(labels, dtype=object)[scores.astype(int)]
