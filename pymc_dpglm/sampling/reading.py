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

from pymc_dpglm.distributions import base_measure, crm
from pymc_dpglm.distributions.censoring import ends_of, form_of, parameters_of, terms_of
from pymc_dpglm.distributions.grid import AlphaRV, NonCentring, PhiRV
from pymc_dpglm.distributions.likelihood import Recent
from pymc_dpglm.distributions.ops import LogDensity
from pymc_dpglm.graphs import UNCOMPILED, Point, PointFunction, depends_on
from pymc_dpglm.kernels.records import Records
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.sampling import base_table
from pymc_dpglm.sampling.base_table import BaseTable
from pymc_dpglm.sampling.binning import BinnedLikelihood, Rows
from pymc_dpglm.sampling.grid_target import GridTarget, prior_of
from pymc_dpglm.sampling.target import Baseline
from pymc_dpglm.sampling.truncated_target import TruncatedTarget, Weighting

Factors = dict[TensorVariable, TensorVariable]


def term_inputs(model: pm.Model, term: TensorVariable) -> dict[str, TensorVariable]:
    """In the model's value variables: a term's `scale`, and its rows' `mu` and `lower` ends.

    Where it has them, there are also their `upper` ends, `trials`, `sigma` and `weights`.
    """
    given, (lower, upper) = parameters_of(term), ends_of(term, term) or (term, None)
    parts = {"scale": given.scale, "mu": given.mu, "lower": lower, "upper": upper}
    parts |= {"trials": given.trials, "sigma": given.sigma, "weights": given.weights}
    parts = {name: part for name, part in parts.items() if part is not None}
    scale, *rows = model.replace_rvs_by_values(list(parts.values()))
    return dict(
        zip(parts, [scale, *(part.ravel().astype("float64") for part in pt.broadcast_arrays(*rows))], strict=True)
    )


def log_factors(model: pm.Model, values: list[TensorVariable], but: Sequence[TensorVariable] = ()) -> Factors:
    """The summed log density of each variable and potential that holds any of the values."""
    parents = [model.values_to_rvs[value] for value in values]
    variables = [var for var in (*model.basic_RVs, *model.potentials) if var not in but and depends_on([var], parents)]
    factors = zip(variables, model.logp(variables, sum=False) if variables else [], strict=True)
    return {var: factor.sum() for var, factor in factors if depends_on([factor], values)}


class _TermReader:
    """Turns a term's inputs into its `Rows`. The likelihood, with its kernel matrix, is kept while the data stay."""

    def __init__(self, model: pm.Model, term: TensorVariable) -> None:
        if term in model.free_RVs and not term.owner.op.can_be_sampled:
            raise ValueError(
                f"{term.name} is not observed, and pm.sample has no step for real values of which some have positive "
                "probability. Leave it out while sampling, and draw it with pm.sample_posterior_predictive."
            )
        self.variable, self.inputs, self._form = term, term_inputs(model, term), form_of(term)
        self._likelihoods: Recent[BinnedLikelihood] = Recent(1)

    def rows(self, scale: Floats, **columns: Floats) -> Rows:
        if "weights" in columns and not columns["weights"].all():
            columns = {name: column[columns["weights"] > 0] for name, column in columns.items()}
        means, weights = np.array(columns.pop("mu")), columns.pop("weights", None)

        def make(*arrays: Floats) -> BinnedLikelihood:
            given = dict(zip(columns, arrays, strict=True))
            return BinnedLikelihood(self._form.at(scale), Records(**{"upper": given["lower"]} | given))

        likelihood = self._likelihoods.get(float(scale), columns.values(), make)
        return Rows(likelihood, means, None if weights is None else np.array(weights))


class Reader:
    """Turns a point into one baseline and its target, and a baseline back into a point.

    `moved` are the value variables that it writes. `has_others` says whether the model uses the baseline in any way
    but as that of plain DPGLM terms.
    """

    def __init__(self, model: pm.Model, baseline: TensorVariable) -> None:
        self.name, self.value = baseline.name, model.rvs_to_values[baseline]
        terms = [_TermReader(model, term) for term in terms_of(model) if parameters_of(term).baseline is baseline]
        # A term whose mean or scale is itself made from the baseline is no plain one, and joins the other factors.
        self._terms = [term for term in terms if not depends_on(term.inputs.values(), [self.value])]
        self._term_inputs = [part for term in self._terms for part in term.inputs.values()]
        self.term_names = [term.variable.name for term in self._terms]
        self.moved = [self.value]
        self.has_others = self.has_hidden_terms = False
        layout = baseline.owner.op.layout
        plain = all(len(term.inputs) == 3 for term in self._terms) and not layout.fixed.points.any()
        self._plain = bool(self._terms) and plain and layout.n_free in (0, layout.n_atoms)

    @property
    def as_in_the_paper(self) -> bool:
        return self._plain and not self.has_others

    def _claim(self, model: pm.Model, variable: TensorVariable, transform: type, held: list[Any]) -> str | None:
        """The name of a hyperparameter's value, if it has this transform and nothing that is `held` depends on it."""
        if variable not in model.free_RVs or not isinstance(model.rvs_to_transforms[variable], transform):
            return None
        if depends_on([*self._term_inputs, *held], [value := model.rvs_to_values[variable]]):
            return None
        self.moved.append(value)
        return value.name

    def _rest(self, model: pm.Model, but: list[TensorVariable]) -> list[TensorVariable]:
        """The factors that hold what is moved, but for the terms and these."""
        factors = log_factors(model, self.moved, [*(term.variable for term in self._terms), *but])
        others = [factor for var, factor in factors.items() if var.name != self.name]
        self.has_others = depends_on(others, [self.value])
        self.has_hidden_terms = any(isinstance(getattr(var.owner, "op", None), LogDensity) for var in ancestors(others))
        return list(factors.values())

    def _rows(self, parts: list[Floats]) -> tuple[Rows, ...]:
        values = iter(parts)
        return tuple(term.rows(**{name: next(values) for name in term.inputs}) for term in self._terms)


class GridReader(Reader):
    """For a default baseline. One call of PyTensor gives the means, and the sweep needs no other."""

    def __init__(self, model: pm.Model, baseline: TensorVariable, compile_kwargs: dict[str, Any]) -> None:
        super().__init__(model, baseline)
        self._transformed = model.rvs_to_transforms[baseline] is not None
        if not isinstance(model.rvs_to_transforms[baseline], NonCentring | None):
            raise ValueError(f"CRMStep cannot sample {self.name} through that transform. Remove the transform.")
        self._grid, (_, alpha, phi) = baseline.owner.op.grid, baseline.owner.inputs
        self._prior = prior_of(self._grid)
        self._alpha = self._claim(model, alpha, LogTransform, []) if _op_is(alpha, AlphaRV) else None
        self._phi = self._claim(model, phi, type(None), []) if _op_is(phi, PhiRV) else None
        others = self._rest(model, [model.values_to_rvs[value] for value in self.moved])
        hyperparameters = model.replace_rvs_by_values([alpha, phi])
        self._inputs = PointFunction(model, [*hyperparameters, *self._term_inputs], **compile_kwargs)
        self._log_others = PointFunction(model, [pt.sum(others)], **compile_kwargs) if others else None

    def read(self, point: Point) -> tuple[Baseline, GridTarget]:
        given_alpha, phi, *parts = self._inputs(point)
        target = GridTarget(self._rows(parts), self._grid, self._prior, self._alpha is not None, self._phi is not None)
        if (log_others := self._log_others) is not None:
            target.log_others = lambda baseline: float(log_others(self.write(point, baseline, target))[0])
        alpha, phi, value = float(given_alpha), np.array(phi, dtype=float), point[self.value.name]
        if self._transformed:
            noise = value[:-1] * self._grid.noise_scales(alpha)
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
            value[:-1] = target.noise(baseline) / self._grid.noise_scales(baseline.alpha)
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


class TruncatedReader(Reader):
    """For a `TiltedGammaCRM`, whose base and hyperpriors may be anything."""

    def __init__(self, model: pm.Model, baseline: TensorVariable, compile_kwargs: dict[str, Any]) -> None:
        super().__init__(model, baseline)
        if model.rvs_to_transforms[baseline] is not None:
            raise ValueError(f"CRMStep cannot sample {self.name} through a transform. Remove the transform.")
        given, self._layout, places = crm.Parameters(*baseline.owner.inputs), baseline.owner.op.layout, pt.dvector()
        self._plain &= not len(self._layout.fixed.values)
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
        self._alpha = self._claim(model, given.alpha, LogTransform, [*weighting, log_density])
        self._inputs = PointFunction(model, [pt.stack([alpha, *weighting]), *self._term_inputs], **compile_kwargs)
        self._log_rest = PointFunction(model, [pt.sum(self._rest(model, []))], **compile_kwargs)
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
        target = TruncatedTarget(self._rows(parts), log_factors, weighting, base, self._alpha is not None)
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
