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
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, HalfLine, Interval, Line, interior


def _e(k, d):
    return float(os.environ.get(k, d))


_BANDWIDTH = _e("BW", 0.9)
_ROOM = _e("ROOM", 2.0)
_ATOMS_PER_WIDTH = _e("APW", 4.0)
_FEWEST_ATOMS = int(_e("HMIN", 60))
_MOST_ATOMS = int(_e("HMAX", 500))
_ALPHA_PER_DISPERSION = _e("APD", 3.0)
_ALPHA_LOG_SD = _e("ASD", 1.0)


class Defaults(NamedTuple):
    """The default model. `start` and `stop` bound the base on the variance-stabilising scale."""

    support: Domain
    dispersion: float
    kernel_scale: float
    start: float
    stop: float
    n_atoms: int

    def kernel(self) -> kernels.Normal | kernels.Gamma | kernels.Beta:
        return _smooth_kernel(self.support, self.kernel_scale)

    def baseline(self, name: str) -> TensorVariable:
        """Add `{name}_alpha` and `{name}_baseline` to the current model."""
        typical = _ALPHA_PER_DISPERSION * (self.stop - self.start) / self.dispersion
        alpha = pm.LogNormal(f"{name}_alpha", math.log(typical), _ALPHA_LOG_SD)
        # The kernel adds its own variance to the baseline's.
        center_scale = math.sqrt(max(self.dispersion**2 - self.kernel_scale**2, self.dispersion**2 / 4))
        return TiltedGammaCRM(
            f"{name}_baseline",
            alpha,
            base=stabilised_uniform(self.support, self.start, self.stop),
            n_atoms=self.n_atoms,
            center=_smooth_kernel(self.support, center_scale),
        )


def _smooth_kernel(support: Domain, scale: float) -> kernels.Normal | kernels.Gamma | kernels.Beta:
    if isinstance(support, Line):
        return kernels.Normal(scale)
    family = kernels.Gamma if isinstance(support, HalfLine) else kernels.Beta
    return family(scale, support=(support.lower, support.upper))


def choose(y: Floats, support: Domain, dispersion: float, residuals: Floats | None) -> Defaults:
    """The defaults for outcomes with this dispersion. Residuals, if known, narrow the kernel under heavy tails."""
    bulk = dispersion
    if residuals is not None:
        quartiles = np.quantile(residuals, [0.25, 0.75])
        bulk = float(np.clip((quartiles[1] - quartiles[0]) / 1.349, dispersion * _e("BULK", 0.25), dispersion))
    scale = _BANDWIDTH * bulk * len(y) ** -0.2

    inner = y[interior(support, y)]
    positions = support.stabilise(inner if len(inner) else y.mean(keepdims=True))
    start, stop = positions.min() - _ROOM * dispersion, positions.max() + _ROOM * dispersion
    if isinstance(support, Interval):
        start, stop = max(start, 0.0), min(stop, math.pi)

    n_atoms = int(np.clip(_ATOMS_PER_WIDTH * (stop - start) / scale, _FEWEST_ATOMS, _MOST_ATOMS))
    scale = max(scale, min(_e("CAPW", 2.0) * (stop - start) / n_atoms, dispersion))
    return Defaults(support, dispersion, scale, float(start), float(stop), n_atoms)
