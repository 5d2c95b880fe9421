"""The `Sweep` of a `TiltedGammaCRM`: between a PyMC model's points and the moves."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.truncated import base_measure, crm
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import UNCOMPILED, Point, PointFunction, depends_on
from pymc_dpglm.steps.reading import Sweep
from pymc_dpglm.steps.target import Baseline
from pymc_dpglm.steps.truncated import base_table, paper, sweep
from pymc_dpglm.steps.truncated.base_table import BaseTable
from pymc_dpglm.steps.truncated.target import TruncatedTarget, Weighting


class TruncatedSweep(Sweep):
    """For a `TiltedGammaCRM`, whose base and hyperpriors may be anything."""

    chain_start = staticmethod(sweep.chain_start)
    initial_tuning = staticmethod(sweep.initial_tuning)
    run = staticmethod(sweep.sweep)
    adapted = staticmethod(sweep.adapted)
    run_as_printed = staticmethod(paper.paper_sweep)

    def __init__(self, model: pm.Model, baseline: TensorVariable, compile_kwargs: dict[str, Any]) -> None:
        super().__init__(model, baseline)
        if model.rvs_to_transforms[baseline] is not None:
            raise ValueError(f"CRMStep cannot sample {self.name} through a transform. Remove the transform.")
        parameters, self._layout, places = crm.CRMInputs(*baseline.owner.inputs), baseline.owner.op.layout, pt.dvector()
        alpha, *weighting = model.replace_rvs_by_values(
            [parameters.alpha, parameters.theta, parameters.center_scale, parameters.center_mean]
        )
        *cells, log_density = model.replace_rvs_by_values(
            [
                base_measure.bounds(parameters.base),
                base_measure.quantiles(parameters.base, base_table.PROBABILITIES),
                base_measure.log_density(parameters.base, places),
            ]
        )
        self._alpha = self.claim(model, parameters.alpha, LogTransform, [*weighting, log_density])
        self._inputs = PointFunction(model, [pt.stack([alpha, *weighting]), *self.inputs_of_terms], **compile_kwargs)
        self._log_rest = PointFunction(model, [pt.sum(self.other_factors(model, []))], **compile_kwargs)
        self._cells = PointFunction(model, cells, mode=UNCOMPILED)
        self._base_density = PointFunction(model, [log_density], [places], mode=UNCOMPILED)
        self._fixed_base = (
            None if depends_on([*cells, log_density], [*model.value_vars, *model.data_vars]) else self._tabulate({})
        )

    def _tabulate(self, point: Point) -> BaseTable:
        with np.errstate(all="ignore"):
            (lower, upper), quantiles = self._cells(point)
            edges = base_table.cell_edges(lower, upper, quantiles)
            [log_density] = self._base_density(point, base_table.midpoints(edges))
        return BaseTable.from_density(float(lower), float(upper), edges, log_density)

    def read(self, point: Point) -> tuple[Baseline, TruncatedTarget]:
        scalars, *parts = self._inputs(point)
        alpha, theta, scale, mean = map(float, scalars)
        weighting = Weighting(self._layout.center, theta, scale, mean, self._layout.fixed)

        def log_factors(atoms: Floats, log_weights: Floats, alpha: float) -> float:
            return float(self._log_rest(self._with(point, atoms, log_weights, alpha))[0])

        base = self._fixed_base or self._tabulate(point)
        target = TruncatedTarget(self.rows_of(parts), log_factors, weighting, base, self._alpha is not None)
        atoms, log_weights = np.array(point[self.value.name])
        log_jumps, n_free = log_weights - weighting.offset(atoms), self._layout.n_free
        if n_free == len(atoms):
            return Baseline(atoms, log_jumps, alpha), target
        slots = np.argsort(np.where(weighting.fixed.locate(atoms)[1], atoms, -np.inf), kind="stable")
        if not np.array_equal(atoms[slots[n_free:]], weighting.fixed.values):
            raise pm.exceptions.SamplingError(
                f"The value of {self.name} lacks some of its fixed atoms. Check initvals."
            )
        free, fixed = slots[:n_free], slots[n_free:]
        return Baseline(atoms[free], log_jumps[free], alpha, log_jumps[fixed], slots.argsort()), target

    def write(
        self, point: Point, baseline: Baseline, target: TruncatedTarget, rng: np.random.Generator | None = None
    ) -> Point:
        return self._with(point, *target.as_in_the_model(baseline), baseline.alpha)

    def _with(self, point: Point, atoms: Floats, log_weights: Floats, alpha: float) -> Point:
        point = {**point, self.value.name: np.array([atoms, log_weights])}
        if self._alpha is not None:
            point[self._alpha] = np.array(math.log(alpha), point[self._alpha].dtype)
        return point
