"""The checks of a fit by `dp.fit`, in which each imputed copy is judged by itself."""

import dataclasses
from collections.abc import Iterable, Mapping

import pandas as pd

from pymc_dpglm.checks.baseline import typical_rows
from pymc_dpglm.checks.chains.failures import of_failed_chains, trapped
from pymc_dpglm.checks.chains.identified import recorded_log_likelihood, whole_mixing
from pymc_dpglm.checks.chains.mixing import mixing_table, scalars
from pymc_dpglm.checks.coefficients import of_coefficients, regression_of
from pymc_dpglm.checks.diagnosis import Diagnosis, examine
from pymc_dpglm.checks.residuals.pit import as_simple_sample
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.regression.lack_of_fit import PREFIX

_HYPERPARAMETERS = ("y_alpha", "y_phi", "y_scale", "y_theta", "y_center_scale")
_LEADING_DIRECTIONS = 5
"""Of the lack of fit, which are judged. Its dozens of smaller ones mix alike, and would fail R-hat by chance."""


def pooled_mixing(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Imputed copies have different posteriors, so R-hat is the worst within a copy, and ESS is the copies' total."""
    by_name = pd.concat(tables).groupby(level=0, sort=False)
    return pd.DataFrame({"r_hat": by_name["r_hat"].max(), "ess_bulk": by_name["ess_bulk"].sum(min_count=1)})


def mixing_of(fitted: FormulaPosterior, parameters: Mapping[str, Floats]) -> pd.DataFrame:
    """The R-hat and the bulk ESS of these (chain, draw) arrays."""
    copies = ({name: values[chains] for name, values in parameters.items()} for chains in fitted.chains_by_copy())
    return pooled_mixing(map(mixing_table, copies))


def _judged(fitted: FormulaPosterior) -> dict[str, Floats]:
    """The (chain, draw) values of the parameters whose mixing matters."""
    others = [var.name for var in fitted.model.free_RVs if var.name in _HYPERPARAMETERS]
    others += [name for predictor in fitted.specification.predictors for name in predictor.unsummarised]
    leading = {f"{PREFIX}_coefficients_dim_0": slice(_LEADING_DIRECTIONS)}
    return fitted.summarised() | scalars(fitted.posterior.isel(leading, missing_dims="ignore"), others)


def is_trapped(fitted: FormulaPosterior) -> bool:
    return any(trapped(fitted.summarised(), fitted.idata))


def parameter_mixing(fitted: FormulaPosterior) -> pd.DataFrame:
    """The part of `judged_mixing` that can be read from the trace."""
    return mixing_table(_judged(fitted) | recorded_log_likelihood(fitted.idata, fitted.model))


def judged_mixing(fitted: FormulaPosterior) -> pd.DataFrame:
    """The table of mixing in the diagnosis of one imputed copy."""
    draws, observed = fitted.at_fitted_rows().draws, fitted.specification.data.observations
    return whole_mixing(fitted.idata, fitted.model, _judged(fitted), draws, observed, typical_rows(draws, observed))


def _of_one_copy(fitted: FormulaPosterior) -> Diagnosis:
    spec, namespace, posterior = fitted.specification, fitted.namespace, fitted.posterior
    prediction = fitted.at_fitted_rows()
    observed = as_simple_sample(prediction.draws, spec.data.observations, spec.survey)
    spec = spec._replace(data=spec.data._replace(observations=observed))
    return examine(
        fitted.idata,
        fitted.model,
        dataclasses.replace(prediction, data=spec.data),
        _judged(fitted),
        regression_of(spec, namespace),
        of_coefficients=lambda: of_coefficients(spec, namespace, posterior, prediction.draws),
        independent=spec.is_approximate,
        is_known_to_mix=fitted.has_mixed,
    )


def diagnosis_of(fitted: FormulaPosterior) -> Diagnosis:
    """With imputed copies, the advice is that on the first."""
    reports = [_of_one_copy(each) for each in fitted.by_imputation()]
    first, findings = reports[0], list(fitted.specification.findings)
    if len(reports) == 1:
        return Diagnosis(findings + first.findings, lambda: first.mixing, first.rows_beyond, lambda: first.advice)
    if faulty := [number for number, report in enumerate(reports) if report.findings]:
        where = f"In {len(faulty)} of {len(reports)} imputed copies, such as copy {faulty[0] + 1}"
        findings += [each._replace(cause=f"{where}: {each.cause}") for each in reports[faulty[0]].findings]
    return Diagnosis(
        findings, lambda: pooled_mixing(each.mixing for each in reports), first.rows_beyond, lambda: first.advice
    )


def of_failed_draws(fitted: FormulaPosterior) -> list[Finding]:
    """For any table: chains that are stuck, apart or often divergent, or a poor approximation."""
    if fitted.specification.is_approximate:
        return fitted.specification.findings[:1]
    for idata in fitted.traces():
        series = fitted._replace(idata=idata).summarised() | recorded_log_likelihood(idata, fitted.model)
        if findings := list(of_failed_chains(series, idata)):
            return findings
    return []
