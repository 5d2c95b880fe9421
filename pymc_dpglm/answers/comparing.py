"""Differences and ratios between distributions that come from the same draws."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_dpglm.checks.answers import of_question
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.posterior.prediction import Prediction, Question

_KINDS = ("mean", "std", "pdf", "cdf", "exceedance", "quantile", "restricted_mean")


def compared(
    predictions: list[Prediction], kind: str, at: ArrayLike | None, *, ratio: bool, first: str
) -> tuple[Question, Floats]:
    """Each later prediction against the first, (draws, predictions, rows, at). `first` names that one in messages."""
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")
    question = predictions[0].asked(kind, at)
    warn(of_question(question, *predictions))
    reference, *others = found = [each.values(each.asked(kind, at)) for each in predictions]
    if not all(np.isfinite(values).all() for values in found):
        raise ValueError(f"The {kind} is infinite at some of at={at!r}, so it has no contrast. Leave those out.")
    if ratio and not ((reference > 0).all(axis=0) | (reference < 0).all(axis=0)).all():
        raise ValueError(
            f"The {kind} {first} is zero or changes sign among the draws, so a ratio to it has no meaning. Pass "
            "ratio=False, or take another reference."
        )
    return question, np.stack([other / reference if ratio else other - reference for other in others], axis=1)
