"""From the arguments of `fit` to its rows, its specification and its engine's options."""

import logging
from collections.abc import Container, Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.baselines.descriptions import described
from pymc_dpglm.baselines.ties import Ties, find_ties
from pymc_dpglm.checks.defaults import of_defaults
from pymc_dpglm.checks.reading import (
    of_borrowed_rows,
    of_few_clusters,
    of_leading_clusters,
    of_lookalike_levels,
    of_missing_codes,
    of_self_products,
    of_stray_levels,
)
from pymc_dpglm.checks.rows import of_heavy_censoring, of_offsets, of_rows
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.core.observations import Data
from pymc_dpglm.data import imputations
from pymc_dpglm.data.people import People, check_not_episodes
from pymc_dpglm.data.reading import Recording, read_rows
from pymc_dpglm.data.recording import check_not_indicators
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.engines import normal
from pymc_dpglm.engines.options import checked_options
from pymc_dpglm.families.choice import family_for
from pymc_dpglm.families.protocol import Options
from pymc_dpglm.fitting.printing import describe_scores, describe_ties
from pymc_dpglm.formula.columns import Frame
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Namespace, columns_of
from pymc_dpglm.formula.factors import Factor
from pymc_dpglm.formula.reading import right_side
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.model import arguments
from pymc_dpglm.regression.lack_of_fit import held_at_the_edge, named_factors, with_lack_of_fit
from pymc_dpglm.regression.links import link_support_kernel
from pymc_dpglm.regression.named_priors import priors_by_name
from pymc_dpglm.regression.preparing import prepare
from pymc_dpglm.regression.specification import Choices, Specification, matrices_of, stacked
from pymc_dpglm.regression.terms.shrunken import default_shape, terms_text, usable_designs

_log = logging.getLogger("pymc.dpglm")


class ModelArguments(NamedTuple):
    """Those of `fit` that choose the model and its steps, as they were passed."""

    link: Any
    support: Any
    sigma: Any
    varying: Any
    lack_of_fit: Any
    priors: Any
    baseline: Any
    kernel: Any
    dispersion: Any
    step: Any
    algorithm: Any

    @property
    def is_auto(self) -> bool:
        return isinstance(self.sigma, str) and self.sigma.strip() == "auto"

    def with_defaults(self, options: Container[str]) -> "ModelArguments":
        """The shape varies unless an option belongs to another model, and the lack of fit goes with it."""
        varying, lack_of_fit = (
            bool(each) if isinstance(each, np.bool_) else each for each in (self.varying, self.lack_of_fit)
        )
        if varying is None:
            has_random_scale = isinstance(self.kernel, Kernel) and known_value(self.kernel.scale) is None
            has_own_steps = self.step is not None or self.algorithm == "paper" or "crm" in options
            varying = self.sigma is None and self.baseline is None and not (has_random_scale or has_own_steps)
        if lack_of_fit is None:
            lack_of_fit = varying is not False
        if not isinstance(lack_of_fit, bool):
            lack_of_fit = right_side("lack_of_fit", lack_of_fit)
        return self._replace(varying=varying, lack_of_fit=lack_of_fit)

    def formulas(self) -> dict[str, str]:
        """The right side for each parameter but the mean. That of ``varying=True`` is known once the mean's is read."""
        formulas = {}
        if self.sigma is not None:
            formulas["sigma"] = right_side("sigma", self.sigma)
        if self.varying is not False:
            formulas["varying"] = "1" if self.varying is True else right_side("varying", self.varying)
        family_for(formulas)  # It refuses the two together.
        return {} if self.is_auto else formulas


class Study(NamedTuple):
    """The formulas with their designs, the rows of each imputed copy, and the caller's names that the formulas use."""

    formula: str
    formulas: dict[str, str]
    designs: dict[str, Design]
    copies: list[Data]
    recording: Recording
    survey: Survey | None
    people: People | None
    namespace: Namespace


def names_used(designs: Iterable[Design], namespace: Namespace) -> Namespace:
    parts = [part for design in designs for part in (*design.outcome.parts, *design.expressions)]
    return {name: namespace[name] for part in parts for name in part.foreign_names() if name in namespace}


def engine_options(
    model: ModelArguments, recording: Recording, data: Any, approximate: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """Refuse, before any work, the options that no engine takes together."""
    if model.algorithm not in ("exact", "paper"):
        raise ValueError(f'algorithm must be "exact" or "paper", but is {model.algorithm!r}.')
    if not isinstance(approximate, bool | np.bool_ | None):
        raise TypeError(f"approximate must be True, False or None, but is {approximate!r}.")
    if model.is_auto and (approximate or recording.is_survey or imputations.are_copies(data)):
        raise ValueError('sigma="auto" compares two sampled fits of one data set. Leave sigma out.')
    if approximate or recording.is_survey:
        normal.check_options(options, model.step)
    return checked_options(model.step, options)


def read_study(formula: str, data: Any, model: ModelArguments, recording: Recording, namespace: Namespace) -> Study:
    """`data` is a table, or a list of imputed copies of one."""
    formulas, is_imputed = model.formulas(), imputations.are_copies(data)
    table, n_rows = imputations.one_table(data) if is_imputed else (data, 0)
    named = {"lack_of_fit": model.lack_of_fit} if isinstance(model.lack_of_fit, str) else {}
    designs, rows, columns, self_products = read_rows(formula, formulas | named, table, recording, namespace)
    if model.varying is True:
        designs["varying"] = default_shape(designs["mu"], rows, namespace)
        formulas["varying"] = terms_text(designs["varying"])
    copies = imputations.apart(rows, len(data), n_rows) if is_imputed else [rows]
    frame, first, outcome = Frame(table), copies[0].observations, designs["mu"].outcome
    if not is_imputed:
        imputations.check_not_stacked(frame, first.positions)
    survey = Survey.of(frame, len(copies), first.positions, columns, recording) if recording.is_survey else None
    of_first = {name: column[: first.n_rows] for name, column in columns.items()}
    starts = outcome.starts(of_first, namespace)
    people = None if recording.id is None else People.of(recording.id, of_first, starts)
    if people is None and starts is not None:
        check_not_episodes(outcome.text, starts, first)
    modelled = {name: columns[name] for name in columns_of([*outcome.parts[:1], *designs["mu"].covariates])}
    warn(list(of_lookalike_levels(columns)) or of_stray_levels(columns))
    warn([*of_missing_codes(modelled), *of_self_products(self_products)])
    return Study(formula, formulas, designs, copies, recording, survey, people, names_used(designs.values(), namespace))


def _on_these_rows(
    choices: Choices, designs: dict[str, Design], named: list[Factor] | None, data: Data, namespace: Namespace
) -> dict[str, Design]:
    """The designs with any lack of fit, and with the shape held at the edge of the rows."""
    designs = dict(designs)
    if choices.lack_of_fit:
        designs["mu"] = with_lack_of_fit(designs["mu"], named, choices.priors, data, namespace)
    if "varying" in designs:
        designs["varying"] = held_at_the_edge(designs["varying"], data)
    return designs


def _ties_of(study: Study, model: ModelArguments, support: Domain) -> Ties | None:
    """A baseline that was passed is obeyed, and neither the shifted model nor the paper's sampler has point masses."""
    if model.baseline is not None or model.sigma is not None or model.algorithm == "paper":
        return None
    pooled = stacked(study.copies).observations.updated(support=support)
    pooled = pooled.take(pooled.informative)
    return find_ties(pooled._replace(weights=pooled.weights / len(study.copies)), finds_bounds=model.support is None)


def _with_every_level(designs: dict[str, Design], copies: list[Data], namespace: Namespace) -> tuple[list[Data], Data]:
    """The imputed copies, each able to estimate every coefficient, and the rows from which to set their defaults."""
    if len(copies) == 1:
        return copies, copies[0]
    pooled, columns = stacked(copies), []
    for matrices in matrices_of(designs, pooled, namespace).values():
        columns.append(matrices.X)
        for groups in matrices.grouped:
            common = reduce(np.intersect1d, groups.codes.reshape(len(copies), -1))
            columns.append(groups.codes[:, None] == np.setdiff1d(groups.codes, common))
    X = np.hstack(columns) * (pooled.observations.weights > 0)[:, None]
    places = np.array([imputations.spanning(X, own) for own in np.arange(len(X)).reshape(len(copies), -1)])
    warn(of_borrowed_rows(places, copies[0].observations.positions))
    return [pooled.take(own) for own in places], pooled.take(imputations.spanning(X, imputations.widest(copies)))


def specify(study: Study, model: ModelArguments) -> Specification:
    """Set every default from the rows, and warn of any that were probably meant otherwise."""
    designs, recording = dict(study.designs), study.recording
    mean, named = designs["mu"], designs.pop("lack_of_fit", None)
    link, support, kernel = link_support_kernel(mean.outcome, model.link, model.support, model.kernel)
    observations = study.copies[0].observations.updated(support=support)
    check_not_indicators(mean.outcome.text, recording.censoring, observations)
    outcomes = observations.checked(mean.outcome.text)
    ties = _ties_of(study, model, support) if kernel is None else None
    if ties is not None and ties.has_masses:
        support, link = ties.support, link.bent_within(*ties.ends, outcomes)
    elif model.lack_of_fit:
        link = link.bent_within(support.lower, support.upper, outcomes)
    rows, *others = (each._replace(observations=each.observations.updated(support=support)) for each in study.copies)
    observations = rows.observations
    if observations.truncation and (model.is_auto or model.step == "laplace" or model.algorithm == "paper"):
        raise ValueError('Truncated outcomes are sampled by NUTS, so they cannot have sigma="auto", step or algorithm.')
    choices = Choices(
        formula=study.formula,
        formulas=study.formulas,
        link=link,
        priors=priors_by_name(
            model.priors, designs, family_for(study.formulas), has_lack_of_fit=bool(model.lack_of_fit)
        ),
        options=Options(
            None if model.baseline is None else described(model.baseline),
            kernel and KernelPrior.of(kernel),
            arguments.dispersion(model.dispersion),
            ties=ties,
        ),
        censoring=recording.censoring,
        weights=recording.weights,
        step=model.step,
        algorithm=model.algorithm,
        truncation=recording.truncation,
        lack_of_fit=model.lack_of_fit,
    )
    pooled = stacked([rows, *others])
    warn(of_offsets(link, mean, pooled, study.namespace))
    designs = _on_these_rows(choices, designs, named and named_factors(named), pooled, study.namespace)
    (rows, *others), typical = _with_every_level(designs, [rows, *others], study.namespace)
    matrices = matrices_of(designs, typical, study.namespace)
    spec, evidence = prepare(choices, designs, typical, matrices)
    warn(of_defaults(mean.outcome.text, observations.take(observations.informative), evidence, ties and ties.heaps))
    warn(of_rows(choices, mean, typical.observations, matrices["mu"].X))
    warn(of_heavy_censoring(mean.outcome.text, observations, study.survey, study.people))
    warn([*of_few_clusters(study.survey), *of_leading_clusters(study.survey, matrices["mu"].X, mean.fixed.names)])
    if ties is not None:
        _log.info("%s", describe_ties(mean.outcome, ties))
    if mean.outcome.labels:
        _log.info("%s", describe_scores(mean.outcome))
    return spec._replace(data=rows, survey=study.survey, imputations=others, people=study.people)


def specify_again(choices: Choices, designs: dict[str, Design], data: Data, namespace: Namespace) -> Specification:
    """For rows that have been read already, with no warnings, as a replicate of a study needs."""
    bent = designs["mu"].lack_of_fit
    named = (bent.variables if bent else []) if isinstance(choices.lack_of_fit, str) else None
    designs = _on_these_rows(choices, usable_designs(designs, data, namespace), named, data, namespace)
    return prepare(choices, designs, data, matrices_of(designs, data, namespace))[0]
