"""Checks of a fit: the mixing of identified quantities, and the faults that a DPGLM can have."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpglm.distributions import crm
from pymc_dpglm.distributions.censoring import terms_of
from pymc_dpglm.distributions.grid import is_grid
from pymc_dpglm.kernels.discrete import Count
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.posterior import calibration
from pymc_dpglm.posterior.advice import advice
from pymc_dpglm.posterior.conditional import Conditional, Observed
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.posterior.evaluator import Evaluator, fitted_data
from pymc_dpglm.posterior.from_pymc import conditional, pymc_model
from pymc_dpglm.posterior.interface import Distributions
from pymc_dpglm.posterior.mixtures import Mixtures
from pymc_dpglm.posterior.terms import Term
from pymc_dpglm.shims import trace_group

_HIGHEST_R_HAT, _LOWEST_ESS = 1.01, 400
_PLACES = ("lowest", "middle", "highest")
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


def _some_rows(observed: Observed) -> Ints:
    present = np.flatnonzero(~np.isnan(observed.y))
    return present[:: math.ceil(len(present) / _MOST_ROWS)]


def _log_likelihood(draws: Draws, observed: Observed) -> Floats:
    """In each draw. Of many rows it takes a sample, which mixes as the whole does."""
    rows = _some_rows(observed)
    ends, weights = (observed.lower[rows], observed.upper[rows]), observed.weights[rows]
    return np.array([weights @ each.take(rows).log_density(*ends) for each in draws.each()])


def _typical(draws: Draws, observed: Observed) -> Iterator[Distributions]:
    """In each draw, the distributions at the lowest, middle and highest fitted mean, with those rows' sigmas."""
    sample, rows, present = draws.thinned(_SAMPLED_DRAWS), slice(0, draws.n_rows), ~np.isnan(observed.y)

    def posterior_mean(parameter: Any) -> Floats:
        total = sum((parameter(index, rows) for index in range(sample.n_draws)), np.zeros(draws.n_rows))
        return total[present] / sample.n_draws

    means = posterior_mean(sample.means)
    chosen = means.argsort()[[0, len(means) // 2, -1]]
    sigmas = None if draws.term.sigma is None else posterior_mean(sample.sigmas)[chosen]
    return (draws.at_means(index, means[chosen], sigmas) for index in range(draws.n_draws))


class _Rows(NamedTuple):
    """What the observed rows show of a tilted baseline, averaged over draws."""

    n_rows: int
    beyond: float
    kernel_to_residual: float


def _scan_rows(all_draws: Draws, observed: Observed) -> _Rows:
    draws, present = all_draws.thinned(_SAMPLED_DRAWS), ~np.isnan(observed.y)
    y, weights, beyond, squares = observed.y[present], observed.weights[present], 0.0, []
    for index in range(draws.n_draws):
        mixtures = draws.at_means(index, draws.means(index, slice(0, draws.n_rows))[present])
        beyond += mixtures.beyond.sum()
        variances = mixtures.kernel.variance(mixtures.means)
        squares.append(np.average((y - mixtures.means) ** 2 / variances.clip(min=1e-200), weights=weights))
    # Censored residuals are too small, and a discrete kernel cannot be narrower than whole numbers allow.
    exact = (observed.lower == observed.upper)[present].all()
    judged = exact and observed.trials is None and not isinstance(draws.form, Count)
    return _Rows(len(y), beyond / draws.n_draws, judged * np.mean(squares) ** -0.5)


def _advice(draws: Draws, observed: Observed, covariates: Mapping[str, Any], has_formula: bool) -> list[str]:
    """Only a continuous outcome with no point masses can take a sigma."""
    if draws.form.discrete or draws.form.points or draws.n_draws < calibration.FEWEST_DRAWS:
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
        for i, place in enumerate(_PLACES)
        for j, offset in enumerate(offsets)
    }


def scalars(posterior: xr.Dataset, names: list[str]) -> dict[str, Floats]:
    """The (chain, draw) values of each element of some variables."""
    series = {}
    for name in names:
        values = posterior[name].transpose("chain", "draw", ...)
        for index in np.ndindex(values.shape[2:]):
            labels = ", ".join(str(values[dim].values[k]) for dim, k in zip(values.dims[2:], index, strict=True))
            series[f"{name}[{labels}]" if index else name] = values.values[(..., *index)]
    return series


def mixing_table(series: dict[str, Floats]) -> pd.DataFrame:
    """A series that never moves is stuck."""
    import arviz as az  # It takes a second to import, and PyMC 6 puts that off.

    rows = {
        name: (float(az.rhat(values)) if len(values) > 1 else np.nan, float(az.ess(values)))
        if np.ptp(values)
        else (np.inf, 0.0)
        for name, values in series.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk"])


def _mixing_problems(table: pd.DataFrame, idata: Any, n_chains: int) -> Iterator[str]:
    if n_chains == 1:
        yield "One chain cannot show that sampling converged: sample with chains=4."
    elif count := int((table.r_hat > _HIGHEST_R_HAT).sum()):
        yield (
            f"The chains disagree on {count} of the quantities (R-hat is {table.r_hat.max():.3f} for "
            f"{table.r_hat.idxmax()}): raise tune and draws."
        )
    if count := int((~(table.ess_bulk >= _LOWEST_ESS)).sum()):
        ess = table.ess_bulk.fillna(0)
        slowest = f"{ess.min():.0f} for {ess.idxmin()}"
        yield f"There are under {_LOWEST_ESS} effective draws for {count} of the quantities ({slowest}): raise draws."
    stats = trace_group(idata, "sample_stats")
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        yield f"NUTS diverged in {count} draw(s): pass target_accept=0.95, or centre and scale the covariates."


def _truncation_problems(term: Term, sample: list[Mixtures], offsets: list[Floats]) -> Iterator[str]:
    """Small jumps may carry weight harmlessly, as they do under a large alpha, if the atoms are dense."""
    shares, densities = np.zeros((2, len(_PLACES)))
    for mixtures, offset in zip(sample, offsets, strict=True):
        atoms, inside = mixtures.atoms, ~mixtures.beyond
        log_jumps = np.where(np.isin(atoms, mixtures.kernel.points), np.inf, mixtures.log_weights - offset)
        smallest = np.argsort(log_jumps)[: max(len(atoms) // 10, 1)]
        shares[inside] += mixtures.probabilities[:, smallest].sum(axis=1) / len(sample)
        reach = 2 * mixtures.std()
        near = (np.abs(atoms - mixtures.means[:, None]) < reach[:, None]).sum(axis=1)
        width = np.sqrt(mixtures.kernel.variance(mixtures.means))
        densities += near * width / (2 * reach) / len(sample)
    if (short := (shares > 0.005) & (densities < 1)).any():
        worst = int(np.argmax(shares * short))
        yield (
            f"The truncation is too short, as the smallest tenth of the jumps carries {shares[worst]:.1%} of the "
            f"weight at the {_PLACES[worst]} fitted mean: raise n_atoms of {term.baseline.name} above {len(atoms)}, "
            "or widen the kernel."
        )


def _edge_problems(sample: list[Mixtures]) -> Iterator[str]:
    """Weight on the last cell of a grid, unless the support ends there, shows a grid that is too short."""
    kernel, atoms = sample[0].kernel, sample[0].atoms
    cells = np.flatnonzero(kernel.smoothed(atoms))
    if kernel.discrete or len(cells) < 2:
        return
    for side, (last, before), bound in (("lower", cells[:2], kernel.lower), ("upper", cells[:-3:-1], kernel.upper)):
        # A mean between the last cell and a point mass is made of that point, and asks for no longer grid.
        if bound in kernel.points or abs(atoms[last] - bound) < abs(atoms[before] - atoms[last]):
            continue
        share = 0.0
        for mixtures in sample:
            weights = (np.sign(atoms[last] - atoms[before]) * (mixtures.means - atoms[last]) >= 0).astype(float)
            weights[~mixtures.beyond] = mixtures.probabilities[:, last]
            share += weights.max() / len(sample)
        if share > 0.05:
            yield (
                f"Atoms press on the {side} edge of the default base, with {share:.0%} of the weight at "
                f"{atoms[last]:.6g} for a fitted mean: rebuild the model on these outcomes, or pass a larger "
                "dispersion= or a wider base."
            )


def _row_problems(rows: _Rows) -> Iterator[str]:
    if rows.kernel_to_residual > 1.05:
        yield (
            f"The kernel is {rows.kernel_to_residual:.1f} times as wide as the residuals, so intervals are too wide: "
            "pass a narrower kernel, or a smaller dispersion=."
        )
    if rows.beyond > 0.01 * rows.n_rows:
        yield (
            f"On average {rows.beyond:.1f} of {rows.n_rows} rows have a mean beyond the atoms, where the outcome's "
            "distribution is the kernel alone: widen the base, raise n_atoms, or use a link that suits the support."
        )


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
    fitted, posterior = conditional(idata, model=model, var_name=var_name), trace_group(idata, "posterior")
    model, jumps = pymc_model(model), f"{fitted._draws.term.name}_jumps"
    names = [var.name for var in model.free_RVs if var.name in posterior and not crm.is_baseline(var)]
    return examine(idata, model, fitted, scalars(posterior, [name for name in names if name != jumps]))


def examine(
    idata: Any,
    model: pm.Model,
    fitted: Conditional,
    parameters: dict[str, Floats],
    covariates: Mapping[str, Any] | None = None,
) -> Diagnosis:
    """`covariates` are a formula's terms, which the advice may name. Without them it names those of `fitted`."""
    draws, observed, posterior = fitted._draws, fitted._observed, trace_group(idata, "posterior")
    if observed is None:
        raise ValueError(f"{draws.term.name} is not observed, so there is no fit to diagnose.")
    stats, shape = trace_group(idata, "sample_stats"), (posterior.sizes["chain"], posterior.sizes["draw"])
    recorded = stats.get("dpglm_log_likelihood") if stats is not None and len(terms_of(model)) == 1 else None
    as_recorded = fitted._as_recorded()._draws
    if recorded is None or recorded.shape != shape or not recorded.values.any():
        recorded = _log_likelihood(as_recorded, observed)
    at_means: list[Any] = list(_typical(draws, observed))
    outcomes = at_means
    if isinstance(as_recorded, SuccessDraws):  # The data tell the distribution of successes, and hardly the latent one.
        trials = np.full(len(_PLACES), np.ceil(np.median(as_recorded.trials)))
        outcomes = [as_recorded.of(each, trials) for each in at_means]
    derived = {"log likelihood": np.asarray(recorded), **_cdf_values(outcomes)}
    # A CDF value that is the same in every draw has nothing to mix.
    table = mixing_table(
        parameters | {name: each.reshape(shape) for name, each in derived.items() if np.ptp(each) > 1e-8}
    )
    problems = list(_mixing_problems(table, idata, posterior.sizes["chain"]))
    if draws.term.sigma is not None:
        return Diagnosis(problems, table, 0.0)
    rows = _scan_rows(draws, observed)
    problems += [*_row_problems(rows), *_baseline_problems(idata, model, draws.term, at_means)]
    found = _advice(draws, observed, fitted._covariates if covariates is None else covariates, covariates is not None)
    return Diagnosis(problems, table, rows.beyond, found)


def _baseline_problems(idata: Any, model: pm.Model, term: Term, at_means: list[Mixtures]) -> Iterator[str]:
    chosen = range(0, len(at_means), 1 + len(at_means) // _SAMPLED_DRAWS)
    sample = [at_means[index] for index in chosen]
    if crm.is_baseline(term.baseline) and term.baseline.owner.op.layout.n_free:
        given, (_, center, fixed) = crm.Parameters(*term.baseline.owner.inputs), term.baseline.owner.op.layout
        evaluator = Evaluator(model, trace_group(idata, "posterior"), fitted_data(idata, model))
        theta, scale, mean = map(evaluator.compile, (given.theta, given.center_scale, given.center_mean))
        offsets = [crm.weight_offset(at_means[k].atoms, center, theta(k), scale(k), mean(k), fixed) for k in chosen]
        yield from _truncation_problems(term, sample, offsets)
    if is_grid(term.baseline):
        yield from _edge_problems(sample)
