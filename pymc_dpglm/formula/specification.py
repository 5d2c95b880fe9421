"""All that a fit's model is built from. A new fit and a loaded one take the same path from here."""

import contextlib
import difflib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_dpglm import checks
from pymc_dpglm.distributions.censoring import parameters_of
from pymc_dpglm.distributions.defaults import choose_defaults, choose_shifted
from pymc_dpglm.distributions.dispersion import DispersionError
from pymc_dpglm.distributions.dpglm import DPGLM
from pymc_dpglm.distributions.grid import Grid
from pymc_dpglm.distributions.outcomes import Outcomes, check_limits, check_outcomes, check_weights
from pymc_dpglm.distributions.shifted_prior import ShiftedPrior
from pymc_dpglm.formula import random_effects, sigma
from pymc_dpglm.formula.coefficients import Basis
from pymc_dpglm.formula.descriptions import BaselineDescription, KernelDescription, Prior
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Expression, Outside
from pymc_dpglm.formula.first_fit import FirstFit
from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.penalised import Penalised, build_in_turn, smooth_prior
from pymc_dpglm.formula.random_effects import EffectPrior
from pymc_dpglm.formula.rough_fit import Level, Linearisation, Response, RoughFit
from pymc_dpglm.formula.rows import Censoring, Data, Matrices
from pymc_dpglm.formula.selection import Selection
from pymc_dpglm.formula.sigma import SigmaModel
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import Domain
from pymc_dpglm.shims import look_for_blas_quietly


class Choices(NamedTuple):
    """What the user asked for. `priors` are by the full name of a coefficient or of a parameter of the effects."""

    formula: str
    link: Link
    support: Any
    priors: dict[str, Prior | float]
    baseline: BaselineDescription | Grid | None
    kernel: KernelDescription | None
    dispersion: float | None
    censoring: Censoring | None
    step: str | None
    algorithm: str
    weights: str | None = None
    sigma: Design | None = None
    sigma_formula: str | None = None

    @property
    def domain(self) -> Domain:
        return checks.domain_from(self.support)


class Specification(NamedTuple):
    """The choices, the data, and every prior and coordinate that was set from them."""

    choices: Choices
    design: Design
    data: Data
    basis: Basis
    effects: list[EffectPrior]
    rough: Linearisation
    baseline: BaselineDescription | Grid | None
    kernel: KernelDescription | None
    smooths: list[Penalised]
    sigma: SigmaModel | None
    selection: Selection | None = None

    @property
    def designs(self) -> list[Design]:
        """That of the mean, and that of sigma if there is one."""
        return [self.design] if self.choices.sigma is None else [self.design, self.choices.sigma]

    @property
    def covariates(self) -> list[Expression]:
        return [part for design in self.designs for part in design.covariates]

    @property
    def offsets(self) -> list[Expression]:
        return [part for design in self.designs for part in design.offsets]


def tau_names(design: Design) -> list[str]:
    return [f"sd({smooth.name})" for smooth in design.smooths]


def priors_by_name(
    given: Mapping[str, Any] | None, design: Design, of_sigma: Design | None = None
) -> dict[str, Prior | float]:
    """A term's name stands for all its columns, unless a column has a prior under its own."""
    if not isinstance(given, Mapping | None):
        raise TypeError('priors must be a dict, such as {"age": pm.Normal.dist(0, 1)}.')
    given, pairs = dict(given or {}), design.fixed.names_by_term()
    sds = [random_effects.sd_name(each, term) for each in design.effects for term in each.terms.names]
    sds += [*tau_names(design), *(sigma.tau_names(of_sigma) if of_sigma else ())]
    shapes = [random_effects.shape_name(each) for each in design.effects if each.correlated and each.terms.names[1:]]
    known = list(dict.fromkeys([*(name for pair in pairs for name in pair), *sds, *shapes]))
    priors: dict[str, Prior | float] = {}
    for name, value in given.items():
        if name not in known and of_sigma and name in sigma.coefficient_names(of_sigma):
            raise ValueError(
                f"{name} cannot have a prior of its own. The slopes of sigma share one Normal prior, whose standard "
                f"deviation is {sigma.SLOPES!r}: give that a prior, or write the model in PyMC."
            )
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


def _checked_outcomes(name: str, data: Data, choices: Choices) -> Outcomes:
    """The checks that `DPGLM` makes, under the outcome's own name. Rows are numbered as in the user's data."""
    check_weights(data.copies)
    if data.limits is not None:
        for column, limits in zip(choices.censoring or (), data.limits, strict=False):
            is_indicator = isinstance(column, str) and np.isin(limits, (0, 1, 2)).all()
            if is_indicator and ((data.y < data.limits[0]) | (data.y > data.limits[1])).any():
                raise ValueError(
                    f"censoring= takes limits, but {column} looks like an indicator. If it marks the events, leave "
                    f"censoring= out and write Surv({name}, {column}) as the outcome."
                )
        check_limits(name, data.y, *data.limits)
    outcomes = Outcomes.of(data.records(choices.domain), data.copies)
    check_outcomes(name, outcomes, choices.domain)
    return outcomes._replace(rows=data.positions[outcomes.rows])


class Obstacle(NamedTuple):
    cause: str
    advice: str


def obstacle_to_shifting(choices: Choices, design: Design, data: Data) -> Obstacle | None:
    """Why the shifted model cannot be fitted, if it cannot."""
    name, domain, (lower, upper) = design.outcome.text, choices.domain, data.ends
    tilt = "Leave sigma out: the tilted model learns how the spread follows the mean."
    is_score = choices.kernel is not None and choices.kernel.family == "Exact"
    if choices.support == "count" or data.trials is not None or design.outcome.labels or is_score:
        return Obstacle(f"{name} is discrete, and its values cannot be shifted or stretched", tilt)
    if n_on_bounds := int((((upper <= domain.lower) | (lower >= domain.upper)) & (data.copies > 0)).sum()):
        cause = f"{name} has {n_on_bounds} value(s) on a bound of its support, and a point mass cannot be shifted"
        return Obstacle(cause, f"{tilt} If those values lie below a limit of detection, give it in censoring=.")
    given = {
        "baseline=": choices.baseline is not None,
        "kernel=": choices.kernel is not None,
        "dispersion=": choices.dispersion is not None,
        'step="laplace"': choices.step == "laplace",
        'algorithm="paper"': choices.algorithm == "paper",
    }
    for argument in (argument for argument, is_given in given.items() if is_given):
        return Obstacle(f"{argument} belongs to the tilted model", "Leave one of the two out.")
    return None


def _check_shiftable(choices: Choices, design: Design, of_sigma: Design, data: Data) -> None:
    if obstacle := obstacle_to_shifting(choices, design, data):
        raise ValueError(f"sigma cannot be used here: {obstacle.cause}. {obstacle.advice}")
    if clash := set(design.fixed.names) & set(sigma.coefficient_names(of_sigma)):
        raise ValueError(f"The mean and sigma would both have a coefficient {clash.pop()!r}. Rename that column.")


def _sigma_model(
    choices: Choices, of_sigma: Design, data: Data, outcomes: Outcomes, first: FirstFit, outside: Outside
) -> tuple[SigmaModel, Floats]:
    """The model for sigma and the errors, and a rough sigma for each row."""
    (matrices := Matrices.of(of_sigma, data, outside)).check(of_sigma, data)
    if choices.link.stays_in(choices.domain):
        try:
            errors = choose_shifted(name := of_sigma.outcome.text, outcomes, first, choices.domain, None)
        except DispersionError:
            raise ValueError(
                f"The formula fits {name} exactly, which leaves no spread for sigma to describe."
            ) from None
    else:  # The rough means may leave the support, and such rows are passed over.
        errors = ShiftedPrior.choose(choices.domain, data.y, first.rough.means, data.copies)
    return sigma.prepare(of_sigma, first.response, first.rough.means, matrices, choices.domain, choices.priors, errors)


def prepare(choices: Choices, design: Design, data: Data, matrices: Matrices, outside: Outside) -> Specification:
    """Check the rows, and set the default priors and the sampler's coordinates from a rough fit of them."""
    name, link, support = design.outcome.text, choices.link, choices.domain
    outcomes, response = _checked_outcomes(name, data, choices), Response.of(data)
    matrices.check(design, data)
    if choices.sigma is not None:
        _check_shiftable(choices, design, choices.sigma, data)
    level = Level.of(response, link, matrices.offset)
    effects = random_effects.effect_priors(design.effects, matrices.grouped, data.copies, level.scale, choices.priors)
    centred = [prior.centred(each) for prior, each in zip(effects, matrices.grouped, strict=True)]
    first = FirstFit(response, link, support, level, matrices._replace(grouped=centred), data.positions)
    priors: dict[str, Any] = choices.priors

    def basis_for(rough: RoughFit) -> Basis:
        return Basis.of(matrices.X, response.copies, [priors.get(name) for name in design.fixed.names], level, rough)

    baseline, kernel, sigma_model = choices.baseline, choices.kernel, None
    if choices.sigma is not None:
        sigma_model, sigmas = _sigma_model(choices, choices.sigma, data, outcomes, first, outside)
    elif baseline is None and link.stays_in(support):
        # Otherwise `DPGLM` chooses, since its own first fit can hold the means inside the support.
        start = link.mean(matrices.X @ basis_for(first.rough).initial_values + matrices.offset)
        given: dict[str, Any] = {"kernel": kernel and kernel.unregistered(), "dispersion": choices.dispersion}
        chosen, baseline = choose_defaults(name, outcomes, first, support=support, start=start, **given)
        kernel = kernel or KernelDescription.of(chosen)
    rough = first.weighted((sigmas.mean() / sigmas) ** 2) if sigma_model and np.ptp(sigmas) > 0 else first.rough

    smooths = [
        Penalised(f"smooth_{k}", label, priors.get(label, smooth_prior(level.scale)), block)
        for k, (label, block) in enumerate(zip(tau_names(design), rough.penalised, strict=True))
    ]
    kept = slice(None if effects else 0)
    parts = Linearisation(rough.working[kept], rough.precisions[kept], rough.spreads)
    return Specification(
        choices, design, data, basis_for(rough), effects, parts, baseline, kernel, smooths, sigma_model
    )


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """A design matrix such as that of ``year + I(year^2)`` needs more digits than ``floatX="float32"`` keeps.

    PyTensor's flags are shared by all threads, so they are left alone unless they must change.
    """
    is_double = pytensor.config.floatX == "float64"
    with contextlib.nullcontext() if is_double else pytensor.config.change_flags(floatX="float64"):
        yield


def _linear_predictor(spec: Specification, matrices: Matrices) -> Any:
    beta, *curves = build_in_turn(spec.smooths, spec.basis.build())
    eta = pm.math.dot(pm.Data("X", matrices.X, dims=("row", "term")), beta)
    for smooth, columns, coefficients in zip(spec.smooths, matrices.smooths, curves, strict=True):
        eta += smooth.curve(columns, coefficients)
    if spec.design.offsets:
        eta += pm.Data("offset", matrices.offset, dims="row")
    if spec.design.effects:
        eta += random_effects.build(
            spec.design.effects, spec.effects, matrices, pt.concatenate([beta, *curves]), spec.rough
        )
    return eta


def _observations(data: Data) -> dict[str, Any]:
    """The arguments of `DPGLM` that say what was seen."""
    seen = {"observed": data.y, "censoring": data.limits} if data.intervals is None else {"intervals": data.intervals}
    return seen | {"weights": data.weights} | ({} if data.trials is None else {"trials": data.trials})


@double_precision()
def build(spec: Specification, matrices: Matrices, outside: Outside) -> tuple[pm.Model, Specification]:
    """The model, and the specification with any defaults that were chosen for it."""
    look_for_blas_quietly()
    choices, data = spec.choices, spec.data
    with pm.Model(coords={"term": spec.design.fixed.names}, model=None) as model:
        mu = choices.link.symbolic_mean(_linear_predictor(spec, matrices))
        given = {"support": choices.support, "dims": "row", **_observations(data)}
        if spec.sigma is not None and choices.sigma is not None:
            sigmas = spec.sigma.build(choices.sigma, Matrices.of(choices.sigma, data, outside))
            DPGLM("y", mu, sigma=sigmas, baseline=spec.sigma.errors, **given)
            return model, spec
        baseline, kernel = spec.baseline and spec.baseline.build("y"), spec.kernel and spec.kernel.build()
        term = DPGLM("y", mu, baseline=baseline, kernel=kernel, dispersion=choices.dispersion, **given)
    return model, spec._replace(
        baseline=BaselineDescription.of(parameters_of(term).baseline), kernel=KernelDescription.of_term(term)
    )
