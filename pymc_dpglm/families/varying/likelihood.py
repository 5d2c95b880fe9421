"""The likelihood of one term with `varying`, and its gradients, as NumPy arrays."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.baselines.tilting.likelihood import Likelihood, block_rows
from pymc_dpglm.core.arrays import Floats, Ints, contiguous
from pymc_dpglm.families.varying import sums
from pymc_dpglm.families.varying.center import Center
from pymc_dpglm.numerics import mixture

_LARGEST = 100.0
"""Of a parameter. The prior is all but zero long before that."""


class Gradients(NamedTuple):
    """Of a weighted sum of the rows' log likelihoods."""

    means: Floats
    parameters: Floats
    log_jumps: Floats


def usable(means: Floats, parameters: Floats) -> np.ndarray:
    """Whether each row's numbers are of a size at which the sums stay finite. A diverging trajectory's may not be."""
    if np.abs(parameters).max(initial=0.0) < _LARGEST:
        return np.isfinite(means)
    return np.isfinite(means) & (np.abs(parameters) < _LARGEST).all(axis=-1)


class VaryingLikelihood:
    """log p(record i | mu_i, parameters_i).

    It shares its kernel matrix, and its rule beyond the atoms, with `tilted`.
    """

    def __init__(self, center: Center, tilted: Likelihood, scored_atoms: Ints | None = None) -> None:
        self.center, self.tilted = center, tilted
        self._scored_atoms = center.cells.heaps if scored_atoms is None else scored_atoms

    @np.errstate(all="ignore")
    def evaluate(
        self, log_jumps: Floats, means: Floats, parameters: Floats, weights: Floats | None = None
    ) -> tuple[Floats, Gradients]:
        """Each row's log likelihood, and with `weights` the gradients, to which a row of no density adds nothing.

        The first three may have a leading axis.
        """
        log_jumps, means, parameters = map(contiguous, (log_jumps, means, parameters))
        weights, atoms = np.empty(0) if weights is None else contiguous(weights), self.center.cells.atoms
        locations, in_mean, in_ends = self.center.locations(means, parameters)
        inside = (means > atoms[0]) & (means < atoms[-1])
        valid = inside & usable(locations, parameters) & (np.vecdot(log_jumps, log_jumps) < 1e100)[..., None]
        given = log_jumps, means, locations, parameters, inside, valid
        if means.ndim == 1:
            found = self._sums(*given, weights)
        else:
            found = list(
                map(np.array, zip(*(self._sums(*each, weights) for each in zip(*given, strict=True)), strict=True))
            )
        logp, in_means, in_locations, in_parameters, in_jumps = found
        if len(weights):
            moved = in_locations != 0  # Elsewhere the derivatives of the location need not be finite.
            in_means += np.where(moved, in_locations * in_mean, 0.0)
            for column, slopes in zip((sums.LOWER, sums.UPPER), in_ends, strict=False):
                in_parameters[..., column] += np.where(moved, in_locations * slopes, 0.0)
        return logp, Gradients(in_means, in_parameters, in_jumps)

    def _sums(self, *given: np.ndarray) -> list[Floats]:
        """What `sums.log_likelihood` gives for one point, with the rows that it leaves unsettled filled in."""
        log_jumps, means, locations, parameters, inside, valid, weights = given
        (kernel, records), cells = (self.tilted.kernel, self.tilted.records), self.center.cells

        def over(rows: Any, matrix: mixture.KernelMatrix, index: Ints) -> tuple[Floats, ...]:
            order = np.flatnonzero(valid[rows])
            order = order[means[rows][order].argsort()]  # A batch then needs fewer atoms, and equal rows meet.
            own = means[rows], locations[rows], parameters[rows], matrix, index, order, self._scored_atoms
            return sums.log_likelihood(cells, log_jumps, *own, weights[rows] if len(weights) else weights)

        blocks = [over(rows, matrix, index) for rows, index, matrix in self.tilted.blocks(cells.atoms)]
        logp, *scores, in_jumps = blocks[0]
        if len(blocks) > 1:
            *by_row, by_atom = zip(*blocks, strict=True)
            (logp, *scores), in_jumps = map(np.concatenate, by_row), np.sum(by_atom, axis=0)
        if math.isnan(logp @ logp):
            unsettled, size = np.flatnonzero(np.isnan(logp) & valid), block_rows(cells.atoms)
            for rows in (unsettled[start : start + size] for start in range(0, len(unsettled), size)):
                matrix = mixture.whole(kernel.log_probability(records.take(rows), cells.atoms[None]))
                logp[rows], *found, more = over(rows, matrix, np.arange(len(rows)))
                for whole, part in zip(scores, found, strict=True) if len(weights) else ():
                    whole[rows] = part
                in_jumps = in_jumps + more
            if len(rows := np.flatnonzero(~inside)):
                logp[rows], slopes = self.tilted.at_own_means(means[rows], rows)
                if len(weights):
                    scores[0][rows] = weights[rows] * slopes
            logp[np.isnan(logp)] = -np.inf
        return [logp, *scores, in_jumps]


class QuadraticLikelihood:
    """A `VaryingLikelihood` close to one point, with no further sums over atoms.

    By Bartlett's identity a row's curvature is on average the square of its slope (Berndt and others 1974). So where
    its log likelihood changes by d to first order, it is taken to change by d - d^2 / 2. Here d is linear in the jumps
    themselves, and not their logs, which gives an empty cell its true curvature.
    """

    def __init__(self, exact: VaryingLikelihood, log_jumps: Floats, means: Floats, parameters: Floats) -> None:
        by_atom = VaryingLikelihood(exact.center, exact.tilted, np.r_[exact.center.cells.heaps, : len(log_jumps)])
        self._logp, (in_means, in_parameters, _) = by_atom.evaluate(log_jumps, means, parameters, np.ones(len(means)))
        self._point = Gradients(means, parameters, log_jumps)
        self._scores = Gradients(in_means, *map(contiguous, np.hsplit(in_parameters, [parameters.shape[1]])))

    def evaluate(
        self, log_jumps: Floats, means: Floats, parameters: Floats, weights: Floats
    ) -> tuple[Floats, Gradients]:
        point, scores = self._point, self._scores
        growths = np.expm1(log_jumps - point.log_jumps)
        change = (means - point.means) * scores.means + growths @ scores.log_jumps.T
        change += np.einsum("...ik,ik->...i", parameters - point.parameters, scores.parameters)
        slopes = weights * (1 - change)
        in_jumps = slopes @ scores.log_jumps * (1 + growths)
        gradients = Gradients(slopes * scores.means, slopes[..., None] * scores.parameters, in_jumps)
        return self._logp + change - change**2 / 2, gradients
