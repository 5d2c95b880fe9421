"""Warnings about answers on which the fitted rows say little, so that they come from the prior."""

from collections.abc import Iterator

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.posterior.draws import Draws

_MANY_BEYOND = 0.1
"""The share of draws with a mean beyond the atoms above which a 90% interval would rest on them."""
_FEW_CENSORED, _MUCH_UNSEEN = 0.05, 0.1
"""Shares: of the fitted rows that are censored, and of the predicted outcomes that lie past all the records."""
_FEWEST_REPEATED = 5
"""Of rows with several trials, to say anything of how the probability of a success varies."""
_DRAWS_TO_JUDGE = 20


def of_means_beyond_atoms(shares: Floats) -> Iterator[str]:
    """`shares` are those of the draws in which each row's mean is beyond the atoms."""
    if shares.max() > _MANY_BEYOND:
        yield (
            f"{(shares > _MANY_BEYOND).sum()} row(s) have a mean beyond the baseline's atoms in up to "
            f"{shares.max():.0%} of the draws. There the distribution is the kernel alone, which is too narrow. "
            "Stay nearer the data, or fit with a wider base."
        )


def of_single_trials(name: str, fitted: Observations) -> Iterator[str]:
    """For an answer that depends on how the probability of a success varies between rows with the same mean."""
    if fitted.trials is None:
        return
    weights = fitted.weights * fitted.informative
    if (repeated := weights[fitted.trials > 1].sum()) < min(_FEWEST_REPEATED, weights.sum() / 2):
        which = f"Only {repeated:g} fitted row(s)" if repeated else "No fitted row"
        yield (
            f"{which} of {name} had more than one trial, so the data cannot tell how the probability of a success "
            "varies between rows. The mean is estimated, but the spread comes from the prior alone. Report the mean, "
            "or fit rows with several trials."
        )


def _shares_past(draws: Draws, edge: float, upper: bool) -> Floats:
    """Each row's posterior mean probability of lying above the edge, or below it."""
    thin, size = draws.thinned(_DRAWS_TO_JUDGE), draws.block_rows
    blocks = (slice(start, min(start + size, draws.n_rows)) for start in range(0, draws.n_rows, size))
    point = np.array([edge if upper else np.nextafter(edge, -np.inf)])
    return np.concatenate(
        [np.mean([each.tail(point, upper=upper)[:, 0] for each in thin.each(rows)], axis=0) for rows in blocks]
    )


def of_unseen_tails(predicted: list[Draws], fitted: Observations, kind: str, at: Floats | None) -> Iterator[str]:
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
                f"Up to {max(each.max() for each in shares):.0%} of the distribution of {name} lies "
                f"{'above' if upper else 'below'} {edge:.6g}, past which censoring hides every outcome. So the "
                f"{kind.replace('_', ' ')} asked for rests on the prior's tail. Report {instead}."
            )
