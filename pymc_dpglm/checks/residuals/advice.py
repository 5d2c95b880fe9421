"""Advice for a fit whose residuals show a better model, with what to type for it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from pymc_dpglm.baselines.grid.prior import is_grid
from pymc_dpglm.checks.residuals.covariates import Covariate
from pymc_dpglm.checks.residuals.mean import MissingTerm, missing_terms
from pymc_dpglm.checks.residuals.pit import Residuals
from pymc_dpglm.checks.residuals.shape import (
    Departure,
    Feature,
    departures,
    has_shape,
    is_missed_overall,
    spread_and_shape,
)
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.findings import Finding, ModelWarning
from pymc_dpglm.core.graphs import is_random
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.records import just_below
from pymc_dpglm.families.protocol import Family, has_varying
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.posterior.terms import ModelTerm

FEWEST_ROWS = 30
_SPREAD_FALSE_ALARMS, _SHAPE_FALSE_ALARMS, _POINT_FALSE_ALARMS = 0.015, 0.01, 0.008
"""With those of the mean they come to about 5%. Each test errs on the safe side, so the true rate is lower."""
_FEWEST_AT_A_POINT, _FEWEST_FOR_A_SMOOTH = 5, 5
_FITTED_MEAN = "the fitted mean"
_BIASING_MISFIT = 0.2
"""In residual standard deviations."""


class Regression(NamedTuple):
    """How the user wrote the model, so that advice can be given in the same words.

    `covariates` has each fitted row's values under the name that the user would type. `smoothed` are those with a
    smooth in the mean, and `varying` those that the distribution's shape already follows. For a formula,
    `linearised(rows, means)` gives the derivative of each row's mean by its linear predictor, and the design.
    `groupings` are the covariates that only index effects. The argument that is `in_the_way` cannot go with varying=.
    """

    interface: Literal["formula", "pymc", "bambi"]
    covariates: Mapping[str, Any]
    smoothed: frozenset[str] = frozenset()
    varying: tuple[str, ...] = ()
    linearised: Callable[[Ints, Floats], tuple[Floats, Floats]] | None = None
    groupings: frozenset[str] = frozenset()
    in_the_way: str | None = None


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def remedy(names: list[str], regression: Regression, family: Family) -> str:
    """What to type so that the distribution follows these covariates. With none, it is to follow all of the mean's."""
    terms = [name for name in names or regression.covariates if name not in regression.groupings]
    if regression.in_the_way:
        return f"give the groups that differ a DPGLM each, or leave out {regression.in_the_way} and pass varying="
    if has_varying(family):
        if new := [name for name in terms if name not in regression.varying]:
            return f"add {listed(new)} to varying=" + ", if it is not there" * (regression.interface == "bambi")
        return (
            "varying= has that already, but follows only gradual changes of shape along the terms that it is given. "
            "Give it a curve or an interaction, or fit the groups apart"
        )
    if regression.interface == "pymc":
        typed = f"give the DPGLM varying=, a matrix with the columns {listed(terms) if terms else 'of the covariates'}"
    elif regression.interface == "bambi":
        typed = f'use dp.bambi_family(..., varying="{" + ".join(terms) or 1}")'
    else:
        typed = f'fit with varying="{" + ".join(names)}"' if names else "fit with varying=True"
    return typed + "".join(f" in place of {scale.name}" for scale in family.scales)


def in_the_way_of_varying(term: ModelTerm) -> str | None:
    """The argument that the term would have to give up."""
    if has_varying(term.family):
        return None
    is_default = term.baseline.name == f"{term.name}_baseline" and (is_grid(term.baseline) or term.family.scales)
    if not is_default:
        return "baseline="
    return "the kernel's random scale" if is_random(term.scale) and not term.family.scales else None


def _of_term(term: MissingTerm, regression: Regression) -> str:
    first, name = term.covariates[0], term.covariates[0].name
    size = f"by about {term.size:.2f} residual standard deviations"
    if len(term.covariates) == 2:
        other = term.covariates[1].name

        typed = (
            f"dp.LackOfFit, or {name} * {other}, to mu"
            if regression.interface == "pymc"
            else f"{name}:{other} to the formula"
        )
        return f"The mean misses an interaction of {name} and {other}, {size}: add {typed}."
    if not first.is_number:
        return f"The mean misses a difference between the levels of {name}, {size}: add {name} to the mean's terms."
    if regression.interface == "pymc":
        typed = f"add dp.LackOfFit, or a spline in {name}, to mu"
    elif len(first.levels) < _FEWEST_FOR_A_SMOOTH:
        typed = f"write C({name}) for {name} in the formula"
    elif name in regression.smoothed:
        typed = f"give s({name}) more knots with k=, or transform {name}"
    else:
        typed = f"write bs({name}, df=5)" if regression.interface == "bambi" else f"write s({name})"
        typed += f" for {name} in the formula"
    return f"The mean misses curvature in {name}, {size}: {typed}."


def _shown(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else repr(level)


def describe(found: list[Departure]) -> str:
    """Of one covariate, such as "the spread and the shape along age"."""
    _, covariate, level, _ = max(found, key=lambda each: each.share)
    features = listed([f"the {each.feature}" for each in found])
    if level is None:
        return f"{features} along {covariate.name}"
    which = (
        " and ".join(map(_shown, covariate.levels.tolist()))
        if len(covariate.levels) == 2
        else f"most clearly at {_shown(level)}"
    )
    return f"{features} between the levels of {covariate.name} ({which})"


def point_masses(
    draws: Draws, observed: Observations, residuals: Residuals, false_alarms: float, fewest: float
) -> list[Feature]:
    """The share of outcomes on each bound that holds at least the `fewest`, such as the zeros of a count."""
    kernel, own, features = draws.term.kernel, residuals.observed, []
    points = [0.0] if kernel.counts else [each for each in (kernel.lower, kernel.upper) if each in kernel.points]
    for point in points:
        count = own.weights @ ((own.lower == point) & (own.upper == point))
        if count >= fewest and own.size - count >= _FEWEST_AT_A_POINT:
            threshold = np.array([point], float)
            shares, chances = residuals.of_shares(
                draws, observed, just_below(threshold) if point == kernel.upper else threshold
            )
            name = "share of zeros" if point == 0 else f"share of outcomes at {point:g}"
            features.append(Feature.of_shares(name, shares, chances, residuals, false_alarms / len(points)))
    return features


class MeanSearch(NamedTuple):
    """The `terms` that the mean lacks, and the residuals and the covariates in which they were sought."""

    residuals: Residuals
    covariates: list[Covariate]
    terms: list[MissingTerm]


def search_the_mean(draws: Draws, observed: Observations, regression: Regression) -> MeanSearch | None:
    """None where residuals cannot be judged, as the rows are few or truncated."""
    if observed.weights @ observed.informative < FEWEST_ROWS or observed.truncation:
        return None
    residuals = Residuals.of(draws, observed)
    rows, weights, means = residuals.rows, residuals.observed.weights, residuals.means.mean(axis=0)
    covariates = [Covariate.of(name, values[rows], weights) for name, values in regression.covariates.items()]
    trials = 1.0 if observed.trials is None else observed.trials[rows]
    slopes, design = regression.linearised(rows, means / trials) if regression.linearised else (None, None)
    # Shrinkage leaves part of each group's effect in its residuals, so groups would always seem to lack a term.
    tested = [each for each in covariates if each.name not in regression.groupings]
    terms = missing_terms(residuals, tested, None if slopes is None else slopes * trials, design)
    return MeanSearch(residuals, covariates, terms)


def of_missing_terms(search: MeanSearch | None, regression: Regression) -> Iterator[Finding]:
    """For a model written by hand or in Bambi, whose coefficients cannot be set beside a plain GLM's."""
    if search and search.terms and search.terms[0].size > _BIASING_MISFIT:
        cause = "A learned distribution takes a wrong mean as evidence, which can bias every coefficient."
        yield Finding(ModelWarning, cause, _of_term(search.terms[0], regression))


def advice(draws: Draws, observed: Observations, regression: Regression, search: MeanSearch | None) -> list[str]:
    """A sentence for each term that the mean lacks, and one for all that the distribution around it misses."""
    if search is None:
        return []
    residuals, covariates, terms = search
    weights, means = residuals.observed.weights, residuals.means.mean(axis=0)
    trials = 1.0 if observed.trials is None else observed.trials[residuals.rows]
    sentences = [_of_term(term, regression) for term in terms]

    if not has_shape(residuals):
        return sentences
    features = point_masses(draws, observed, residuals, _POINT_FALSE_ALARMS, _FEWEST_AT_A_POINT)
    features += spread_and_shape(residuals, (_SPREAD_FALSE_ALARMS, _SHAPE_FALSE_ALARMS))
    # What changes with the mean may be too weak along each of many covariates to show there.
    along_mean, found = Covariate.of(_FITTED_MEAN, means / trials, weights), dict[str, list[Departure]]()
    for each in sorted(departures(features, [*covariates, along_mean], weights), key=lambda each: -each.share):
        # A wrong mean widens the residuals where it is wrong. Only a change larger than that misfit is news.
        name = each.covariate.name
        related = [term for term in terms if name in (_FITTED_MEAN, *(own.name for own in term.covariates))]
        if all(each.share > term.size**2 for term in related):
            found.setdefault(name, []).append(each)
    names = [name for name in found if name != _FITTED_MEAN]
    if found:
        changes = "; and in ".join(describe(found[name]) for name in names or found)
        first = "if that remains once the mean is mended, " * bool(terms)
        sentences.append(
            f"The fit misses a change in {changes}: {first}{remedy(names, regression, draws.term.family)}."
        )
    # A discrete baseline follows any shape, down to its kernel's own spread, which no other model could pass either.
    elif not (terms or draws.term.kernel.discrete) and is_missed_overall(residuals, _SHAPE_FALSE_ALARMS):
        family = draws.term.family
        way_out = (
            "look for heaped values with dp.plot_calibration" if has_varying(family) else remedy([], regression, family)
        )
        sentences.append(
            f"The fit misses the residuals' shape in all rows, as when a heavy-tailed error only shifts: {way_out}."
        )
    return sentences
