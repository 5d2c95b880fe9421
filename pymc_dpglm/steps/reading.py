"""What a sweep provides, and reading one baseline's full conditional off a PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.tilting.ops import LogDensity
from pymc_dpglm.core.arrays import Floats, Recent
from pymc_dpglm.core.graphs import Point, depends_on
from pymc_dpglm.core.records import Records
from pymc_dpglm.steps.binning import BinnedLikelihood, Rows
from pymc_dpglm.steps.target import Baseline, SweepResult
from pymc_dpglm.variable.censoring import can_be_sampled, ends_of, family_of, parameters_of, terms_of

Factors = dict[TensorVariable, TensorVariable]


def term_inputs(model: pm.Model, term: TensorVariable) -> dict[str, TensorVariable]:
    """In the model's value variables: a term's `scale`, and its rows' `mu` and `lower` ends.

    Where it has them, there are also their `upper` ends, `trials` and `weights`.
    """
    parameters, (lower, upper) = parameters_of(term), ends_of(term, term) or (term, None)
    parts = {"scale": parameters.scale, "mu": parameters.mu, "lower": lower, "upper": upper}
    parts |= {"trials": parameters.trials, "weights": parameters.weights}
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
        if term in model.free_RVs and not can_be_sampled(term):
            raise ValueError(
                f"{term.name} is not observed, and pm.sample has no step for real values of which some have positive "
                "probability. Leave it out while sampling, and draw it with pm.sample_posterior_predictive."
            )
        self.variable, self.inputs, self._kernel = term, term_inputs(model, term), family_of(term).kernel
        self._likelihoods: Recent[BinnedLikelihood] = Recent(1)

    def rows(self, scale: Floats, **columns: Floats) -> Rows:
        if "weights" in columns and not columns["weights"].all():
            columns = {name: column[columns["weights"] > 0] for name, column in columns.items()}
        means, weights = np.array(columns.pop("mu")), columns.pop("weights", None)

        def make(*arrays: Floats) -> BinnedLikelihood:
            parameters = dict(zip(columns, arrays, strict=True))
            return BinnedLikelihood(self._kernel.at(scale), Records(**{"upper": parameters["lower"]} | parameters))

        likelihood = self._likelihoods.get(float(scale), columns.values(), make)
        return Rows(likelihood, means, None if weights is None else np.array(weights))


class Sweep(ABC):
    """The transition of one baseline in one model. Each kind of baseline has a subclass, in a folder of its own.

    It reads a point as a baseline and its target, runs the moves, and writes the new baseline back into the point.

    `moved` are the value variables that it writes. `has_others` says whether the model uses the baseline in any way
    but as that of plain DPGLM terms.
    """

    def __init__(self, model: pm.Model, baseline: TensorVariable) -> None:
        self.name, self.value = baseline.name, model.rvs_to_values[baseline]
        plain = [term for term in terms_of(model) if not parameters_of(term).window]
        terms = [_TermReader(model, term) for term in plain if parameters_of(term).baseline is baseline]
        # A term whose mean or scale is itself made from the baseline is no plain one, and joins the other factors.
        self.terms = [term for term in terms if not depends_on(term.inputs.values(), [self.value])]
        self.inputs_of_terms = [part for term in self.terms for part in term.inputs.values()]
        self.term_names = [term.variable.name for term in self.terms]
        self.moved = [self.value]
        self.has_others = self.has_hidden_terms = False
        fixed, n_free = baseline.owner.op.fixed, baseline.owner.op.n_free
        is_simple = all(len(term.inputs) == 3 for term in self.terms) and not fixed.points.any()
        self._plain = bool(self.terms) and is_simple and not (n_free and len(fixed.values))

    @property
    def as_in_the_paper(self) -> bool:
        return self._plain and not self.has_others

    @abstractmethod
    def read(self, point: Point) -> tuple[Baseline, Any]:
        """The baseline at a point, and its `Target` given all else there."""

    @abstractmethod
    def write(self, point: Point, baseline: Baseline, target: Any, rng: np.random.Generator | None = None) -> Point:
        """The point with this baseline."""

    @staticmethod
    @abstractmethod
    def chain_start(baseline: Baseline, target: Any, rng: np.random.Generator) -> Baseline:
        """A random start for one chain."""

    @staticmethod
    @abstractmethod
    def initial_tuning(baseline: Baseline, target: Any) -> Any:
        """The settings of the moves, before any is learned."""

    @staticmethod
    @abstractmethod
    def run(baseline: Baseline, target: Any, tuning: Any, rng: np.random.Generator) -> SweepResult:
        """All the moves in turn, which leave the target invariant."""

    @staticmethod
    @abstractmethod
    def adapted(tuning: Any, result: SweepResult, target: Any) -> Any:
        """The settings after one more sweep."""

    @staticmethod
    @abstractmethod
    def run_as_printed(
        baseline: Baseline, target: Any, log_u: Floats, rng: np.random.Generator
    ) -> tuple[SweepResult, Floats]:
        """The paper's sampler, with its auxiliary variables u before and after."""

    def claim(self, model: pm.Model, variable: TensorVariable, transform: type, held: list[Any]) -> str | None:
        """The name of a hyperparameter's value, if it has this transform and nothing that is `held` depends on it."""
        if variable not in model.free_RVs or not isinstance(model.rvs_to_transforms[variable], transform):
            return None
        if depends_on([*self.inputs_of_terms, *held], [value := model.rvs_to_values[variable]]):
            return None
        self.moved.append(value)
        return value.name

    def other_factors(self, model: pm.Model, but: list[TensorVariable]) -> list[TensorVariable]:
        """The factors that hold what is moved, but for the terms and these."""
        factors = log_factors(model, self.moved, [*(term.variable for term in self.terms), *but])
        others = [factor for var, factor in factors.items() if var.name != self.name]
        self.has_others = depends_on(others, [self.value])
        self.has_hidden_terms = any(isinstance(getattr(var.owner, "op", None), LogDensity) for var in ancestors(others))
        return list(factors.values())

    def rows_of(self, parts: list[Floats]) -> tuple[Rows, ...]:
        values = iter(parts)
        return tuple(term.rows(**{name: next(values) for name in term.inputs}) for term in self.terms)
