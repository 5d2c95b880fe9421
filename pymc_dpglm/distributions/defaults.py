"""The rules that turn the outcomes and their dispersion into a kernel and a baseline."""

import math
import os
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.distributions.base_measure import stabilised_uniform
from pymc_dpglm.distributions.crm import TiltedGammaCRM
from pymc_dpglm.distributions.dispersion import QuasiFit
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, HalfLine, Interval, Line, interior


def _e(k, d):
    return float(os.environ.get(k, d))


_BANDWIDTH = _e("BW", 1.5)
_ROOM = _e("ROOM", 2.0)
_ATOMS_PER_WIDTH = _e("APW", 5.0)
_FEWEST_ATOMS = int(_e("HMIN", 60))
_MOST_ATOMS = int(_e("HMAX", 400))
_ALPHA_PER_DISPERSION = _e("APD", 2.0)
_ALPHA_LOG_SD = _e("ASD", 1.2)


class Defaults(NamedTuple):
    """The default model. `start` and `stop` bound the base on the variance-stabilising scale."""

    support: Domain
    center_scale: float
    typical_alpha: float
    kernel_scale: float
    start: float
    stop: float
    n_atoms: int

    def kernel(self) -> kernels.Normal | kernels.Gamma | kernels.Beta:
        return _smooth_kernel(self.support, self.kernel_scale)

    def baseline(self, name: str) -> TensorVariable:
        """Add `{name}_alpha` and `{name}_baseline` to the current model."""
        alpha = pm.InverseGamma(f"{name}_alpha", 1.0, self.typical_alpha)
        return TiltedGammaCRM(
            f"{name}_baseline",
            alpha,
            base=stabilised_uniform(self.support, self.start, self.stop),
            n_atoms=self.n_atoms,
            center=_smooth_kernel(self.support, self.center_scale),
        )


def _smooth_kernel(support: Domain, scale: float) -> kernels.Normal | kernels.Gamma | kernels.Beta:
    if isinstance(support, Line):
        return kernels.Normal(scale)
    family = kernels.Gamma if isinstance(support, HalfLine) else kernels.Beta
    return family(scale, support=(support.lower, support.upper))


def _sharpness(residuals: Floats) -> float:
    """The plug-in bandwidth of the residuals' density, as a share of that of a Normal with their spread.

    This is one stage of the direct plug-in rule: the roughness of the density's second derivative is estimated
    with the pilot width that would suit a Normal.
    """
    n, sd = len(residuals), float(np.sqrt(np.mean(residuals**2)))
    low, middle, high = np.quantile(residuals, [0.25, 0.5, 0.75])
    bulk = float(np.clip((high - low) / 1.349, sd / 10, sd))
    pilot = 1.24 * bulk * n ** (-1 / 7)
    counts, _ = np.histogram((residuals - middle) / pilot, bins=1000, range=(-100, 100))
    lags = (np.arange(-40, 41) / 5) ** 2
    fourth = (lags**2 - 6 * lags + 3) * np.exp(-lags / 2) / math.sqrt(2 * math.pi)
    roughness = counts @ np.convolve(counts, fourth, "same") / (n**2 * pilot**5)
    return (3 / (8 * math.sqrt(math.pi)) / roughness) ** 0.2 / sd


def _overhang(y: Floats, means: Floats, support: Domain) -> float:
    """How far the outcomes reach past the fitted means, less half the means' span, as a root deviance."""
    lowest, highest = means.min(), means.max()
    below = support.deviance(min(y.min(), lowest), lowest)
    above = support.deviance(max(y.max(), highest), highest)
    return math.sqrt(max(below, above, 0.0)) - (support.stabilise(highest) - support.stabilise(lowest)) / 2


def choose(y: Floats, support: Domain, dispersion: float, fit: QuasiFit | None) -> Defaults:
    """The defaults for outcomes with this dispersion. A fit, if there is one, adapts them to the residuals."""
    n = len(y)
    y = y[interior(support, y)] if interior(support, y).any() else y.mean(keepdims=True)
    sharpness = 1.0 if fit is None else float(np.clip(_sharpness(fit.residuals), 0.1, 1.0))
    scale = min(_BANDWIDTH * sharpness ** _e("SH", 1.5) * n**-0.2, 0.7) * dispersion

    positions = support.stabilise(y)
    start, stop = positions.min() - _ROOM * dispersion, positions.max() + _ROOM * dispersion
    if isinstance(support, Interval):
        start, stop = max(start, 0.0), min(stop, math.pi)
    n_atoms = int(np.clip(_ATOMS_PER_WIDTH * (stop - start) / scale, _FEWEST_ATOMS, _MOST_ATOMS))
    scale = max(scale, min(_e("CAPW", 2.0) * (stop - start) / n_atoms, 0.9 * dispersion))
    n_atoms = max(n_atoms, min(int(2 * (stop - start) / scale), 2000))

    # The kernel adds its own variance to the baseline's.
    center_scale = math.sqrt(dispersion**2 - scale**2)
    if fit is not None:
        center_scale = max(center_scale, _overhang(y, fit.means, support) / (_e("OV", 1.0) * math.sqrt(2 * math.log(n))))
    typical_alpha = _ALPHA_PER_DISPERSION * (stop - start) / dispersion
    return Defaults(support, center_scale, typical_alpha, scale, float(start), float(stop), n_atoms)
