"""A predictor and its prior in NumPy, with gradients by hand. `Predictor.build` is the plain twin."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.density import effects
from pymc_dpglm.density.priors import OF_SPREADS, of_log_spread
from pymc_dpglm.families.protocol import VectorRegression
from pymc_dpglm.numerics.differentiated import Differentiated
from pymc_dpglm.regression.predictor import Predictor
from pymc_dpglm.regression.terms.coefficients import Basis
from pymc_dpglm.regression.terms.penalised import Penalised
from pymc_dpglm.regression.terms.shrunken import Shrunken

DirectPredictor: TypeAlias = Callable[[Point], Differentiated]


def _penalised(block: Penalised, point: Point, earlier: Floats) -> Differentiated:
    """As `Penalised.build`. The pullback gives the gradient in the earlier coefficients under the name "earlier"."""
    rotation, information, score, coupling, _ = block.rough
    of_tau, of_raw = f"{block.prefix}_tau_scores__", f"{block.prefix}_raw"
    log_tau, raw = block.coordinates.in_numpy(point[of_tau]), point[of_raw]
    tau, (of_prior, in_prior) = np.exp(log_tau.value)[..., None], of_log_spread(block.tau, log_tau.value)
    shares = 1 / (1 + information * tau**2)
    own, pulled = raw * np.sqrt(shares), tau * (score - earlier @ coupling.T) * shares
    standard = own + pulled
    log_prior = (np.log(shares) - standard**2).sum(axis=-1) / 2 + of_prior + log_tau.log_jacobian

    def pullback(cotangent: Floats) -> Point:
        direct = tau * (cotangent @ rotation)
        total = direct - standard
        in_log_tau = direct * standard + total * ((2 * shares - 1) * pulled - (1 - shares) * own) - (1 - shares)
        return {
            of_tau: log_tau.pullback(in_log_tau.sum(axis=-1) + in_prior),
            of_raw: total * np.sqrt(shares),
            "earlier": -(total * tau * shares) @ coupling,
        }

    return Differentiated((tau * standard) @ rotation.T, log_prior, pullback)


def _fixed(prefix: str, basis: Basis) -> DirectPredictor:
    """As `Basis.build`, where every prior is Normal."""
    means, sds = (np.array([prior.arguments[name] for prior in basis.unbounded]) for name in ("mu", "sigma"))
    means, sds, count = np.append(basis.means, means), np.append(basis.sds, sds), len(basis.means)
    unwhitening = linalg.block_diag(np.eye(count), np.linalg.inv(basis.whitening))
    places = {f"{prefix}beta_rotated": slice(count), f"{prefix}beta_given_whitened__": slice(count, None)}
    places = {name: place for name, place in places.items() if len(means[place])}

    def at(point: Point) -> Differentiated:
        values = np.concatenate([point[name] for name in places], axis=-1) @ unwhitening.T
        standard = (values - means) / sds

        def pullback(cotangent: Floats) -> Point:
            gradient = (cotangent @ basis.matrix - standard / sds) @ unwhitening
            return {name: gradient[..., place] for name, place in places.items()}

        return Differentiated(values @ basis.matrix.T, -np.vecdot(standard, standard) / 2, pullback)

    return at


def _level(prefix: str, shrunken: Shrunken) -> DirectPredictor:
    """As the first part of `Shrunken.build`."""
    name, unit, sd = f"{prefix}raw", shrunken.standard_error, shrunken.prior_sd

    def at(point: Point) -> Differentiated:
        level = shrunken.estimate + unit * point[name][..., None]
        standard = (level - shrunken.prior_mean) / sd
        return Differentiated(
            level, -(standard[..., 0] ** 2) / 2, lambda given: {name: unit * (given - standard / sd)[..., 0]}
        )

    return at


def _of_a_number(
    predictor: Predictor, of_fixed: DirectPredictor, matrix: Floats, matrices: Matrices
) -> DirectPredictor:
    """`matrix` takes the fixed coefficients, and any penalised slopes after them, to those of the user's columns."""
    parts = matrices.parts
    to_columns = linalg.block_diag(matrix, np.eye(parts[-1][1].stop - len(matrix)))
    of_groups = effects.in_numpy(predictor.effects, matrices, predictor.linearisation) if predictor.effects else None

    def at(point: Point) -> Differentiated:
        fixed, blocks = of_fixed(point), []
        coefficients, log_prior = fixed.values, fixed.log_prior
        for block in predictor.blocks:
            blocks.append(_penalised(block, point, coefficients))
            coefficients, log_prior = (
                np.concatenate([coefficients, blocks[-1].values], axis=-1),
                log_prior + blocks[-1].log_prior,
            )
        coefficients = coefficients @ to_columns.T
        eta = sum((coefficients[..., own] @ X.T for X, own in parts), matrices.offset)
        if groups := of_groups and of_groups(point, coefficients):
            eta, log_prior = eta + groups.values, log_prior + groups.log_prior
        means, slopes = predictor.link.with_slope(eta)

        def pullback(cotangent: Floats) -> Point:
            in_eta = cotangent * slopes
            gradients = groups.pullback(in_eta) if groups else {}
            cotangent = np.concatenate([in_eta @ X for X, _ in parts], axis=-1)
            cotangent = (cotangent + gradients.pop("earlier", 0.0)) @ to_columns
            for values, _, of_block in reversed(blocks):
                gradients |= of_block(cotangent[..., -values.shape[-1] :])
                cotangent = cotangent[..., : -values.shape[-1]] + gradients.pop("earlier")
            return gradients | fixed.pullback(cotangent)

        return Differentiated(means, log_prior, pullback)

    return at


def _of_a_vector(predictor: Predictor, regression: VectorRegression, matrices: Matrices) -> DirectPredictor:
    X, of_fixed = matrices.dense, regression.in_numpy(predictor.prefix)
    of_groups = {
        column: effects.in_numpy(priors, no_columns, rough)
        for column, priors, no_columns, rough in predictor.effects_by_element(matrices)
    }

    def at(point: Point) -> Differentiated:
        fixed, groups = of_fixed(point), {column: each(point, np.zeros(1)) for column, each in of_groups.items()}
        values, log_prior = X @ fixed.values, fixed.log_prior
        for column, part in groups.items():
            values[..., column] += part.values
            log_prior = log_prior + part.log_prior

        def pullback(cotangent: Floats) -> Point:
            gradients = fixed.pullback(X.T @ cotangent)
            for column, part in groups.items():
                gradients |= part.pullback(cotangent[..., column])
            return gradients

        return Differentiated(values, log_prior, pullback)

    return at


def in_numpy(predictor: Predictor, matrices: Matrices) -> DirectPredictor | None:
    """None if the predictor has one of the rarer priors, which are left to PyTensor."""
    spreads = [*(block.tau for block in predictor.blocks), *(sd for each in predictor.effects for sd in each.sds)]
    if any(prior.family not in OF_SPREADS for prior in spreads):
        return None
    if isinstance(fixed := predictor.fixed, VectorRegression):
        return _of_a_vector(predictor, fixed, matrices)
    if isinstance(fixed, Shrunken):
        return _of_a_number(predictor, _level(predictor.prefix, fixed), fixed.matrix, matrices)
    if all(prior.family == "Normal" for prior in (*fixed.unbounded, *fixed.bounded)):
        return _of_a_number(predictor, _fixed(predictor.prefix, fixed), np.eye(len(fixed.matrix)), matrices)
    return None
