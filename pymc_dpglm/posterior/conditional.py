"""The outcome's distribution at chosen rows, draw by draw."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_dpglm.posterior.prediction import Prediction


class Conditional:
    """The distribution of a DPGLM's outcome at some rows, in every posterior draw. Made by `conditional`.

    Each method returns a `DataArray` with the dimensions chain, draw and obs, and y, quantile or limit where it
    takes a list of them. Pass it to `az.summary`, subtract two for a contrast, or use `table` for a summary.
    A censored outcome is described as it was before censoring. With trials, the outcome is the probability of a
    success, unless `trials` were given. A yes/no or an ordered outcome takes its labels as y, and its mean and
    quantiles are of their scores 0, 1, 2 and so on.
    """

    def __init__(self, prediction: Prediction) -> None:
        self._prediction = prediction

    def __repr__(self) -> str:
        draws = self._prediction.draws
        return f"<Conditional of {draws.term.name}: {draws.n_rows:,} rows, {draws.n_draws:,} draws>"

    def mean(self) -> xr.DataArray:
        """The mean, which is `mu`."""
        return self._prediction.answer("mean", None)

    def std(self) -> xr.DataArray:
        """The outcome's standard deviation."""
        return self._prediction.answer("std", None)

    def centile(self, y: ArrayLike) -> xr.DataArray:
        """P(Y <= y), a probability from 0 to 1, for one y a row."""
        return self._prediction.answer("centile", y)

    def log_likelihood(self, y: ArrayLike) -> xr.DataArray:
        """The log of `pdf`, for one y a row. Each y is taken as one exact outcome, with no censoring or weight.

        At the fitted rows of an outcome with trials, y counts the successes in those trials.
        """
        return self._prediction.answer("log_likelihood", y)

    def z_score(self, y: ArrayLike) -> xr.DataArray:
        """The standard Normal's quantile at the centile of y, for one y a row, as on a growth chart.

        Where y has a probability of its own, as a count or a point mass does, half of that counts as below it. The
        result stays finite far into both tails, and is infinite only where the outcome cannot reach y. Successes are
        taken as in `log_likelihood`.
        """
        return self._prediction.answer("z_score", y)

    def crps(self, y: ArrayLike) -> xr.DataArray:
        """The continuous ranked probability score of each draw's own distribution, for one y a row. Lower is better.

        It is the integral of (F(t) - [y <= t])^2 over t, in the outcome's units. To compare models use
        ``Fit.score(kind="crps")``, which scores the posterior predictive distribution, and is at most the mean of these
        draws. Successes are taken as in `log_likelihood`.
        """
        return self._prediction.answer("crps", y)

    def pdf(self, y: ArrayLike) -> xr.DataArray:
        """The density of every row at every y.

        For counts, for a finite scale, and exactly at a point mass, it is the probability P(Y = y).
        """
        return self._prediction.answer("pdf", y)

    def cdf(self, y: ArrayLike) -> xr.DataArray:
        """P(Y <= y) for every row and every y."""
        return self._prediction.answer("cdf", y)

    def exceedance(self, y: ArrayLike) -> xr.DataArray:
        """P(Y > y) for every row and every y. Unlike ``1 - cdf`` it stays accurate far in the tail."""
        return self._prediction.answer("exceedance", y)

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """The quantile of every row at every probability q: the least y at which the CDF reaches q."""
        return self._prediction.answer("quantile", q)

    def restricted_mean(self, limit: ArrayLike) -> xr.DataArray:
        """E min(Y, limit) for every row and every limit: the restricted mean survival time, or a capped cost's mean."""
        return self._prediction.answer("restricted_mean", limit)

    def table(self, kind: str, at: ArrayLike | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The posterior mean and interval of one of the methods, computed in blocks of rows to bound memory.

        Parameters
        ----------
        kind : str
            The method's name: "mean", "std", "centile", "z_score", "log_likelihood", "crps", "pdf", "cdf",
            "exceedance", "quantile" or "restricted_mean".
        at : array_like, optional
            That method's argument, if it has one.
        prob : float, default 0.95
            The probability of the equal-tailed interval.

        Returns
        -------
        DataFrame
            With the columns obs, the covariates where known, at (NaN for mean and std), mean, lower and upper.
            Quantiles of an outcome with labels also have label, the level that is most probably the quantile.
        """
        return self._prediction.table(kind, at, prob)

    def average(self, by: Any = None) -> "Conditional":
        """The rows' distributions mixed into one, or into one a group: the outcome of a row picked at random.

        Its mean and its probabilities are the averages of the rows'. Its quantiles and its standard deviation are not,
        as they include the variation between rows. A fitted row counts as often as its frequency weight says,
        and a survey's by its sampling weight, so that the average is of the population.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            The names of covariates, as in `table`, or one label a row. With one grouping, `obs` holds its labels.
        """
        fitted, n_rows = self._prediction.observations, self._prediction.draws.n_rows
        if fitted is None:
            return Conditional(self._prediction.average(by, np.ones(n_rows)))
        return Conditional(self._prediction.average(by, fitted.weights, self._prediction.population))


def prediction_of(conditional: Conditional) -> Prediction:
    """For the package's own use."""
    return conditional._prediction
