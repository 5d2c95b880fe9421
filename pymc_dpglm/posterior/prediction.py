"""Asking each draw's distributions a question, in blocks of rows."""

import dataclasses
import functools
import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.baselines.ties import Ties
from pymc_dpglm.core.arrays import Floats, machine_memory
from pymc_dpglm.core.observations import Data, Observations, Pair, check_trials, in_window
from pymc_dpglm.core.progress import progress
from pymc_dpglm.kernels.discrete import Binomial, Exact
from pymc_dpglm.numerics.quadrature import Quadrature, Rule
from pymc_dpglm.posterior import functionals
from pymc_dpglm.posterior.covariates import groups_by
from pymc_dpglm.posterior.draws import Draws, SuccessDraws
from pymc_dpglm.posterior.floor import log_floor
from pymc_dpglm.posterior.labels import labelled, scores_of
from pymc_dpglm.posterior.populations import Population, averaged_draws
from pymc_dpglm.posterior.summaries import summarise

_BLOCK_VALUES = 20_000_000
"""The most numbers that `table` holds at once."""

_DRAWS_TO_ADAPT = 10
"""A rule that resolves this many draws nearly always resolves the average of them all."""

OF_RECORDS = ("log_likelihood", "z_score", "crps")
"""The kinds that judge an outcome as it would be recorded. With trials that is a number of successes."""
ONE_A_ROW = ("centile", *OF_RECORDS)
_PROBABILITIES = ("centile", "cdf", "exceedance")
_KINDS = ("mean", "std", *ONE_A_ROW, "pdf", "cdf", "exceedance", "quantile", "restricted_mean")


class Question(NamedTuple):
    """`answer(mixtures, rows)` gives a (rows, width) array. `dim` names the axis of `at`, if it has its own."""

    kind: str
    answer: Callable[[Distributions, slice], Floats]
    at: Floats | None = None
    dim: str | None = None
    most_rows: float = math.inf

    @property
    def width(self) -> int:
        return 1 if self.at is None or self.dim is None else len(self.at)


@dataclass(frozen=True, eq=False)
class Prediction:
    """`draws` at some rows, with the `coords` and the `covariates` that label them.

    `data` holds the fitted rows, for checks and for overlaying on plots, if the term was observed. Work that is
    done `quietly` shows no progress bar. `population` says how the rows count in an average, if not
    by their frequencies. The draws are those of `n_copies` imputed copies in turn. The covariates that
    are `labelled` stand for levels or groups. `sampling_weights` are those of a survey's `data`.
    """

    draws: Draws
    coords: dict[str, Any]
    covariates: dict[str, Any]
    data: Data | None
    at_fitted_rows: bool
    quietly: bool = False
    population: Callable[[], Population] | None = None
    ties: Ties | None = None
    n_copies: int = 1
    labelled: Container[str] = ()
    sampling_weights: Floats | None = None

    @property
    def observations(self) -> Observations | None:
        """Those of these rows, if they are the fitted ones."""
        return self.data.observations if self.data and self.at_fitted_rows else None

    def average(self, by: Any, population: Population) -> "Prediction":
        """The rows' distributions mixed within each group."""
        return averages([self], by, population)[0]

    def summary(self, kind: str, values: Floats, prob: float) -> Floats:
        """`summarise` for one kind of answer, whose limits stay among its possible values."""
        support = self.draws.kernel.support
        limits = dict.fromkeys(["pdf", "std", "crps"], (0.0, math.inf)) | dict.fromkeys(_PROBABILITIES, (0.0, 1.0))
        limits |= dict.fromkeys(["mean", "quantile", "restricted_mean"], (support.lower, support.upper))
        found = summarise(values, prob, self.n_copies)
        return found.clip(*limits[kind]) if self.n_copies > 1 and kind in limits else found

    def with_trials(self, trials: ArrayLike | None) -> "Prediction":
        """Of the successes in these trials, if any are given."""
        if trials is None:
            return self
        name, n_rows = self.draws.term.name, self.draws.n_rows
        if self.draws.term.trials is None:
            raise ValueError(f"{name} was not fitted as successes out of trials. Leave trials= out.")
        if len(numbers := numbers_in("The trials", trials)) not in (1, n_rows):
            raise ValueError(f"trials must be one number, or one for each of {n_rows} rows, but has {len(numbers)}.")
        check_trials(name, np.zeros(len(numbers)), numbers)
        return dataclasses.replace(self, draws=SuccessDraws(self.draws, np.resize(numbers, n_rows)))

    @property
    def is_of_probability(self) -> bool:
        """Whether the outcome has trials, and this describes the probability of a success."""
        return self.draws.term.trials is not None and not self.draws.kernel.counts

    def as_recorded(self) -> "Prediction":
        """At the fitted rows, of the successes in each row's own trials."""
        if not (self.is_of_probability and self.observations and self.observations.trials is not None):
            return self
        return dataclasses.replace(self, draws=SuccessDraws(self.draws, self.observations.trials))

    def thinned(self, most: int) -> "Prediction":
        """With at most this many draws, for summaries alone."""
        return dataclasses.replace(self, draws=self.draws.thinned(most))

    def asked(self, kind: str, at: Any) -> Question:
        """A user's question, in which outcomes may be labels."""
        if kind in ("pdf", "log_likelihood") and self.is_of_probability:
            raise ValueError(
                f"The probability of a success in {self.draws.term.name} lies on a grid, and has no density. For the "
                "probabilities of numbers of successes, pass trials= to conditional."
            )
        if kind in OF_RECORDS and self.is_of_probability:
            raise ValueError(
                f"The {kind} is of an observed number of successes in {self.draws.term.name}. Say in how many trials, "
                "by passing trials= to conditional."
            )
        return self.question(kind, at if kind == "quantile" else scores_of(at, self.draws.term.labels))

    def shown(self, question: Question) -> np.ndarray:
        """The question's `at` as results show it."""
        if question.at is None:
            return np.array([np.nan])
        return question.at if question.kind == "quantile" else labelled(question.at, self.draws.term.labels)

    def question(self, kind: str, at: ArrayLike | None) -> Question:
        if kind in ("mean", "std"):
            if at is not None:
                raise ValueError(f"The {kind} takes no `at`.")
            return Question(kind, lambda mixtures, _: (mixtures.means if kind == "mean" else mixtures.std())[:, None])
        if kind not in _KINDS:
            raise ValueError(f"kind must be one of {', '.join(_KINDS)}, but is {kind!r}.")
        values = numbers_in(f"The values at which to take the {kind}", at)
        if kind in ("z_score", "crps", "restricted_mean") and np.isinf(values).any():
            raise ValueError(f"The values at which to take the {kind} must be finite.")
        if kind in ONE_A_ROW:
            if len(values) not in (1, self.draws.n_rows):
                raise ValueError(f"{kind} takes one y for each of {self.draws.n_rows} rows, but got {len(values)}.")
            return self._of_own_outcomes(kind, np.resize(values, self.draws.n_rows))
        if kind == "restricted_mean":
            resolve = self._resolver(values.max())

            def answer(mixtures: Distributions, rows: slice) -> Floats:
                return functionals.restricted_means(*resolve(mixtures, rows), values)

            return Question(kind, answer, values, "limit", functionals.ROWS_A_RULE)
        rounding = self.ties.rounding if self.ties else None
        if kind == "quantile":
            if outside := [f"{q:g}" for q in values if not 0 <= q <= 1]:
                raise ValueError(f"A quantile's q must lie in [0, 1], but got {', '.join(outside)}. For 95% pass 0.95.")
            recorded = rounding.recorded if rounding else np.asarray
            return Question(kind, lambda mixtures, _: recorded(mixtures.quantiles(values)), values, "quantile")
        if kind == "pdf":
            return Question(kind, lambda mixtures, _: mixtures.pdf(values), values, "y")
        edges = rounding.edges(values) if rounding else values
        return Question(kind, lambda mixtures, _: mixtures.tail(edges, upper=kind == "exceedance"), values, "y")

    def _of_own_outcomes(self, kind: str, y: Floats) -> Question:
        if kind == "log_likelihood":
            return Question(kind, lambda mixtures, rows: mixtures.log_density(y[rows], None)[:, None], y)
        if kind == "centile":
            return Question(kind, lambda mixtures, rows: mixtures.centile(y[rows])[:, None], y)
        if kind == "z_score":
            tails = self._log_tails(y).answer
            return Question(kind, lambda mixtures, rows: functionals.z_scores(tails(mixtures, rows))[:, None], y)
        resolve = self._resolver(math.inf)

        def answer(mixtures: Distributions, rows: slice) -> Floats:
            return functionals.crps(*resolve(mixtures, rows), y[rows])[:, None]

        return Question(kind, answer, y, most_rows=functionals.ROWS_A_RULE)

    def _log_tails(self, y: Floats) -> Question:
        def answer(mixtures: Distributions, rows: slice) -> Floats:
            return functionals.log_mid_tails(mixtures, y[rows], self.draws.kernel)

        return Question("z_score", answer, np.array([-1.0, 1.0]), "side")

    def _resolver(self, highest: float) -> Callable[[Distributions, slice], tuple[Rule, Floats]]:
        """Gives a rule and the exceedance curves at its nodes. A block of rows keeps its rule from draw to draw."""
        kept: dict[int, Quadrature] = {}

        def resolve(mixtures: Distributions, rows: slice) -> tuple[Rule, Floats]:
            if rows.start not in kept:
                kept.clear()
                kept[rows.start] = functionals.quadrature_for(self.draws, mixtures, highest)
            return kept[rows.start].resolve(functools.partial(mixtures.tail, upper=True))

        return resolve

    def blocks(self, question: Question) -> Iterator[tuple[slice, Floats]]:
        """Some rows at a time, with their (draws, rows, width) answers, which the next block overwrites."""
        n_draws, n_rows = self.draws.n_draws, self.draws.n_rows
        size = int(np.clip(_BLOCK_VALUES // (n_draws * question.width), 1, min(self.draws.block_rows, n_rows)))
        size = int(min(size, question.most_rows))
        # In memory a row's draws lie together, so that they sort fast.
        values = np.empty((size, question.width, n_draws)).transpose(2, 0, 1)
        with progress(
            f"Computing the {question.kind}", n_draws * math.ceil(n_rows / size), quietly=self.quietly
        ) as advance:
            for start in range(0, n_rows, size):
                rows = slice(start, min(start + size, n_rows))
                block = values[:, : rows.stop - start]
                for index, mixtures in enumerate(self.draws.each(rows)):
                    block[index] = question.answer(mixtures, rows)
                    advance()
                yield rows, block

    def values(self, question: Question) -> Floats:
        """All the answers, (draws, rows, width)."""
        n_draws, n_rows = self.draws.n_draws, self.draws.n_rows
        if (needed := 8 * n_draws * n_rows * question.width) > machine_memory() / 2:
            raise MemoryError(
                f"{n_draws:,} draws by {n_rows:,} rows by {question.width:,} value(s) need {needed / 1e9:,.1f} GB, "
                f"over half of this machine's memory. Use .table({question.kind!r}, ...), which summarises in blocks."
            )
        values = np.empty((n_draws, n_rows, question.width))
        for rows, block in self.blocks(question):
            values[:, rows] = block
        return values

    def _log_average(self, question: Question) -> Floats:
        """(rows, width): the log of the posterior mean of a probability whose log the question gives."""
        totals = [special.logsumexp(values, axis=0) for _, values in self.blocks(question)]
        return np.concatenate(totals) - np.log(self.draws.n_draws)

    def log_predictive(self, y: Floats, upper: Floats, window: Pair | None = None) -> Floats:
        """The log of each row's likelihood, given any window of truncation, averaged over the draws.

        It is at least `log_floor`, unless the outcome's values were declared.
        """

        def answer(mixtures: Distributions, rows: slice) -> Floats:
            if window is None:
                return mixtures.log_density(y[rows], upper[rows])[:, None]
            start, stop = window[0][rows], window[1][rows]
            inside = mixtures.log_density(*in_window(y[rows], upper[rows], start, stop))
            return (inside - mixtures.log_density(start, stop))[:, None]

        scores = self._log_average(Question("log_likelihood", answer, y))[:, 0]
        scores -= 0.0 if self.ties is None else self.ties.log_widths(y, upper)
        kernel = self.draws.term.kernel
        is_finite_scale = isinstance(kernel, Binomial | Exact) and not kernel.counts and self.ties is None
        if self.data is None or is_finite_scale or kernel.compact:
            return scores
        support = kernel.support if self.ties is None else self.ties.declared
        return np.maximum(scores, log_floor(y, upper, self.data.observations, support))

    def predictive_z_scores(self, y: Floats) -> Floats:
        """Under the posterior predictive distribution, which is the average of the draws' distributions."""
        return functionals.z_scores(self._log_average(self._log_tails(y)))

    def predictive_crps(self, y: Floats, limits: Pair | None) -> Floats:
        """Of the posterior predictive distribution, censored at any `limits`."""
        draws, size, scores = self.draws, min(functionals.ROWS_A_RULE, self.draws.block_rows), []
        total = draws.n_draws * math.ceil(draws.n_rows / size)
        with progress("Computing the crps", total, quietly=self.quietly) as advance:

            def exceedance(rows: slice, nodes: Floats) -> Floats:
                curves = np.zeros((rows.stop - rows.start, len(nodes)))
                for mixtures in draws.each(rows):
                    curves += mixtures.tail(nodes, upper=True)
                    advance()
                return curves / draws.n_draws

            for start in range(0, draws.n_rows, size):
                rows = slice(start, min(start + size, draws.n_rows))
                quadrature = functionals.quadrature_for(draws, draws.mixtures(0, rows))
                for mixtures in draws.thinned(_DRAWS_TO_ADAPT).each(rows):
                    quadrature.resolve(functools.partial(mixtures.tail, upper=True))
                rule, curves = quadrature.resolve(functools.partial(exceedance, rows))
                scores.append(functionals.crps(rule, curves, y[rows], limits and (limits[0][rows], limits[1][rows])))
        return np.concatenate(scores)


def averages(predictions: list[Prediction], by: Any, population: Population) -> list[Prediction]:
    """`Prediction.average` of each scenario for the same rows."""
    codes, labels = groups_by(by, predictions[0].covariates, predictions[0].draws.n_rows)
    rows = np.flatnonzero(population.weights)
    groups, codes = np.unique(codes[rows], return_inverse=True)
    labels = {name: values[groups] for name, values in labels.items()}
    obs = np.asarray(*labels.values()) if len(labels) == 1 else np.arange(len(groups))
    found = averaged_draws([each.draws for each in predictions], rows, codes, population)
    return [
        dataclasses.replace(
            each,
            draws=draws,
            coords=each.coords | {"obs": obs},
            covariates=labels,
            at_fitted_rows=False,
            population=None,
        )
        for each, draws in zip(predictions, found, strict=True)
    ]


def numbers_in(what: str, numbers: Any) -> Floats:
    try:
        values = np.atleast_1d(np.array(numbers, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers, but are {numbers!r}.") from None
    if numbers is None or values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise ValueError(f"{what} must be one number or a flat list of them, with none missing.")
    return values
