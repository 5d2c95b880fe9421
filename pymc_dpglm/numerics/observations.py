"""The rows of one DPGLM term, of any kind, and their likelihood under a baseline. Atoms are ascending."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_dpglm.numerics import discrete, families, kernel_functions, many_rows, mixture, tabled, tilting
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.kernel_functions import EXACTLY, Kernel, Points, continuous

_BLOCK_ROWS = 4096
_STEP = 1e-5
"""Of central differences, as a share of the kernel's width."""


class _Split(NamedTuple):
    """The rows that have a density, and the others with their records."""

    dense: Ints
    tabled: Ints
    records: tabled.Records


_splits: many_rows.Recent[_Split] = many_rows.Recent(6)
"""Kept, so that NUTS and the baseline's moves share one table of the kernel."""


def _split(kernel: Kernel, points: Points, y: Floats, sides: Floats) -> _Split:
    costly = (sides != EXACTLY) | np.isin(y, points) | isinstance(kernel, discrete.Discrete)
    records = tabled.Records(kernel, points, y[costly], sides[costly])
    return _Split(np.flatnonzero(~costly), np.flatnonzero(costly), records)


def _dense_log_density(atoms: Floats, log_weights: Floats, rows: mixture.Rows) -> tuple[Floats, Floats]:
    many = len(rows.y) >= many_rows.FEWEST_ROWS and isinstance(rows.kernel, families.Smooth)
    return (many_rows if many else mixture).log_density(atoms, log_weights, rows)


class Labels(NamedTuple):
    """`counts[k]` copies of row `rows[k]` have z at atom `atoms[k]`. A row beyond the atoms is left out."""

    rows: Ints
    atoms: Ints
    counts: Floats


@dataclass(frozen=True)
class Observations:
    """A kernel, and a mean and an outcome for each row. With no `sides` all are exact, and with no `weights` single."""

    kernel: Kernel
    mu: Floats
    y: Floats
    points: Points = ()
    sides: Floats | None = None
    weights: Floats | None = None

    def take(self, rows: np.ndarray) -> "Observations":
        sides, weights = (None if values is None else values[rows] for values in (self.sides, self.weights))
        return Observations(self.kernel, self.mu[rows], self.y[rows], self.points, sides, weights)

    @property
    def all_sides(self) -> Floats:
        return np.zeros(len(self.y)) if self.sides is None else self.sides

    @property
    def all_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def all_dense(self) -> bool:
        """Whether every row has a density, and no atom is a point mass."""
        return self.sides is None and not self.points and not isinstance(self.kernel, discrete.Discrete)

    @functools.cached_property
    def _parts(self) -> _Split:
        label, arrays = (type(self.kernel), self.kernel, self.points), (self.y, self.all_sides)
        return _splits.get(label, arrays, lambda: _split(self.kernel, self.points, *arrays))

    def _compiled(self, rows: Ints | slice) -> mixture.Rows:
        return mixture.Rows(continuous(self.kernel), self.mu[rows], self.y[rows], np.array(self.points, dtype=float))

    def log_kernels(self, z: Floats) -> Floats:
        """log P(record i | z_i)."""
        if self.all_dense:
            return mixture.log_kernels(continuous(self.kernel), self.y, z)
        with np.errstate(invalid="ignore"):
            values = kernel_functions.log_probability(self.kernel, self.points, self.y, self.all_sides, z[:, None])
        return np.where(self._allowed(z), values[:, 0], -np.inf)

    def _allowed(self, z: Floats) -> np.ndarray:
        domain = kernel_functions.domain_of(self.kernel)
        return np.isfinite(z) & (z >= domain.lower) & (z <= domain.upper)

    def log_density(self, atoms: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
        """log p(record i | mu_i) for one copy of each row, and its derivative in mu_i."""
        if self.all_dense:
            return _dense_log_density(atoms, log_weights, self._compiled(slice(None)))
        logp, slope = np.full(len(self.y), -np.inf), np.zeros(len(self.y))
        if not (self.kernel.scale > 0 and self._allowed(atoms).all() and np.isfinite(log_weights).all()):
            return logp, slope
        dense, costly, records = self._parts
        if len(dense):
            logp[dense], slope[dense] = _dense_log_density(atoms, log_weights, self._compiled(dense))
        for part, index, table in records.blocks(atoms):
            means = self.mu[rows := costly[part]]
            tilted = many_rows.tilts(atoms, log_weights, means)
            logp[rows], slope[rows] = tabled.log_density(atoms, log_weights, means, tilted, index, table)
        means, low, high = self.mu[costly], max(atoms[0], self.kernel.lower), min(atoms[-1], self.kernel.upper)
        if len(beyond := costly[~((means > low) & (means < high))]):
            logp[beyond], slope[beyond] = self.take(beyond)._at_own_means()
        return logp, slope

    @np.errstate(all="ignore")  # A wild mean overflows, and gets no density.
    def _at_own_means(self) -> tuple[Floats, Floats]:
        supported = (self.mu >= self.kernel.lower) & (self.mu <= self.kernel.upper)
        step, logp = self._steps(self.mu), self.log_kernels(self.mu)
        slope = (self.log_kernels(self.mu + step) - self.log_kernels(self.mu - step)) / (2 * step)
        logp[~(supported & np.isfinite(logp))] = -np.inf
        return logp, np.where(np.isfinite(slope) & np.isfinite(logp), slope, 0.0)

    def _steps(self, places: Floats) -> Floats:
        domain = kernel_functions.domain_of(self.kernel)
        room = np.minimum(places - domain.lower, domain.upper - places)
        return _STEP * np.minimum(self.kernel.scale * domain.spread(places), room)

    def log_likelihood(self, atoms: Floats, log_weights: Floats) -> float:
        logp = self.log_density(atoms, log_weights)[0]
        return float(logp.sum() if self.weights is None else logp @ self.weights)

    def kernel_scores(self, atoms: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `log_density` in y and in the kernel's scale. A tail's are central differences."""
        if self.all_dense:
            return mixture.kernel_scores(atoms, log_weights, self._compiled(slice(None)))
        scores = np.zeros((2, len(self.y)))
        if len(dense := self._parts.dense):
            scores[:, dense] = mixture.kernel_scores(atoms, log_weights, self._compiled(dense))
        if not isinstance(self.kernel, discrete.Discrete) and len(rows := np.flatnonzero(self.all_sides)):
            tails, scale = self.take(rows), self.kernel.scale
            in_y, in_scale = tails._steps(tails.y), _STEP * scale
            for sign in (1, -1):
                moved = replace(tails, y=tails.y + sign * in_y)
                widened = replace(tails, kernel=tails.kernel._replace(scale=scale + sign * in_scale))
                with np.errstate(invalid="ignore", divide="ignore"):
                    scores[0, rows] += sign * moved.log_density(atoms, log_weights)[0] / (2 * in_y)
                    scores[1, rows] += sign * widened.log_density(atoms, log_weights)[0] / (2 * in_scale)
            scores[:, rows] = np.nan_to_num(scores[:, rows], posinf=0.0, neginf=0.0)
        return scores[0], scores[1]

    def draw_labels(self, atoms: Floats, log_weights: Floats, rng: np.random.Generator) -> Labels:
        """The paper's z update, for every copy of every row."""
        inside = (self.mu > atoms[0]) & (self.mu < atoms[-1])
        found = [Labels(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        dense = np.arange(len(self.y)) if self.all_dense else self._parts.dense
        if len(dense := dense[inside[dense]]) and self.weights is None:
            labels = mixture.draw_labels(atoms, log_weights, self._compiled(dense), rng.random(len(dense)))
            found.append(Labels(dense, labels, np.ones(len(dense))))
        elif len(dense):
            for rows in np.array_split(dense, 1 + len(dense) // _BLOCK_ROWS):
                table = kernel_functions.log_table(self.kernel, self.points, self.y[rows], np.zeros(len(rows)), atoms)
                found.append(self._allot(atoms, log_weights, rows, np.arange(len(rows)), table, rng))
        for part, index, table in () if self.all_dense else self._parts.records.blocks(atoms):
            rows = self._parts.tabled[part]
            for block in np.array_split(np.flatnonzero(inside[rows]), 1 + len(rows) // _BLOCK_ROWS):
                found.append(self._allot(atoms, log_weights, rows[block], index[block], table, rng))
        return Labels(*map(np.concatenate, zip(*found, strict=True)))

    def _allot(
        self, atoms: Floats, log_weights: Floats, rows: Ints, records: Ints, table: Floats, rng: np.random.Generator
    ) -> Labels:
        tilted = tilting.tilts(atoms, log_weights, self.mu[rows])
        probabilities = tabled.label_probabilities(atoms, log_weights, self.mu[rows], tilted, records, table)
        if self.weights is None:
            return Labels(rows, mixture.pick_each(probabilities, rng.random(len(rows))), np.ones(len(rows)))
        counts = rng.multinomial(self.weights[rows].astype(np.int64), probabilities)
        chosen, labels = np.nonzero(counts * probabilities)
        return Labels(rows[chosen], labels, counts[chosen, labels].astype(float))


def draw_outcomes(
    atoms: Floats, log_weights: Floats, kernel: Kernel, points: Points, means: Floats, rng: np.random.Generator
) -> Floats:
    """One outcome for each mean."""
    domain = kernel_functions.domain_of(kernel)
    if not kernel.scale > 0:
        raise ValueError("The DPGLM kernel's scale is not positive. Give it a prior on positive numbers.")
    if not (np.isfinite(atoms + log_weights).all() and domain.lower <= atoms[0] and atoms[-1] <= domain.upper):
        raise ValueError("The baseline is not finite or has atoms outside the support. Narrow its base.")
    if not (np.isfinite(means) & (means >= kernel.lower) & (means <= kernel.upper)).all():
        raise ValueError("A DPGLM mean is outside the support. Use a link that keeps mu inside it.")
    return kernel_functions.draw(
        kernel, points, mixture.draw_latents(atoms, log_weights, means, rng.random(len(means))), rng
    )
