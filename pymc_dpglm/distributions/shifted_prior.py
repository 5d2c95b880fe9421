"""The default prior for the errors of the shifted model: a gamma CRM on a grid, around a skewed Student t."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_dpglm.distributions.shifted import standardised_errors
from pymc_dpglm.numerics import shifted
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain, HalfLine, interior


class _ScaledLog(Transform):
    name = "scaled_log"
    ndim_supp = 0

    def __init__(self, counts: Floats) -> None:
        self.counts = counts

    def _precision(self, inputs: Any) -> Any:
        return inputs[-2] + self.counts

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value) * pt.sqrt(self._precision(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value / pt.sqrt(self._precision(inputs)))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value / pt.sqrt(self._precision(inputs)) - pt.log(self._precision(inputs)) / 2


class ShiftedPrior(NamedTuple):
    spacing: float
    lowest: float
    highest: float
    far_below: float
    far_above: float
    n_rows: float

    @classmethod
    def choose(cls, support: Domain, y: Floats, means: Floats, weights: Floats | None = None) -> "ShiftedPrior":
        y, means, weights = np.broadcast_arrays(y, means, 1.0 if weights is None else weights)
        usable = interior(support, y) & interior(support, means) & (weights > 0)
        residuals = shifted.to_line(support, y[usable]) - shifted.to_line(support, means[usable])
        weights = weights[usable].astype(float)
        low, middle, high = np.quantile(residuals, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
        unit = (high - low) / 2.563
        z = (residuals - middle) / unit
        n_rows = weights.sum()
        spacing = 1.5 * max(0.55 * n_rows**-0.2, 0.12)
        lowest, highest = max(min(-5, z.min() - 2), -40), min(max(5, z.max() + 2), 40)
        far_below, far_above = -100.0, 100.0
        if isinstance(support, HalfLine):
            if support.direction > 0:
                far_above = min(highest + 2 / unit, 100)
            else:
                far_below = max(lowest - 2 / unit, -100)
        return cls(*map(float, (spacing, lowest, highest, far_below, far_above, n_rows)))

    def build(self, name: str) -> tuple[TensorVariable, TensorVariable]:
        even = self.spacing * np.arange(
            math.floor(self.lowest / self.spacing), math.ceil(self.highest / self.spacing) + 1
        )

        def far(edge: float, end: float) -> Floats:
            return edge * np.geomspace(1, end / edge, max(math.ceil(math.log(end / edge) / 0.2), 1) + 1)[1:]

        below, above = far(even[0], self.far_below)[::-1], far(even[-1], self.far_above)
        log_far = [np.log(1e-5 * 0.5 * (edge / a) ** 4) for edge, a in ((even[0], below), (even[-1], above))]
        place = 2.5 * np.arcsinh(even / 2.5) / (2 * self.spacing)
        knots = np.arange(math.floor(place[0]), math.ceil(place[-1]) + 1)
        hats = np.maximum(1 - np.abs(place[:, None] - knots), 0)
        counts = 0.5 * self.n_rows * self.spacing * np.exp(-(even**2) / 2) / math.sqrt(2 * math.pi) @ hats

        skew = pm.Normal(f"{name}_skew", 0, 1)
        df = pt.exp(pm.Normal(f"{name}_log_df", 2.5, 1.3)) + 1
        shape = 0.5 + 1 / (pt.exp(-pm.Normal(f"{name}_log_shape", 1.5, 1.5)) + 1e-6)
        jumps = pm.Gamma(f"{name}_jumps", shape, shape, shape=len(knots), default_transform=_ScaledLog(counts))
        pm.Deterministic(f"{name}_alpha", shape * len(knots))
        squares = (even * (1 + pt.exp(-skew * np.sign(even))) / 2) ** 2
        log_weights = pt.log(hats @ jumps) - (df + 1) / 2 * pt.log1p(squares / df) + np.log(self.spacing * 0.4)
        errors = standardised_errors(
            np.concatenate([below, even, above]),
            pt.concatenate([log_far[0], log_weights, log_far[1]]),
            np.float64(self.spacing / 1.5),
        )
        baseline = pm.Deterministic(f"{name}_baseline", pt.stack([errors.atoms, errors.log_weights]))
        return baseline, pm.Deterministic(f"{name}_kernel_scale", errors.scale)
