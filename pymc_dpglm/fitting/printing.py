"""The words above the table of a printed fit."""

import itertools
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.baselines.ties import Ties
from pymc_dpglm.checks.residuals.advice import listed
from pymc_dpglm.core import validation
from pymc_dpglm.families.varying.family import VaryingPrior
from pymc_dpglm.families.varying.regressions import CenterRegressions
from pymc_dpglm.fitting.varying_in_words import describe_varying
from pymc_dpglm.formula.design import INTERCEPT
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.posterior.formula.departure import MeanDeparture
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.regression.predictor import flat
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.variable.censoring import family_of

_LINE_WIDTH, _MOST_NAMED = 100, 4


def describe_scores(outcome: Outcome) -> str:
    scores = ", ".join(f"{score} for {label!r}" for score, label in enumerate(outcome.labels or ()))
    return f"{outcome.text} is scored {scores}."


def describe_ties(outcome: Outcome, ties: Ties) -> str:
    """What was found in the outcomes, in one line."""
    found = []
    if ties.values is not None:
        ends = f"from {ties.values[0]:.6g} to {ties.values[-1]:.6g}"
        has_gaps = ties.spacing is None or np.diff(ties.values).max() > 1.5 * ties.spacing
        steps = f"with {len(ties.values)} values" if has_gaps else f"in steps of {ties.spacing:.6g}"
        found.append(f"is discrete, {steps} {ends}")
    bounds = [("lower", ties.support.lower, ties.declared.lower), ("upper", ties.support.upper, ties.declared.upper)]
    found += [f"heaps at its {side} bound of {bound:.6g}" for side, bound, declared in bounds if bound != declared]
    if len(ties.heaps):
        found.append(f"has a point mass at {listed([f'{value:.6g}' for value in ties.heaps])}")
    if ties.rounding is not None:
        found.append(f"is rounded to steps of {ties.rounding.step:.6g}")
    return f"{outcome.text} {listed(found)}."


def _of_the_draws(spec: Specification, chains: int, draws: int) -> list[str]:
    sampled = not spec.is_approximate
    facts = [
        f"{chains} chain(s) of {draws:,} draws" if sampled else f"{chains * draws:,} draws from a Normal approximation"
    ]
    facts.append(f"{spec.engine} engine")
    if spec.imputations:
        facts.append(f"pooled over {spec.n_copies} imputations")
    if (survey := spec.survey) is not None:
        units = f"{len(survey.strata):,} clusters in {survey.strata[-1] + 1} stratum(s)"
        facts.append(
            f"design-based with {units if survey.replicates is None else f'{len(survey.replicates)} replicates'}"
        )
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


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _of_lack_of_fit(fitted: FormulaPosterior) -> list[str]:
    """Where the mean departs from the formula, and the coefficients that are therefore not effects."""
    if fitted.specification.designs["mu"].lack_of_fit is None:
        return []
    departure = MeanDeparture(fitted)
    parts = [
        f"an interaction of {names[0]} and {names[1]}" if len(names) > 1 else f"a curve in {names[0]}"
        for names in departure.clear_parts()[:_MOST_NAMED]
    ]
    sentences = ["The mean does not clearly depart from the formula."]
    if parts:
        sentences = [
            f"The mean departs from the formula, by {listed(parts)}. Predictions and contrasts follow that. The "
            "coefficients are the formula's best fit, as any GLM's are."
        ]
    scale = "" if fitted.specification.choices.link.name == "identity" else " on the link's scale"
    differing = (each for each in departure.effects() if each.differs)
    return sentences + [
        f"The coefficient {name} is {coefficient.mean():.3g}, but the effect of {variable} from {_shown(values[0])} to "
        f"{_shown(values[1])} is {effect.mean():.3g} a unit{scale}, averaged over the rows. For effects use "
        f".contrast({variable!r})."
        for name, variable, values, coefficient, effect in itertools.islice(differing, _MOST_NAMED)
    ]


def _of_episodes(spec: Specification) -> str | None:
    """What an average means where covariates change in time."""
    if spec.people is None or spec.people.shares.all():
        return None
    counts = pd.DataFrame(spec.data.columns, index=range(len(spec.people.codes))).groupby(spec.people.codes).nunique()
    if not (changing := [name for name in counts if counts[name].max() > 1]):
        return None
    return (
        f"Averages and contrasts count each person once, and hold {listed(changing)} as in that person's first "
        "episode. So they need not match a Kaplan-Meier curve."
    )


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
        *([] if spec.people is None else [f"{spec.people.codes.max() + 1:,} people"]),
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
    notes.append(choices.options.ties and describe_ties(spec.outcome, choices.options.ties))
    notes.append(_of_episodes(spec))
    notes += [*spec.designs["mu"].notes, *_of_lack_of_fit(fitted), _of_varying(fitted)]
    return lines + [textwrap.fill(str(note), _LINE_WIDTH) for note in notes if note]
