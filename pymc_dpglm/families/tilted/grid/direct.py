"""The default baseline's part of the log posterior, in NumPy."""

import math

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.families.direct import Differentiated, DirectTerm, TermDensity
from pymc_dpglm.families.tilted.grid.prior import PHI_SDS, STIRLING_FROM, Grid, variance_features
from pymc_dpglm.families.tilted.likelihood import Likelihood


def jumps(grid: Grid, log_alpha: float | None, raw: Floats, names: tuple[str, str]) -> Differentiated:
    """log(J / k) for each atom, from its `raw` coordinate.

    `names` are those of log alpha, if it is learned, and `raw`.
    """
    learned = log_alpha is not None
    alpha = math.exp(min(log_alpha or 0.0, 300.0))
    shapes, scales = grid.shapes(alpha), grid.noise_scales(alpha)
    noise, large = scales * raw, shapes > STIRLING_FROM
    excess, log_shapes = noise - np.expm1(noise), np.log(shapes)
    constants = np.where(
        large,
        (log_shapes - math.log(2 * math.pi)) / 2 - 1 / (12 * shapes),
        shapes * (log_shapes - 1) - special.gammaln(shapes),
    )
    log_prior = (
        shapes @ excess + (constants + np.log(scales)).sum() - learned * (math.log(alpha) + grid.alpha_scale / alpha)
        if alpha
        else -math.inf
    )

    def pullback(cotangent: Floats) -> Point:
        in_noise, totals = cotangent + shapes * (excess - noise), shapes + grid.rows
        in_constants = np.where(large, (1 + 1 / (6 * shapes)) / (2 * shapes), log_shapes - special.digamma(shapes))
        in_shapes = excess + in_constants + (in_noise * noise + 1) * (0.5 / (1 + totals) - 1 / totals)
        return {
            names[0]: alpha * grid.shares @ in_shapes - 1 + grid.alpha_scale / (alpha or math.nan),
            names[1]: in_noise * scales,
        }

    return Differentiated(noise, log_prior, pullback)


def direct_term(name: str, grid: Grid, likelihood: Likelihood) -> DirectTerm:
    atoms, ramps, features, learned = grid.atoms, grid.ramps, variance_features(grid.places), grid.shares.any()
    names, of_phi = (f"{name}_alpha_log__", f"{name}_baseline_noise__"), f"{name}_phi"

    def at(point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        phi, turns = point.get(of_phi, np.zeros(3)), point[names[1]][-1]
        noise = jumps(grid, float(point[names[0]]) if learned else None, point[names[1]][:-1], names)
        factors = np.exp(-features @ phi)
        log_weights = noise.values + grid.log_center - ramps @ (factors - 1)
        logp, slopes, in_weights = likelihood.with_weight_gradient(atoms, log_weights, rows["mu"], weights)
        gradients = noise.pullback(in_weights)
        gradients[names[1]] = np.append(gradients[names[1]], -turns)
        gradients |= {of_phi: (in_weights @ ramps * factors) @ features - phi / PHI_SDS**2, "mu": weights * slopes}
        return TermDensity(logp, noise.log_prior - (turns**2 + phi @ (phi / PHI_SDS**2)) / 2, gradients)

    return at
