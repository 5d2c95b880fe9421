"""`diagnose`, for a model written by hand or in Bambi."""

from typing import Any

import pandas as pd

from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.checks.chains.mixing import scalars
from pymc_dpglm.checks.diagnosis import Diagnosis, examine
from pymc_dpglm.checks.residuals.advice import Regression
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.families.protocol import has_varying
from pymc_dpglm.posterior import from_bambi
from pymc_dpglm.posterior.covariates import covariates
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data, interventions
from pymc_dpglm.posterior.from_pymc import predict, pymc_model
from pymc_dpglm.posterior.terms import foreign_trace, observed_terms


def diagnose(idata: Any, *, model: Any = None, var_name: str | None = None) -> Diagnosis:
    """Check a DPGLM fit, and say what to change.

    Atoms have no identity, so their R-hat says nothing. This judges every other parameter, the log likelihood,
    and CDF values at the lowest, middle and highest fitted mean. It also looks for a short truncation, atoms on
    the edge of the default base, a kernel wider than the residuals, and rows beyond the atoms. Where the residuals
    show a curve or an interaction that the mean lacks, or a spread, shape or share of zeros that the fit misses, it
    names the covariate and advises what to type.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample`.
    model : Model, optional
        By default the one in context. It may be a `bambi.Model`.
    var_name : str, optional
        One DPGLM term of several. By default all are checked.

    Returns
    -------
    Diagnosis
        A report that prints. `problems` has one sentence for each fault, with what to change, and `ok` says that
        there is none. `mixing` is a table of R-hat and bulk ESS. `rows_beyond` is the posterior mean number of rows
        whose mean lies beyond the atoms. `advice` suggests a better model, if any, and has no bearing on `ok`.
    """
    if done := interventions(idata, pymc_model(model)):
        raise ValueError(foreign_trace(f"pm.do has since changed {', '.join(done)}"))
    if var_name is not None or len(names := observed_terms(pymc_model(model))) < 2:
        return _of_term(idata, model, var_name)
    reports = {name: _of_term(idata, model, name) for name in names}
    findings = [each._replace(cause=f"For {name}: {each.cause}") for name in names for each in reports[name].findings]
    mixing = pd.concat([report.mixing for report in reports.values()]).groupby(level=0, sort=False)
    return Diagnosis(
        findings,
        mixing.agg({"r_hat": "max", "ess_bulk": "min"}),
        sum(report.rows_beyond for report in reports.values()),
        lambda: [f"For {name}: {each}" for name in names for each in reports[name].advice],
    )


def _of_term(idata: Any, model: Any, var_name: str | None) -> Diagnosis:
    fitted, posterior = predict(idata, model, var_name), trace_group(idata, "posterior")
    is_bambi, model, term = from_bambi.is_bambi_model(model), pymc_model(model), fitted.draws.term
    names = [var.name for var in model.free_RVs if var.name in posterior and not is_baseline(var)]
    indices = frozenset(name for name in fitted.covariates if name in fitted.labelled)
    columns = {
        name: pd.Categorical(values) if name in indices else values for name, values in fitted.covariates.items()
    }
    regression = Regression("bambi" if is_bambi else "pymc", columns, groupings=indices)
    if has_varying(term.family) and not is_bambi:
        used = Evaluator(model, posterior, fitted_data(idata, model)).data_used(*term.own.values())
        regression = regression._replace(varying=tuple(covariates(model, used, fitted.draws.n_rows)))
    parameters = scalars(posterior, [name for name in names if not name.endswith("_jumps")])
    return examine(idata, model, fitted, parameters, regression)
