"""Reading one baseline's full conditional off a PyMC model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dpglm.distributions import base_measure, censoring, crm
from pymc_dpglm.distributions.censoring import form_of, parameters_of, terms_of
from pymc_dpglm.distributions.ops import KernelForm, LogDensity, Tilt
from pymc_dpglm.graphs import UNCOMPILED, Point, PointFunction, depends_on
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.observations import Observations
from pymc_dpglm.numerics.trajectory import Curve, slope_curve
from pymc_dpglm.sampling import base_table
from pymc_dpglm.sampling.base_table import BaseTable
from pymc_dpglm.sampling.target import Baseline, Target, Weighting

Factors = dict[TensorVariable, TensorVariable]


def term_inputs(model: pm.Model, term: TensorVariable) -> dict[str, TensorVariable]:
    """A term's `scale`, and the `mu`, `y` and any `sides` and `weights` of its rows, in the model's value variables."""
    given, limits = parameters_of(term), censoring.limits_of(term)
    parts = {"scale": given.scale, "mu": given.mu, "y": term}
    parts |= {"sides": censoring.sides_of(term, *limits)} if limits else {}
    parts |= {} if given.weights is None else {"weights": given.weights}
    scale, *rows = model.replace_rvs_by_values(list(parts.values()))
    return dict(
        zip(parts, [scale, *(part.ravel().astype("float64") for part in pt.broadcast_arrays(*rows))], strict=True)
    )


def log_factors(model: pm.Model, values: list[TensorVariable], but: Sequence[TensorVariable] = ()) -> Factors:
    """The summed log density of each variable and potential that holds any of the values."""
    variables = [var for var in (*model.basic_RVs, *model.potentials) if var not in but]
    factors = zip(variables, model.logp(variables, sum=False), strict=True)
    return {var: factor.sum() for var, factor in factors if depends_on([factor], values)}


class BaselineReader:
    """Turns a point into one baseline's `Target`, and a `Baseline` back into a point."""

    def __init__(self, model: pm.Model, baseline: TensorVariable, start: Point, compile_kwargs: dict[str, Any]) -> None:
        self.name, self.value = baseline.name, model.rvs_to_values[baseline]
        if model.rvs_to_transforms[baseline] is not None:
            raise ValueError(f"CRMStep cannot sample {self.name} through a transform. Remove the transform.")
        given = crm.Parameters(*baseline.owner.inputs)
        inputs = {
            term: term_inputs(model, term) for term in terms_of(model) if parameters_of(term).baseline is baseline
        }
        for term in inputs:
            _check_sampled(model, term)
        # A term whose mean or scale is itself made from the baseline is no plain one, and joins the other factors.
        terms = [term for term, parts in inputs.items() if not depends_on(parts.values(), [self.value])]
        self.term_names = [term.name for term in terms]
        self._terms, self._layout = [(form_of(term), list(inputs[term])) for term in terms], baseline.owner.op.layout
        term_parts = [part for term in terms for part in inputs[term].values()]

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
        by_variable = log_factors(model, [self.value] + ([] if self.alpha_value is None else [self.alpha_value]), terms)
        factors = list(by_variable.values())
        plain = bool(terms) and all(len(names) == 3 for _, names in self._terms) and not len(self._layout.fixed.values)
        self.as_in_the_paper = plain and sum(depends_on([factor], [self.value]) for factor in factors) == 1
        self.has_hidden_terms = any(
            isinstance(getattr(var.owner, "op", None), LogDensity | Tilt) for var in ancestors(factors)
        )

        self._inputs = PointFunction(model, [pt.stack([alpha, *weighting]), *term_parts], **compile_kwargs)
        self._log_rest = PointFunction(model, [pt.sum(factors)], **compile_kwargs)
        self._cells = PointFunction(model, cells, mode=UNCOMPILED)
        self._base_density = PointFunction(model, [log_density], [places], mode=UNCOMPILED)
        self._alpha_force = (
            None if self.alpha_value is None else _prior_slope(model, by_variable[given.alpha], self.alpha_value, start)
        )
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
        alpha, theta, scale, mean = map(float, scalars)
        weighting = Weighting(self._layout.center, theta, scale, mean, self._layout.fixed)
        values = map(np.array, parts)
        terms = tuple(_observations(form, **{name: next(values) for name in names}) for form, names in self._terms)

        def log_rest(atoms: Floats, log_weights: Floats, alpha: float) -> float:
            return float(self._log_rest(self._with(point, atoms, log_weights, alpha))[0])

        target = Target(terms, log_rest, weighting, self._fixed_base or self._tabulate(point), self._alpha_force)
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

    def write(self, point: Point, baseline: Baseline, target: Target) -> Point:
        (atoms, log_weights), order = (
            target.measure(baseline),
            slice(None) if baseline.order is None else baseline.order,
        )
        return self._with(point, atoms[order], log_weights[order], baseline.alpha)

    def _with(self, point: Point, atoms: Floats, log_weights: Floats, alpha: float) -> Point:
        point = {**point, self.value.name: np.array([atoms, log_weights])}
        if self.alpha_value is not None:
            point[self.alpha_value.name] = np.array(math.log(alpha), self.alpha_value.dtype)
        return point


def _observations(form: KernelForm, scale: Floats, **columns: Floats) -> Observations:
    rows = Observations(form.at(scale), points=form.points, **columns)
    return rows if rows.weights is None or rows.weights.all() else rows.take(rows.weights > 0)


def _check_sampled(model: pm.Model, term: TensorVariable) -> None:
    if term in model.free_RVs and not term.owner.op.can_be_sampled:
        raise ValueError(
            f"{term.name} is not observed, and pm.sample has no step for real values of which some have positive "
            "probability. Leave it out while sampling, and draw it with pm.sample_posterior_predictive."
        )


def _prior_slope(model: pm.Model, factor: TensorVariable, log_alpha: TensorVariable, point: Point) -> Curve:
    """The slope of log alpha's own prior, with any parameters of that prior at their initial values."""
    log_prior = PointFunction(model, [factor], mode=UNCOMPILED)
    grid = point[log_alpha.name] + np.linspace(-8, 8, 65)
    return slope_curve(grid, np.array([log_prior({**point, log_alpha.name: place})[0] for place in grid]))


def _log_alpha(model: pm.Model, alpha: TensorVariable, held: list[TensorVariable]) -> TensorVariable | None:
    """The value variable that holds log alpha, if there is one and the moves are free to change it."""
    if alpha not in model.free_RVs or not isinstance(model.rvs_to_transforms[alpha], LogTransform):
        return None
    value = model.rvs_to_values[alpha]
    return None if depends_on(held, [value]) else value
