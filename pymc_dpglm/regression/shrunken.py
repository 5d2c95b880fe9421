"""Fixed coefficients that are drawn towards zero, as those of log sigma are.

The level has a Normal prior. The slopes, on standardised columns, are
Normal(0, tau) with tau learned, so a covariate that does not matter costs little.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula.design import INTERCEPT, Design, Terms
from pymc_dpglm.regression.penalised import PENALISED, Penalised, build_in_turn


def like_the_mean(design: Design, X: Floats) -> Design:
    """The mean's fixed terms and smooths, with an intercept if their columns `X` do not span one."""
    fixed = design.fixed if _constant_in(X) is not None else Terms([[], *design.fixed.blocks])
    return design._replace(fixed=fixed, offsets=[], effects=[])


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

    def build(self, prefix: str, dim: str) -> tuple[TensorVariable, list[TensorVariable]]:
        """The coefficients, and the level and the slopes, on which the coordinates of later blocks depend."""
        unit = self.standard_error
        raw = pm.Normal(f"{prefix}raw", (self.prior_mean - self.estimate) / unit, self.prior_sd / unit)
        parts = [(np.float64(self.estimate) + np.float64(unit) * raw)[None]]
        parts += build_in_turn(self.blocks, parts)
        return pm.Deterministic(f"{prefix}beta", pt.dot(self.matrix, pt.concatenate(parts)), dims=dim), parts


SHRUNKEN = saved.record(
    Shrunken,
    "matrix",
    prior_mean="level.prior_mean",
    prior_sd="level.prior_sd",
    estimate="level.estimate",
    standard_error="level.standard_error",
    blocks=("slopes", saved.many(PENALISED)),
)


def _constant_in(X: Floats) -> Floats | None:
    """The coefficients that give 1 in every row, if there are any."""
    if (is_constant := np.ptp(X, axis=0) == 0).any():
        return is_constant / X[0, is_constant].sum()
    sizes = np.abs(X).max(axis=0)
    coefficients = np.linalg.lstsq(X / sizes, np.ones(len(X)))[0] / sizes
    return coefficients if np.allclose(X @ coefficients, 1) else None


def standardising(name: str, X: Floats, weights: Floats) -> Floats:
    """The matrix that turns X into a column of ones, followed by its varying columns standardised."""
    if (constant := _constant_in(X)) is None:
        raise ValueError(
            f'{name} needs an intercept, since it has the units of the outcome. Leave out the "0 +" or "- 1".'
        )
    means, varying = np.average(X, axis=0, weights=weights), np.ptp(X, axis=0) > 0
    sds = np.sqrt(np.average((X - means) ** 2, axis=0, weights=weights))
    return np.column_stack([constant, (np.eye(len(means)) - np.outer(constant, means))[:, varying] / sds[varying]])
