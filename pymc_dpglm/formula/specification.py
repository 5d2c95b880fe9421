"""All that a fit's model is built from. A new fit and a loaded one take the same path from here."""

import contextlib
import difflib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor

from pymc_dpglm import checks
from pymc_dpglm.distributions.censoring import parameters_of, sides_of
from pymc_dpglm.distributions.dpglm import DPGLM
from pymc_dpglm.distributions.outcomes import Outcomes, check_limits, check_outcomes, check_weights
from pymc_dpglm.formula import random_effects
from pymc_dpglm.formula.coefficients import Basis, orthogonal
from pymc_dpglm.formula.descriptions import BaselineRecipe, KernelRecipe, Prior
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.random_effects import EffectPrior
from pymc_dpglm.formula.rough_fit import Level, Linearisation, rough_fit
from pymc_dpglm.formula.rows import Censoring, Data, Matrices
from pymc_dpglm.shims import look_for_blas_quietly


class Choices(NamedTuple):
    """What the user asked for. `priors` are by the full name of a coefficient or of a parameter of the effects."""

    formula: str
    link: Link
    support: Any
    priors: dict[str, Prior | float]
    baseline: BaselineRecipe | None
    kernel: KernelRecipe | None
    dispersion: float | None
    censoring: Censoring | None
    step: str | None
    algorithm: str
    weights: str | None = None


class Specification(NamedTuple):
    """The choices, the data, and every prior and coordinate that was set from them."""

    choices: Choices
    design: Design
    data: Data
    basis: Basis
    effects: list[EffectPrior]
    rough: Linearisation
    baseline: BaselineRecipe | None
    kernel: KernelRecipe | None


def priors_by_name(given: Mapping[str, Any] | None, design: Design) -> dict[str, Prior | float]:
    """A term's name stands for all its columns, unless a column has a prior under its own."""
    if not isinstance(given, Mapping | None):
        raise TypeError('priors must be a dict, such as {"age": pm.Normal.dist(0, 1)}.')
    given, pairs = dict(given or {}), design.fixed.names_by_term()
    sds = [random_effects.sd_name(each, term) for each in design.effects for term in each.terms.names]
    shapes = [random_effects.shape_name(each) for each in design.effects if each.correlated and each.terms.names[1:]]
    known = list(dict.fromkeys([*(name for pair in pairs for name in pair), *sds, *shapes]))
    priors: dict[str, Prior | float] = {}
    for name, value in given.items():
        if name not in known:
            near = "".join(f" Did you mean {word!r}?" for word in difflib.get_close_matches(str(name), known, 1))
            raise ValueError(f"priors names {name!r}, which the model lacks.{near} It has: {', '.join(known[:40])}.")
        if name in shapes:
            if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
                raise ValueError(
                    f"The prior of {name} is the shape of an LKJ prior, a positive number, but is {value!r}."
                )
            priors[name] = float(value)
            continue
        prior = Prior.of(f"The prior of {name}", value)
        if name in sds and (prior.unbounded or prior.arguments.get("lower", 0) < 0):
            raise ValueError(f"The prior of {name} must be on positive numbers, such as pm.HalfNormal.dist(1).")
        columns = [column for term, column in pairs if name == column or (name == term and column not in given)]
        priors |= dict.fromkeys([name] if name in sds else columns, prior)
    return priors


def _check_outcomes(name: str, data: Data, support: Any) -> None:
    """The checks that `DPGLM` makes, under the outcome's own name and before the rough fit."""
    check_weights(data.copies)
    sides = np.zeros(len(data.y))
    if data.limits is not None:
        check_limits(name, data.y, *data.limits)
        sides = sides_of(data.y, *data.limits)
    outcomes = Outcomes(data.y.shape, np.arange(len(data.y)), data.y, sides, data.copies)
    check_outcomes(name, outcomes.take(data.copies > 0), checks.domain_from(support))


def prepare(choices: Choices, design: Design, data: Data, matrices: Matrices) -> Specification:
    _check_outcomes(design.outcome.text, data, choices.support)
    matrices.check(design, data)
    X, offset, grouped = matrices
    level, domain = Level.of(data, choices.link, offset), checks.domain_from(choices.support)
    effects = random_effects.effect_priors(design.effects, grouped, data.copies, level.scale, choices.priors)
    centred = [prior.centred(each) for prior, each in zip(effects, grouped, strict=True)]
    rough = rough_fit(data, choices.link, domain, level, X @ orthogonal(X, data.copies), offset, centred)
    priors: list[Any] = [choices.priors.get(name) for name in design.fixed.names]
    basis, kept = Basis.of(X, data.copies, priors, level, rough), slice(None if effects else 0)
    parts = Linearisation(rough.working[kept], rough.precisions[kept], rough.spreads)
    return Specification(choices, design, data, basis, effects, parts, choices.baseline, choices.kernel)


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """A design matrix such as that of ``year + I(year^2)`` needs more digits than ``floatX="float32"`` keeps.

    PyTensor's flags are shared by all threads, so they are left alone unless they must change.
    """
    is_double = pytensor.config.floatX == "float64"
    with contextlib.nullcontext() if is_double else pytensor.config.change_flags(floatX="float64"):
        yield


@double_precision()
def build(spec: Specification, matrices: Matrices) -> tuple[pm.Model, Specification]:
    """The model, and the specification with any defaults that were chosen for it."""
    look_for_blas_quietly()
    choices, design, data = spec[:3]
    with pm.Model(coords={"term": design.fixed.names}, model=None) as model:
        beta = spec.basis.build()
        eta = pm.math.dot(pm.Data("X", matrices.X, dims=("row", "term")), beta)
        if design.offsets:
            eta += pm.Data("offset", matrices.offset, dims="row")
        if design.effects:
            eta += random_effects.build(design.effects, spec.effects, matrices, beta, spec.rough)
        term = DPGLM(
            "y",
            choices.link.symbolic_mean(eta),
            support=choices.support,
            baseline=spec.baseline and spec.baseline.build(),
            kernel=spec.kernel and spec.kernel.build(),
            dispersion=choices.dispersion,
            weights=data.weights,
            censoring=data.limits,
            observed=data.y,
            dims="row",
        )
    return model, spec._replace(
        baseline=BaselineRecipe.of(parameters_of(term).baseline), kernel=KernelRecipe.of_term(term)
    )
