"""The covariates along which residuals are examined, and the columns that stand for each in a test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.checks.residuals.pit import polynomials
from pymc_dpglm.core.arrays import Floats

_FEWEST_IN_A_LEVEL = 5
"""A level with fewer rows is too small for the Normal approximation."""
_MOST_LEVELS = 100


class Covariate(NamedTuple):
    """Its distinct values, ascending if they are numbers; each row's code among them; and each one's total weight."""

    name: str
    levels: np.ndarray
    codes: np.ndarray
    sizes: Floats
    is_number: bool

    @classmethod
    def of(cls, name: str, values: Any, weights: Floats) -> "Covariate":
        values = np.asarray(values) if not isinstance(values, pd.Categorical) else values
        is_number = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
        codes, levels = pd.factorize(values, sort=is_number, use_na_sentinel=False)
        sizes = np.bincount(codes, weights).astype(float)
        return cls(name, np.asarray(levels), codes, sizes, is_number and len(levels) > 2)

    @property
    def large_levels(self) -> np.ndarray:
        """The codes of the levels that can be judged, the largest first."""
        return np.argsort(-self.sizes, kind="stable")[: min((self.sizes >= _FEWEST_IN_A_LEVEL).sum(), _MOST_LEVELS)]

    def curves(self, most: int) -> Floats:
        """Polynomials in a number's ranks, up to this degree, (rows, degrees). Ranks give no row a high leverage."""
        ranks = (self.sizes.cumsum() - self.sizes / 2) / self.sizes.sum()
        return polynomials(ranks, list(range(1, min(most, len(ranks) - 1) + 1)))[self.codes]

    def patterns(self) -> tuple[Floats, list[Any]]:
        """The ways in which a residual may depend on the covariate, as columns, with the level that each picks out.

        A number has a line and a parabola, with None for their levels. Of two levels, the rarer stands for both.
        """
        if self.is_number:
            return self.curves(2), [None, None]
        chosen = self.large_levels[1:] if len(self.levels) <= 2 else self.large_levels
        return (self.codes[:, None] == chosen).astype(float), self.levels[chosen].tolist()

    def main_effect(self) -> Floats:
        """The columns that a formula would give it, but for those of small levels. A number is standardised."""
        if not self.is_number:
            return (self.codes[:, None] == self.large_levels[1:]).astype(float)
        values = self.levels[self.codes, None].astype(float)
        return (values - values.mean()) / values.std()
