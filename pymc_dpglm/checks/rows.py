"""Data that can be fitted as given, but that were probably meant otherwise."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.data.people import People
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.formula.factors import BOOLEAN_LEVELS
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.regression.links import Link
from pymc_dpglm.regression.specification import Choices

_MOST_DECIMALS = 6
"""Outcomes with more decimals are taken to be rounded to this many, which is what single precision keeps."""
_SLACK = 1e-6
"""A linear predictor of unit size that is this near zero counts as zero. The solver's own tolerance is 1e-7."""
_ROWS_A_ROUND = 200
_WIDEST_OFFSET = 25.0
_MOSTLY_CENSORED = 0.8
"""With this share of the rows censored on one side, the data say little of the mean."""
_FEWEST_ALIKE, _BY_CHANCE = 5, 1e-4
"""A group has no spread if it has this many rows, and their ties are this unlikely at the other rows' rate."""
_SURVEY_ROWS, _SURVEY_WEIGHT = 15, 30
"""Counts of copies have rare rows. Weights look like a survey's if, of this many rows, nine in ten reach this size."""


def _are_ratios(y: Floats, totals: Floats, unit: float) -> bool:
    """Whether each y is `unit` times a whole number over its total, to the decimals that y is written with."""
    rounded = (digits for digits in range(_MOST_DECIMALS) if np.allclose(y, y.round(digits), rtol=0, atol=1e-9))
    resolution, counts = 10.0 ** -next(rounded, _MOST_DECIMALS) / unit, totals * y / unit
    # Values as coarse as tenths are more likely to be scores than rounded ratios, so they must match exactly.
    tolerance = totals * resolution / 2 if resolution <= 0.01 else 0.0
    is_fractional = not np.allclose(y / unit, (y / unit).round())
    return is_fractional and bool((np.abs(counts - counts.round()) <= tolerance + 1e-9 * totals).all())


def _of_weights(choices: Choices, name: str, data: Observations) -> Iterator[Finding]:
    """R's `glm` reads the weights of a proportion as its trials, and those of a rate as its exposure."""
    y, weights = data.recorded[data.weights > 0], data.weights[data.weights > 0]
    if choices.weights is None or data.trials is not None or data.intervals is not None or y.min() < 0:
        return
    counted = f"weights={choices.weights!r} counts each row as that many separate observations of {name}"
    unit = 1.0 if y.max() <= 1 else 100.0
    is_share = choices.link.name != "log" and y.max() <= unit and data.support.upper in (unit, np.inf)
    if is_share and _are_ratios(y, weights, unit):
        yield (
            Finding(
                DataWarning,
                f"{counted}, since these are frequency weights. But {name} looks like successes divided by "
                f"{choices.weights}. If {choices.weights} is the number of trials, the intervals will be far too "
                "short.",
                "Leave out weights, and write cbind(successes, failures) on the left of the formula.",
            )
        )
    elif choices.link.name == "log" and _are_ratios(y, weights, 1.0):
        yield (
            Finding(
                DataWarning,
                f"{counted}, since these are frequency weights. But {name} looks like a count divided by "
                f"{choices.weights}. If {choices.weights} is the exposure or the number of trials, the intervals "
                "will be far too short.",
                f'Leave out weights, and fit the count with offset(log({choices.weights})) and support="count", or '
                "write cbind(successes, failures) on the left of the formula.",
            )
        )


def _is_frequency_table(y: Floats, X: Floats) -> bool:
    """Whether the rows cross a few outcomes with a few values of the covariates, each pair once."""
    n_outcomes, n_covariates, n_pairs = (len(np.unique(part, axis=0)) for part in (y, X, np.column_stack([y, X])))
    return n_pairs == len(y) and 2 * max(n_outcomes, n_covariates) <= len(y)


def _of_survey_weights(column: str | None, data: Observations, X: Floats) -> Iterator[Finding]:
    counted = data.weights > 0
    if counted.sum() < _SURVEY_ROWS or np.quantile(data.weights[counted], 0.1) < _SURVEY_WEIGHT:
        return
    if not _is_frequency_table(np.column_stack([data.lower, data.upper])[counted], X[counted]):
        yield (
            Finding(
                DataWarning,
                f"weights={column!r} counts the {counted.sum():,} rows as {data.size:,.0f} separate observations, "
                "since these are frequency weights. If they are a survey's weights, the intervals will be far too "
                "short.",
                f"Pass sampling_weights={column!r} instead.",
            )
        )


def _of_negative_times(outcome: Outcome, data: Observations) -> Iterator[Finding]:
    is_time = outcome.kind == "survival" or (outcome.kind == "number" and outcome.text.startswith("Surv("))
    if not is_time or re.search(r"\b(log\w*|scale|center)\(", outcome.parts[0].code):
        return
    if (negative := (data.recorded < 0) & (data.weights > 0)).any():
        yield (
            Finding(
                DataWarning,
                f"In {outcome.text}, the time is negative in {negative.sum()} row(s), such as "
                f"{data.recorded[negative][0]:g}, and is fitted as it stands.",
                "If that is an error or a code for a missing value, correct it or leave the row out. With "
                'link="log" times keep above zero.',
            )
        )


def _of_censoring(name: str, data: Observations) -> Iterator[Finding]:
    if data.limits is None:
        return
    lower, upper = data.limits
    inside = (lower < data.recorded) & (data.recorded < upper)
    rule = f"censoring= marks a row only where {name} equals one of its limits"
    advice = 'For outcomes known only to lie in an interval, write Surv(lower, upper, type="interval2") as the outcome.'
    bracketed = inside & np.isfinite(lower) & np.isfinite(upper)
    midpoints = np.isclose(2 * data.recorded[bracketed], lower[bracketed] + upper[bracketed])
    if inside.all():
        yield Finding(
            DataWarning, f"No row is censored: {rule}, and none does, so every value is fitted as exact.", advice
        )
    elif midpoints.sum() > len(midpoints) / 2 and np.ptp(data.recorded[bracketed]) > 0:
        yield Finding(
            DataWarning,
            f"{midpoints.sum()} rows lie midway between their limits, and are not censored: {rule}.",
            advice,
        )


def of_heavy_censoring(
    name: str, data: Observations, survey: Survey | None, people: People | None
) -> Iterator[Finding]:
    """The mean depends on all of the distribution, of which such rows show only one end.

    Every episode but a person's last is censored, so a person counts as censored only if all their rows are.
    """
    weights = data.weights * data.informative * (1.0 if survey is None else survey.weights)
    units = "rows" if people is None else "people"
    sides = pd.DataFrame({"above": data.upper == np.inf, "below": data.lower == -np.inf})
    if people is not None:
        sides = sides.groupby(people.codes).transform("all")
        weights = weights * people.shares
    for side, is_open in sides.items():
        if (share := np.average(is_open, weights=weights)) >= _MOSTLY_CENSORED:
            yield Finding(
                DataWarning,
                f"{name} is censored in {share:.0%} of the {units}, which are known only to lie {side} a limit. The "
                "means and the coefficients then rest on the prior's tail, and their intervals can be far too short.",
                "Report probabilities at values that were observed, such as the share that exceeds one.",
            )


def separating_direction(X: Floats, signs: Floats) -> Floats | None:
    """Coefficients b, if there are any, with X b not all zero, zero where `signs` is, and never of the other sign.

    Moving along b raises the likelihood for ever (Albert and Anderson 1984). This is the linear program of Konis
    (2007). Rows become constraints only once a solution breaks them, so a large table costs a few small programs.
    """
    Q, root = np.linalg.qr(X)
    held = Q[signs == 0]
    values, vectors = np.linalg.eigh(held.T @ held)
    free = vectors[:, values < _SLACK**2]
    if not free.size:
        return None
    signed = signs[signs != 0, None] * (Q[signs != 0] @ free) * np.sqrt(len(X))
    active = np.zeros(len(signed), dtype=bool)
    while True:
        solution = optimize.linprog(-signed.mean(axis=0), -signed[active], np.zeros(active.sum()), bounds=(-1, 1))
        if not solution.success:
            return None
        margins = signed @ solution.x
        if not (broken := np.flatnonzero((margins < -_SLACK) & ~active)).size:
            return linalg.solve_triangular(root, free @ solution.x) if margins.max() > 100 * _SLACK else None
        active[broken[np.argsort(margins[broken])[:_ROWS_A_ROUND]]] = True


def _of_separation(link: Link, name: str, data: Observations, X: Floats, terms: list[str]) -> Iterator[Finding]:
    """An outcome on a bound that the link never reaches, or one with an open end, pulls its mean one way only."""
    counted = data.weights > 0
    lower, upper = (
        link.of(end / (1 if data.trials is None else data.trials))[counted]
        for end in data.intervals or (data.lower, data.upper)
    )
    signs = 1.0 * ~(upper < np.inf) - 1.0 * ~(lower > -np.inf)
    if signs.any() and (direction := separating_direction(X[counted], signs)) is not None:
        sizes = np.abs(direction) * X.std(axis=0)
        involved = ", ".join(term for term, size in zip(terms, sizes, strict=True) if size > 1e-3 * sizes.max())
        yield (
            Finding(
                DataWarning,
                f"There is separation by {involved or terms[0]}: in the rows picked out, {name} is always at an end "
                "of its range, or always censored. The data then bound the coefficients on one side only, so their "
                "size comes from the prior.",
                "Report the sign and not the size, set priors= to what is plausible, or merge levels.",
            )
        )


def _of_constant_groups(name: str, data: Observations, X: Floats) -> Iterator[Finding]:
    """With sigma=, errors of one shape can only put a peak under such a group, and its mean then misses its value."""
    exact = data.informative & ~data.censored
    indicators = X[exact][:, np.isin(X, (0, 1)).all(axis=0)]
    cells = indicators @ np.sqrt(np.pi + np.arange(indicators.shape[1]))  # One number for each combination of levels.
    rows = pd.DataFrame({"y": data.y[exact], "position": data.positions[exact]})
    groups = rows.groupby(cells).agg(low=("y", "min"), high=("y", "max"), n=("y", "size"), at=("position", "first"))
    ties = rows["y"].value_counts()
    for value, _, count, position in groups[groups["low"] == groups["high"]].itertuples(index=False):
        elsewhere = (ties[value] - count + 1) / (len(rows) - count + 1)
        if count >= _FEWEST_ALIKE and len(groups) * elsewhere ** (count - 1) < _BY_CHANCE:
            yield (
                Finding(
                    ModelWarning,
                    f"{name} is {value:.6g} in all {count} rows of one group, which has the row at position {position} "
                    "of the data. With sigma=, every group's errors have one shape, so a group with no spread distorts "
                    "that shape and the coefficients.",
                    "If the value stands for a missing one or a limit, say so. Otherwise leave the group out.",
                )
            )
            return


def of_offsets(link: Link, design: Design, data: Data, namespace: Namespace) -> Iterator[Finding]:
    """An exposure whose log was forgotten. It is refused if no rate could make up for it."""
    for part in design.offsets if link.name in ("log", "cloglog") else ():
        values, way_out = (
            part.numbers(data.columns, namespace, "An offset"),
            f"For an exposure write offset(log({part.text})).",
        )
        if max(np.ptp(values), values.max() / 4) > _WIDEST_OFFSET and "log" not in part.code:
            raise ValueError(
                f"The offset {part.text} runs from {values.min():.6g} to {values.max():.6g}, and is added to the log "
                f"of the mean. {way_out}"
            )
        if part.is_column and values.min() > 0 and np.ptp(values) and (values == values.round()).all():
            cause = f"The offset {part.text} is added to the log of the mean, but holds whole numbers, as no log does."
            yield Finding(DataWarning, cause, way_out)


def _of_booleans(support: Domain, outcome: Outcome) -> Iterator[Finding]:
    if outcome.labels == BOOLEAN_LEVELS and (support.lower, support.upper) != (0, 1):
        yield Finding(
            DataWarning,
            f"{outcome.text} is Boolean, and is fitted as the numbers 0 and 1.",
            'For its probability pass link="logit".',
        )


def of_rows(choices: Choices, design: Design, data: Observations, X: Floats) -> Iterator[Finding]:
    """`design` and `X` are those of the mean."""
    name, terms = design.outcome.text, design.fixed.names
    yield from _of_booleans(data.support, design.outcome)
    yield from list(_of_weights(choices, name, data)) or _of_survey_weights(choices.weights, data, X)
    yield from _of_negative_times(design.outcome, data)
    yield from _of_censoring(name, data)
    if "sigma" in choices.formulas:
        yield from _of_constant_groups(name, data, X)
    yield from _of_separation(choices.link, name, data, X, terms)
