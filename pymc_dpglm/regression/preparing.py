"""Checking a fit's rows, and setting its default priors and its sampler's coordinates from a rough fit of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpglm.baselines.first_fit import DispersionError, Evidence, QuasiFit, with_imputation
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.domains import Domain, domain_between, interior
from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.families.protocol import Obstacle, Scale, VectorRegression
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.standardising import standardising
from pymc_dpglm.regression import lack_of_fit
from pymc_dpglm.regression.first_fit import FormulaFit
from pymc_dpglm.regression.links import Link
from pymc_dpglm.regression.predictor import Predictor, prefix_of, slopes_label, smooth_labels
from pymc_dpglm.regression.rough_fit import BlockLikelihood, Level, Linearisation, Response, RoughFit, rough_fit
from pymc_dpglm.regression.specification import Choices, Specification, double_precision
from pymc_dpglm.regression.terms import random_effects
from pymc_dpglm.regression.terms.coefficients import Basis
from pymc_dpglm.regression.terms.penalised import Penalised, smooth_prior
from pymc_dpglm.regression.terms.random_effects import EffectPrior
from pymc_dpglm.regression.terms.shrunken import Shrunken
from pymc_dpglm.variable.first_fit import quasi_fit

_LARGEST_ON_A_LINK = 2.0
"""Rare events have huge residuals on the link's scale, but their means vary no more than others."""


def obstacle_to(choices: Choices, name: str, outcomes: Observations) -> Obstacle | None:
    """Why the family that these choices name cannot be fitted to the informative rows, if it cannot."""
    family, (baseline, kernel, dispersion, *_) = choices.family, choices.options
    passed = {
        "baseline": baseline and "baseline=",
        "kernel": kernel and "kernel=",
        "dispersion": dispersion is not None and "dispersion=",
        "step": choices.step == "laplace" and 'step="laplace"',
        "algorithm": choices.algorithm == "paper" and 'algorithm="paper"',
    }
    strays = [text for argument, text in passed.items() if text and argument not in family.fit_arguments]
    obstacle = Obstacle(f"{strays[0]} belongs to the tilted model", "Leave one of the two out.") if strays else None
    return family.obstacle(name, outcomes, choices.options) or obstacle


def _effects(
    prefix: str, design: Design, matrices: Matrices, weights: Floats, scale: float, priors: dict[str, Any]
) -> tuple[list[EffectPrior], Matrices]:
    """The priors of a predictor's random effects, and its matrices with those effects' columns centred."""
    effects = random_effects.effect_priors(design.effects, matrices.grouped, weights, scale, priors, prefix)
    centred = [prior.centred(each) for prior, each in zip(effects, matrices.grouped, strict=True)]
    return effects, matrices._replace(grouped=centred)


def _smooths(
    prefix: str, design: Design, blocks: list[BlockLikelihood], scale: float, priors: dict[str, Any]
) -> list[Penalised]:
    return [
        Penalised(f"{prefix}smooth_{k}", label, priors.get(label, smooth_prior(scale)), block)
        for k, (label, block) in enumerate(zip(smooth_labels(design, prefix), blocks, strict=True))
    ]


def _scale_predictor(
    scale: Scale, design: Design, matrices: Matrices, first: FormulaFit, support: Domain, priors: dict[str, Any]
) -> tuple[Predictor, Floats]:
    """The predictor, and a rough value of the scale in each row.

    That is a gamma regression of the absolute residuals, which heavy tails disturb less than the squares (Davidian and
    Carroll 1987).
    """
    (y, frequencies, _), prefix, link = first.response, prefix_of(scale.name), Link("log")
    sizes, weights = scale.sizes(support, y, first.rough.means, frequencies)
    if not np.average(sizes, weights=weights) > 0:
        raise ValueError(f"The mean fits every outcome exactly, so there is no spread for {scale.name} to describe.")
    matrix, response = standardising(scale.name, matrices.X, frequencies), Response(sizes, weights, np.ones(len(sizes)))
    effects, centred = _effects(prefix, design, matrices, frequencies, scale.curves, priors)
    columns = matrices.X @ matrix
    slopes = [columns[:, 1:]] if matrix.shape[1] > 1 else []
    blocks = centred._replace(X=columns[:, :1], smooths=[*slopes, *matrices.smooths])
    rough = rough_fit(response, link, domain_between(0, np.inf), Level.of(response, link, matrices.offset), blocks)

    def log_rms(values: Floats) -> float:
        return float(np.log(np.average(values**2, weights=weights)) / 2)

    label, gap = slopes_label(prefix), log_rms(sizes / rough.means)
    fixed = Shrunken(
        matrix=matrix,
        prior_mean=log_rms(sizes / np.exp(matrices.offset)),
        prior_sd=scale.level_sd,
        estimate=float(rough.fixed[0]) + gap,
        standard_error=float(2 * weights.sum()) ** -0.5,  # That of the log of a Normal sample's standard deviation.
        blocks=[
            Penalised(f"{prefix}slopes", label, priors.get(label, scale.slopes), rough.penalised[0]) for _ in slopes
        ],
    )
    smooths = _smooths(prefix, design, rough.penalised[len(slopes) :], scale.curves, priors)
    linearisation = Linearisation.of(rough._replace(working=rough.working + gap))
    return Predictor(scale.name, design, link, fixed, smooths, effects, linearisation), rough.means


def _vector_predictor(
    parameter: str, design: Design, matrices: Matrices, regression: VectorRegression, weights: Floats
) -> Predictor:
    if design.offsets:
        raise ValueError(f"{parameter} can have no offset. Write {design.offsets[0].text} as an ordinary term.")
    effects = [
        prior._replace(column=column)
        for column, name, scale, _ in regression.with_groups
        for prior in _effects(f"{name}_", design, matrices, weights, scale, {})[0]
    ]
    spreads = np.array([sd.arguments["scale"] for prior in effects for sd in prior.sds])
    return Predictor(
        parameter, design, Link("identity"), regression, [], effects, Linearisation(spreads[:0], spreads[:0], spreads)
    )


@double_precision()
def _fit_within_support(mean: Predictor, matrices: Matrices, name: str, outcomes: Observations) -> QuasiFit:
    """The first fit that `DPGLM` makes, which holds the means inside the support where the link does not."""
    with pm.Model(model=None) as model:
        return quasi_fit(model, mean.build(matrices), (len(matrices.X),), name, outcomes)


def _uncensored_level(name: str, rows: Observations, link: Link, offset: Floats, positions: Ints) -> Level | None:
    """Censored outcomes pile up at their limits, so the priors that they would set as recorded are too narrow."""
    if not interior(rows.support, rows.y.mean()):
        return None
    y, ones = with_imputation(name, lambda y: np.full(len(y), y.mean()), rows).outcomes, np.ones(rows.n_rows)
    return Level.of(Response(y, ones, ones), link, offset[positions.searchsorted(rows.positions)])


def _residual_size(rough: RoughFit, response: Response, link: Link) -> float:
    """On the link's scale, about the formula as written, and so with the first fit's departure from it."""
    size = math.sqrt(response.weights.sum() / rough.precisions.sum() + rough.penalised[-1].tau ** 2)
    return size if link.name == "identity" else min(size, _LARGEST_ON_A_LINK)


def _for_episodes(rough: RoughFit, rows: Observations) -> RoughFit:
    """The rough fit takes each censored episode as a whole outcome at its expected value, with hardly any residual.

    So its residual variance is too small by the share of rows that end in an event, and its rows too many by as much.
    """
    if rows.truncation is None or not (share := np.average(np.isfinite(rows.upper), weights=rows.weights)):
        return rough
    scale = share**2
    blocks = [
        each._replace(information=scale * each.information, score=scale * each.score, coupling=scale * each.coupling)
        for each in rough.penalised
    ]
    return rough._replace(precisions=share * rough.precisions, penalised=blocks)


def prepare(
    choices: Choices, designs: Mapping[str, Design], data: Data, matrices: Mapping[str, Matrices]
) -> tuple[Specification, Evidence | None]:
    """The specification, and what its default prior was set from."""
    design, of_mean, family, priors = designs["mu"], matrices["mu"], choices.family, dict[str, Any](choices.priors)
    name, link, observations = design.outcome.text, choices.link, data.observations
    outcomes, response, support = observations.checked(name), Response.of(observations), observations.support
    for parameter, own in designs.items():
        matrices[parameter].check(own, data)
        prefix = prefix_of(parameter)
        if clash := prefix and set(design.fixed.names) & {prefix + column for column in own.fixed.names}:
            raise ValueError(
                f"The mean and {parameter} would both have a coefficient {clash.pop()!r}. Rename that column."
            )
    if obstacle := obstacle_to(choices, name, outcomes):
        raise obstacle.error(family)

    level = Level.of(response, link.unbent, of_mean.offset)
    if outcomes.censored.any():
        level = _uncensored_level(name, outcomes.repeated(), link, of_mean.offset, observations.positions) or level
    effects, centred = _effects("", design, of_mean, observations.weights, level.scale, priors)
    first = FormulaFit(response, link, support, level, centred, observations.positions)

    def mean_at(rough: RoughFit) -> Predictor:
        rough = _for_episodes(rough, outcomes)
        basis = Basis.of(of_mean.X, response.weights, [priors.get(name) for name in design.fixed.names], level, rough)
        smooths = _smooths("", design, rough.penalised[: len(design.smooths)], level.scale, priors)
        if design.lack_of_fit is not None:
            tau = priors.get(lack_of_fit.LABEL) or lack_of_fit.tau_prior(_residual_size(rough, response, link))
            smooths.append(Penalised(lack_of_fit.PREFIX, lack_of_fit.LABEL, tau, rough.penalised[-1]))
        return Predictor("mu", design, link, basis, smooths, effects, Linearisation.of(rough))

    def first_fit(name: str, rows: Observations) -> QuasiFit:
        numbered = rows._replace(positions=observations.positions.searchsorted(rows.positions))
        if "dispersion" in family.fit_arguments:
            return (
                first(name, rows)
                if link.stays_in(support)
                else _fit_within_support(mean_at(first.rough), of_mean, name, numbered)
            )
        if not link.stays_in(support):  # Only the means are needed, and those outside the support are passed over.
            return QuasiFit(1.0, first.rough.means[numbered.positions], np.ones(rows.n_rows), rows.y)
        try:
            return first(name, rows)
        except DispersionError:
            parameter = " and ".join(family.parameters)
            raise ValueError(
                f"The formula fits {name} exactly, which leaves no spread for {parameter} to describe."
            ) from None

    basis = mean_at(first.rough).fixed
    assert isinstance(basis, Basis)
    start = np.append(link.mean(of_mean.X @ basis.at_initial_point + of_mean.offset), first.rough.means)
    kept = slice(None) if outcomes.n_rows == observations.n_rows else observations.informative
    vectors = {key: matrices[key] for key, n_dims in family.parameters.items() if n_dims}
    columns = {key: [part[kept] for part in (each.X, *each.smooths)] for key, each in vectors.items()}
    prior, evidence = family.choose(name, outcomes, choices.options._replace(columns=columns), first_fit, start)
    rough = first.rough
    others = [
        _vector_predictor(key, designs[key], vectors[key], regression, observations.weights)
        for key, regression in family.regressions(prior).items()
    ]
    for scale in family.scales:
        predictor, values = _scale_predictor(scale, designs[scale.name], matrices[scale.name], first, support, priors)
        others.append(predictor)
        rough = first.weighted((values.mean() / values) ** 2) if np.ptp(values) > 0 else rough
    return Specification(choices, data, [mean_at(rough), *others], prior), evidence
