"""The words above the table of a printed fit."""

import textwrap

from pymc_dpglm.core import validation
from pymc_dpglm.families.varying.family import VaryingPrior
from pymc_dpglm.families.varying.regressions import CenterRegressions
from pymc_dpglm.fitting.varying_in_words import describe_varying
from pymc_dpglm.formula.design import INTERCEPT
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.posterior.from_formula import FormulaPosterior
from pymc_dpglm.regression.predictor import flat
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.variable.censoring import family_of

_LINE_WIDTH = 100


def describe_scores(outcome: Outcome) -> str:
    scores = ", ".join(f"{score} for {label!r}" for score, label in enumerate(outcome.labels or ()))
    return f"{outcome.text} is scored {scores}."


def _of_the_draws(spec: Specification, chains: int, draws: int) -> list[str]:
    sampled = not spec.is_approximate
    facts = [
        f"{chains} chain(s) of {draws:,} draws" if sampled else f"{chains * draws:,} draws from a Normal approximation"
    ]
    if spec.imputations:
        facts.append(f"pooled over {1 + len(spec.imputations)} imputations")
    if (survey := spec.survey) is not None:
        facts.append(f"design-based with {len(survey.strata):,} clusters in {survey.strata[-1] + 1} stratum(s)")
    return facts


def _of_varying(fitted: FormulaPosterior) -> str | None:
    """Which terms change the distribution around the mean."""
    spec, posterior = fitted.specification, fitted.posterior
    predictor = spec.predictors[-1]
    if not (isinstance(predictor.fixed, CenterRegressions) and isinstance(spec.prior, VaryingPrior)):
        return None
    terms: dict[str, list[int]] = {}
    for column, (term, _) in enumerate(predictor.design.dense_names):
        terms.setdefault(term, []).append(column)
    terms.pop(INTERCEPT, None)
    if not terms:
        return None
    draws, log_jumps = predictor.coefficients(posterior).dense, flat(posterior, "y_log_jumps")
    return describe_varying(spec.prior.center, predictor.fixed, draws, log_jumps, terms, spec.data.observations)


def description(fitted: FormulaPosterior) -> list[str]:
    """One paragraph an element."""
    spec, posterior = fitted.specification, fitted.posterior
    choices, observations = spec.choices, spec.data.observations
    groups = {
        each.name: posterior.sizes[f"{prior.prefix}_level"]
        for predictor in spec.predictors
        for each, prior in predictor.grouped
    }
    kernel = type(family_of(fitted.model["y"]).kernel).__name__
    facts = [
        f"{observations.n_rows:,} rows",
        *(f"{size:,} groups of {name}" for name, size in groups.items()),
        f"{choices.link.name} link",
        f"support {validation.describe(observations.support)}",
        "shifted baseline" if "sigma" in choices.formulas else f"{kernel} kernel",
        *_of_the_draws(spec, posterior.sizes["chain"], posterior.sizes["draw"]),
    ]
    lines = [f"DPGLM: {choices.formula}"]
    for predictor in spec.predictors[1:]:
        name, link = predictor.parameter, predictor.link.name
        left = name if link == "identity" else f"{link}({name})"
        lines.append(f"{left} ~ {choices.formulas[name]}")
    notes = [", ".join(facts), spec.outcome.labels and describe_scores(spec.outcome), spec.selection]
    notes += [*spec.designs["mu"].notes, _of_varying(fitted)]
    return lines + [textwrap.fill(str(note), _LINE_WIDTH) for note in notes if note]
