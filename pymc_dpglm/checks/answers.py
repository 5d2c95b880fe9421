"""Answers on which the fitted rows say little, so that they come from the prior."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.posterior.covariates import groups_by
from pymc_dpglm.posterior.draws import Draws
from pymc_dpglm.posterior.prediction import ONE_A_ROW, Prediction, Question

_MANY_BEYOND = 0.1
"""The share of draws with a mean beyond the atoms above which a 90% interval would rest on them."""
_FEW_CENSORED, _MUCH_UNSEEN = 0.05, 0.1
"""Shares: of the fitted rows that are censored, and of the predicted outcomes that lie past all the records."""
_FEWEST_REPEATED = 5
"""Of rows with several trials, to say anything of how the probability of a success varies."""
_DRAWS_TO_JUDGE, _DRAWS_FOR_SHARES, _DRAWS_FOR_MEANS = 20, 50, 100


def _by_row(draws: Draws, of_rows: Callable[[Distributions], Floats]) -> Floats:
    """The posterior mean of a value that each row has."""
    starts = range(0, draws.n_rows, draws.block_rows)
    blocks = (slice(start, min(start + draws.block_rows, draws.n_rows)) for start in starts)
    return np.concatenate([np.mean([of_rows(each) for each in draws.each(rows)], axis=0) for rows in blocks])


def of_means_beyond_atoms(draws: Draws) -> Iterator[Finding]:
    """For any answer but the mean."""
    shares = _by_row(draws.thinned(_DRAWS_FOR_SHARES), lambda each: each.share_beyond)
    if shares.max() > _MANY_BEYOND:
        yield (
            Finding(
                ModelWarning,
                f"{(shares > _MANY_BEYOND).sum()} row(s) have a mean beyond the baseline's atoms in up to "
                f"{shares.max():.0%} of the draws. There the distribution is the kernel alone, which is too narrow.",
                "Stay nearer the data, or fit with a wider base.",
            )
        )


def of_single_trials(name: str, fitted: Observations) -> Iterator[Finding]:
    """For an answer that depends on how the probability of a success varies between rows with the same mean."""
    if fitted.trials is None:
        return
    weights = fitted.weights * fitted.informative
    if (repeated := weights[fitted.trials > 1].sum()) < min(_FEWEST_REPEATED, weights.sum() / 2):
        which = f"Only {repeated:g} fitted row(s)" if repeated else "No fitted row"
        yield (
            Finding(
                DataWarning,
                f"{which} of {name} had more than one trial, so the data cannot tell how the probability of a "
                "success varies between rows. The mean is estimated, but the spread comes from the prior alone.",
                "Report the mean, or fit rows with several trials.",
            )
        )


def _shares_past(draws: Draws, edge: float, upper: bool) -> Floats:
    """Each row's posterior mean probability of lying above the edge, or below it."""
    point = np.array([edge if upper else np.nextafter(edge, -np.inf)])
    return _by_row(draws.thinned(_DRAWS_TO_JUDGE), lambda each: each.tail(point, upper=upper)[:, 0])


def _of_unseen_tails(predicted: list[Draws], fitted: Observations, kind: str, at: Floats | None) -> Iterator[Finding]:
    """Censored data tell how much of a distribution lies past their last record, but not where.

    A lower tail is let pass if the support bounds it, as under a limit of detection.
    """
    rows, name = fitted.take(fitted.informative), predicted[0].term.name
    ends = np.concatenate([rows.lower, rows.upper])
    for upper, censored in ((True, np.isinf(rows.upper)), (False, np.isinf(rows.lower) & np.isinf(rows.support.lower))):
        if rows.weights[censored].sum() < _FEW_CENSORED * rows.size:
            continue
        edge, sign = (ends[np.isfinite(ends)].max(), 1) if upper else (ends[np.isfinite(ends)].min(), -1)
        whole = at is None or (kind == "restricted_mean" and not upper)
        if at is not None and not (whole or kind == "quantile" or (sign * (at - edge) > 0).any()):
            continue
        shares = [_shares_past(draws, edge, upper) for draws in predicted]
        if at is not None and kind == "quantile":
            unseen = [each > (1 - at.max() if upper else at.min()) for each in shares]
        else:
            unseen = [np.where(each > 0.5, 1.0, each) for each in shares]
        if max(each.mean() for each in unseen) > _MUCH_UNSEEN:
            instead = (
                f'the restricted mean, with kind="restricted_mean" and at={edge:.6g} or less, or quantiles and '
                "probabilities within the follow-up"
                if upper
                else "quantiles and probabilities above it"
            )
            yield (
                Finding(
                    DataWarning,
                    f"Up to {max(each.max() for each in shares):.0%} of the distribution of {name} lies "
                    f"{'above' if upper else 'below'} {edge:.6g}, past which censoring hides every outcome. So the "
                    f"{kind.replace('_', ' ')} asked for rests on the prior's tail.",
                    f"Report {instead}.",
                )
            )


def of_question(question: Question, *predictions: Prediction) -> Iterator[Finding]:
    """Each finding comes once, though a contrast asks the question of several predictions."""
    first, predicted = predictions[0], [each.draws for each in predictions]
    if question.kind != "mean":
        yield from itertools.islice(itertools.chain.from_iterable(map(of_means_beyond_atoms, predicted)), 1)
    if first.data is None or question.kind in ONE_A_ROW:
        return
    yield from _of_unseen_tails(predicted, first.data.observations, question.kind, question.at)
    if first.is_of_probability and question.kind != "mean":
        yield from of_single_trials(first.draws.term.name, first.data.observations)


def of_unequal_trials(by_row: list[Prediction], by_trial: list[Prediction]) -> Iterator[Finding]:
    """The differences in means count as far apart if by half a posterior sd, and by a tenth of their size."""

    def differences(averages: list[Prediction]) -> Floats:
        means = np.stack([each.thinned(_DRAWS_FOR_MEANS).values(each.question("mean", None)) for each in averages], 1)
        return (means[:, 1:] - means[:, :1]).reshape(len(means), -1)

    of_rows, of_trials = differences(by_row), differences(by_trial).mean(axis=0)
    gaps = np.abs(of_rows.mean(axis=0) - of_trials)
    if (far := gaps > np.maximum(of_rows.std(axis=0) / 2, np.abs(of_trials) / 10)).any():
        k = np.argmax(gaps * far)
        yield (
            Finding(
                DataWarning,
                "This contrast counts each row once, however many trials it has. That matters here: a difference in "
                f"means is {of_rows[:, k].mean():.2g} by row, and {of_trials[k]:.2g} by trial.",
                'To count each trial once, pass weights="trials".',
            )
        )


def _is_function_of(codes: Ints, values: Any) -> bool:
    """Whether the groups are unions of a factor's levels, or intervals of a number."""
    pairs = pd.DataFrame({"value": values, "code": codes}).drop_duplicates().sort_values("value")
    runs = 1 + np.count_nonzero(np.diff(pairs["code"]))
    return pairs["value"].is_unique and bool(runs <= 2 * codes.max() + 1 or 2 * len(pairs) <= len(codes))


def of_groups_unknown_to_the_model(by: Any, prediction: Prediction) -> Iterator[Finding]:
    """Labels that were passed a row at a time, and that no one covariate gives."""
    known = prediction.covariates
    codes, labels = groups_by(by, known, prediction.draws.n_rows)
    is_of_model = "mu" in known or labels.keys() <= known.keys() or not codes.any()
    if not (is_of_model or any(_is_function_of(codes, values) for values in known.values())):
        yield Finding(
            ModelWarning,
            f"The model lacks {next(iter(labels))}, so these groups' distributions differ only as their covariates "
            "do. They are not estimates for the groups.",
            "Add it to the formula, or fit each group by subset=.",
        )
