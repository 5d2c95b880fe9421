"""The `Sweep` of a default baseline: between a PyMC model's points and the moves."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.grid.normalising import from_normal, to_normal
from pymc_dpglm.baselines.grid.prior import AlphaRV, NonCentring, PhiRV
from pymc_dpglm.core.graphs import Point, PointFunction
from pymc_dpglm.numerics import tilting
from pymc_dpglm.steps.grid import paper, start, sweep
from pymc_dpglm.steps.grid.target import GridTarget, prior_of
from pymc_dpglm.steps.reading import Sweep
from pymc_dpglm.steps.target import Baseline


class GridSweep(Sweep):
    """For a default baseline. One call of PyTensor gives the means, and the sweep needs no other."""

    chain_start = staticmethod(start.chain_start)
    initial_tuning = staticmethod(sweep.initial_tuning)
    run = staticmethod(sweep.sweep)
    adapted = staticmethod(sweep.adapted)
    run_as_printed = staticmethod(paper.paper_sweep)

    def __init__(self, model: pm.Model, baseline: TensorVariable, compile_kwargs: dict[str, Any]) -> None:
        super().__init__(model, baseline)
        self._transformed = model.rvs_to_transforms[baseline] is not None
        if not isinstance(model.rvs_to_transforms[baseline], NonCentring | None):
            raise ValueError(f"CRMStep cannot sample {self.name} through that transform. Remove the transform.")
        self._grid, (_, alpha, phi) = baseline.owner.op.grid, baseline.owner.inputs
        self._prior = prior_of(self._grid)
        self._alpha = self.claim(model, alpha, LogTransform, []) if _op_is(alpha, AlphaRV) else None
        self._phi = self.claim(model, phi, type(None), []) if _op_is(phi, PhiRV) else None
        others = self.other_factors(model, [model.values_to_rvs[value] for value in self.moved])
        hyperparameters = model.replace_rvs_by_values([alpha, phi])
        self._inputs = PointFunction(model, [*hyperparameters, *self.inputs_of_terms], **compile_kwargs)
        self._log_others = PointFunction(model, [pt.sum(others)], **compile_kwargs) if others else None

    def read(self, point: Point) -> tuple[Baseline, GridTarget]:
        given_alpha, phi, *parts = self._inputs(point)
        target = GridTarget(
            self.rows_of(parts), self._grid, self._prior, self._alpha is not None, self._phi is not None
        )
        if (log_others := self._log_others) is not None:
            target.log_others = lambda baseline: float(log_others(self.write(point, baseline, target))[0])
        alpha, phi, value = float(given_alpha), np.array(phi, dtype=float), point[self.value.name]
        if self._transformed:
            noise = from_normal(value[:-1], self._grid.posterior_shapes(alpha))
        else:
            noise = tilting.ascending(value)[1] - target.center(phi)
        return target.baseline_of(noise, alpha, phi), target

    def write(
        self, point: Point, baseline: Baseline, target: GridTarget, rng: np.random.Generator | None = None
    ) -> Point:
        """With a generator, the atoms' rotation is drawn anew, unless the model might see it."""
        point, value, size = dict(point), np.array(point[self.value.name]), len(self._grid.atoms)
        turns = None if rng is None or self.has_others else rng.standard_normal()
        if self._transformed:
            value[:-1] = to_normal(target.noise(baseline), self._grid.posterior_shapes(baseline.alpha))
            value[-1] = value[-1] if turns is None else turns
        else:
            value = np.roll(target.measure(baseline), value[0].argmin() if turns is None else int(turns * size), axis=1)
        point[self.value.name] = value
        if self._alpha is not None:
            point[self._alpha] = np.array(math.log(baseline.alpha))
        if self._phi is not None:
            point[self._phi] = baseline.phi
        return point


def _op_is(variable: TensorVariable, kind: type) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)
