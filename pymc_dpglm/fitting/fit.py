"""From a formula and a data frame, or from a file, to a `Fit`."""

import logging
import numbers
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from pymc_dpglm import kernels
from pymc_dpglm.core import checks
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.domains import Domain, same_domain
from pymc_dpglm.core.observations import Data
from pymc_dpglm.diagnostics.leave_one_out import leave_one_out
from pymc_dpglm.distributions import arguments
from pymc_dpglm.distributions.arguments import support_with
from pymc_dpglm.families.protocol import Options
from pymc_dpglm.families.tilted.descriptions import described
from pymc_dpglm.fitting import sampling
from pymc_dpglm.fitting.cautions import cautions
from pymc_dpglm.fitting.interrupts import interruptible
from pymc_dpglm.fitting.options import check_sampler, check_steps, checked_options, for_shifting, for_tilting
from pymc_dpglm.fitting.result import Fit, describe_scores, fitted_of, rebuilt
from pymc_dpglm.formula import reading
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Namespace, names_of
from pymc_dpglm.formula.factors import BOOLEAN_LEVELS
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.kernels.priors import KernelPrior
from pymc_dpglm.regression.links import Link, link_and_support
from pymc_dpglm.regression.matrices import Matrices
from pymc_dpglm.regression.named_priors import priors_by_name
from pymc_dpglm.regression.preparing import obstacle_to, prepare
from pymc_dpglm.regression.recording import Censoring, limit_columns, limits_from, numbers_from
from pymc_dpglm.regression.selection import Selection
from pymc_dpglm.regression.shrunken import like_the_mean, terms_text
from pymc_dpglm.regression.specification import Choices, Specification, build, matrices_of
from pymc_dpglm.storage import files

_log = logging.getLogger("pymc.dpglm")


def _checked_censoring(censoring: Any) -> Censoring | None:
    limits = (None, None) if censoring is None else censoring
    if not (
        isinstance(limits, tuple | list)
        and len(limits) == 2
        and all(isinstance(limit, str | numbers.Real | None) for limit in limits)
    ):
        raise TypeError("censoring must be a pair (lower, upper), each a number, the name of a column or None.")
    lower, upper = (limit if isinstance(limit, str | None) else float(limit) for limit in limits)
    return None if lower is None and upper is None else (lower, upper)


def read_rows(
    formula: str,
    formulas: dict[str, str],
    data: Any,
    weights: Any,
    censoring: Censoring | None,
    dropna: bool,
    namespace: Namespace,
) -> tuple[dict[str, Design], Data]:
    """The design of each parameter, and the rows."""
    if not isinstance(weights, str | None):
        raise TypeError("weights must be the name of a column, so that each weight stays with its row.")
    required, optional = [] if weights is None else [weights], limit_columns(censoring)
    designs, (columns, found), named = reading.read(
        formula, data, namespace, others=formulas, required=required, optional=optional, dropna=dropna
    )
    if censoring and designs["mu"].outcome.kind not in ("number", "labels"):
        raise ValueError(f"censoring= cannot be combined with {designs['mu'].outcome.text}. Leave censoring= out.")
    frequencies = None if weights is None else numbers_from(weights, named, found.n_rows)
    return designs, Data(
        columns, found.updated(weights=frequencies, limits=limits_from(censoring, named, found.n_rows))
    )


def _link_support_kernel(outcome: Outcome, link: Any, support: Any, kernel: Any) -> tuple[Link, Domain, Any]:
    """Trials and labels have a known support, and so a logit link by default. A Boolean is a number, as in Python."""
    if outcome.kind == "trials" or outcome.labels not in (None, BOOLEAN_LEVELS):
        known = (0.0, 1.0 if outcome.labels is None else len(outcome.labels) - 1.0)
        if support is not None and not same_domain(checks.domain_from(support), checks.domain_from(known)):
            what = "probability" if outcome.labels is None else "score"
            raise ValueError(f"The {what} of {outcome.text} lies from 0 to {known[1]:g}. Leave support= out.")
        link, support = "logit" if link is None else link, known
        kernel = kernels.Exact() if kernel is None and outcome.labels else kernel
    if support is None and getattr(kernel, "named_support", None):
        support = kernel.named_support.lower, kernel.named_support.upper
    support = "count" if support is None and isinstance(kernel, kernels.Poisson) else support
    scaled_link, support = link_and_support("identity" if link is None else link, support)
    return scaled_link, support_with(support, kernel), kernel


def _sampled(spec: Specification, matrices: dict[str, Matrices], namespace: Namespace, options: dict[str, Any]) -> Fit:
    model = build(spec, matrices)
    check_steps(spec, model, options)
    with interruptible():
        return Fit(spec, model, sampling.sample(spec, model, options), namespace)


def fit_design(
    choices: Choices, designs: dict[str, Design], data: Data, namespace: Namespace, options: dict[str, Any]
) -> Fit:
    """Fit rows that have been read already, with no warnings, as a replicate of a study does."""
    matrices = matrices_of(designs, data, namespace)
    return _sampled(prepare(choices, designs, data, matrices), matrices, namespace, options)


def _better_model(
    spec: Specification, matrices: dict[str, Matrices], namespace: Namespace, options: dict[str, Any]
) -> Fit:
    """Fit the tilted `spec` and, where it applies, the shifted model with the mean's fixed terms. Keep one."""
    result = _sampled(spec, matrices, namespace, for_tilting(spec.choices.step, options))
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
    return Fit(fitted_of(result).specification._replace(selection=selection), result.model, result.idata, namespace)


def _needed(designs: Iterable[Design], namespace: Namespace) -> Namespace:
    parts = [part for design in designs for part in (*design.outcome.parts, *design.expressions)]
    return {name: namespace[name] for part in parts for name in part.foreign_names() if name in namespace}


def fit(
    formula: str,
    data: Any,
    *,
    link: Literal["identity", "log", "logit", "probit", "cloglog"] | None = None,
    support: checks.Support | None = None,
    sigma: str | None = None,
    priors: Mapping[str, Any] | None = None,
    baseline: Any = None,
    kernel: Kernel | None = None,
    dispersion: float | None = None,
    weights: str | None = None,
    censoring: tuple[float | str | None, float | str | None] | None = None,
    dropna: bool = False,
    step: Literal["laplace", "nuts"] | None = None,
    algorithm: Literal["exact", "paper"] = "exact",
    **sample_kwargs: Any,
) -> Fit:
    """Fit a DPGLM to a data frame, check the fit, and warn of any problem.

    Parameters
    ----------
    formula : str
        As in R and lme4, such as ``"score ~ ns(age, df=3) + sex + (1 + age | child)"``. ``s(age)`` and
        ``s(age, by=sex)`` are curves whose smoothness is learned. The outcome may be a number, a yes/no or ordered
        categorical column, ``cbind(successes, failures)``, ``Surv(time, event)`` or
        ``Surv(lower, upper, type="interval2")``.
    data : pandas or Polars DataFrame, or dict of columns
    link : {"identity", "log", "logit", "probit", "cloglog"}, optional
        By default the identity, but the logit for ``cbind`` and for an outcome of text or categories.
    support : (float or None, float or None) or "count", optional
        By default the link's range: the real line, (0, None) or (0, 1). The last three links are scaled to it.
    sigma : str, optional
        The right side of a formula for the log of the spread, such as ``"1"`` or ``"s(age) + sex"``. The baseline is
        then shifted and stretched, and not tilted. Sigma is the standard deviation of the outcome, of its log on a
        half-line, or of its probit on an interval. ``"auto"`` fits the tilted model, and the shifted one with the
        mean's fixed terms, and keeps the better by LOO.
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
    dropna : bool, default False
        Leave out rows with a missing value in any column used. Otherwise they are an error.
    step : {"laplace", "nuts"}, optional
        For the coefficients. By default `LaplaceStep` where it is faster: for a few of them with many rows.
    algorithm : {"exact", "paper"}, default "exact"
        That of `CRMStep`.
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
    sample_kwargs = checked_options(step, sample_kwargs)
    namespace, limits = names_of(sys._getframe(1)), _checked_censoring(censoring)
    is_auto = isinstance(sigma, str) and sigma.strip() == "auto"
    formulas = {} if sigma is None or is_auto else {"sigma": reading.right_side("sigma", sigma)}
    designs, rows = read_rows(formula, formulas, data, weights, limits, dropna, namespace)
    scaled_link, domain, kernel = _link_support_kernel(outcome := designs["mu"].outcome, link, support, kernel)
    rows = rows._replace(observations=rows.observations.updated(support=domain))
    options = Options(
        None if baseline is None else described(baseline),
        kernel and KernelPrior.of(kernel),
        arguments.dispersion(dispersion),
    )
    choices = Choices(
        formula, formulas, scaled_link, priors_by_name(priors, designs), options, limits, weights, step, algorithm
    )
    check_sampler(sample_kwargs.get("nuts_sampler"), is_all_nuts=is_auto or bool(choices.family.target_accept))
    namespace = _needed(designs.values(), namespace)
    matrices = matrices_of(designs, rows, namespace)
    spec = prepare(choices, designs, rows, matrices)
    for caution in cautions(choices, designs["mu"], rows.observations, matrices["mu"].X):
        warn(caution)
    if outcome.labels:
        _log.info("%s", describe_scores(outcome))
    result = (_better_model if is_auto else _sampled)(spec, matrices, namespace, sample_kwargs)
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
