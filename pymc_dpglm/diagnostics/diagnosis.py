"""Checks of a fit: the mixing of identified quantities, the faults that a DPGLM can have, and advice."""

import functools
import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import pymc as pm

from pymc_dpglm.convergence.failures import trapped
from pymc_dpglm.convergence.mixing import divergences, has_mixed, mixing_table, scalars, slow_mixing
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.diagnostics.advice import Regression, advice, has_varying
from pymc_dpglm.diagnostics.residuals import at_rows, few_draws, some_rows
from pymc_dpglm.distributions.censoring import terms_of
from pymc_dpglm.families.baselines import TYPICAL, is_baseline
from pymc_dpglm.families.distributions import Distributions
from pymc_dpglm.families.protocol import ByRow, Findings
from pymc_dpglm.posterior import from_bambi
from pymc_dpglm.posterior.covariates import covariates
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data
from pymc_dpglm.posterior.from_pymc import predict, pymc_model
from pymc_dpglm.posterior.prediction import Prediction

T = TypeVar("T")

_SAMPLED_DRAWS = 40
"""The draws that the checks of the baseline look at."""
_SCREENED_DRAWS = 1000
"""If this many of the draws show that a quantity has mixed, the rest need not be looked at."""
_LIKELIHOOD_ROWS = 200
"""The log likelihood of a sample of rows mixes as the whole does."""
_LOG_LIKELIHOOD = "log likelihood"
_MUCH_UNSEEN = 0.05


class _Deferred(Generic[T]):
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self._name)  # So a dataclass learns that the field has no default.
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value

    def __set__(self, instance: Any, value: T | Callable[[], T]) -> None:
        vars(instance)[self._name] = value


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`, which describes it."""

    problems: list[str]
    mixing: _Deferred[pd.DataFrame] = _Deferred()
    rows_beyond: float  # type: ignore[misc]
    advice: _Deferred[list[str]] = _Deferred()

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnosis, (self.problems, self.mixing, self.rows_beyond, self.advice)

    def __repr__(self) -> str:
        lines = [f"{len(self.problems)} problem(s):" if self.problems else "No problems found."]
        lines += map(_bullet, self.problems)
        if self.advice:
            lines += ["\nAdvice:", *map(_bullet, self.advice)]
        if len(self.mixing):
            worst = self.mixing.sort_values("ess_bulk").head(8).to_string(formatters=["{:.3f}".format, "{:.0f}".format])
            lines.append(f"\nThe slowest of {len(self.mixing)} quantities:\n{worst}")
        if self.rows_beyond:
            lines.append(f"\nRows whose mean lies beyond the baseline's atoms, on average: {self.rows_beyond:.2g}")
        return "\n".join(lines)


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  ")


def recorded_log_likelihood(idata: Any, model: pm.Model) -> dict[str, Floats]:
    """The (chain, draw) values under their name in the report, if the sampler kept them."""
    stats, sizes = trace_group(idata, "sample_stats"), trace_group(idata, "posterior").sizes
    recorded = stats.get("dpglm_log_likelihood") if stats is not None and len(terms_of(model)) == 1 else None
    if recorded is None or recorded.shape != (sizes["chain"], sizes["draw"]) or not recorded.values.any():
        return {}
    return {_LOG_LIKELIHOOD: recorded.values}


def _typical(draws: Draws, observed: Observations) -> ByRow:
    """The posterior mean parameters of the rows with the lowest, middle and highest fitted mean."""
    sample, totals = few_draws(draws, draws.n_rows), dict[str, Any]()
    for index in range(sample.n_draws):
        for name, values in sample.parameters(index, slice(0, draws.n_rows)).items():
            totals[name] = totals.get(name, 0.0) + values
    rows = np.flatnonzero(observed.informative)
    chosen = rows[totals["mu"][rows].argsort()[[0, len(rows) // 2, -1]]]
    return {name: values[chosen] / sample.n_draws for name, values in totals.items()}


class _Derived:
    """Quantities that are identified, though the atoms are not: the log likelihood, and at each of three `typical`
    means the CDF there and two thirds of a standard deviation to either side. No draw is computed twice.
    """

    _OFFSETS = (("mean - 2/3 sd", -2 / 3), ("mean", 0.0), ("mean + 2/3 sd", 2 / 3))

    def __init__(self, draws: Draws, observed: Observations, typical: ByRow, with_likelihood: bool) -> None:
        self._draws, self._typical, self._known = draws, typical, dict[int, Floats]()
        self._observed, self._rows = observed, some_rows(observed, _LIKELIHOOD_ROWS) if with_likelihood else None
        self._successes = None
        if observed.trials is not None:  # The data tell the distribution of successes, and hardly the latent one.
            self._successes = SuccessDraws(draws, np.full(len(TYPICAL), np.ceil(np.median(observed.trials))))
        sample = [self._at_means(index) for index in range(0, draws.n_draws, math.ceil(draws.n_draws / _SAMPLED_DRAWS))]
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


def _of_chains(
    idata: Any, parameters: dict[str, Floats], derived: _Derived, trap: str | None
) -> tuple[list[str], Callable[[], pd.DataFrame]]:
    """The problems, and a function that gives the table of mixing in all draws."""
    sizes = trace_group(idata, "posterior").sizes
    indices = np.arange(sizes["chain"] * sizes["draw"]).reshape(sizes["chain"], -1)
    own = functools.cache(lambda: mixing_table(parameters))
    whole = functools.cache(lambda: pd.concat([own(), mixing_table(derived.series(indices))]))
    problems = ["One chain cannot show that sampling converged: sample with chains=4."] if len(indices) == 1 else []
    if trap is None:
        screened = derived.series(indices[:, :: math.ceil(indices.size / _SCREENED_DRAWS)])
        table = own() if has_mixed(mixing_table(screened)) else whole()
        trap = None if has_mixed(table) else trapped(screened, idata)
        problems += () if trap else slow_mixing(table, len(indices))
    problems += [trap] if trap else []
    if count := divergences(idata):
        problems.append(
            f"NUTS diverged in {count} draw(s): pass target_accept=0.98, or centre and scale the covariates."
        )
    return problems, whole


def _of_baseline(draws: Draws, observed: Observations, typical: ByRow, evaluator: Evaluator) -> Findings:
    present, step = np.flatnonzero(observed.informative), math.ceil(draws.n_draws / _SAMPLED_DRAWS)
    return draws.term.family.findings(
        draws.term.baseline,
        observed.take(present),
        (each.take(present) for each in few_draws(draws, len(present)).each()),
        {index: draws.at(index, typical) for index in range(0, draws.n_draws, step)},
        evaluator.compile,
    )


def _of_truncation(draws: Draws, observed: Observations) -> Iterator[str]:
    """No row tells how much of the distribution lies outside every window."""
    if observed.truncation is None:
        return
    start, stop = (np.full(draws.n_rows, end) for end in (observed.truncation[0].min(), observed.truncation[1].max()))
    seen = np.mean([np.exp(each.log_density(start, stop)) for each in few_draws(draws, draws.n_rows).each()], axis=0)
    if (unseen := 1 - np.average(seen, weights=observed.weights)) > _MUCH_UNSEEN:
        yield (
            f"About {unseen:.0%} of the fitted distribution lies outside {start[0]:.6g} to {stop[0]:.6g}, where "
            "truncation hides every outcome. That share, and so the mean and its coefficients, rest on the prior's "
            "shape: report ratios of probabilities within those limits, such as survival given entry."
        )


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
        The DPGLM term, if the model has several.

    Returns
    -------
    Diagnosis
        A report that prints. `problems` has one sentence for each fault, with what to change, and `ok` says that
        there is none. `mixing` is a table of R-hat and bulk ESS. `rows_beyond` is the posterior mean number of rows
        whose mean lies beyond the atoms. `advice` suggests a better model, if any, and has no bearing on `ok`.
    """
    fitted, posterior = predict(idata, model, var_name), trace_group(idata, "posterior")
    is_bambi, model, term = from_bambi.is_bambi_model(model), pymc_model(model), fitted.draws.term
    names = [var.name for var in model.free_RVs if var.name in posterior and not is_baseline(var)]
    regression = Regression("bambi" if is_bambi else "pymc", fitted.covariates)
    if has_varying(term.family) and not is_bambi:
        used = Evaluator(model, posterior, fitted_data(idata, model)).data_used(*term.own.values())
        regression = regression._replace(varying=tuple(covariates(model, used, fitted.draws.n_rows)))
    parameters = scalars(posterior, [name for name in names if name != f"{term.name}_jumps"])
    return examine(idata, model, fitted, parameters, regression)


def examine(
    idata: Any,
    model: pm.Model,
    fitted: Prediction,
    parameters: dict[str, Floats],
    regression: Regression,
    *,
    of_coefficients: Callable[[], Iterator[str]] | None = None,
    independent: bool = False,
) -> Diagnosis:
    """`parameters` has the (chain, draw) values whose mixing is judged, unless the draws are `independent`.

    `of_coefficients` yields more problems, which are not looked for in chains that are trapped. The advice and the
    whole table of mixing are computed when they are first read.
    """
    draws, observed = fitted.draws, fitted.observations
    if observed is None:
        raise ValueError(f"{draws.term.name} is not observed, so there is no fit to diagnose.")
    typical, trap = _typical(draws, observed), None
    if independent:
        problems, mixing = list[str](), lambda: mixing_table({})
    else:
        recorded = recorded_log_likelihood(idata, model)
        derived, parameters = _Derived(draws, observed, typical, not recorded), parameters | recorded
        problems, mixing = _of_chains(idata, parameters, derived, trap := trapped(parameters, idata))
    evaluator = Evaluator(model, trace_group(idata, "posterior"), fitted_data(idata, model))
    found = _of_baseline(draws, observed, typical, evaluator)
    problems += [
        *found.problems,
        *_of_truncation(draws, observed),
        *(of_coefficients() if of_coefficients and not trap else ()),
    ]
    return Diagnosis(problems, mixing, found.rows_beyond, lambda: advice(draws, observed, regression))
