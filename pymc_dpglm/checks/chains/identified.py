"""The mixing of quantities that are identified, though the atoms are not."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.checks.baseline import SAMPLED_DRAWS, TYPICAL
from pymc_dpglm.checks.chains.failures import of_laplace_block, trapped
from pymc_dpglm.checks.chains.mixing import divergences, has_mixed, mixing_table, slow_mixing
from pymc_dpglm.checks.residuals.pit import at_rows, some_rows
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding, SamplingWarning
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.variable.censoring import terms_of

_SCREENED_DRAWS = 1000
"""If this many of the draws show that a quantity has mixed, the rest need not be looked at."""


LIKELIHOOD_ROWS = 200
"""Of a sample whose log likelihood is judged, unless the sampler records that of all rows."""


_LOG_LIKELIHOOD = "log likelihood"


def recorded_log_likelihood(idata: Any, model: pm.Model) -> dict[str, Floats]:
    """The (chain, draw) values under their name in the report, if the sampler kept them."""
    stats, sizes = trace_group(idata, "sample_stats"), trace_group(idata, "posterior").sizes
    if stats is None or len(terms_of(model)) != 1:
        return {}
    recorded = stats.get("dpglm_log_likelihood", stats.get("log_likelihood_of_some_rows"))
    if recorded is None or recorded.shape != (sizes["chain"], sizes["draw"]) or not recorded.values.any():
        return {}
    return {_LOG_LIKELIHOOD: recorded.values}


class _Derived:
    """Quantities that are identified, though the atoms are not: the log likelihood, and at each of three `typical`
    means the CDF there and two thirds of a standard deviation to either side. No draw is computed twice.
    """

    _OFFSETS = (("mean - 2/3 sd", -2 / 3), ("mean", 0.0), ("mean + 2/3 sd", 2 / 3))

    def __init__(self, draws: Draws, observed: Observations, typical: ByRow, with_likelihood: bool) -> None:
        self._draws, self._typical, self._known = draws, typical, dict[int, Floats]()
        self._observed, self._rows = observed, some_rows(observed, LIKELIHOOD_ROWS) if with_likelihood else None
        self._successes = None
        if observed.trials is not None:  # The data tell the distribution of successes, and hardly the latent one.
            self._successes = SuccessDraws(draws, np.full(len(TYPICAL), np.ceil(np.median(observed.trials))))
        sample = [self._at_means(index) for index in range(0, draws.n_draws, math.ceil(draws.n_draws / SAMPLED_DRAWS))]
        sds = np.mean([each.std() for each in sample], axis=0)
        self._y = (sample[0].means[:, None] + sds[:, None] * np.array([size for _, size in self._OFFSETS])).ravel()
        self._names = [f"CDF({offset}) at the {place} mean" for place in TYPICAL for offset, _ in self._OFFSETS]

    def _at_means(self, index: int) -> Distributions:
        each = self._draws.at(index, self._typical)
        return each if self._successes is None else self._successes.of(each, self._successes.trials)

    def series(self, indices: np.ndarray) -> dict[str, Floats]:
        """In a (chain, draw) array of draws. A quantity that is the same in all has nothing to mix, and is left out."""
        new = [index for index in indices.ravel().tolist() if index not in self._known]
        owners, places = np.arange(len(TYPICAL)).repeat(len(self._OFFSETS)), np.arange(len(self._y))
        columns, names = [[self._at_means(index).tail(self._y)[owners, places] for index in new]], self._names
        if self._rows is not None:
            own, fitted = self._observed.take(self._rows), at_rows(self._draws, self._observed, self._rows, new)
            columns.insert(0, [own.weights @ each.log_density(own.lower, own.upper) for each in fitted])
            names = [_LOG_LIKELIHOOD, *names]
        self._known.update(zip(new, np.column_stack(columns), strict=True))
        values = np.array([self._known[index] for index in indices.ravel().tolist()]).T.reshape(-1, *indices.shape)
        return {name: each for name, each in zip(names, values, strict=True) if np.ptp(each) > 1e-8}


def whole_mixing(
    idata: Any, model: pm.Model, parameters: dict[str, Floats], draws: Draws, observed: Observations, typical: ByRow
) -> pd.DataFrame:
    """The table that `of_chains` gives."""
    recorded = recorded_log_likelihood(idata, model)
    indices = np.arange(draws.n_draws).reshape(trace_group(idata, "posterior").sizes["chain"], -1)
    return mixing_table(parameters | recorded | _Derived(draws, observed, typical, not recorded).series(indices))


def of_chains(
    idata: Any,
    model: pm.Model,
    parameters: dict[str, Floats],
    draws: Draws,
    observed: Observations,
    typical: ByRow,
    is_known_to_mix: bool,
) -> tuple[list[Finding], Callable[[], pd.DataFrame]]:
    """The findings, and a function that gives the table of mixing in all draws."""
    recorded = recorded_log_likelihood(idata, model)
    derived = _Derived(draws, observed, typical, not recorded)
    parameters = parameters | recorded
    indices = np.arange(draws.n_draws).reshape(trace_group(idata, "posterior").sizes["chain"], -1)
    own = functools.cache(lambda: mixing_table(parameters))
    whole = functools.cache(lambda: pd.concat([own(), mixing_table(derived.series(indices))]))
    findings = list(trapped(parameters, idata))
    if not (findings or is_known_to_mix):
        screened = derived.series(indices[:, :: math.ceil(indices.size / _SCREENED_DRAWS)])
        table = own() if has_mixed(mixing_table(screened)) else whole()
        if not has_mixed(table):
            findings = list(trapped(screened, idata)) or list(slow_mixing(table, len(indices)))
    if findings and indices.size >= _SCREENED_DRAWS // 2:  # Shorter chains fall short under any step.
        findings = list(of_laplace_block(parameters, idata)) + findings
    if len(indices) == 1:
        findings.insert(0, Finding(SamplingWarning, "One chain cannot show that sampling converged.", "Pass chains=4."))
    if count := divergences(idata):
        way_out = "Pass target_accept=0.98, or centre and scale the covariates."
        findings.append(Finding(SamplingWarning, f"The sampler diverged in {count} draw(s).", way_out))
    return findings, whole
