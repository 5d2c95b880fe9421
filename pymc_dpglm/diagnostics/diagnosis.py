"""Checks of a fit: the mixing of identified quantities, and the faults that a DPGLM can have."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.diagnostics import calibration
from pymc_dpglm.diagnostics.advice import advice
from pymc_dpglm.diagnostics.mixing import mixing_problems, mixing_table, scalars
from pymc_dpglm.distributions.censoring import terms_of
from pymc_dpglm.families.baselines import TYPICAL, is_baseline
from pymc_dpglm.families.distributions import Distributions
from pymc_dpglm.posterior.conditional import prediction_of
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data
from pymc_dpglm.posterior.from_pymc import conditional, pymc_model
from pymc_dpglm.posterior.prediction import Prediction

_SAMPLED_DRAWS = 200
"""The draws that the checks of the baseline look at."""
_MOST_ROWS = 5000
"""The rows, evenly spaced, that are enough to follow the log likelihood or to judge the residuals."""


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `diagnose`, which describes it."""

    problems: list[str]
    mixing: pd.DataFrame
    rows_beyond: float
    advice: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __repr__(self) -> str:
        worst = self.mixing.sort_values("ess_bulk").head(8).to_string(formatters=["{:.3f}".format, "{:.0f}".format])
        return "\n".join(
            [
                f"{len(self.problems)} problem(s):" if self.problems else "No problems found.",
                *map(_bullet, self.problems),
                *["\nAdvice:"] * bool(self.advice),
                *map(_bullet, self.advice),
                f"\nThe slowest of {len(self.mixing)} quantities:\n{worst}",
                *[f"\nRows whose mean lies beyond the baseline's atoms, on average: {self.rows_beyond:.2g}"]
                * bool(self.rows_beyond),
            ]
        )


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  ")


def _some_rows(observed: Observations) -> Ints:
    present = np.flatnonzero(observed.informative)
    return present[:: math.ceil(len(present) / _MOST_ROWS)]


def _log_likelihood(draws: Draws, observed: Observations) -> Floats:
    """In each draw. Of many rows it takes a sample, which mixes as the whole does."""
    rows = _some_rows(observed)
    ends, weights = (observed.lower[rows], observed.upper[rows]), observed.weights[rows]
    return np.array([weights @ each.take(rows).log_density(*ends) for each in draws.each()])


def _typical(draws: Draws, observed: Observations) -> list[Distributions]:
    """In each draw, the distributions at the lowest, middle and highest fitted mean, with those rows' parameters."""
    sample, totals = draws.thinned(_SAMPLED_DRAWS), dict[str, Any]()
    for index in range(sample.n_draws):
        for name, values in sample.parameters(index, slice(0, draws.n_rows)).items():
            totals[name] = totals.get(name, 0.0) + values[observed.informative]
    chosen = totals["mu"].argsort()[[0, len(totals["mu"]) // 2, -1]]
    parameters = {name: values[chosen] / sample.n_draws for name, values in totals.items()}
    return [draws.at(index, parameters) for index in range(draws.n_draws)]


def _advice(draws: Draws, observed: Observations, covariates: Mapping[str, Any], has_formula: bool) -> list[str]:
    """Only a continuous outcome with no point masses can take a sigma."""
    if draws.kernel.discrete or draws.kernel.points or draws.n_draws < calibration.FEWEST_DRAWS:
        return []
    rows = _some_rows(observed)
    left_out = calibration.leave_out(draws.thinned(_SAMPLED_DRAWS), observed, rows, quietly=True)
    pit = left_out.pit(np.random.default_rng(calibration.SEED))
    at_rows = {name: np.asarray(values)[rows] for name, values in covariates.items()}
    return advice(pit, left_out.means, at_rows, has_formula=has_formula)


def _cdf_values(at_means: Sequence[Distributions]) -> dict[str, Floats]:
    """At each of the three means, the CDF there and two thirds of a standard deviation to either side."""
    offsets = {"mean - 2/3 sd": -2 / 3, "mean": 0.0, "mean + 2/3 sd": 2 / 3}
    sd = np.mean([mixtures.std() for mixtures in at_means[:: 1 + len(at_means) // _SAMPLED_DRAWS]], axis=0)
    y = at_means[0].means[:, None] + sd[:, None] * np.array(list(offsets.values()))
    values = np.array([[mixtures.centile(column) for column in y.T] for mixtures in at_means])
    return {
        f"CDF({offset}) at the {place} mean": values[:, j, i]
        for i, place in enumerate(TYPICAL)
        for j, offset in enumerate(offsets)
    }


def diagnose(idata: Any, *, model: Any = None, var_name: str | None = None) -> Diagnosis:
    """Check a DPGLM fit, and say what to change.

    Atoms have no identity, so their R-hat says nothing. This judges every other parameter, the log likelihood,
    and CDF values at the lowest, middle and highest fitted mean. It also looks for a short truncation, atoms on
    the edge of the default base, a kernel wider than the residuals, and rows beyond the atoms. Where the
    leave-one-out residuals of a tilted fit show a spread or a shape that it misses, it advises a `sigma`.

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
    fitted, posterior = (
        prediction_of(conditional(idata, model=model, var_name=var_name)),
        trace_group(idata, "posterior"),
    )
    model, jumps = pymc_model(model), f"{fitted.draws.term.name}_jumps"
    names = [var.name for var in model.free_RVs if var.name in posterior and not is_baseline(var)]
    return examine(idata, model, fitted, scalars(posterior, [name for name in names if name != jumps]))


def examine(
    idata: Any,
    model: pm.Model,
    fitted: Prediction,
    parameters: dict[str, Floats],
    covariates: Mapping[str, Any] | None = None,
) -> Diagnosis:
    """`covariates` are a formula's terms, which the advice may name. Without them it names those of `fitted`."""
    draws, observed, posterior = fitted.draws, fitted.observations, trace_group(idata, "posterior")
    if observed is None:
        raise ValueError(f"{draws.term.name} is not observed, so there is no fit to diagnose.")
    stats, shape = trace_group(idata, "sample_stats"), (posterior.sizes["chain"], posterior.sizes["draw"])
    recorded = stats.get("dpglm_log_likelihood") if stats is not None and len(terms_of(model)) == 1 else None
    as_recorded = fitted.as_recorded().draws
    if recorded is None or recorded.shape != shape or not recorded.values.any():
        recorded = _log_likelihood(as_recorded, observed)
    at_means = _typical(draws, observed)
    outcomes: Sequence[Distributions] = at_means
    if isinstance(as_recorded, SuccessDraws):  # The data tell the distribution of successes, and hardly the latent one.
        trials = np.full(len(TYPICAL), np.ceil(np.median(as_recorded.trials)))
        outcomes = [as_recorded.of(each, trials) for each in at_means]
    derived = {"log likelihood": np.asarray(recorded), **_cdf_values(outcomes)}
    # A CDF value that is the same in every draw has nothing to mix.
    table = mixing_table(
        parameters | {name: each.reshape(shape) for name, each in derived.items() if np.ptp(each) > 1e-8}
    )
    problems = list(mixing_problems(table, idata, posterior.sizes["chain"]))
    family, present = draws.term.family, np.flatnonzero(observed.informative)
    found = family.findings(
        draws.term.baseline,
        observed.take(present),
        (each.take(present) for each in draws.thinned(_SAMPLED_DRAWS).each()),
        dict(list(enumerate(at_means))[:: 1 + len(at_means) // _SAMPLED_DRAWS]),
        Evaluator(model, posterior, fitted_data(idata, model)).compile,
    )
    terms = fitted.covariates if covariates is None else covariates
    advised = _advice(draws, observed, terms, covariates is not None) if family.advises_sigma else []
    return Diagnosis([*problems, *found.problems], table, found.rows_beyond, advised)
