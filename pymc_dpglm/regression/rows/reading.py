"""From the arguments of `fit` that describe the rows to designs, observations, a link and a support."""

import numbers
from collections.abc import Mapping
from typing import Any

from pymc_dpglm import kernels
from pymc_dpglm.core import checks
from pymc_dpglm.core.domains import Domain, same_domain
from pymc_dpglm.core.observations import Data
from pymc_dpglm.distributions.arguments import support_with
from pymc_dpglm.formula import reading
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.formula.factors import BOOLEAN_LEVELS
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.regression.links import Link, link_and_support
from pymc_dpglm.regression.rows.recording import Limits, limit_columns, limits_from, numbers_from, truncated


def checked_limits(argument: str, given: Any) -> Limits | None:
    limits = (None, None) if given is None else given
    if not (
        isinstance(limits, tuple | list)
        and len(limits) == 2
        and all(isinstance(limit, str | numbers.Real | None) for limit in limits)
    ):
        raise TypeError(f"{argument} must be a pair (lower, upper), each a number, the name of a column or None.")
    lower, upper = (limit if isinstance(limit, str | None) else float(limit) for limit in limits)
    return None if lower is None and upper is None else (lower, upper)


def read_rows(
    formula: str,
    formulas: dict[str, str],
    data: Any,
    weights: Any,
    censoring: Limits | None,
    dropna: bool,
    namespace: Namespace,
    survey: Mapping[str, Any] | None = None,
    truncation: Limits | None = None,
) -> tuple[dict[str, Design], Data, Columns]:
    """The design of each parameter, the rows, and the columns that the arguments in `survey` name."""
    for argument, name in {"weights": weights, **(survey or {})}.items():
        if not isinstance(name, str | None):
            raise TypeError(f"{argument} must be the name of a column, so that each value stays with its row.")
    required = [name for name in (weights, *(survey or {}).values()) if name is not None]
    codes = [name for argument, name in (survey or {}).items() if argument != "sampling_weights"]
    designs, (columns, found), named = reading.read(
        formula,
        data,
        namespace,
        others=formulas,
        required=required,
        optional=[*limit_columns(censoring), *limit_columns(truncation)],
        codes=codes,
        dropna=dropna,
    )
    if censoring and designs["mu"].outcome.kind not in ("number", "labels"):
        raise ValueError(f"censoring= cannot be combined with {designs['mu'].outcome.text}. Leave censoring= out.")
    frequencies = None if weights is None else numbers_from(weights, named, found.n_rows)
    observations = found.updated(weights=frequencies, limits=limits_from(censoring, named, found.n_rows))
    return designs, Data(columns, truncated(observations, truncation, named)), named


def link_support_kernel(outcome: Outcome, link: Any, support: Any, kernel: Any) -> tuple[Link, Domain, Any]:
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
