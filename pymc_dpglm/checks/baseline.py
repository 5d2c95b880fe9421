"""Checks of a fitted baseline: its truncation, the ends of its grid, its kernel, and means beyond its atoms."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.baselines.grid.prior import is_grid
from pymc_dpglm.baselines.tilting.mixtures import Mixtures
from pymc_dpglm.baselines.truncated.crm import CRMInputs, weight_offset
from pymc_dpglm.checks.residuals.pit import few_draws
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.protocol import ByRow, has_varying
from pymc_dpglm.kernels.discrete import Count
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.posterior.evaluator import Evaluator

TYPICAL = ("lowest", "middle", "highest")
"""The fitted means at which a baseline is examined."""

SAMPLED_DRAWS = 40
"""The draws that the checks of the baseline look at."""
_MUCH_UNSEEN, _MUCH_AT_AN_EDGE = 0.05, 0.15


def typical_rows(draws: Draws, observed: Observations) -> ByRow:
    """The posterior mean parameters of the rows with the lowest, middle and highest fitted mean."""
    sample, totals = few_draws(draws, draws.n_rows), dict[str, Any]()
    for index in range(sample.n_draws):
        for name, values in sample.parameters(index, slice(0, draws.n_rows)).items():
            totals[name] = totals.get(name, 0.0) + values
    rows = np.flatnonzero(observed.informative)
    chosen = rows[totals["mu"][rows].argsort()[[0, len(rows) // 2, -1]]]
    return {name: values[chosen] / sample.n_draws for name, values in totals.items()}


def _of_few_atoms(name: str, sample: list[Mixtures], offsets: list[Floats]) -> Iterator[Finding]:
    """Small jumps may carry weight harmlessly, as they do under a large alpha, if the atoms are dense."""
    shares, densities = np.zeros((2, len(TYPICAL)))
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
            Finding(
                ModelWarning,
                f"The truncation is too short, as the smallest tenth of the jumps carries {shares[worst]:.1%} of the "
                f"weight at the {TYPICAL[worst]} fitted mean.",
                f"Raise n_atoms of {name} above {len(atoms)}, or widen the kernel.",
            )
        )


def _of_edges(sample: list[Mixtures]) -> Iterator[Finding]:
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
        if share > _MUCH_AT_AN_EDGE:
            yield (
                Finding(
                    ModelWarning,
                    f"Atoms press on the {side} edge of the default base, with {share:.0%} of the weight at "
                    f"{atoms[last]:.6g} for a fitted mean.",
                    "Pass a larger dispersion=, or build the model anew if it was built on other outcomes.",
                )
            )


def _of_rows(outcomes: Observations, fitted: Iterable[Any], is_default: bool) -> tuple[list[Finding], float]:
    """A kernel that is wider than the residuals, and means that lie beyond the atoms."""
    beyond, squares, problems = [], [], []
    for mixtures in fitted:
        beyond.append(mixtures.beyond.sum())
        variances = mixtures.kernel.variance(mixtures.means).clip(min=1e-200)
        squares.append(np.average((outcomes.y - mixtures.means) ** 2 / variances, weights=outcomes.weights))
    # Censored residuals are too small, and a discrete kernel cannot be narrower than whole numbers allow.
    judged = not (
        outcomes.censored.any()
        or outcomes.truncation
        or outcomes.trials is not None
        or isinstance(mixtures.kernel, Count)
    )
    if judged and (ratio := np.mean(squares) ** -0.5) > 1.05:
        problems.append(
            Finding(
                ModelWarning,
                f"The kernel is {ratio:.1f} times as wide as the residuals, so intervals are too wide.",
                "Pass a narrower kernel, or a smaller dispersion=.",
            )
        )
    if (rows_beyond := float(np.mean(beyond))) > 0.01 * outcomes.n_rows:
        problems.append(
            Finding(
                ModelWarning,
                f"On average {rows_beyond:.1f} of {outcomes.n_rows} rows have a mean beyond the atoms, where the "
                "outcome's distribution is the kernel alone.",
                "Build the model anew with these outcomes as observed=, and use a link that suits the support."
                if is_default
                else "Widen the base, raise n_atoms, or use a link that suits the support.",
            )
        )
    return problems, rows_beyond


def of_truncation(draws: Draws, observed: Observations) -> Iterator[Finding]:
    """No row tells how much of the distribution lies outside every window."""
    if observed.truncation is None:
        return
    start, stop = (np.full(draws.n_rows, end) for end in (observed.truncation[0].min(), observed.truncation[1].max()))
    seen = np.mean([np.exp(each.log_density(start, stop)) for each in few_draws(draws, draws.n_rows).each()], axis=0)
    if (unseen := 1 - np.average(seen, weights=observed.weights)) > _MUCH_UNSEEN:
        yield (
            Finding(
                DataWarning,
                f"About {unseen:.0%} of the fitted distribution lies outside {start[0]:.6g} to {stop[0]:.6g}, where "
                "truncation hides every outcome. That share, and so the mean and its coefficients, rest on the "
                "prior's shape.",
                "Report ratios of probabilities within those limits, such as survival given entry.",
            )
        )


def of_baseline(
    draws: Draws, observed: Observations, typical: ByRow, evaluator: Evaluator
) -> tuple[list[Finding], float]:
    """The findings, and the mean number of rows beyond the atoms. `typical` holds the `typical_rows`."""
    indices = range(0, draws.n_draws, math.ceil(draws.n_draws / SAMPLED_DRAWS))
    sample: list[Any] = [draws.at(index, typical) for index in indices]
    if not isinstance(sample[0], Mixtures):  # A shifted baseline goes wherever the mean does.
        return [], 0.0
    baseline, present = draws.term.baseline, np.flatnonzero(observed.informative)
    fitted = (each.take(present) for each in few_draws(draws, len(present)).each())
    is_default = is_grid(baseline) or has_varying(draws.term.family)
    findings, rows_beyond = _of_rows(observed.take(present), fitted, is_default)
    if is_default:
        findings += _of_edges(sample)
    elif is_baseline(baseline) and baseline.owner.op.n_free:
        inputs = CRMInputs(*baseline.owner.inputs)
        _, center, fixed = baseline.owner.op.layout
        theta, scale, mean = map(evaluator.compile, (inputs.theta, inputs.center_scale, inputs.center_mean))
        offsets = [
            weight_offset(each.atoms, center, theta(k), scale(k), mean(k), fixed)
            for k, each in zip(indices, sample, strict=True)
        ]
        findings += _of_few_atoms(baseline.name, sample, offsets)
    return findings, rows_beyond
