"""How a planned study records its outcomes: out of how many trials, and under what censoring."""

import re

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.data.recording import numbers_from
from pymc_dpglm.formula.columns import Columns, Frame
from pymc_dpglm.formula.outcome import Outcome

_VISIT = re.compile(r"visit_\d+")
_NEEDED = {
    "trials": ("trials", "each row's number of trials"),
    "survival": ("censored_at", "the time at which each row would be censored, or NaN for never"),
    "interval": ("visit_1", "and visit_2 and so on, with the times at which each row is examined"),
}
"""By the kind of outcome, the design's column and what it holds."""


def recording_columns(outcome: Outcome, frame: Frame) -> Columns:
    """The design's columns that the pilot's kind of outcome needs, once checked."""
    if outcome.kind not in _NEEDED:
        return {}
    first, meaning = _NEEDED[outcome.kind]
    if first not in frame.names:
        raise ValueError(f"To plan for {outcome.text} the design needs the column {first!r}, {meaning}.")
    names = list(filter(_VISIT.fullmatch, frame.names)) if outcome.kind == "interval" else [first]
    read = frame.read(names, ())
    columns: Columns = {name: numbers_from(name, read, frame.n_rows) for name in names}
    values = np.array(list(columns.values()))
    if outcome.kind == "trials" and not (np.isfinite(values) & (values >= 1) & (values == np.floor(values))).all():
        raise ValueError("The design's trials must be whole numbers from 1 up.")
    if outcome.kind == "interval" and (unseen := ~np.isfinite(values).any(axis=0)).any():
        raise ValueError(f"{unseen.sum()} row(s) of the design have no visit, and would say nothing. Leave them out.")
    return columns


def record(outcome: Outcome, y: Floats, columns: Columns) -> Observations:
    """What the study would see of the true outcomes `y`. `columns` are the `recording_columns`."""
    if outcome.kind == "survival":
        limit = np.asarray(columns["censored_at"])
        if outcome.censored == "left":
            return Observations.between(np.where(y <= limit, -np.inf, y), np.where(y <= limit, limit, y))
        return Observations.between(np.where(y > limit, limit, y), np.where(y > limit, np.inf, y))
    if outcome.kind == "interval":  # A missed visit is NaN, and so neither before nor after.
        visits = np.array(list(columns.values()))
        before, after = np.where(visits < y, visits, -np.inf), np.where(visits >= y, visits, np.inf)
        return Observations.between(before.max(axis=0), after.min(axis=0))
    return Observations.of(y, trials=np.asarray(columns["trials"]) if columns else None)
