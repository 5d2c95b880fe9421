"""From a formula and a data frame, or from a file, to a `Fit`."""

import numbers
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any, Literal

from pymc_dpglm import checks, kernels
from pymc_dpglm.distributions.dpglm import support_with
from pymc_dpglm.formula import design as designs
from pymc_dpglm.formula import files, reading, sampling
from pymc_dpglm.formula.cautions import cautions
from pymc_dpglm.formula.descriptions import BaselineRecipe, KernelRecipe
from pymc_dpglm.formula.expressions import Outside, names_of
from pymc_dpglm.formula.links import link_and_support
from pymc_dpglm.formula.result import Fit, rebuilt
from pymc_dpglm.formula.rows import Censoring, Data, Matrices, limits_from, numbers_from
from pymc_dpglm.formula.specification import Choices, Specification, build, prepare, priors_by_name
from pymc_dpglm.numerics.domains import Counts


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
    formula: str, data: Any, weights: str | None, censoring: Censoring | None, dropna: bool, outside: Outside
) -> tuple[designs.Design, Data]:
    if not isinstance(weights, str | None):
        raise TypeError("weights must be the name of a column, so that each weight stays with its row.")
    required, optional = [weights] if weights else [], [limit for limit in censoring or () if isinstance(limit, str)]
    found = reading.read(formula, data, outside, required=required, optional=optional, dropna=dropna)
    if found.design.smooths or found.design.outcome.kind not in ("number", "labels"):
        raise ValueError(f"{formula} cannot be fitted by this version.")
    n_rows = len(found.positions)
    copies = None if weights is None else numbers_from(weights, found.extras, n_rows)
    limits = limits_from(censoring, found.extras, n_rows)
    return found.design, Data(found.columns, found.recorded.y, copies, limits, found.positions)


def _sampled(spec: Specification, matrices: Matrices, outside: Outside, options: dict[str, Any]) -> Fit:
    model, spec = build(spec, matrices)
    return Fit(spec, model, sampling.sample(spec, model, options), outside)


def fit_design(choices: Choices, design: designs.Design, data: Data, outside: Outside, options: dict[str, Any]) -> Fit:
    """Fit rows that have been read already, with no warnings, as a replicate of a study does."""
    matrices = Matrices.of(design, data, outside)
    return _sampled(prepare(choices, design, data, matrices), matrices, outside, options)


def _needed(design: designs.Design, outside: Outside) -> Outside:
    parts = [*design.outcome.parts, *design.expressions]
    return {name: outside[name] for part in parts for name in part.foreign_names() if name in outside}


def fit(
    formula: str,
    data: Any,
    *,
    link: Literal["identity", "log", "logit", "probit", "cloglog"] = "identity",
    support: checks.Support | None = None,
    priors: Mapping[str, Any] | None = None,
    baseline: Any = None,
    kernel: kernels._Kernel | None = None,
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
        As in R and lme4, such as ``"score ~ ns(age, df=3) + sex + (1 + age | child)"``.
    data : pandas or Polars DataFrame, or dict of columns
    link : {"identity", "log", "logit", "probit", "cloglog"}, default "identity"
    support : (float or None, float or None) or "count", optional
        By default the link's range: the real line, (0, None) or (0, 1). The last three links are scaled to it.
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
        Each a number, the name of a column, or None. An outcome equal to a limit lies there or beyond.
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
    sampling.check_options(step, sample_kwargs)
    if support is None and getattr(kernel, "_own_domain", None):
        support = kernel._own_domain.lower, kernel._own_domain.upper  # type: ignore[union-attr]
    scaled_link, support = link_and_support(
        link, "count" if support is None and isinstance(kernel, kernels.Poisson) else support
    )
    support = "count" if isinstance(support_with(support, kernel), Counts) else support
    parts = (
        None if baseline is None else BaselineRecipe.of(baseline),
        None if kernel is None else KernelRecipe.of(kernel),
    )

    outside, limits = names_of(sys._getframe(1)), _checked_censoring(censoring)
    design, rows = read_rows(formula, data, weights, limits, dropna, outside)
    named, outside = priors_by_name(priors, design), _needed(design, outside)
    choices = Choices(formula, scaled_link, support, named, *parts, dispersion, limits, step, algorithm, weights)
    matrices = Matrices.of(design, rows, outside)
    spec = prepare(choices, design, rows, matrices)
    for caution in cautions(choices, design.outcome.text, rows, matrices.X, design.fixed.names):
        warnings.warn(caution, stacklevel=2)
    result = _sampled(spec, matrices, outside, sample_kwargs)
    if problems := result.diagnose().problems:
        warnings.warn("\n- ".join(["The fit has problems, which .diagnose() shows in full:", *problems]), stacklevel=2)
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
    outside = _needed(spec.design, names_of(sys._getframe(1))) if trusted else {}
    for expression in spec.design.expressions:
        if not (trusted or expression.is_harmless()):
            raise ValueError(
                f"The formula in {path} has {expression.text}, which goes beyond the documented functions and would "
                "run as code. If you trust the file, define what it uses and pass trusted=True."
            )
    return rebuilt(spec, idata, outside, {})
