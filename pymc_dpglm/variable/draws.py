"""The Op that draws outcomes."""

from typing import Any

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.families.protocol import Family
from pymc_dpglm.numerics.ops import NumPyOp

WINDOW = ("seen_from", "seen_to")
"""The names of a row's two limits of truncation."""


_MOST_REJECTIONS, _DRAWS_AT_ONCE = 300, 10_000


class DrawOutcomes(NumPyOp):
    """(mu, baseline, scale, a uniform number that seeds the draws, the rows' values of `names`) to an outcome a row."""

    __props__ = ("family", "names")

    def __init__(self, family: Family, names: tuple[str, ...]) -> None:
        self.family, self.names = family, names

    def compute(self, *inputs: Any) -> Floats:
        mu, baseline, scale, uniform, *others = inputs
        rows = {"mu": mu, **dict(zip(self.names, others, strict=True))}
        window, rng = [rows.pop(name) for name in WINDOW if name in rows], np.random.default_rng(int(uniform * 2.0**53))
        y = self.family.draw(baseline, float(scale), rows, rng)
        if not window:
            return y
        for attempt in range(_MOST_REJECTIONS):  # Rows that stay outside their windows get ever more tries at once.
            if not len(outside := np.flatnonzero((y < window[0]) | (y > window[1]))):
                return y
            tried = outside.repeat(max(min(2**attempt, _DRAWS_AT_ONCE // len(outside)), 1))
            again = self.family.draw(baseline, float(scale), {name: each[tried] for name, each in rows.items()}, rng)
            inside = (again >= window[0][tried]) & (again <= window[1][tried])
            y[tried[inside]] = again[inside]
        raise ValueError("Some row's limits of truncation hold almost no probability, so it cannot be drawn.")
