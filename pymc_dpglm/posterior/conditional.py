"""The outcome's distribution at chosen rows, draw by draw."""

import copy
import inspect
import itertools
import math
import os
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse, special, stats

from pymc_dpglm import checks
from pymc_dpglm.distributions.outcomes import check_trials
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.covariates import groups_by
from pymc_dpglm.posterior.draws import AveragedDraws, Draws, SuccessDraws
from pymc_dpglm.posterior.interface import Distributions
from pymc_dpglm.posterior.labels import labelled, scores_of
from pymc_dpglm.posterior.progress import progress

_BLOCK_VALUES = 20_000_000
"""The most numbers that `table` holds at once."""
_MANY_BEYOND = 0.1
"""The share of draws with a mean beyond the atoms above which a 90% interval would rest on them."""
_KINDS = ("mean", "std", "centile", "log_likelihood", "pdf", "cdf", "exceedance", "quantile")


class Observed(NamedTuple):
    """The fitted rows, for checks and for overlaying on plots. `y` is NaN where it is missing or has no weight.

    Each outcome lies from `lower` to `upper`, which are equal unless it is censored.
    """

    covariates: dict[str, Any]
    y: Floats
    lower: Floats
    upper: Floats
    weights: Floats
    trials: Floats | None = None


class _Question(NamedTuple):
    """`answer(mixtures, rows)` gives a (rows, width) array. `dim` names the axis of `at`, if it has its own."""

    kind: str
    answer: Callable[[Distributions, slice], Floats]
    at: Floats | None = None
    dim: str | None = None

    @property
    def width(self) -> int:
        return 1 if self.at is None or self.dim is None else len(self.at)


class Conditional:
    """The distribution of a DPGLM's outcome at some rows, in every posterior draw. Made by `conditional`.

    Each method returns a `DataArray` with the dimensions chain, draw and obs, and y or quantile where it takes a
    list of them. Pass it to `az.summary`, subtract two for a contrast, or use `table` for a summary in one step.
    A censored outcome is described as it was before censoring. With trials, the outcome is the probability of a
    success, unless `trials` were given. A yes/no or an ordered outcome takes its labels as y, and its mean and
    quantiles are of their scores 0, 1, 2 and so on.
    """

    def __init__(
        self,
        draws: Draws,
        coords: dict[str, Any],
        columns: dict[str, np.ndarray],
        observed: Observed | None,
        fitted: bool,
    ) -> None:
        self._draws, self._coords, self._covariates = draws, coords, columns
        self._observed, self._at_fitted_rows = observed, fitted

    def __repr__(self) -> str:
        return f"<Conditional of {self._draws.term.name}: {self._draws.n_rows:,} rows, {self._draws.n_draws:,} draws>"

    def mean(self) -> xr.DataArray:
        """The mean, which is `mu`."""
        return self._array(self._asked("mean", None))

    def std(self) -> xr.DataArray:
        """The outcome's standard deviation."""
        return self._array(self._asked("std", None))

    def centile(self, y: ArrayLike) -> xr.DataArray:
        """P(Y <= y), a probability from 0 to 1, for one y a row."""
        return self._array(self._asked("centile", y))

    def log_likelihood(self, y: ArrayLike) -> xr.DataArray:
        """The log of `pdf`, for one y a row. Each y is taken as one exact outcome, with no censoring or weight.

        At the fitted rows of an outcome with trials, y counts the successes in those trials.
        """
        return (recorded := self._as_recorded())._array(recorded._asked("log_likelihood", y))

    def pdf(self, y: ArrayLike) -> xr.DataArray:
        """The density of every row at every y.

        For counts, for a finite scale, and exactly at a point mass, it is the probability P(Y = y).
        """
        return self._array(self._asked("pdf", y))

    def cdf(self, y: ArrayLike) -> xr.DataArray:
        """P(Y <= y) for every row and every y."""
        return self._array(self._asked("cdf", y))

    def exceedance(self, y: ArrayLike) -> xr.DataArray:
        """P(Y > y) for every row and every y. Unlike ``1 - cdf`` it stays accurate far in the tail."""
        return self._array(self._asked("exceedance", y))

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """The quantile of every row at every probability q: the least y at which the CDF reaches q."""
        return self._array(self._asked("quantile", q))

    def table(self, kind: str, at: ArrayLike | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The posterior mean and interval of one of the methods, computed in blocks of rows to bound memory.

        Parameters
        ----------
        kind : {"mean", "std", "centile", "log_likelihood", "pdf", "cdf", "exceedance", "quantile"}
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
        checks.probability(prob)
        source = self._as_recorded() if kind == "log_likelihood" else self
        question, labels = source._asked(kind, at), self._draws.term.labels
        summary, modes = np.empty((3, self._draws.n_rows, question.width)), []
        for rows, values in source._blocks(question):
            if labels is not None and kind == "quantile":
                modes.append(stats.mode(values).mode.ravel())
            summary[:, rows] = summarise(values, prob)

        columns = {"obs": self._coords["obs"], **self._covariates}
        frame = pd.DataFrame({name: np.asarray(values).repeat(question.width) for name, values in columns.items()})
        frame["at"] = np.resize(self._shown(question), len(frame))
        frame["mean"], frame["lower"], frame["upper"] = summary.reshape(3, -1)
        if modes:
            frame.insert(len(frame.columns), "label", labelled(np.concatenate(modes), labels), allow_duplicates=True)
        return frame

    def average(self, by: Any = None) -> "Conditional":
        """The rows' distributions mixed into one, or into one a group: the outcome of a row picked at random.

        Its mean and its probabilities are the averages of the rows'. Its quantiles and its standard deviation are not,
        as they include the variation between rows. A fitted row counts as often as its frequency weight says.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            The names of covariates, as in `table`, or one label a row. With one grouping, `obs` holds its labels.
        """
        fitted = self._observed if self._at_fitted_rows else None
        return self._average(by, np.ones(self._draws.n_rows) if fitted is None else fitted.weights)

    def _average(self, by: Any, copies: Floats) -> "Conditional":
        codes, labels = groups_by(by, self._covariates, self._draws.n_rows)
        rows = np.flatnonzero(copies)
        groups, codes = np.unique(codes[rows], return_inverse=True)
        labels = {name: values[groups] for name, values in labels.items()}
        shares = copies[rows] / np.bincount(codes, copies[rows])[codes]
        weights = sparse.csr_array((shares, (codes, rows)), shape=(len(groups), self._draws.n_rows))
        obs = np.asarray(*labels.values()) if len(labels) == 1 else np.arange(len(groups))
        return Conditional(
            AveragedDraws(self._draws, weights), {**self._coords, "obs": obs}, labels, self._observed, False
        )

    def _with_trials(self, trials: ArrayLike | None) -> "Conditional":
        """Of the successes in these trials, if any are given."""
        if trials is None:
            return self
        name, n_rows = self._draws.term.name, self._draws.n_rows
        if self._draws.term.trials is None:
            raise ValueError(f"{name} was not fitted as successes out of trials. Leave trials= out.")
        if len(given := numbers_in("The trials", trials)) not in (1, n_rows):
            raise ValueError(f"trials must be one number, or one for each of {n_rows} rows, but has {len(given)}.")
        check_trials(name, np.zeros(len(given)), given)
        successes = copy.copy(self)
        successes._draws = SuccessDraws(self._draws, np.resize(given, n_rows))
        return successes

    @property
    def _is_of_probability(self) -> bool:
        """Whether the outcome has trials, and this describes the probability of a success."""
        return self._draws.term.trials is not None and not self._draws.form.counts

    def _as_recorded(self) -> "Conditional":
        """At the fitted rows, of the successes in each row's own trials."""
        known = self._is_of_probability and self._at_fitted_rows
        return self._with_trials(self._observed.trials if known and self._observed else None)

    def _thinned(self, most: int) -> "Conditional":
        """With at most this many draws, for summaries alone."""
        thin = copy.copy(self)
        thin._draws = self._draws.thinned(most)
        return thin

    def _asked(self, kind: str, at: Any) -> _Question:
        """A user's question, in which outcomes may be labels."""
        if kind in ("pdf", "log_likelihood") and self._is_of_probability:
            raise ValueError(
                f"The probability of a success in {self._draws.term.name} lies on a grid, and has no density. For the "
                "probabilities of numbers of successes, pass trials= to conditional."
            )
        return self._question(kind, at if kind == "quantile" else scores_of(at, self._draws.term.labels))

    def _shown(self, question: _Question) -> np.ndarray:
        """The question's `at` as results show it."""
        if question.at is None:
            return np.array([np.nan])
        return question.at if question.kind == "quantile" else labelled(question.at, self._draws.term.labels)

    def _question(self, kind: str, at: ArrayLike | None) -> _Question:
        if kind in ("mean", "std"):
            if at is not None:
                raise ValueError(f"The {kind} takes no `at`.")
            return _Question(kind, lambda mixtures, _: (mixtures.means if kind == "mean" else mixtures.std())[:, None])
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")
        values = numbers_in(f"The values at which to take the {kind}", at)
        if kind in ("centile", "log_likelihood"):
            if len(values) not in (1, self._draws.n_rows):
                raise ValueError(f"{kind} takes one y for each of {self._draws.n_rows} rows, but got {len(values)}.")
            own = np.resize(values, self._draws.n_rows)
            if kind == "log_likelihood":
                return _likelihood_of(own, None)
            return _Question(kind, lambda mixtures, rows: mixtures.centile(own[rows])[:, None], own)
        if kind == "quantile":
            if outside := [f"{q:g}" for q in values if not 0 <= q <= 1]:
                raise ValueError(f"A quantile's q must lie in [0, 1], but got {', '.join(outside)}. For 95% pass 0.95.")
            return _Question(kind, lambda mixtures, _: mixtures.quantiles(values), values, "quantile")
        if kind == "pdf":
            return _Question(kind, lambda mixtures, _: mixtures.pdf(values), values, "y")
        return _Question(kind, lambda mixtures, _: mixtures.tail(values, upper=kind == "exceedance"), values, "y")

    def _blocks(self, question: _Question) -> Iterator[tuple[slice, Floats]]:
        """Some rows at a time, with their (draws, rows, width) answers, which the next block overwrites."""
        n_draws, n_rows = self._draws.n_draws, self._draws.n_rows
        size = int(np.clip(_BLOCK_VALUES // (n_draws * question.width), 1, min(self._draws.block_rows, n_rows)))
        # In memory a row's draws lie together, so that they sort fast.
        values, beyond = np.empty((size, question.width, n_draws)).transpose(2, 0, 1), np.zeros(n_rows)
        with progress(f"Computing the {question.kind}", n_draws * math.ceil(n_rows / size)) as advance:
            for start in range(0, n_rows, size):
                rows = slice(start, min(start + size, n_rows))
                block = values[:, : rows.stop - start]
                for index, mixtures in enumerate(self._draws.each(rows)):
                    block[index] = question.answer(mixtures, rows)
                    beyond[rows] += mixtures.share_beyond
                    advance()
                yield rows, block
        if question.kind != "mean":
            _warn_if_many(beyond / n_draws)

    def _values(self, question: _Question) -> Floats:
        """All the answers, (draws, rows, width)."""
        n_draws, n_rows = self._draws.n_draws, self._draws.n_rows
        if (needed := 8 * n_draws * n_rows * question.width) > _memory() / 2:
            raise MemoryError(
                f"{n_draws:,} draws by {n_rows:,} rows by {question.width:,} value(s) need {needed / 1e9:,.1f} GB, "
                f"over half of this machine's memory. Use .table({question.kind!r}, ...), which summarises in blocks."
            )
        values = np.empty((n_draws, n_rows, question.width))
        for rows, block in self._blocks(question):
            values[:, rows] = block
        return values

    def _array(self, question: _Question) -> xr.DataArray:
        values = self._values(question)
        coords = self._coords if question.dim is None else {**self._coords, question.dim: self._shown(question)}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(
            values.reshape(shape), coords, tuple(coords), name=f"{self._draws.term.name}_{question.kind}"
        )

    def _log_predictive(self, y: Floats, upper: Floats | None) -> Floats:
        """The log of each row's likelihood averaged over the draws."""
        blocks = self._blocks(_likelihood_of(y, upper))
        return np.concatenate([special.logsumexp(values[..., 0], 0) for _, values in blocks]) - np.log(
            self._draws.n_draws
        )


def _likelihood_of(y: Floats, upper: Floats | None) -> _Question:
    def answer(mixtures: Distributions, rows: slice) -> Floats:
        return mixtures.log_density(y[rows], None if upper is None else upper[rows])[:, None]

    return _Question("log_likelihood", answer, y)


def _warn_if_many(shares: Floats) -> None:
    """`shares` are those of the draws in which each row's mean is beyond the atoms."""
    if shares.max() > _MANY_BEYOND:
        warn_user(
            f"{(shares > _MANY_BEYOND).sum()} row(s) have a mean beyond the baseline's atoms in up to "
            f"{shares.max():.0%} of the draws. There the distribution is the kernel alone, which is too narrow. "
            "Stay nearer the data, or fit with a wider base."
        )


def warn_user(message: str) -> None:
    """Warn at the line of the user's program that called this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("pymc_dpglm."), frames)
    warnings.warn(message, stacklevel=1 + len(list(inside)))


def summarise(values: Floats, prob: float) -> Floats:
    """The mean and the ends of the equal-tailed interval, over the first axis. It overwrites the values."""
    mean, places = values.mean(axis=0), (len(values) - 1) * np.array([1 - prob, 1 + prob]) / 2
    values.sort(axis=0)  # Several times faster than the partitions of np.quantile, whose result this is.
    below, above = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
    with np.errstate(invalid="ignore"):
        bounds = below + ((above - below).T * (places % 1)).T
    return np.stack([mean, *np.where(np.isinf(mean), mean, bounds)])


def numbers_in(what: str, given: Any) -> Floats:
    try:
        values = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, but are {given!r}.") from None
    if given is None or values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise ValueError(f"{what} must be one number or a flat list of them, with none missing.")
    return values


def _memory() -> float:
    """The bytes of memory that this machine has, or a modest guess where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16e9
