"""From a formula and a data frame, or from a file, to a `Fit`."""

import logging
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from pymc_dpglm.core import checks
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.observations import Data
from pymc_dpglm.diagnostics.leave_one_out import leave_one_out
from pymc_dpglm.distributions import arguments
from pymc_dpglm.families.choice import family_for
from pymc_dpglm.families.protocol import Options
from pymc_dpglm.families.tilted.descriptions import described
from pymc_dpglm.fitting.cautions import cautions
from pymc_dpglm.fitting.interrupts import interruptible
from pymc_dpglm.fitting.result import Fit, describe_scores, fitted_of, rebuilt
from pymc_dpglm.formula import reading
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Namespace, names_of
from pymc_dpglm.inference import approximating, running
from pymc_dpglm.inference.options import check_sampler, checked_options, for_shifting, for_tilting
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.regression.named_priors import priors_by_name
from pymc_dpglm.regression.preparing import obstacle_to, prepare
from pymc_dpglm.regression.rows import imputations
from pymc_dpglm.regression.rows.matrices import Matrices
from pymc_dpglm.regression.rows.reading import checked_limits, link_support_kernel, read_rows
from pymc_dpglm.regression.rows.survey import Survey
from pymc_dpglm.regression.selection import Selection
from pymc_dpglm.regression.shrunken import like_the_mean, terms_text, with_offsets_as_terms
from pymc_dpglm.regression.specification import Choices, Specification, matrices_of
from pymc_dpglm.storage import files

_log = logging.getLogger("pymc.dpglm")


def _fitted(spec: Specification, matrices: dict[str, Matrices], namespace: Namespace, options: dict[str, Any]) -> Fit:
    with interruptible():
        return Fit(*running.run(spec, matrices, namespace, options), namespace, progressbar=_shows_progress(options))


def _shows_progress(options: Mapping[str, Any]) -> bool:
    return options.get("progressbar") is not False and not options.get("quiet")


def fit_design(
    choices: Choices,
    designs: dict[str, Design],
    data: Data,
    namespace: Namespace,
    options: dict[str, Any],
    *,
    approximate: bool = False,
) -> Fit:
    """Fit rows that have been read already, with no warnings, as a replicate of a study does."""
    matrices = matrices_of(designs, data, namespace)
    spec = prepare(choices, designs, data, matrices)._replace(approximation=[] if approximate else None)
    return _fitted(spec, matrices, namespace, options)


def _better_model(
    spec: Specification, matrices: dict[str, Matrices], namespace: Namespace, options: dict[str, Any]
) -> Fit:
    """Fit the tilted `spec` and, where it applies, the shifted model with the mean's fixed terms. Keep one."""
    result = _fitted(spec, matrices, namespace, for_tilting(spec.choices.step, options))
    terms, observations = like_the_mean(spec.designs["mu"], matrices["mu"].X), spec.data.observations
    choices = spec.choices._replace(step=None, formulas={"sigma": terms_text(terms)})
    if obstacle := obstacle_to(choices, spec.outcome.text, observations.take(observations.informative)):
        selection = Selection("tilted", reason=obstacle.cause)
    else:
        shifted = fit_design(choices, spec.designs | {"sigma": terms}, spec.data, namespace, for_shifting(options))
        scores = [leave_one_out(fitted_of(each).predict().draws, observations) for each in (result, shifted)]
        selection = Selection.between(scores[0], scores[1], observations.weights)
        result = shifted if selection.kept == "shifted" else result
    _log.info("%s", selection)
    return Fit(
        fitted_of(result).specification._replace(selection=selection),
        result.model,
        result.idata,
        namespace,
        progressbar=_shows_progress(options),
    )


def _needed(designs: Iterable[Design], namespace: Namespace) -> Namespace:
    parts = [part for design in designs for part in (*design.outcome.parts, *design.expressions)]
    return {name: namespace[name] for part in parts for name in part.foreign_names() if name in namespace}


def _check_combinations(is_auto: bool, approximate: Any, is_survey: bool, is_imputed: bool, weights: Any) -> None:
    if not isinstance(approximate, bool | np.bool_):
        raise TypeError(f"approximate must be True or False, but is {approximate!r}.")
    if is_auto and (approximate or is_survey or is_imputed):
        raise ValueError('sigma="auto" compares two sampled fits of one data set. Pass varying=True instead.')
    if is_survey and weights is not None:
        raise ValueError(
            "weights= counts copies of rows, which a survey's design cannot have. Pass sampling_weights= alone."
        )


def fit(
    formula: str,
    data: Any,
    *,
    link: Literal["identity", "log", "logit", "probit", "cloglog"] | None = None,
    support: checks.Support | None = None,
    sigma: str | None = None,
    varying: str | bool | None = None,
    priors: Mapping[str, Any] | None = None,
    baseline: Any = None,
    kernel: Kernel | None = None,
    dispersion: float | None = None,
    weights: str | None = None,
    censoring: tuple[float | str | None, float | str | None] | None = None,
    truncation: tuple[float | str | None, float | str | None] | None = None,
    dropna: bool = False,
    step: Literal["laplace", "nuts"] | None = None,
    algorithm: Literal["exact", "paper"] = "exact",
    approximate: bool = False,
    sampling_weights: str | None = None,
    clusters: str | None = None,
    strata: str | None = None,
    **sample_kwargs: Any,
) -> Fit:
    """Fit a DPGLM to a data frame, check the fit, and warn of any problem.

    Parameters
    ----------
    formula : str
        As in R and lme4, such as ``"score ~ ns(age, df=3) + sex + (1 + age | child)"``. ``s(age)`` and
        ``s(age, by=sex)`` are curves whose smoothness is learned. The outcome may be a number, a yes/no or ordered
        categorical column, ``cbind(successes, failures)``, ``Surv(time, event)``, ``Surv(start, stop, event)`` or
        ``Surv(lower, upper, type="interval2")``.
    data : pandas or Polars DataFrame, or dict of columns
        Or a list of them: imputed copies of one data set, whose draws are pooled.
    link : {"identity", "log", "logit", "probit", "cloglog"}, optional
        By default the identity, but the logit for ``cbind`` and for an outcome of text or categories.
    support : (float or None, float or None) or "count", optional
        By default the link's range: the real line, (0, None) or (0, 1). The last three links are scaled to it.
    sigma : str, optional
        The right side of a formula for the log of the spread, such as ``"1"`` or ``"s(age) + sex"``. The baseline is
        then shifted and stretched, and not tilted. Sigma is the standard deviation of the outcome, of its log on a
        half-line, or of its probit on an interval. ``"auto"`` fits the tilted model, and the shifted one with the
        mean's fixed terms, and keeps the better by LOO.
    varying : str or True, optional
        The right side of a formula for the covariates that the spread, the shape and the share of zeros may follow,
        such as ``"arm + s(age) + (1 | clinic)"``. True is the mean's fixed terms and smooths, with its offsets as
        ordinary columns. Use it whenever quantiles or shares are compared between groups. Not with `sigma`.
    priors : dict, optional
        From the name of a term, a coefficient or a standard deviation, as in `Fit.summary`, to a distribution such
        as ``pm.Normal.dist(0, 1)``. ``"cor(g)"`` takes the shape of the LKJ prior for the grouping ``g``.
    baseline : TiltedGammaCRM.dist, optional
    kernel : a kernel from `pymc_dpglm.kernels`, optional
    dispersion : float, optional
        These three are as in `DPGLM`. An `alpha` or a scale is learned if it is given as a ``.dist``.
    weights : str, optional
        The column of frequency weights.
    censoring : (lower, upper), optional
        Each a number, the name of a column, or None. An outcome equal to a limit lies there or beyond. NaN
        in a column means no limit.
    truncation : (lower, upper), optional
        Given like `censoring`. A row was seen only because its outcome lay within these limits, ends included. The
        mean, and every answer, is that before truncation. ``(1, None)`` gives counts that cannot be zero.
    dropna : bool, default False
        Leave out rows with a missing value in any column used. Otherwise they are an error.
    step : {"laplace", "nuts"}, optional
        For the coefficients. By default `LaplaceStep` where it is faster: for a few of them with many rows.
    algorithm : {"exact", "paper"}, default "exact"
        That of `CRMStep`.
    approximate : bool, default False
        Draw from a Normal approximation to the posterior, which is much faster than sampling. It is checked against the
        exact posterior, and warns if it should not be trusted. Not with `sigma` or `baseline`.
    sampling_weights, clusters, strata : str, optional
        The columns of a survey's design. Intervals are then design-based, averages and contrasts are of the population,
        and the fit is approximate. `clusters` alone gives cluster-robust intervals.
    **sample_kwargs
        For `pm.sample`. `chains` is 4 unless given.

    Examples
    --------
    .. code-block:: python

        fit = dp.fit("score ~ ns(age, df=3) + sex + (1 | child)", data, link="logit")
        fit.conditional(new_data).table("quantile", [0.05, 0.5, 0.95])
    """
    if algorithm not in ("exact", "paper"):
        raise ValueError(f'algorithm must be "exact" or "paper", but is {algorithm!r}.')
    namespace, limits = names_of(sys._getframe(1)), checked_limits("censoring", censoring)
    window = checked_limits("truncation", truncation)
    is_auto = isinstance(sigma, str) and sigma.strip() == "auto"
    formulas = {} if sigma is None or is_auto else {"sigma": reading.right_side("sigma", sigma)}
    if varying is not None and varying is not False:
        formulas["varying"] = "1" if varying is True else reading.right_side("varying", varying)
    family = family_for([*formulas, *["sigma"] * (is_auto and bool(formulas))])
    design_columns = {"sampling_weights": sampling_weights, "clusters": clusters, "strata": strata}
    is_survey, is_imputed = any(name is not None for name in design_columns.values()), isinstance(data, list | tuple)
    _check_combinations(is_auto, approximate, is_survey, is_imputed, weights)
    if approximate or is_survey:
        approximating.check_options(sample_kwargs, step)
    sample_kwargs = checked_options(step, sample_kwargs)
    table, n_rows = imputations.one_table(data) if is_imputed else (data, 0)
    designs, rows, named = read_rows(
        formula, formulas, table, weights, limits, dropna, namespace, design_columns, window
    )
    if varying is True:
        designs["varying"] = with_offsets_as_terms(designs["mu"], rows, namespace)
        formulas["varying"] = terms_text(designs["varying"])
    scaled_link, domain, kernel = link_support_kernel(outcome := designs["mu"].outcome, link, support, kernel)
    rows = rows._replace(observations=rows.observations.updated(support=domain))
    if rows.observations.truncation and (is_auto or step == "laplace" or algorithm == "paper"):
        raise ValueError('Truncated outcomes are sampled by NUTS, so they cannot have sigma="auto", step or algorithm.')
    rows, *others = imputations.apart(rows, len(data), n_rows) if is_imputed else [rows]
    survey = Survey.of(named, rows.observations.n_rows, sampling_weights, clusters, strata) if is_survey else None
    options = Options(
        None if baseline is None else described(baseline),
        kernel and KernelPrior.of(kernel),
        arguments.dispersion(dispersion),
    )
    choices = Choices(
        formula,
        formulas,
        scaled_link,
        priors_by_name(priors, designs, family),
        options,
        limits,
        weights,
        step,
        algorithm,
        window,
    )
    namespace = _needed(designs.values(), namespace)
    matrices = matrices_of(designs, rows, namespace)
    spec = prepare(choices, designs, rows, matrices)
    spec = spec._replace(survey=survey, approximation=[] if approximate or is_survey else None, imputations=others)
    check_sampler(sample_kwargs.get("nuts_sampler"), is_all_nuts=is_auto or bool(spec.target_accept))
    for caution in cautions(choices, designs["mu"], rows.observations, matrices["mu"].X):
        warn(caution)
    if outcome.labels:
        _log.info("%s", describe_scores(outcome))
    result = (_better_model if is_auto else _fitted)(spec, matrices, namespace, sample_kwargs)
    if problems := result.diagnose().problems:
        warn("\n- ".join(["The fit has problems, which .diagnose() shows in full:", *problems]))
    return result


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Fit:
    """Open a fit that `Fit.save` wrote, under any supported version of PyMC.

    Parameters
    ----------
    path : str or path
    trusted : bool, default False
        Loading runs no code from the file, so a formula that goes beyond arithmetic and the documented functions
        is refused. With True it is evaluated, among the caller's names. Pass that only for a file that you made.
    """
    spec, idata = files.read(path)
    namespace = _needed(spec.designs.values(), names_of(sys._getframe(1))) if trusted else {}
    for expression in [part for design in spec.designs.values() for part in design.expressions]:
        if not (trusted or expression.is_harmless()):
            raise ValueError(
                f"The formula in {path} has {expression.text}, which goes beyond the documented functions and would "
                "run as code. If you trust the file, define what it uses and pass trusted=True."
            )
    result = rebuilt(spec, idata, namespace, {})
    files.check_posterior(path, result.model, idata)
    return result
