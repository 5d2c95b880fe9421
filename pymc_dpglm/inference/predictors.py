"""A predictor and its prior in NumPy, with gradients by hand. `Predictor.build` is the plain twin."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.families.direct import Differentiated
from pymc_dpglm.families.protocol import VectorRegression
from pymc_dpglm.regression.coefficients import Basis
from pymc_dpglm.regression.penalised import Penalised
from pymc_dpglm.regression.predictor import Predictor
from pymc_dpglm.regression.rows.matrices import Matrices

DirectPredictor: TypeAlias = Callable[[Point], Differentiated]


def _penalised(block: Penalised, point: Point, earlier: Floats) -> Differentiated:
    """As `Penalised.build`. The pullback gives the gradient in the earlier coefficients under the name "earlier"."""
    (rotation, information, score, coupling, _), prior = block.rough, block.tau.arguments
    log_tau, raw = point[of_tau := f"{block.prefix}_tau_log__"], point[of_raw := f"{block.prefix}_raw"]
    tau = np.exp(log_tau)
    shares, size = 1 / (1 + information * tau**2), (tau / prior["sigma"]) ** 2 / prior["nu"]
    own, pulled = raw * np.sqrt(shares), tau * (score - coupling @ earlier) * shares
    standard = own + pulled
    log_prior = (np.log(shares).sum() - standard @ standard) / 2 + log_tau - (prior["nu"] + 1) / 2 * np.log1p(size)

    def pullback(cotangent: Floats) -> Point:
        direct = tau * (cotangent @ rotation)
        total = direct - standard
        in_log_tau = direct @ standard + total @ ((2 * shares - 1) * pulled - (1 - shares) * own) - (1 - shares).sum()
        return {
            of_tau: in_log_tau + 1 - (prior["nu"] + 1) * size / (1 + size),
            of_raw: total * np.sqrt(shares),
            "earlier": -(total * tau * shares) @ coupling,
        }

    return Differentiated(rotation @ (tau * standard), log_prior, pullback)


def _of_the_mean(predictor: Predictor, basis: Basis, matrices: Matrices) -> DirectPredictor:
    X, offset, name = matrices.dense, matrices.offset, f"{predictor.prefix}beta_rotated"

    def at(point: Point) -> Differentiated:
        standard, coefficients, blocks = (point[name] - basis.means) / basis.sds, basis.matrix @ point[name], []
        for block in predictor.smooths:
            blocks.append(_penalised(block, point, coefficients))
            coefficients = np.concatenate([coefficients, blocks[-1].values])
        means, slopes = predictor.link.with_slope(X @ coefficients + offset)

        def pullback(cotangent: Floats) -> Point:
            cotangent, gradients = (cotangent * slopes) @ X, dict[str, Any]()
            for values, _, of_block in reversed(blocks):
                gradients |= of_block(cotangent[-len(values) :])
                cotangent = cotangent[: -len(values)] + gradients.pop("earlier")
            return gradients | {name: cotangent @ basis.matrix - standard / basis.sds}

        return Differentiated(means, sum(block.log_prior for block in blocks) - standard @ standard / 2, pullback)

    return at


def _of_a_vector(coefficients: DirectPredictor, X: Floats) -> DirectPredictor:
    def at(point: Point) -> Differentiated:
        values, log_prior, pullback = coefficients(point)
        return Differentiated(X @ values, log_prior, lambda cotangent: pullback(X.T @ cotangent))

    return at


def in_numpy(predictor: Predictor, matrices: Matrices) -> DirectPredictor | None:
    """None if the predictor has random effects, or priors of the user's own, which are left to PyTensor."""
    fixed = predictor.fixed
    if predictor.effects or any(block.tau.family != "HalfStudentT" for block in predictor.smooths):
        return None
    if isinstance(fixed, VectorRegression):
        return _of_a_vector(fixed.in_numpy(predictor.prefix), matrices.dense)
    if isinstance(fixed, Basis) and not (fixed.unbounded or fixed.bounded):
        return _of_the_mean(predictor, fixed, matrices)
    return None
