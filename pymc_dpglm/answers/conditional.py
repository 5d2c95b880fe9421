"""The outcome's distribution at chosen rows, draw by draw."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import stats

from pymc_dpglm.answers.comparing import compared
from pymc_dpglm.answers.predictive import check_kind, predictive_quantiles, predictive_scores, score_name
from pymc_dpglm.checks.answers import of_groups_unknown_to_the_model, of_question, of_single_trials
from pymc_dpglm.checks.chains.failures import of_failed_model
from pymc_dpglm.checks.new_rows import of_extrapolation, of_new_combinations, of_new_groups
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.posterior.formula.new_rows import read_new_rows
from pymc_dpglm.posterior.from_pymc import predict, pymc_model
from pymc_dpglm.posterior.labels import labelled
from pymc_dpglm.posterior.prediction import OF_RECORDS, Population, Prediction, Question
from pymc_dpglm.posterior.summaries import summarise

_WARNED_OF: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
"""The traces whose chains were said to have failed, which is said once."""


def _as_draws(source: Prediction, question: Question, values: Floats) -> xr.DataArray:
    coords = source.coords if question.dim is None else {**source.coords, question.dim: source.shown(question)}
    values = values.reshape([len(labels) for labels in coords.values()])
    return xr.DataArray(values, coords, tuple(coords), name=f"{source.draws.term.name}_{question.kind}")


def _labels(source: Prediction, repeats: int) -> pd.DataFrame:
    columns = {"obs": source.coords["obs"], **source.covariates}
    return pd.DataFrame({name: np.asarray(values).repeat(repeats) for name, values in columns.items()})


def _as_table(source: Prediction, question: Question, summary: Floats) -> pd.DataFrame:
    frame = _labels(source, question.width)
    frame["at"] = np.resize(source.shown(question), len(frame))
    frame["mean"], frame["lower"], frame["upper"] = summary.reshape(3, -1)
    return frame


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

    def _asked(self, kind: str, at: Any) -> tuple[Prediction, Question]:
        """The question, and the distributions that answer it."""
        source = self._prediction.as_recorded() if kind in OF_RECORDS else self._prediction
        question = source.asked(kind, at)
        warn(of_question(question, source))
        return source, question

    def _draws_of(self, kind: str, at: Any) -> xr.DataArray:
        source, question = self._asked(kind, at)
        return _as_draws(source, question, source.values(question))

    def mean(self) -> xr.DataArray:
        """The mean, which is `mu`."""
        return self._draws_of("mean", None)

    def std(self) -> xr.DataArray:
        """The outcome's standard deviation."""
        return self._draws_of("std", None)

    def centile(self, y: ArrayLike) -> xr.DataArray:
        """P(Y <= y), a probability from 0 to 1, for one y a row."""
        return self._draws_of("centile", y)

    def log_likelihood(self, y: ArrayLike) -> xr.DataArray:
        """The log of `pdf`, for one y a row. Each y is taken as one exact outcome, with no censoring or weight.

        At the fitted rows of an outcome with trials, y counts the successes in those trials.
        """
        return self._draws_of("log_likelihood", y)

    def z_score(self, y: ArrayLike) -> xr.DataArray:
        """The standard Normal's quantile at the centile of y, for one y a row, as on a growth chart.

        Where y has a probability of its own, as a count or a point mass does, half of that counts as below it. The
        result stays finite far into both tails, and is infinite only where the outcome cannot reach y. Successes are
        taken as in `log_likelihood`.
        """
        return self._draws_of("z_score", y)

    def crps(self, y: ArrayLike) -> xr.DataArray:
        """The continuous ranked probability score of each draw's own distribution, for one y a row. Lower is better.

        It is the integral of (F(t) - [y <= t])^2 over t, in the outcome's units. To compare models use
        ``Fit.score(kind="crps")``, which scores the posterior predictive distribution, and is at most the mean of these
        draws. Successes are taken as in `log_likelihood`.
        """
        return self._draws_of("crps", y)

    def pdf(self, y: ArrayLike) -> xr.DataArray:
        """The density of every row at every y.

        For counts, for a finite scale, and exactly at a point mass, it is the probability P(Y = y).
        """
        return self._draws_of("pdf", y)

    def cdf(self, y: ArrayLike) -> xr.DataArray:
        """P(Y <= y) for every row and every y."""
        return self._draws_of("cdf", y)

    def exceedance(self, y: ArrayLike) -> xr.DataArray:
        """P(Y > y) for every row and every y. Unlike ``1 - cdf`` it stays accurate far in the tail."""
        return self._draws_of("exceedance", y)

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """The quantile of every row at every probability q: the least y at which the CDF reaches q."""
        return self._draws_of("quantile", q)

    def restricted_mean(self, limit: ArrayLike) -> xr.DataArray:
        """E min(Y, limit) for every row and every limit: the restricted mean survival time, or a capped cost's mean."""
        return self._draws_of("restricted_mean", limit)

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
        validation.probability(prob)
        source, question = self._asked(kind, at)
        labels = source.draws.term.labels
        summary, modes = np.empty((3, source.draws.n_rows, question.width)), []
        for rows, values in source.blocks(question):
            if labels is not None and kind == "quantile":
                modes.append(stats.mode(values).mode.ravel())
            summary[:, rows] = source.summary(kind, values, prob)
        frame = _as_table(source, question, summary)
        if modes:
            frame.insert(len(frame.columns), "label", labelled(np.concatenate(modes), labels), allow_duplicates=True)
        return frame

    def contrast(
        self,
        reference: "Conditional",
        *,
        kind: str = "mean",
        at: ArrayLike | None = None,
        ratio: bool = False,
        prob: float = 0.95,
        draws: bool = False,
    ) -> Any:
        """How each row's distribution differs from that of a reference, draw by draw.

        Parameters
        ----------
        reference : Conditional
            From the same draws, with one row or as many as this has.
        kind, at, ratio, prob, draws
            As in `Fit.contrast`.

        Returns
        -------
        DataFrame or DataArray
            As from `table`, or with `draws` as from the other methods.

        Examples
        --------
        .. code-block:: python

            treated, control = (dp.conditional(idata, data={"x": x, "arm": arm}).average() for arm in (1, 0))
            treated.contrast(control, kind="quantile", at=[0.5, 0.9])
        """
        validation.probability(prob)
        own = self._prediction
        _check_reference(own, reference)
        question, values = compared([reference._prediction, own], kind, at, ratio=ratio, first="of the reference")
        return (
            _as_draws(own, question, values)
            if draws
            else _as_table(own, question, summarise(values, prob, own.n_copies))
        )

    def score(self, y: ArrayLike, kind: str = "log") -> pd.Series:
        """Each row's score for its outcome y, which is not censored, under the posterior predictive distribution.

        `kind` is "log", "crps" or "z_score", as in `Fit.score`. Successes are taken as in `log_likelihood`.
        """
        check_kind(kind)
        source, question = self._asked("log_likelihood", y)
        assert question.at is not None
        values = predictive_scores(source, kind, Observations.of(question.at, source.draws.kernel.support))
        return pd.Series(values, pd.Index(source.coords["obs"], name="obs"), name=score_name(kind))

    def interval(self, prob: float = 0.95) -> pd.DataFrame:
        """Limits for a new outcome in each row, with equal tails under the posterior predictive distribution.

        The table has the columns obs, the covariates where known, lower and upper. For a discrete outcome the limits
        are among its values, and hold at least `prob` between them.
        """
        validation.probability(prob)
        source, _ = self._asked("quantile", levels := np.array([1 - prob, 1 + prob]) / 2)
        lower, upper = (labelled(each, source.draws.term.labels) for each in predictive_quantiles(source, levels).T)
        return _labels(source, 1).assign(lower=lower, upper=upper)

    def average(self, by: Any = None) -> "Conditional":
        """The rows' distributions mixed into one, or into one a group: the outcome of a row picked at random.

        Its mean and its probabilities are the averages of the rows'. Its quantiles and its standard deviation are not,
        as they include the variation between rows. A fitted row counts as often as its frequency weight says,
        and a survey's by its sampling weight, so that the average is of the population. So does a new row that has the
        fit's column of weights. With `id`, each person counts once.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            The names of covariates, as in `table`, or one label a row. With one grouping, `obs` holds its labels.
        """
        source, fitted = self._prediction, self._prediction.observations
        frequencies = np.ones(source.draws.n_rows) if fitted is None else fitted.weights
        warn(of_groups_unknown_to_the_model(by, source))
        return Conditional(source.average(by, source.population() if source.population else Population(frequencies)))


def _check_reference(own: Prediction, reference: Any) -> None:
    if not isinstance(reference, Conditional):
        raise TypeError(f"reference must be another Conditional, but is {type(reference).__name__}.")
    ours, theirs = own.draws, reference._prediction.draws
    if theirs.n_rows not in (1, ours.n_rows):
        raise ValueError(f"The reference must have one row, or {ours.n_rows} as this has, but has {theirs.n_rows}.")
    baselines = [each.baseline_and_scale(each.n_draws - 1)[0] for each in (ours, theirs)]
    if theirs.n_draws != ours.n_draws or not np.array_equal(baselines[0], baselines[1]):
        raise ValueError("The reference comes from other draws, or from another term. Make both from one fit.")


def prediction_of(conditional: Conditional) -> Prediction:
    """For the package's own use."""
    return conditional._prediction


def in_trials(prediction: Prediction, trials: ArrayLike | None) -> Conditional:
    """Of the successes in these trials, if any are given."""
    found = prediction.with_trials(trials)
    if trials is not None and found.data is not None and np.asarray(trials).max() > 1:
        warn(of_single_trials(found.draws.term.name, found.data.observations))
    return Conditional(found)


def conditional(
    idata: Any,
    *,
    mu: ArrayLike | TensorVariable | None = None,
    data: Mapping[str, Any] | None = None,
    trials: ArrayLike | None = None,
    redraw: Sequence[str] = (),
    average_over: Sequence[str] = (),
    model: Any = None,
    var_name: str | None = None,
) -> Conditional:
    """The outcome's distribution in each posterior draw: at the fitted rows, at new data or at given means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample`, or of `pm.sample_prior_predictive`.
    mu : array_like or tensor, optional
        Means at which to tilt the baseline. The paper's baseline with mean m0 is ``mu=m0``. It may also be an
        expression in the model's variables, such as a Gaussian process at new points, which `redraw` then names.
    data : dict, optional
        New values, of any length, for the model's `pm.Data`, or for any variable that the mean uses, such as a mediator
        or a latent covariate. One number serves for all rows. The model itself is left as it is.
    trials : int or array_like, optional
        For a term with trials: predict the successes in this many, and not the probability of a success.
    redraw : list of str, optional
        Random variables to draw afresh in each draw, given the others: the effects of a new group, or a mediator.
    average_over : list of str, optional
        Random variables to average each row's distribution over, as for the population of groups.
    model : Model, optional
        By default the one in context. It may be a `bambi.Model`, and `data` is then a data frame. What `pm.do` has
        changed since sampling takes its new value. What `pm.set_data` has changed keeps its fitted one.
    var_name : str, optional
        The DPGLM term, if the model has several.

    Examples
    --------
    .. code-block:: python

        with model:
            dp.conditional(idata, data={"X": X_new}).table("quantile", [0.05, 0.5, 0.95])
    """
    prediction = predict(idata, model, var_name, mu, data, redraw, average_over)
    if _WARNED_OF.get(id(idata)) is not idata and (
        failed := list(of_failed_model(idata, pymc_model(model), prediction.draws.term))
    ):
        warn(failed)
        _WARNED_OF[id(idata)] = idata
    return in_trials(prediction, trials)


def at_new_rows(
    fitted: FormulaPosterior, table: Any, *, new_groups: bool = False, may_extrapolate: bool = False
) -> Prediction:
    """A formula's distributions at the rows of a user's table."""
    columns, n_rows = read_new_rows(fitted.specification, table)
    prediction = fitted.at(columns, np.arange(n_rows))
    if not may_extrapolate:
        warn(
            list(of_extrapolation(fitted.specification, columns)) or of_new_combinations(fitted.specification, columns)
        )
    if not new_groups:
        warn(of_new_groups(prediction.draws))
    return prediction
