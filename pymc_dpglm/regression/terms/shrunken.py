"""Fixed coefficients that are drawn towards zero, as those of log sigma are.

The level has a Normal prior. The slopes, on standardised columns, are
Normal(0, tau) with tau learned, so a covariate that does not matter costs little.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Data
from pymc_dpglm.formula.design import INTERCEPT, Design, Terms, check_rank
from pymc_dpglm.formula.expressions import Expression, Namespace
from pymc_dpglm.formula.factors import Factor
from pymc_dpglm.formula.standardising import constant_in
from pymc_dpglm.regression.terms.penalised import PENALISED, Penalised, build_in_turn

_WIDE, _ROWS_A_COLUMN, _MOST_COLUMNS = 20, 20, 120
"""Each column of a varying shape costs about seven parameters."""


def like_the_mean(design: Design, X: Floats) -> Design:
    """The mean's fixed terms and smooths, with an intercept if their columns `X` do not span one."""
    fixed = design.fixed if constant_in(X) is not None else Terms([[], *design.fixed.blocks])
    return design._replace(fixed=fixed, offsets=[], effects=[], lack_of_fit=None)


def _with_terms(design: Design, offsets: list[Expression], data: Data, namespace: Namespace) -> Design:
    """With a column for each offset that the other columns do not explain."""
    for offset in offsets:
        terms = Terms([*design.fixed.blocks, [(Factor(offset, None, 0), True)]])
        with contextlib.suppress(ValueError):
            check_rank(terms.matrix(data.columns, data.observations.n_rows, namespace), terms.names)
            design = design._replace(fixed=terms)
    return design


def _narrowed(design: Design, size: float) -> Design:
    """Without the widest terms, where their rows could say little of a shape or would make the fit slow."""
    blocks, smooths = list(design.fixed.blocks), list(design.smooths)
    widths = [len(Terms([block]).names) for block in blocks]
    total = sum(widths) + sum(smooth.width for smooth in smooths)
    for width, k in sorted(zip(widths, range(len(blocks)), strict=True), reverse=True):
        if width > _WIDE and (total > _MOST_COLUMNS or size < _ROWS_A_COLUMN * width):
            blocks[k], total = [], total - width
    while smooths and total > _MOST_COLUMNS:  # Their straight parts stay.
        total -= smooths.pop().width
    has_intercept = any(not block for block in blocks)
    return design._replace(fixed=Terms([[]] * has_intercept + [block for block in blocks if block]), smooths=smooths)


def default_shape(design: Design, data: Data, namespace: Namespace) -> Design:
    """`like_the_mean`, but for very wide terms, and with a column for each offset."""
    X = design.fixed.matrix(data.columns, data.observations.n_rows, namespace)
    return _with_terms(_narrowed(like_the_mean(design, X), data.observations.size), design.offsets, data, namespace)


def usable_designs(designs: dict[str, Design], data: Data, namespace: Namespace) -> dict[str, Design]:
    """A pilot's, for planned rows. An offset that is constant in those can be no term of the shape."""
    if (shape := designs.get("varying")) is None:
        return designs
    offsets = {part.identity: part for part in designs["mu"].offsets}
    own = [block for block in shape.fixed.blocks if len(block) != 1 or block[0][0].expression.identity not in offsets]
    used = [offsets[key] for key in offsets if key in (part.identity for part in shape.fixed.expressions)]
    return designs | {"varying": _with_terms(shape._replace(fixed=Terms(own), ranges={}), used, data, namespace)}


def terms_text(design: Design) -> str:
    """The terms of a design, for printing."""
    terms = [term for term, _ in design.fixed.names_by_term() if term != INTERCEPT]
    terms += [*(smooth.term for smooth in design.smooths), *(f"offset({part.text})" for part in design.offsets)]
    return " + ".join(dict.fromkeys(terms)) or "1"


class Shrunken(NamedTuple):
    """The coefficients of the user's columns are `matrix` times the level and the standardised slopes.

    The level is Normal(`prior_mean`, `prior_sd`). It is sampled as its distance from `estimate` in `standard_error`s.
    `blocks` holds the slopes, if there are any.
    """

    matrix: Floats
    prior_mean: float
    prior_sd: float
    estimate: float
    standard_error: float
    blocks: list[Penalised]

    def initial_values(self, prefix: str) -> dict[str, Any]:
        return {f"{prefix}raw": 0.0}

    def build(self, prefix: str, name: str, dim: str) -> tuple[TensorVariable, list[TensorVariable]]:
        """The coefficients, and the level and the slopes, on which the coordinates of later blocks depend."""
        unit = self.standard_error
        raw = pm.Normal(f"{prefix}raw", (self.prior_mean - self.estimate) / unit, self.prior_sd / unit)
        parts = [(np.float64(self.estimate) + np.float64(unit) * raw)[None]]
        parts += build_in_turn(self.blocks, parts)
        return pm.Deterministic(name, pt.dot(self.matrix, pt.concatenate(parts)), dims=dim), parts


SHRUNKEN = saved.record(
    Shrunken,
    "matrix",
    prior_mean="level.prior_mean",
    prior_sd="level.prior_sd",
    estimate="level.estimate",
    standard_error="level.standard_error",
    blocks=("slopes", saved.many(PENALISED)),
)
