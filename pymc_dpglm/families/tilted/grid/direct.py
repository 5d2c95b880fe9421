"""The default baseline's part of the log posterior, in NumPy."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.families.direct import Differentiated, TermDensity
from pymc_dpglm.families.tilted.grid.normalising import LINEAR_BELOW, LOG_AT_ONE, SHARPNESS
from pymc_dpglm.families.tilted.grid.prior import PHI_SDS, STIRLING_FROM, Grid, variance_features
from pymc_dpglm.families.tilted.likelihood import Likelihood
from pymc_dpglm.numerics.compiling import compiled


@compiled
def _jumps(shapes: Floats, rows: Floats, raw: Floats) -> tuple[Floats, float, Floats]:
    """`from_normal` of the raw values, and their log density.

    Then four rows of derivatives: of the noise in the raw value and in the shape, and of the log density in the same,
    but for a digamma function in the last.
    """
    noise, log_prior, parts = np.empty(len(raw)), 0.0, np.empty((4, len(raw)))
    for h in range(len(raw)):
        shape, total, log_shape = shapes[h], shapes[h] + rows[h], math.log(shapes[h])
        root_in_raw = SHARPNESS / (3 * math.sqrt(total))
        root = SHARPNESS * (1 - 1 / (9 * total)) + root_in_raw * raw[h]
        root_in_shape = SHARPNESS / (9 * total**2) - root_in_raw * raw[h] / (2 * total)
        bounded = max(root, LINEAR_BELOW)
        softplus = max(bounded, 0.0) + math.log1p(math.exp(-abs(bounded)))
        sigmoid = -math.expm1(-softplus)
        noise[h], in_root = 3 * (math.log(softplus) + root - bounded - LOG_AT_ONE), 3 * sigmoid / softplus
        growth = math.expm1(noise[h])
        if shape > STIRLING_FROM:
            constant = (log_shape - math.log(2 * math.pi)) / 2 - 1 / (12 * shape)
        else:
            constant = shape * (log_shape - 1) - math.lgamma(shape)
        log_prior += shape * (noise[h] - growth) + constant + math.log(in_root * root_in_raw)
        density_in_root = 1 - sigmoid - in_root / 3 - shape * growth * in_root
        parts[0, h], parts[1, h] = in_root * root_in_raw, in_root * root_in_shape
        parts[2, h] = density_in_root * root_in_raw
        parts[3, h] = density_in_root * root_in_shape + noise[h] - growth + log_shape - 1 / (2 * total)
    return noise, log_prior, parts


def jumps(grid: Grid, log_alpha: float | None, raw: Floats, names: tuple[str, str]) -> Differentiated:
    """log(J / k) for each atom, from its `raw` coordinate.

    `names` are those of log alpha, if it is learned, and `raw`. Past a shape of a million, where the jumps no longer
    matter, the gradient in alpha is that of its prior alone.
    """
    alpha = math.exp(min(max(log_alpha or 0.0, -300.0), 300.0))
    shapes = grid.shapes(alpha)
    noise, log_prior, (noise_in_raw, noise_in_shapes, in_raw, in_shapes) = _jumps(shapes, grid.rows, raw)

    def pullback(cotangent: Floats) -> Point:
        of_shapes = (in_shapes - special.digamma(shapes) + cotangent * noise_in_shapes) * (shapes < 1e6)
        in_log_alpha = alpha * (grid.shares @ of_shapes) - 1 + grid.alpha_scale / alpha
        return {names[0]: in_log_alpha, names[1]: in_raw + cotangent * noise_in_raw}

    of_alpha = 0.0 if log_alpha is None else -log_alpha - grid.alpha_scale / alpha
    return Differentiated(noise, log_prior + of_alpha, pullback)


class DirectGrid:
    """The `DirectTerm` of a default baseline."""

    def __init__(self, name: str, grid: Grid, likelihood: Likelihood) -> None:
        self.grid, self.likelihood, self._ramps, self._features = (
            grid,
            likelihood,
            grid.ramps,
            variance_features(grid.places),
        )
        self._names, self._phi = (f"{name}_alpha_log__", f"{name}_baseline_noise__"), f"{name}_phi"

    def _weighed(self, point: Point) -> tuple[Differentiated, Floats, Floats]:
        """The noise, the factors by which phi multiplies the center's curvature, and the log weights."""
        log_alpha, raw = point.get(self._names[0]), point[self._names[1]][:-1]
        noise = jumps(self.grid, None if log_alpha is None else float(log_alpha), raw, self._names)
        factors = np.exp(-self._features @ point.get(self._phi, np.zeros(3)))
        return noise, factors, noise.values + self.grid.log_center - self._ramps @ (factors - 1)

    def __call__(self, point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        (noise, factors, log_weights), phi = self._weighed(point), point.get(self._phi, np.zeros(3))
        logp, slopes, in_weights = self.likelihood.with_weight_gradient(
            self.grid.atoms, log_weights, rows["mu"], weights
        )
        gradients, turns = noise.pullback(in_weights), point[self._names[1]][-1]
        gradients[self._names[1]] = np.append(gradients[self._names[1]], -turns)
        gradients[self._phi] = (in_weights @ self._ramps * factors) @ self._features - phi / PHI_SDS**2
        log_prior = noise.log_prior - (turns**2 + phi @ (phi / PHI_SDS**2)) / 2
        return TermDensity(logp, log_prior, gradients | {"mu": weights * slopes})

    def given_baseline(self, point: Point) -> Callable[[Floats], tuple[Floats, Floats]]:
        """The function from the means to each row's log likelihood and its slope, at this point's baseline."""
        return partial(self.likelihood.log_density, self.grid.atoms, self._weighed(point)[2])
