"""A Normal distribution that is close to a posterior, found from the gradient of its log density.

It starts as Laplace's approximation, at the mode. The model's coordinates scale each penalised coefficient by its
conditional standard deviation, so the joint mode of a tau is near that of its marginal posterior, and not at zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.density.curvature import SEED, corrected_root_at, inverse_root, root_at, with_row_scores
from pymc_dpglm.density.log_posterior import LogPosterior
from pymc_dpglm.density.subsampling import Subsample, sample_sizes, shares_of_rows
from pymc_dpglm.numerics.climbing import ITERATIONS, climb

MOST_PARAMETERS = 1500
"""The curvature is a dense matrix, and each of its columns costs a pass over the rows."""

_ROUNDS = 8
"""Each takes some quasi-Newton steps, and then finds the curvature or calibrates a subsample."""

_AT_THE_MODE = 0.5
"""The length of a Newton step, in standard deviations, under which the search ends."""

_FIRST_ITERATIONS = 25
_LEAST_SHARE = 0.25
"""Of the gain that a subsample promised, as in a trust region (Nocedal and Wright 2006, section 4.1)."""

_PAIRS, _PAIRS_TO_JUDGE = 30, 7
"""Of antithetic draws. The gradient's linear part cancels in a pair, and medians pass over the few wild ones."""
_NEARNESS = 0.25
"""The draws are shrunk towards the mode by this factor, so that the third derivatives alone make their average."""

_WIDEST_IN_A_SEARCH = 30.0
"""With many rows the mode can lie a hundred units away, along a direction in which the likelihood is flat."""


class Approximation(NamedTuple):
    """`mean + root @ z` for a standard Normal z. `converged` says whether the search reached a mode.

    Around that mode the `subsample`, if there is one, can stand for all the rows. `shift` is the z of the posterior's
    own mean, if that has been found.
    """

    mean: Floats
    root: Floats
    converged: bool
    subsample: LogPosterior | None = None
    shift: Any = None

    def draws(self, size: int, rng: np.random.Generator) -> Floats:
        return self.mean + rng.standard_normal((size, len(self.mean))) @ self.root.T


def _first_move(sample: Subsample, position: Floats) -> Floats:
    """At their full weights the rows would overrule the priors, and the search would follow their noise."""
    scale = sample.weights.mean()
    tempered = sample.weighted(sample.weights / scale).density
    return climb(tempered, position, math.sqrt(scale) * np.eye(len(position)), _FIRST_ITERATIONS)


def _calibrated(sample: Subsample, position: Floats, gradient: Floats, root: Floats) -> tuple[Subsample, Floats]:
    """The sample with this gradient, and a root from its curvature before that."""
    changes, scores = with_row_scores(sample.whole.of_rows(sample.rows, sample.weights, position), position, root)
    renewed = inverse_root(np.linalg.solve(root.T, changes), sample.whole.layout, _WIDEST_IN_A_SEARCH)
    return sample.calibrated(position, gradient, root, scores), renewed


def _by_subsamples(density: LogPosterior) -> Approximation:
    """Each round calibrates a sample by one pass over all rows, and moves to its mode (Shamir and others 2014).

    If the whole log posterior then gains too little of what the sample's did, a sample twice as large is drawn.
    """
    position, root, sizes = density.start, np.eye(len(density.start)), sample_sizes(density)
    if not (sizes and math.isfinite((there := density(position)).value)):
        return Approximation(position, root, False)
    shares = shares_of_rows(density, there.log_likelihood, sizes[0])
    sample = Subsample.drawn(density, shares, sizes.pop(0))
    moved, gain = _first_move(sample, position), -math.inf
    for count in range(2 * _ROUNDS):
        ahead = density(moved)
        is_poor = not ahead.value - there.value > _LEAST_SHARE * gain
        if ahead.value > there.value:
            position, there = moved, ahead
        if is_poor:
            if not sizes:
                break
            sample = Subsample.drawn(density, shares, sizes.pop(0))
        for _ in range(2 if is_poor or not count else 1):  # A new sample's curvature is wrong until it is calibrated.
            sample, root = _calibrated(sample, position, there.gradient, root)
        moved = climb(sample.density, position, root)
        value, gradient, _ = sample.density(moved)
        if (gain := value - sample.density(position).value) < _AT_THE_MODE**2 / 2:
            if np.linalg.norm(there.gradient @ root) > 2 * _AT_THE_MODE:  # The steps have stalled short of a mode.
                break
            return Approximation(moved, corrected_root_at(sample.density, moved, gradient, root), True, sample.density)
    return Approximation(position, root, False)


def laplace(density: LogPosterior) -> Approximation:
    """The Normal at the mode, with the curvature there."""
    if (found := _by_subsamples(density)).converged:
        return found
    position, root = found.mean, found.root
    for _ in range(_ROUNDS if math.isfinite(density(position).value) else 0):
        position = climb(density, position, root, max(ITERATIONS, len(position)))
        root = root_at(density, position, gradient := density(position).gradient, root)
        if np.linalg.norm(gradient @ root) < _AT_THE_MODE:
            return Approximation(position, root, True)
    return Approximation(position, root, False)


@np.errstate(invalid="ignore")
def with_shift(density: LogPosterior, normal: Approximation) -> Approximation:
    """Over draws around the posterior's mean, the gradient would average zero.

    So the Newton step of its average around the mode is the first correction to that (Tierney, Kass and Kadane 1989).
    """
    density = normal.subsample or density
    noise = np.random.default_rng(SEED).standard_normal((_PAIRS, len(normal.mean)))
    ahead, behind = (density.at_each(normal.mean + sign * _NEARNESS * noise @ normal.root.T)[1] for sign in (1, -1))
    changes = ((ahead + behind) / 2 - density(normal.mean).gradient) @ normal.root
    return normal._replace(shift=np.median(changes, axis=0) / _NEARNESS**2)


@np.errstate(invalid="ignore")
def shifted(density: LogPosterior, normal: Approximation) -> Approximation:
    """Moved by its `shift`, if that raises its draws' log posterior and so brings it nearer in Kullback-Leibler.

    Far from Normal, a first correction can be wilder than the error that it is to mend.
    """
    density, moved = normal.subsample or density, normal.mean + normal.root @ normal.shift
    steps = np.random.default_rng(SEED + 1).standard_normal((_PAIRS_TO_JUDGE, len(moved))) @ normal.root.T
    gains = sum(density.at_each(moved + each)[0] - density.at_each(normal.mean + each)[0] for each in (steps, -steps))
    return normal._replace(mean=moved) if np.median(gains) > 0 else normal
