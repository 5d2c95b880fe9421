"""The regression for log sigma in the shifted model.

Its level has a Normal prior about the spread of the rough fit's residuals. Its slopes, on standardised columns, are
Normal(0, tau) with tau learned, so a covariate that does not matter costs little.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm.distributions.shifted_prior import ShiftedPrior
from pymc_dpglm.formula.descriptions import Prior
from pymc_dpglm.formula.design import INTERCEPT, Design, Terms
from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.penalised import Penalised, build_in_turn, smooth_prior
from pymc_dpglm.formula.rough_fit import Level, Response, rough_fit
from pymc_dpglm.formula.rows import Matrices
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, domain_between, interior
from pymc_dpglm.numerics.shifted import to_line

SLOPES = "sd(sigma_slopes)"
_LEVEL_SD = 1.0
"""Of log sigma at the covariates' means: the residuals give sigma to well within a factor e."""
_SLOPES_TAU = Prior("Exponential", {"scale": 0.15})
"""On real data, one standard deviation of a covariate typically moves sigma by about 15%."""
_SMOOTH_SCALE = 0.3
"""A curve in log sigma with this root mean square moves sigma by a factor of two or three from end to end."""


def coefficient_names(design: Design) -> list[str]:
    return [f"sigma_{name}" for name in design.fixed.names]


def tau_names(design: Design) -> list[str]:
    """Those of the slopes, if there are any, and of each smooth."""
    return [SLOPES] * (len(design.fixed.names) > 1) + [f"sd(sigma_{smooth.name})" for smooth in design.smooths]


def sigma_like(design: Design, X: Floats) -> Design:
    """The mean's fixed terms and smooths, with an intercept if their columns `X` do not span one."""
    fixed = design.fixed if _constant_in(X) is not None else Terms([[], *design.fixed.blocks])
    return design._replace(fixed=fixed, offsets=[], effects=[])


def right_side(design: Design) -> str:
    """The terms of a design, for printing."""
    terms = [term for term, _ in design.fixed.names_by_term() if term != INTERCEPT]
    terms += [*(smooth.term for smooth in design.smooths), *(f"offset({part.text})" for part in design.offsets)]
    return " + ".join(dict.fromkeys(terms)) or "1"


class SigmaModel(NamedTuple):
    """The coefficients of the user's columns are `matrix` times the level and the standardised slopes.

    The level is Normal(`prior_mean`, `prior_sd`). It is sampled as its distance from `estimate` in `standard_error`s.
    `blocks` holds the slopes, if there are any, and then the smooths. `errors` is the prior of the baseline.
    """

    matrix: Floats
    prior_mean: float
    prior_sd: float
    estimate: float
    standard_error: float
    blocks: list[Penalised]
    errors: ShiftedPrior

    @property
    def smooths(self) -> list[Penalised]:
        return self.blocks[self.matrix.shape[1] > 1 :]

    def build(self, design: Design, matrices: Matrices) -> TensorVariable:
        """Each row's sigma."""
        unit = self.standard_error
        raw = pm.Normal("sigma_raw", (self.prior_mean - self.estimate) / unit, self.prior_sd / unit)
        parts = build_in_turn(self.blocks, (np.float64(self.estimate) + np.float64(unit) * raw)[None])
        n_linear = len(parts) - len(self.smooths)
        pm.modelcontext(None).add_coord("sigma_coefficient", design.fixed.names)
        beta = pm.Deterministic(
            "sigma_beta", pt.dot(self.matrix, pt.concatenate(parts[:n_linear])), dims="sigma_coefficient"
        )
        log_sigma = pt.dot(pm.Data("sigma_X", matrices.X, dims=("row", "sigma_coefficient")), beta)
        for block, columns, coefficients in zip(self.smooths, matrices.smooths, parts[n_linear:], strict=True):
            log_sigma += block.curve(columns, coefficients)
        if design.offsets:
            log_sigma += pm.Data("sigma_offset", matrices.offset, dims="row")
        return pt.exp(log_sigma)


def _constant_in(X: Floats) -> Floats | None:
    """The coefficients that give 1 in every row, if there are any."""
    if (is_constant := np.ptp(X, axis=0) == 0).any():
        return is_constant / X[0, is_constant].sum()
    sizes = np.abs(X).max(axis=0)
    coefficients = np.linalg.lstsq(X / sizes, np.ones(len(X)))[0] / sizes
    return coefficients if np.allclose(X @ coefficients, 1) else None


def _standardising(X: Floats, copies: Floats) -> Floats:
    """The matrix that turns X into a column of ones, followed by its varying columns standardised."""
    if (constant := _constant_in(X)) is None:
        raise ValueError(
            'sigma needs an intercept, since it has the units of the outcome. Leave out the "0 +" or "- 1".'
        )
    means, varying = np.average(X, axis=0, weights=copies), np.ptp(X, axis=0) > 0
    sds = np.sqrt(np.average((X - means) ** 2, axis=0, weights=copies))
    return np.column_stack([constant, (np.eye(len(means)) - np.outer(constant, means))[:, varying] / sds[varying]])


def prepare(
    design: Design,
    outcomes: Response,
    means: Floats,
    matrices: Matrices,
    support: Domain,
    priors: Mapping[str, Any],
    errors: ShiftedPrior,
) -> tuple[SigmaModel, Floats]:
    """The model, and a rough sigma for each row. `means` come from a rough fit of the mean.

    The rough sigma is a gamma regression of the absolute residuals, which heavy tails disturb less than the squares
    (Davidian and Carroll 1987).
    """
    usable = interior(support, outcomes.y) & interior(support, means)
    copies, residuals = outcomes.copies * usable, np.zeros(len(means))
    residuals[usable] = to_line(support, outcomes.y[usable]) - to_line(support, means[usable])
    sizes = np.abs(residuals - np.average(residuals, weights=copies))
    if not np.average(sizes, weights=copies) > 0:
        raise ValueError("The mean fits every outcome exactly, so there is no spread for sigma to describe.")

    matrix, link = _standardising(matrices.X, outcomes.copies), Link("log")
    columns, response = matrices.X @ matrix, Response(sizes, copies, np.ones(len(sizes)))
    slopes = [columns[:, 1:]] * (matrix.shape[1] > 1)
    blocks = Matrices(columns[:, :1], matrices.offset, [], [*slopes, *matrices.smooths])
    rough = rough_fit(response, link, domain_between(0, np.inf), Level.of(response, link, matrices.offset), blocks)

    def log_rms(values: Floats) -> float:
        return float(np.log(np.average(values**2, weights=copies)) / 2)

    prefixes = ["sigma_slopes"] * len(slopes) + [f"sigma_smooth_{k}" for k in range(len(design.smooths))]
    penalised = [
        Penalised(prefix, name, priors.get(name, _SLOPES_TAU if name == SLOPES else smooth_prior(_SMOOTH_SCALE)), each)
        for prefix, name, each in zip(prefixes, tau_names(design), rough.penalised, strict=True)
    ]
    model = SigmaModel(
        matrix=matrix,
        prior_mean=log_rms(sizes / np.exp(matrices.offset)),
        prior_sd=_LEVEL_SD,
        estimate=float(rough.fixed[0]) + log_rms(sizes / rough.means),
        standard_error=float(2 * copies.sum()) ** -0.5,  # That of the log of a Normal sample's standard deviation.
        blocks=penalised,
        errors=errors,
    )
    return model, rough.means
