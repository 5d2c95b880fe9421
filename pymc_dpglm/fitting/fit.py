"""From a formula and a data frame, or from a file, to a `Fit`."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pymc_dpglm.checks.formula_fit import diagnosis_of
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.graphs import PYTENSOR_IN_USE
from pymc_dpglm.data.reading import Recording, checked_limits
from pymc_dpglm.engines import running
from pymc_dpglm.fitting.result import Fit, rebuilt
from pymc_dpglm.fitting.selecting import better_model
from pymc_dpglm.fitting.specifying import ModelArguments, engine_options, names_used, read_study, specify
from pymc_dpglm.formula.expressions import names_of
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.storage import files


def fit(
    formula: str,
    data: Any,
    *,
    link: Literal["identity", "log", "logit", "probit", "cloglog"] | None = None,
    support: validation.Support | None = None,
    sigma: str | None = None,
    varying: str | bool | None = None,
    lack_of_fit: str | bool | None = None,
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
    approximate: bool | None = None,
    sampling_weights: str | None = None,
    clusters: str | None = None,
    strata: str | None = None,
    replicate_weights: Sequence[str] | None = None,
    replicate_scale: float | None = None,
    subset: str | None = None,
    id: str | None = None,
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
    data : pandas or Polars DataFrame, dict of columns or list of records
        Or a list of tables: imputed copies of one data set, whose draws are pooled.
    link : {"identity", "log", "logit", "probit", "cloglog"}, optional
        By default the identity, but the logit for ``cbind`` and for an outcome of text or categories.
    support : (float or None, float or None) or "count", optional
        By default the link's range: the real line, (0, None) or (0, 1). The last three links are scaled to it.
    sigma : str, optional
        The right side of a formula for the log of the spread, such as ``"1"`` or ``"s(age) + sex"``. The baseline is
        then shifted and stretched, and not tilted. Sigma is the standard deviation of the outcome, of its log on a
        half-line, or of its probit on an interval. ``"auto"`` fits the tilted model, and the shifted one with the
        mean's fixed terms, and keeps the better by LOO.
    varying : str or bool, optional
        The right side of a formula for the covariates that the spread, the shape and the share of zeros may follow,
        such as ``"arm + s(age) + (1 | clinic)"``. True is the mean's fixed terms and smooths, with its offsets as
        ordinary columns. False is the paper's model, with one baseline. By default True, but False beside `sigma`,
        `baseline`, a kernel with a random scale, `step` or ``algorithm="paper"``.
    lack_of_fit : str or bool, optional
        Whether the mean may depart from its formula, by curves and interactions whose size is learned. The coefficients
        are then the formula's best fit to that mean. A right side such as ``"age + dose"`` names the covariates, which
        are otherwise those of the fixed terms that have no prior of their own. By default it goes with `varying`.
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
        For the coefficients of the paper's model. By default `LaplaceStep` where it is faster: for a few of them with
        many rows.
    algorithm : {"exact", "paper"}, default "exact"
        That of `CRMStep`.
    approximate : bool, optional
        Draw from a Normal approximation to the posterior, which is much faster than sampling. It is checked against the
        exact posterior, and warns if it should not be trusted. Not with `sigma` or `baseline`. By default it is tried
        from 10,000 rows, if no option for a sampler is passed, and the fit is sampled if it fails its check. A
        survey always tries it first.
    sampling_weights, clusters, strata : str, optional
        The columns of a survey's design. Intervals are then design-based, averages and contrasts are of the population,
        and the draws are from a Student t distribution with the design's covariance. `clusters` alone
        gives cluster-robust intervals.
    replicate_weights : list of str, optional
    replicate_scale : float, optional
        In place of clusters and strata: columns of full weights, and the factor on the sum of squares about the whole
        sample's estimate, as in R's ``svrepdesign`` with ``mse=TRUE``.
    subset : str, optional
        A Boolean column, or an expression such as ``"age >= 18"``, that picks the rows to fit. The others stay in a
        survey's design, as do rows that `dropna` leaves out.
    id : str, optional
        The column that says which rows are one person's episodes, so that averages count people. It does not cluster.
    **sample_kwargs
        Those of `pm.sample`. `chains` is 4 unless given. Without `draws`, the default model's chains go on until every
        quantity has 1,000 effective draws, up to 8,000 draws in all. An approximation makes 2,000.

    Examples
    --------
    .. code-block:: python

        fit = dp.fit("score ~ ns(age, df=3) + sex + (1 | child)", data, link="logit")
        fit.conditional(new_data).table("quantile", [0.05, 0.5, 0.95])
    """
    censoring, truncation = checked_limits("censoring", censoring), checked_limits("truncation", truncation)
    design = sampling_weights, clusters, strata, replicate_weights, replicate_scale
    recording = Recording(weights, censoring, truncation, dropna, *design, subset, id)
    model = ModelArguments(
        link, support, sigma, varying, lack_of_fit, priors, baseline, kernel, dispersion, step, algorithm
    ).with_defaults(sample_kwargs)

    options = engine_options(model, recording, data, approximate, sample_kwargs)
    with PYTENSOR_IN_USE:
        study = read_study(formula, data, model, recording, names_of(sys._getframe(1)))
        spec = specify(study, model)
        fitted = (better_model if model.is_auto else running.run)(
            spec, study.namespace, options, approximate=approximate
        )
        warn(diagnosis_of(fitted).findings, heading="The fit has problems, which .diagnose() shows in full:")
        return Fit(fitted, has_warned=bool(fitted.specification.findings))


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
    namespace = names_used(spec.designs.values(), names_of(sys._getframe(1))) if trusted else {}
    for expression in [part for design in spec.designs.values() for part in design.expressions]:
        if not (trusted or expression.is_harmless()):
            raise ValueError(
                f"The formula in {path} has {expression.text}, which goes beyond the documented functions and would "
                "run as code. If you trust the file, define what it uses and pass trusted=True."
            )
    result = rebuilt(spec, idata, namespace, {})
    files.check_posterior(path, result.model, idata)
    return result
