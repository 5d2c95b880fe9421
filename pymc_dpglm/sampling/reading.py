"""Reading one baseline's full conditional off a PyMC model."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dpglm.distributions import base_measure, crm, outcome_rv
from pymc_dpglm.distributions.ops import LogDensity, Tilt
from pymc_dpglm.graphs import UNCOMPILED, Point, PointFunction, depends_on
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.mixture import Rows
from pymc_dpglm.numerics.trajectory import Curve, slope_curve
from pymc_dpglm.sampling import base_table
from pymc_dpglm.sampling.base_table import BaseTable
from pymc_dpglm.sampling.target import Baseline, Target, Weighting


def term_inputs(model: pm.Model, term: TensorVariable) -> list[TensorVariable]:
    """A DPGLM variable's means, outcomes and kernel scale, in the model's value variables."""
    given = outcome_rv.Parameters.of(term.owner.inputs)
    mu, y, scale = model.replace_rvs_by_values([given.mu, term, given.scale])
    return [*(part.ravel().astype("float64") for part in pt.broadcast_arrays(mu, y)), scale]


def other_factors(model: pm.Model, terms: list[TensorVariable], values: list[TensorVariable]) -> list[TensorVariable]:
    """The summed log density of each variable and potential, apart from the terms, that holds any of the values."""
    variables = [var for var in (*model.basic_RVs, *model.potentials) if var not in terms]
    return [factor.sum() for factor in model.logp(variables, sum=False) if depends_on([factor], values)]


class BaselineReader:
    """Turns a point into one baseline's `Target`, and a `Baseline` back into a point."""

    def __init__(self, model: pm.Model, baseline: TensorVariable, compile_kwargs: dict[str, Any]) -> None:
        self.name, self.value = baseline.name, model.rvs_to_values[baseline]
        if model.rvs_to_transforms[baseline] is not None:
            raise ValueError(f"CRMStep cannot sample {self.name} through a transform. Remove the transform.")
        given = crm.Parameters(*baseline.owner.inputs)
        inputs = {term: term_inputs(model, term) for term in model.basic_RVs if _is_term_of(term, baseline)}
        # A term whose mean or scale is itself made from the baseline is no plain one, and joins the other factors.
        terms = [term for term, parts in inputs.items() if not depends_on(parts, [self.value])]
        self.term_names = [term.name for term in terms]
        self._ops, self._center = [term.owner.op for term in terms], baseline.owner.op.center
        term_parts = [part for term in terms for part in inputs[term]]

        places = pt.dvector("places")
        alpha, *weighting = model.replace_rvs_by_values(
            [given.alpha, given.theta, given.center_scale, given.center_mean]
        )
        *cells, log_density = model.replace_rvs_by_values(
            [
                base_measure.bounds(given.base),
                base_measure.quantiles(given.base, base_table.PROBABILITIES),
                base_measure.log_density(given.base, places),
            ]
        )
        self.alpha_value = _log_alpha(model, given.alpha, [*term_parts, *weighting, log_density])
        factors = other_factors(model, terms, [self.value, *filter(_is_given, [self.alpha_value])])
        self.has_other_uses = len(other_factors(model, terms, [self.value])) > 1
        self.has_hidden_terms = any(
            isinstance(getattr(var.owner, "op", None), LogDensity | Tilt) for var in ancestors(factors)
        )

        self._inputs = PointFunction(model, [pt.stack([alpha, *weighting]), *term_parts], **compile_kwargs)
        self._log_rest = PointFunction(model, [pt.sum(factors)], **compile_kwargs)
        self._cells = PointFunction(model, cells, mode=UNCOMPILED)
        self._base_density = PointFunction(model, [log_density], [places], mode=UNCOMPILED)
        self._alpha_force = None if self.alpha_value is None else _prior_slope(model, self.alpha_value)
        self._fixed_base = (
            None if depends_on([*cells, log_density], [*model.value_vars, *model.data_vars]) else self._tabulate({})
        )

    def _tabulate(self, point: Point) -> BaseTable:
        with np.errstate(all="ignore"):
            (lower, upper), quantiles = self._cells(point)
            edges = base_table.cell_edges(lower, upper, quantiles)
            [log_density] = self._base_density(point, base_table.midpoints(edges))
        return BaseTable.from_density(float(lower), float(upper), edges, log_density)

    def read(self, point: Point) -> tuple[Baseline, Target]:
        scalars, *parts = self._inputs(point)
        alpha, *rest = map(float, scalars)
        weighting = Weighting(self._center, *rest)
        terms = tuple(
            Rows(op.kernel(scale), np.array(mu), np.array(y))
            for op, mu, y, scale in zip(self._ops, parts[::3], parts[1::3], parts[2::3], strict=True)
        )

        def log_rest(atoms: Floats, log_weights: Floats, alpha: float) -> float:
            return float(self._log_rest(self._with(point, atoms, log_weights, alpha))[0])

        target = Target(terms, log_rest, weighting, self._fixed_base or self._tabulate(point), self._alpha_force)
        atoms, log_weights = np.array(point[self.value.name])
        return Baseline(atoms, log_weights - weighting.offset(atoms), alpha), target

    def write(self, point: Point, baseline: Baseline, target: Target) -> Point:
        return self._with(point, baseline.atoms, target.log_weights(baseline), baseline.alpha)

    def _with(self, point: Point, atoms: Floats, log_weights: Floats, alpha: float) -> Point:
        point = {**point, self.value.name: np.array([atoms, log_weights])}
        if self.alpha_value is not None:
            point[self.alpha_value.name] = np.array(math.log(alpha), self.alpha_value.dtype)
        return point


def _is_given(value: Any) -> bool:
    return value is not None


def _is_term_of(variable: TensorVariable, baseline: TensorVariable) -> bool:
    return outcome_rv.is_dpglm(variable) and outcome_rv.Parameters.of(variable.owner.inputs).baseline is baseline


def _prior_slope(model: pm.Model, log_alpha: TensorVariable) -> Curve:
    """The slope of log alpha's own prior, with any parameters of that prior at their initial values."""
    log_prior = PointFunction(model, [model.logp([model.values_to_rvs[log_alpha]])], mode=UNCOMPILED)
    point = model.initial_point(0)
    grid = point[log_alpha.name] + np.linspace(-8, 8, 65)
    return slope_curve(grid, np.array([log_prior({**point, log_alpha.name: place})[0] for place in grid]))


def _log_alpha(model: pm.Model, alpha: TensorVariable, held: list[TensorVariable]) -> TensorVariable | None:
    """The value variable that holds log alpha, if there is one and the moves are free to change it."""
    if alpha not in model.free_RVs or not isinstance(model.rvs_to_transforms[alpha], LogTransform):
        return None
    value = model.rvs_to_values[alpha]
    return None if depends_on(held, [value]) else value
