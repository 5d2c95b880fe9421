"""The arrays that a design makes of some rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.observations import Data
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.design import Design, check_rank, held_within
from pymc_dpglm.formula.expressions import Namespace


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
    """The arrays of one linear predictor. `smooths` has the columns of each smooth, then any lack of fit's."""

    X: Floats
    offset: Floats
    grouped: list[Grouped]
    smooths: list[Floats]

    @classmethod
    def of(cls, design: Design, data: Data, namespace: Namespace) -> "Matrices":
        rows = data.columns, data.observations.n_rows, namespace
        grouped = [Grouped(each.terms.matrix(*rows), each.groups(data.columns, namespace)) for each in design.effects]
        return cls.without_groups(design, *rows)._replace(grouped=grouped)

    @classmethod
    def without_groups(cls, design: Design, columns: Columns, n_rows: int, namespace: Namespace) -> "Matrices":
        rows = held_within(design.ranges, columns), n_rows, namespace
        smooths = [smooth.matrix(*rows) for smooth in design.smooths]
        if design.lack_of_fit is not None:
            smooths.append(design.lack_of_fit.matrix(design.fixed, *rows))
        return cls(design.fixed.matrix(*rows), design.offset(columns, n_rows, namespace), [], smooths)

    @property
    def dense(self) -> Floats:
        """The fixed columns, and then those of the smooths."""
        return np.hstack([self.X, *self.smooths]) if self.smooths else self.X

    @property
    def parts(self) -> list[tuple[Floats, slice]]:
        """Those of `dense`, each with its columns there. They may be a fit's largest arrays, which `dense` copies."""
        parts = [self.X, *self.smooths]
        ends = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        return list(zip(parts, map(slice, ends, ends[1:]), strict=True))

    def check(self, design: Design, data: Data) -> None:
        """Refuse coefficients and effects that the rows cannot tell apart."""
        weights = data.observations.weights
        counted = slice(None) if weights.all() else weights > 0
        check_rank(self.X[counted], design.fixed.names)
        for effects, grouped in zip(design.effects, self.grouped, strict=True):
            check_rank(grouped.Z[counted], [f"({name} | {effects.name})" for name in effects.terms.names])
            if not 1 < grouped.size < weights.sum():
                raise ValueError(
                    f"{effects.name} has {grouped.size} group(s) for {len(weights)} rows, but a random effect needs "
                    "at least two groups, and some with more than one row."
                )
