"""A fit's residuals, in a few posterior draws and at a sample of its rows.

If the model is right, then in any one posterior draw the rows' probability integral transforms (PIT) are independent
and uniform, however many parameters were fitted (Johnson 2007, Bayesian Analysis 2). So a function of the PIT that has
mean zero keeps that mean when it is averaged over draws, and loses variance. No row need be left out, even with random
effects. A count or a censored outcome covers a range of the PIT, over which the function is averaged too.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.core.records import just_below
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.posterior.draws import Draws, SuccessDraws

SEED = 2502_17827
"""Not a small number, whose stream simulated covariates might share."""

MOST_ROWS = 4000
_ROWS_TIMES_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000, 8, 40
"""The Monte Carlo variance of a sum of residuals is at most its sampling variance over the number of draws."""


def some_rows(observed: Observations, most: int) -> Ints:
    """Ascending informative rows. They are picked at random, since even steps can fall in with a table's order."""
    rows = np.flatnonzero(observed.informative & (True if observed.trials is None else observed.trials > 0))
    return rows if len(rows) <= most else np.sort(np.random.default_rng(SEED).choice(rows, most, replace=False))


def few_draws(draws: Draws, n_rows: int) -> Draws:
    return draws.thinned(int(np.clip(_ROWS_TIMES_DRAWS // n_rows, _FEWEST_DRAWS, _MOST_DRAWS)))


def at_rows(
    draws: Draws, observed: Observations, rows: Ints, indices: Iterable[int] | None = None
) -> Iterator[Distributions]:
    """In each draw, or in some, the distributions of some fitted rows as recorded: with trials, of the successes."""
    successes = None if observed.trials is None else SuccessDraws(draws, observed.trials)
    for index in range(draws.n_draws) if indices is None else indices:
        parameters = draws.parameters(index, slice(0, draws.n_rows))
        each = draws.at(index, {name: values[rows] for name, values in parameters.items()})
        yield each if successes is None else successes.of(each, successes.trials[rows])


def polynomials(u: Floats, degrees: list[int]) -> Floats:
    """Legendre's, which have mean 0 and variance 1, and are uncorrelated, if u is uniform. The last axis is theirs."""
    return legendre.legvander(2 * u - 1, max(degrees))[..., degrees] * np.sqrt(2 * np.array(degrees) + 1)


class Residuals(NamedTuple):
    """The outcomes of some `rows`, and in each draw their means and the CDF just `below` and `at` them, (draws, rows).

    `sds` are the posterior means of the rows' standard deviations.
    """

    rows: Ints
    observed: Observations
    means: Floats
    sds: Floats
    below: Floats
    at: Floats

    @classmethod
    def of(cls, draws: Draws, observed: Observations) -> "Residuals":
        own, parts = observed.take(rows := some_rows(observed, MOST_ROWS)), []
        has_steps = draws.term.kernel.discrete or bool(draws.term.kernel.points) or own.censored.any()
        for each in at_rows(few_draws(draws, len(rows)), observed, rows):
            at = each.centile(own.upper)
            parts.append([each.means, each.std(), each.centile(just_below(own.lower)) if has_steps else at, at])
        means, sds, below, at = np.transpose(parts, (1, 0, 2))
        return cls(rows, own, means, sds.mean(axis=0).clip(min=1e-150), below, at)

    def smooth(self, degrees: list[int]) -> Floats:
        """The polynomials of the PIT in Neyman's (1937) smooth test, (draws, rows, degrees).

        Those of degree 1 to 4 respond to the place, the spread, the skewness and the tails. They are bounded, so that
        one outlier raises no alarm.
        """
        if np.array_equal(self.below, self.at):
            return polynomials(self.at, degrees)
        nodes, weights = legendre.leggauss(max(degrees) // 2 + 1)
        places = self.below + (self.at - self.below) * (nodes[:, None, None] + 1) / 2
        return np.tensordot(weights / 2, polynomials(places, degrees), 1)

    @property
    def pearson(self) -> Floats:
        """The raw residuals over their standard deviations, (draws, rows).

        A censored row has no raw residual. If any is censored, all rows have the polynomial of degree 1 in its place.
        """
        return (
            self.smooth([1])[..., 0] if self.observed.censored.any() else (self.observed.lower - self.means) / self.sds
        )

    def of_shares(self, draws: Draws, observed: Observations, thresholds: Floats) -> tuple[Floats, Floats]:
        """Whether each outcome is at most each threshold, less the fitted chance of that; and that chance.

        Both are (draws, rows, thresholds). `draws` and `observed` are those that the residuals were made of.
        """
        fitted = at_rows(few_draws(draws, len(self.rows)), observed, self.rows)
        chances = np.array([each.tail(thresholds) for each in fitted])
        below, width = self.below[..., None], (self.at - self.below).clip(min=1e-300)[..., None]
        lower, upper = self.observed.lower[:, None], self.observed.upper[:, None]
        happened = np.where(upper <= thresholds, 1.0, (lower <= thresholds) * ((chances - below) / width).clip(0, 1))
        return happened - chances, chances


def as_simple_sample(draws: Draws, observed: Observations, survey: Survey | None) -> Observations:
    """The rows with frequency weights under which a test of their residuals allows for a survey's design.

    They have the lesser of the effective sizes for the residuals' place and for their spread.
    """
    if survey is None:
        return observed
    residuals = Residuals.of(draws, observed)
    features = residuals.smooth([1, 2]).mean(axis=0).T
    of_place, of_spread = (survey.effective_weights(residuals.rows, each[:, None]) for each in features)
    return observed._replace(weights=np.minimum(of_place, of_spread))
