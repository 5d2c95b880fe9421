"""The leave-one-out probability integral transform."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.checks.residuals.pit import SEED, as_simple_sample, some_rows
from pymc_dpglm.checks.scores import of_leaving_out_for_calibration
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.observations import Observations, in_window
from pymc_dpglm.core.progress import progress
from pymc_dpglm.core.records import just_below
from pymc_dpglm.core.shims import leave_one_out_weights
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.posterior.formula.fitted_rows import survey_of
from pymc_dpglm.posterior.prediction import Prediction

_BLOCK_ROWS, FEWEST_DRAWS = 1000, 30
_MOST_COPIES, _MOST_ROWS = 200_000, 10_000
_DRAWS, _ROWS_TIMES_DRAWS = (200, 1000), 2_000_000
"""Among many rows, leaving out one changes little, and the fewer draws are enough."""


def _by_draw(mixtures: Distributions, rows: Observations, steps: bool) -> list[Floats]:
    """Each row's log likelihood and mean, and the CDF just below and at its record. `steps` says if the CDF has any."""
    lower, upper = in_window(rows.lower, rows.upper, *rows.truncation) if rows.truncation else (rows.lower, rows.upper)
    at = mixtures.centile(upper)
    below = mixtures.centile(just_below(lower)) if steps or (lower < upper).any() else at
    if rows.truncation is None:
        return [mixtures.log_density(lower, upper), mixtures.means, below, at]
    seen, before = mixtures.log_density(*rows.truncation), mixtures.centile(just_below(rows.truncation[0]))
    centiles = ((np.array([below, at]) - before) / np.exp(seen)).clip(0, 1)
    return [mixtures.log_density(lower, upper) - seen, mixtures.means, *centiles]


class LeftOut(NamedTuple):
    """For some rows: the CDF just below and at each record under the fit to the others, and the fitted mean.

    `pareto_k` tells how far the importance sampling can be trusted (Vehtari, Gelman and Gabry 2017).
    """

    below: Floats
    at: Floats
    means: Floats
    pareto_k: Floats

    def pit(self, rng: np.random.Generator, rows: Any = slice(None)) -> Floats:
        """Where a record covers a range of the CDF, as a count or a censored value does, the PIT is drawn from it."""
        below, at = self.below[rows], self.at[rows]
        return below + rng.random(len(at)) * (at - below)


def leave_out(draws: Draws, observed: Observations, rows: Ints, powers: Floats, *, quietly: bool = False) -> LeftOut:
    """Leave out each of some ascending rows, whose outcomes are present, in turn.

    `powers` are those to which the posterior raises the likelihood of one copy of each row.
    """
    steps, found = bool(draws.kernel.points) or draws.kernel.discrete, []
    blocks = np.array_split(rows, math.ceil(len(rows) / _BLOCK_ROWS))
    with progress("Leaving out each row", len(blocks) * draws.n_draws, quietly=quietly) as advance:
        for block in blocks:
            span, records, parts = slice(block[0], block[-1] + 1), observed.take(block), []
            for each in draws.each(span):
                own = each if len(block) == len(each.means) else each.take(block - block[0])
                parts.append(_by_draw(own, records, steps))
                advance()
            log_likelihood, means, *centiles = np.transpose(parts, (1, 2, 0))
            weights, pareto_k = leave_one_out_weights(np.ascontiguousarray(powers[block, None] * log_likelihood))
            found.append([*(weights * centiles).sum(axis=-1), means.mean(axis=1), pareto_k])
    return LeftOut(*np.hstack(found))


def leave_one_out_pit(prediction: Prediction) -> tuple[Ints, Floats, Floats]:
    """For each copy of each observed row: its index, its centile under the fit to the others, and its fitted mean.

    Of several imputed copies the first is checked, by its own draws.
    """
    if (observed := prediction.observations) is None:
        raise ValueError("Calibration is checked on the fitted rows. Give it conditional(idata), with no mu or data.")
    if (n_draws := prediction.draws.n_draws // prediction.n_copies) < FEWEST_DRAWS:
        raise ValueError(f"Leaving out a row needs at least {FEWEST_DRAWS} draws, but there are {n_draws}.")
    draws, rows = prediction.as_recorded().draws, some_rows(observed, _MOST_ROWS)
    if isinstance(draws, SuccessDraws) and not np.array_equal(draws.trials, observed.trials):  # type: ignore[arg-type]
        raise ValueError("Calibration is checked in the fitted trials. Give it conditional(idata), with no trials.")
    powers = np.ones(observed.n_rows)
    if (survey := survey_of(prediction)) is not None:
        powers = as_simple_sample(prediction.draws, observed, survey).weights
    of_first = copy.copy(draws)
    of_first.n_draws = n_draws
    left_out = leave_out(
        of_first.thinned(int(np.clip(_ROWS_TIMES_DRAWS // len(rows), *_DRAWS))),
        observed,
        rows,
        powers,
        quietly=prediction.quietly,
    )
    rng = np.random.default_rng(SEED)
    warn(of_leaving_out_for_calibration(left_out.pareto_k))
    means = left_out.means if observed.trials is None else left_out.means / observed.trials[rows].clip(min=1)
    if (copies := observed.weights[rows].astype(np.int64)).sum() > _MOST_COPIES:
        copies = rng.binomial(copies, _MOST_COPIES / copies.sum())
    chosen = np.repeat(np.arange(len(rows)), copies)
    return rows[chosen], left_out.pit(rng, chosen), means[chosen]
