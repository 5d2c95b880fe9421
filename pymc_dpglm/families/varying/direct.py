"""The part of the log posterior that a term with `varying` gives, in NumPy."""

from typing import Any

from pymc_dpglm.baselines.grid import direct
from pymc_dpglm.baselines.grid.positive import ExponentialScores, LogOfPositive
from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.families.varying.likelihood import QuadraticLikelihood
from pymc_dpglm.numerics.differentiated import Differentiated, TermDensity


class DirectVarying:
    """A `DirectTerm`. The `grid` has the prior of the jumps, and the `likelihood` is exact or quadratic."""

    def __init__(self, name: str, grid: Grid, likelihood: Any) -> None:
        self._name, self._grid, self._likelihood = name, grid, likelihood
        self._names = f"{name}_alpha_scores__", f"{name}_jumps"
        self._coordinates = ExponentialScores(grid.alpha_scale, -1)

    def _jumps(self, point: Point) -> tuple[LogOfPositive, Differentiated]:
        log_alpha = self._coordinates.in_numpy(point[self._names[0]])
        return log_alpha, direct.jumps(self._grid, log_alpha.value, point[self._names[1]], self._names)

    def __call__(self, point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        log_alpha, noise = self._jumps(point)
        logp, scores = self._likelihood.evaluate(noise.values, rows["mu"], rows["varying"], weights)
        gradients = noise.pullback(scores.log_jumps) | {"mu": scores.means, "varying": scores.parameters}
        gradients[self._names[0]] = log_alpha.pullback(gradients[self._names[0]])
        return TermDensity(logp, noise.log_prior + log_alpha.log_jacobian, gradients)

    def near(self, point: Point, rows: dict[str, Floats]) -> "DirectVarying":
        quadratic = QuadraticLikelihood(self._likelihood, self._jumps(point)[1].values, rows["mu"], rows["varying"])
        return DirectVarying(self._name, self._grid, quadratic)
