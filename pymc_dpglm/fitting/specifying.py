"""From the arguments of `fit` to its rows, its specification and its engine's options."""

import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.baselines.descriptions import described
from pymc_dpglm.checks.defaults import of_defaults
from pymc_dpglm.checks.reading import of_few_clusters, of_lookalike_levels, of_self_products
from pymc_dpglm.checks.rows import of_rows
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.observations import Data
from pymc_dpglm.data import imputations
from pymc_dpglm.data.reading import Recording, read_rows
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.engines import normal
from pymc_dpglm.engines.options import checked_options
from pymc_dpglm.families.choice import family_for
from pymc_dpglm.families.protocol import Options
from pymc_dpglm.fitting.printing import describe_scores
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.formula.reading import right_side
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.model import arguments
from pymc_dpglm.regression.links import link_support_kernel
from pymc_dpglm.regression.named_priors import priors_by_name
from pymc_dpglm.regression.preparing import prepare
from pymc_dpglm.regression.shrunken import terms_text, with_offsets_as_terms
from pymc_dpglm.regression.specification import Choices, Specification, matrices_of

_log = logging.getLogger("pymc.dpglm")


class ModelArguments(NamedTuple):
    """Those of `fit` that choose the model and its steps, as they were passed."""

    link: Any
    support: Any
    sigma: Any
    varying: Any
    priors: Any
    baseline: Any
    kernel: Any
    dispersion: Any
    step: Any
    algorithm: Any

    @property
    def is_auto(self) -> bool:
        return isinstance(self.sigma, str) and self.sigma.strip() == "auto"

    def formulas(self) -> dict[str, str]:
        """The right side for each parameter but the mean. That of ``varying=True`` is known once the mean's is read."""
        formulas = {}
        if self.sigma is not None:
            formulas["sigma"] = right_side("sigma", self.sigma)
        if self.varying is not None and self.varying is not False:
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
    if not isinstance(approximate, bool | np.bool_):
        raise TypeError(f"approximate must be True or False, but is {approximate!r}.")
    if model.is_auto and (approximate or recording.is_survey or isinstance(data, list | tuple)):
        raise ValueError('sigma="auto" compares two sampled fits of one data set. Pass varying=True instead.')
    if approximate or recording.is_survey:
        normal.check_options(options, model.step)
    return checked_options(model.step, options)


def read_study(formula: str, data: Any, model: ModelArguments, recording: Recording, namespace: Namespace) -> Study:
    """`data` is a table, or a list of imputed copies of one."""
    formulas, is_imputed = model.formulas(), isinstance(data, list | tuple)
    table, n_rows = imputations.one_table(data) if is_imputed else (data, 0)
    designs, rows, columns, self_products = read_rows(formula, formulas, table, recording, namespace)
    if model.varying is True:
        designs["varying"] = with_offsets_as_terms(designs["mu"], rows, namespace)
        formulas["varying"] = terms_text(designs["varying"])
    copies = imputations.apart(rows, len(data), n_rows) if is_imputed else [rows]
    survey = None
    if recording.is_survey:
        names = recording.sampling_weights, recording.clusters, recording.strata
        survey = Survey.of(columns, copies[0].observations.n_rows, *names)
    warn([*of_lookalike_levels(columns), *of_self_products(self_products), *of_few_clusters(survey)])
    return Study(formula, formulas, designs, copies, recording, survey, names_used(designs.values(), namespace))


def specify(study: Study, model: ModelArguments) -> Specification:
    """Set every default from the rows, and warn of any that were probably meant otherwise."""
    mean, recording = study.designs["mu"], study.recording
    link, support, kernel = link_support_kernel(mean.outcome, model.link, model.support, model.kernel)
    rows, *others = (each._replace(observations=each.observations.updated(support=support)) for each in study.copies)
    observations = rows.observations
    if observations.truncation and (model.is_auto or model.step == "laplace" or model.algorithm == "paper"):
        raise ValueError('Truncated outcomes are sampled by NUTS, so they cannot have sigma="auto", step or algorithm.')
    choices = Choices(
        formula=study.formula,
        formulas=study.formulas,
        link=link,
        priors=priors_by_name(model.priors, study.designs, family_for(study.formulas)),
        options=Options(
            None if model.baseline is None else described(model.baseline),
            kernel and KernelPrior.of(kernel),
            arguments.dispersion(model.dispersion),
        ),
        censoring=recording.censoring,
        weights=recording.weights,
        step=model.step,
        algorithm=model.algorithm,
        truncation=recording.truncation,
    )
    matrices = matrices_of(study.designs, rows, study.namespace)
    spec, evidence = prepare(choices, study.designs, rows, matrices)
    warn(of_defaults(mean.outcome.text, observations.take(observations.informative), evidence))
    warn(of_rows(choices, mean, observations, matrices["mu"].X))
    if mean.outcome.labels:
        _log.info("%s", describe_scores(mean.outcome))
    return spec._replace(survey=study.survey, imputations=others)


def specify_again(choices: Choices, designs: dict[str, Design], data: Data, namespace: Namespace) -> Specification:
    """For rows that have been read already, with no warnings, as a replicate of a study needs."""
    return prepare(choices, designs, data, matrices_of(designs, data, namespace))[0]
