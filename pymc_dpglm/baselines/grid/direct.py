"""The default baseline's part of the log posterior, in NumPy."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymc_dpglm.baselines.grid.normalising import with_derivatives
from pymc_dpglm.baselines.grid.prior import PHI_SDS, Grid, variance_features
from pymc_dpglm.baselines.tilting.likelihood import Likelihood
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.numerics import ramps
from pymc_dpglm.numerics.differentiated import Differentiated, TermDensity


def jumps(grid: Grid, log_alpha: Any, raw: Floats, names: tuple[str, str]) -> Differentiated:
    """log(J / k) for each atom, from its `raw` coordinate.

    `names` are those of log alpha, if it is learned, and `raw`. Past a shape of a million, where the jumps no longer
    matter, the gradient in alpha is that of its prior alone.
    """
    alpha = np.exp(np.minimum(np.maximum(0.0 if log_alpha is None else log_alpha, -300.0), 300.0))
    shapes, raw = grid.shapes(alpha[..., None]), np.ascontiguousarray(raw)
    noise, derivatives, log_prior = (
        np.empty(raw.shape),
        np.empty((*alpha.shape, 4, raw.shape[-1])),
        np.empty(alpha.shape),
    )
    for k in itertools.product(*map(range, alpha.shape)):
        log_prior[k] = with_derivatives(shapes[k], grid.rows, raw[k], noise[k], derivatives[k])
    noise_in_raw, noise_in_shapes, in_raw, in_shapes = derivatives.swapaxes(0, -2)

    def pullback(cotangent: Floats) -> Point:
        of_shapes = (in_shapes - special.digamma(shapes) + cotangent * noise_in_shapes) * (shapes < 1e6)
        in_log_alpha = alpha * (of_shapes @ grid.shares) - 1 + grid.alpha_scale / alpha
        return {names[0]: in_log_alpha, names[1]: in_raw + cotangent * noise_in_raw}

    of_alpha = 0.0 if log_alpha is None else -log_alpha - grid.alpha_scale / alpha
    return Differentiated(noise, log_prior + of_alpha, pullback)


class DirectGrid:
    """The `DirectTerm` of a default baseline."""

    def __init__(self, name: str, grid: Grid, likelihood: Likelihood) -> None:
        self.grid, self.likelihood = grid, likelihood
        self._ramps, self._features = grid.running_ramps, variance_features(grid.places)
        self._names, self._phi = (f"{name}_alpha_log__", f"{name}_baseline_noise__"), f"{name}_phi"

    def _weighed(self, point: Point) -> tuple[Differentiated, Floats, Floats]:
        """The noise, the factors by which phi multiplies the center's curvature, and the log weights."""
        log_alpha, raw = point.get(self._names[0]), point[self._names[1]][:-1]
        noise = jumps(self.grid, None if log_alpha is None else float(log_alpha), raw, self._names)
        factors = np.exp(-self._features @ point.get(self._phi, np.zeros(3)))
        return noise, factors, noise.values + self.grid.log_center - ramps.times(self._ramps, factors - 1)

    def __call__(self, point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        (noise, factors, log_weights), phi = self._weighed(point), point.get(self._phi, np.zeros(3))
        logp, slopes, in_weights = self.likelihood.with_weight_gradient(
            self.grid.atoms, log_weights, rows["mu"], weights
        )
        gradients, turns = noise.pullback(in_weights), point[self._names[1]][-1]
        gradients[self._names[1]] = np.append(gradients[self._names[1]], -turns)
        in_factors = ramps.transposed_times(self._ramps, in_weights)
        gradients[self._phi] = (in_factors * factors) @ self._features - phi / PHI_SDS**2
        log_prior = noise.log_prior - (turns**2 + phi @ (phi / PHI_SDS**2)) / 2
        return TermDensity(logp, log_prior, gradients | {"mu": weights * slopes})

    def given_baseline(self, point: Point) -> Callable[[Floats], tuple[Floats, Floats]]:
        """The function from the means to each row's log likelihood and its slope, at this point's baseline."""
        return partial(self.likelihood.log_density, self.grid.atoms, self._weighed(point)[2])
