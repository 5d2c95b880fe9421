"""Penalised splines in mixed-model form.

A smooth is a natural cubic spline f, penalised by the integral of f''(x)^2 (Green and Silverman 1994, section 2.1).
The penalty is zero for a straight line, which therefore joins the fixed terms. The rest is ``Z @ u``, in a basis where
the penalty is ``u @ u``. So u is Normal(0, sd^2 I), and learning sd learns the smoothness (Wand and Ormerod 2008,
Australian & New Zealand Journal of Statistics 50, 179-198).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.expressions import Expression, Namespace
from pymc_dpglm.formula.factors import Factor
from pymc_dpglm.formula.limits import most_columns
from pymc_dpglm.formula.syntax.parsing import SmoothTerm

DEFAULT_KNOTS = 20
"""Enough for a growth curve. With the penalty, more knots than are needed cost time but not accuracy."""
FEWEST_KNOTS = 3
"""A natural spline with two is a straight line."""


def _natural_splines(knots: Floats, heights: Floats, x: Floats) -> Floats:
    """(row, curve): the splines through each column of `heights`, which are straight past the outer knots."""
    from scipy.interpolate import CubicSpline

    splines, nearest = CubicSpline(knots, heights, bc_type="natural"), x.clip(knots[0], knots[-1])
    return splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)


def _unit_penalty_heights(knots: Floats) -> Floats:
    """(knot, curve): the heights of natural splines whose second derivatives are orthonormal."""
    gaps = np.diff(knots)
    beside = np.diag(gaps[1:-1] / 6, 1)
    # With second derivatives c at the inner knots, the penalty is c'Rc, and the chords' slopes change by Rc there.
    R = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
    slopes = np.linalg.cholesky(R).cumsum(axis=0)
    return np.vstack([np.zeros((2, len(R))), (gaps[1:, None] * slopes).cumsum(axis=0)])


class Smooth(NamedTuple):
    """The penalised part of one curve, with the `heights` (knot, column) of its basis at the `knots`.

    With `by`, it is multiplied by that factor's column number `level`: an indicator, or a numeric variable itself.
    """

    term: str
    x: Expression
    by: Factor | None
    level: int
    knots: Floats
    heights: Floats

    @property
    def name(self) -> str:
        return f"s({self.x.text})" + ("" if self.by is None else f":{self.by.names(False)[self.level]}")

    @property
    def width(self) -> int:
        return self.heights.shape[1]

    @property
    def expressions(self) -> list[Expression]:
        return [self.x] if self.by is None else [self.x, self.by.expression]

    def matrix(self, columns: Columns, n_rows: int, namespace: Namespace) -> Floats:
        basis = _natural_splines(self.knots, self.heights, self.x.numbers(columns, namespace, "A smooth's covariate"))
        return basis * _multipliers(self.by, columns, n_rows, namespace)[:, [self.level]]


def _multipliers(by: Factor | None, columns: Columns, n_rows: int, namespace: Namespace) -> Floats:
    return np.ones((n_rows, 1)) if by is None else by.matrix(by.expression.evaluate(columns, namespace), False)


def learn_smooths(
    term: SmoothTerm,
    x: Expression,
    by: Factor | None,
    columns: Columns,
    namespace: Namespace,
    room: int,
    *,
    reduced: bool,
) -> list[Smooth]:
    """One smooth for each level of `by`, with knots at quantiles of its own rows, and `room` columns in all.

    If `reduced`, other terms give the first level its curve, and those of the later levels are differences from that.

    On a level's rows the columns are orthogonal to each other and to the straight line (Demmler and Reinsch 1975),
    largest first. Their squares sum to 1 a row on average, so sd is the root mean square of the curve's departure from
    a line.
    """
    values, most = x.numbers(columns, namespace, f"The covariate of {term.text}"), term.n_knots
    if by is not None and by.width:
        raise ValueError(f"In {term.text}, by must be a factor or one number a row.")
    if most is not None and most < FEWEST_KNOTS:
        raise ValueError(f"{term.text} needs k of {FEWEST_KNOTS} or more.")
    smooths = []
    for level, multiplier in list(enumerate(_multipliers(by, columns, len(values), namespace).T))[reduced:]:
        own, weights = values[multiplier != 0], multiplier[multiplier != 0, None]
        smooth = Smooth(term.text, x, by, level, np.empty(0), np.empty((0, 0)))
        if len(distinct := pd.unique(own)) < FEWEST_KNOTS:
            raise ValueError(
                f"{smooth.name} needs {FEWEST_KNOTS} or more distinct values of {x.text}, but has {len(distinct)}. "
                f"Write {x.text} without s()."
            )
        n_knots = min(most or DEFAULT_KNOTS, len(distinct))
        if (room := room - (n_knots - 2)) < 0:
            raise ValueError(
                f"With {term.text} the design would pass the limit of {most_columns(len(values))} columns. "
                "Give it fewer knots, as in s(x, k=5)."
            )
        knots = np.quantile(distinct, np.linspace(0, 1, n_knots))
        places = (knots - knots[0]) / np.ptp(knots)
        heights = np.column_stack([np.ones(n_knots), places, _unit_penalty_heights(places)])
        root = np.asarray(np.linalg.qr(_natural_splines(knots, heights, own) * weights, mode="r"))
        heights = heights[:, 2:] - heights[:, :2] @ linalg.solve_triangular(root[:2, :2], root[:2, 2:])
        _, sizes, rotation = np.linalg.svd(root[2:, 2:])
        smooths.append(smooth._replace(knots=knots, heights=heights @ rotation.T / np.sqrt(sizes @ sizes / len(own))))
    return smooths
