"""The likelihood of one DPGLM term: its records, its kernel, and their kernel matrix. Atoms are ascending."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints, Recent, contiguous
from pymc_dpglm.core.records import Records
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics import mixture, tilting

_BLOCK_ENTRIES = 2_000_000
"""The most entries of a rows by atoms array that exist at once."""
_MOST_KEPT = 40_000_000
"""A kernel matrix with more entries in its bands is computed anew, block by block, on each use."""
_STEP = 1e-5
"""Of central differences, as a share of the kernel's width."""
_NO_UNIFORMS = np.empty(0)


class Labels(NamedTuple):
    """`counts[k]` copies of row `rows[k]` have z at atom `atoms[k]`. A row beyond the atoms is left out."""

    rows: Ints
    atoms: Ints
    counts: Floats


class Block(NamedTuple):
    """Some consecutive rows, the index of each among their distinct records, and those records' kernel matrix."""

    rows: slice
    records: Ints
    matrix: mixture.KernelMatrix


class Likelihood:
    """log p(record i | mu_i) under any baseline. The kernel matrix is kept for as long as the atoms stay."""

    def __init__(self, kernel: Kernel, records: Records) -> None:
        self.kernel, self.records = kernel, records
        self._matrices: Recent[list[Block] | None] = Recent(2)
        # For each size of block that has been used, the distinct records of every block.
        self._distinct: dict[int, list[tuple[slice, Records, Ints]]] = {}

    def _blocks(self, atoms: Floats) -> Iterator[Block]:
        size = block_rows(atoms)
        if size not in self._distinct:
            parts = [slice(start, start + size) for start in range(0, len(self.records.lower), size)]
            self._distinct[size] = [(rows, *_without_repeats(self.records.take(rows))) for rows in parts]
        for rows, records, index in self._distinct[size]:
            yield Block(rows, index, mixture.banded(self.kernel.log_probability(records, atoms[None])))

    def _blocks_if_small(self, atoms: Floats) -> list[Block] | None:
        blocks, entries = [], 0
        for block in self._blocks(atoms):
            blocks.append(block)
            if (entries := entries + len(block.matrix.values)) > _MOST_KEPT:
                return None
        return blocks

    def blocks(self, atoms: Floats) -> Iterable[Block]:
        """The kernel matrix, some rows at a time."""
        return self._matrices.get(None, [atoms], self._blocks_if_small) or self._blocks(atoms)

    def _in_bands(
        self, atoms: Floats, log_weights: Floats, means: Floats, tilted: tilting.Tilts, uniforms: Floats
    ) -> mixture.RowResults:
        blocks = self.blocks(atoms)
        if isinstance(blocks, list) and len(blocks) == 1:
            return mixture.evaluate(atoms, log_weights, means, tilted, blocks[0].matrix, blocks[0].records, uniforms)
        parts = [
            mixture.evaluate(atoms, log_weights, means[rows], _of_rows(tilted, rows), matrix, records, uniforms[rows])
            for rows, records, matrix in blocks
        ]
        return mixture.RowResults(*map(np.concatenate, zip(*parts, strict=True)))

    def _over_all_atoms(
        self, atoms: Floats, log_weights: Floats, means: Floats, tilted: tilting.Tilts, rows: Ints
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """The plain sum, for rows inside the atoms. Blocks of: the rows, log p(y), P(z = a_h) and P(z = a_h | y)."""
        for start in range(0, len(rows), size := block_rows(atoms)):
            block = rows[start : start + size]
            log_prior = tilting.log_probabilities(atoms, log_weights, means[block], _of_rows(tilted, block))
            joint = log_prior + self.kernel.log_probability(self.records.take(block), atoms[None])
            peaks = joint.max(axis=1, keepdims=True, initial=-1e300)
            totals = (shares := np.exp(joint - peaks)).sum(axis=1, keepdims=True)
            with np.errstate(divide="ignore"):
                logp = (np.log(totals) + peaks)[:, 0]
            yield block, logp, np.exp(log_prior), shares / np.maximum(totals, 1.0)

    def _usable(self, atoms: Floats, log_weights: Floats) -> bool:
        domain = self.kernel.domain
        finite = math.isfinite(log_weights @ log_weights + atoms[0] + atoms[-1])
        return bool(self.kernel.scale > 0 and finite and domain.lower <= atoms[0] and atoms[-1] <= domain.upper)

    def log_kernels(self, z: Floats, rows: Ints) -> Floats:
        """log P(record | z) for some rows, each at its own z."""
        values, domain = self.kernel.log_probability(self.records.take(rows), z[:, None])[:, 0], self.kernel.domain
        return np.where((z >= domain.lower) & (z <= domain.upper) & (values < np.inf), values, -np.inf)

    def _steps(self, places: Floats) -> Floats:
        domain = self.kernel.domain
        return _STEP * np.minimum(self.kernel.width(places), np.minimum(places - domain.lower, domain.upper - places))

    def at_own_means(self, means: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The log likelihood and its slope for rows whose means are beyond the atoms, and so their own latent
        values."""
        step, possible = self._steps(means), (means >= self.kernel.lower) & (means <= self.kernel.upper)
        logp = np.where(possible, self.log_kernels(means, rows), -np.inf)
        slope = (self.log_kernels(means + step, rows) - self.log_kernels(means - step, rows)) / (2 * step)
        return logp, np.where(np.isfinite(slope + logp), slope, 0.0)

    def log_density(self, atoms: Floats, log_weights: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The log likelihood of one copy of each row, and its derivative in the mean (zero where it is -inf)."""
        if not (len(means) and self._usable(atoms, log_weights)):
            return np.full(len(means), -np.inf), np.zeros(len(means))
        tilted = tilting.tilts(atoms, log_weights, means)
        logp, slope, _ = self._in_bands(atoms, log_weights, means, tilted, _NO_UNIFORMS)
        if math.isnan(logp @ logp) or atoms[0] < self.kernel.lower or atoms[-1] > self.kernel.upper:
            self._settle(atoms, log_weights, means, tilted, logp, slope)
        return logp, slope

    def with_weight_gradient(
        self, atoms: Floats, log_weights: Floats, means: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """What `log_density` gives, and the gradient in the log weights of the rows' sum under `weights`."""
        logp, slope, gradient = np.full(len(means), -np.inf), np.zeros(len(means)), np.zeros(len(atoms))
        if not self._usable(atoms, log_weights):
            return logp, slope, gradient
        tilted = tilting.tilts(atoms, log_weights, means)
        for rows, records, matrix in self.blocks(atoms):
            block = atoms, log_weights, means[rows], _of_rows(tilted, rows), matrix, records
            logp[rows], slope[rows], _ = results = mixture.evaluate(*block, _NO_UNIFORMS)
            gradient += mixture.weight_gradient(*block, results, contiguous(weights[rows]))
        unsettled = np.flatnonzero(np.isnan(logp))
        if len(unsettled) or atoms[0] < self.kernel.lower or atoms[-1] > self.kernel.upper:
            self._settle(atoms, log_weights, means, tilted, logp, slope)
            others = Likelihood(self.kernel, self.records.take(unsettled))
            for chosen, scores in others.baseline_scores(atoms, log_weights, means[unsettled]):
                gradient += weights[unsettled[chosen]] @ scores
        return logp, slope, gradient

    @np.errstate(all="ignore")  # A wild mean overflows, and gets no density.
    def _settle(
        self, atoms: Floats, log_weights: Floats, means: Floats, tilted: tilting.Tilts, logp: Floats, slope: Floats
    ) -> None:
        """Fill in the rows that their bands did not settle."""
        inside = (means > atoms[0]) & (means < atoms[-1])
        unsettled = np.flatnonzero(np.isnan(logp) & inside)
        for rows, values, _, posterior in self._over_all_atoms(atoms, log_weights, means, tilted, unsettled):
            logp[rows] = values
            slope[rows] = (posterior * (atoms - means[rows, None])).sum(axis=1) / tilted.variance[rows]
        if len(rows := np.flatnonzero(~inside)):
            logp[rows], slope[rows] = self.at_own_means(means[rows], rows)
        logp[~((means >= self.kernel.lower) & (means <= self.kernel.upper) & (logp < np.inf))] = -np.inf
        slope[~np.isfinite(slope + logp)] = 0.0

    def baseline_scores(
        self, atoms: Floats, log_weights: Floats, means: Floats, *, in_atoms: bool = False
    ) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of rows inside the atoms, with the derivatives of each in the log weights, or else in the atoms."""
        if not self._usable(atoms, log_weights):
            return
        tilted, inside = (
            tilting.tilts(atoms, log_weights, means),
            np.flatnonzero((means > atoms[0]) & (means < atoms[-1])),
        )
        for rows, logp, prior, posterior in self._over_all_atoms(atoms, log_weights, means, tilted, inside):
            with np.errstate(all="ignore"):
                distances = atoms - means[rows, None]
                slopes = (posterior * distances).sum(axis=1, keepdims=True) / tilted.variance[rows, None]
                # More weight on an atom also changes theta, since the mean must stay.
                scores = posterior - prior * (1 + slopes * distances)
                if in_atoms:
                    step, records = self._steps(atoms), self.records.take(rows)
                    ahead, behind = (
                        self.kernel.log_probability(records, atoms[None] + sign * step) for sign in (1, -1)
                    )
                    of_kernel = _finite_or_zero((ahead - behind) / (2 * step)) * self.kernel.smoothed(atoms)
                    scores = posterior * of_kernel + tilted.theta[rows, None] * scores - slopes * prior
                scores = np.where(np.isfinite(scores + logp[:, None]), scores, 0.0)
            yield rows, scores

    @np.errstate(all="ignore")
    def kernel_scores(self, atoms: Floats, log_weights: Floats, means: Floats, *, in_scale: bool) -> Floats:
        """The derivative of each row in the kernel's scale, or else in its outcome, by central differences."""
        lower, upper, trials = self.records
        if self.kernel.discrete or not self.kernel.scale > 0:
            return np.zeros(len(means))
        step = _STEP * self.kernel.scale if in_scale else self._steps(np.where(np.isinf(lower), upper, lower))

        def changed(change: Any) -> Floats:
            kernel = self.kernel.at(self.kernel.scale + change) if in_scale else self.kernel
            records = self.records if in_scale else Records(lower + change, upper + change, trials)
            return Likelihood(kernel, records).log_density(atoms, log_weights, means)[0]

        return _finite_or_zero((changed(step) - changed(-step)) / (2 * step))

    def draw_labels(
        self, atoms: Floats, log_weights: Floats, means: Floats, weights: Floats | None, rng: np.random.Generator
    ) -> Labels:
        """The paper's z update: each copy of each row draws its atom given its record."""
        tilted = tilting.tilts(atoms, log_weights, means)
        logp, _, labels = self._in_bands(atoms, log_weights, means, tilted, rng.random(len(means)))
        done = ~np.isnan(logp) if weights is None else ~np.isnan(logp) & (weights == 1)
        if done.all():
            return Labels(np.arange(len(means)), labels, np.ones(len(means)))
        found = [Labels(np.flatnonzero(done), labels[done], np.ones(done.sum()))]
        left = np.flatnonzero(~done & (means > atoms[0]) & (means < atoms[-1]))
        for rows, _, _, posterior in self._over_all_atoms(atoms, log_weights, means, tilted, left):
            counts = rng.multinomial(1 if weights is None else weights[rows].astype(np.int64), posterior)
            chosen, labels = np.nonzero(counts * posterior)
            found.append(Labels(rows[chosen], labels, counts[chosen, labels].astype(float)))
        return Labels(*map(np.concatenate, zip(*found, strict=True)))


def _without_repeats(records: Records) -> tuple[Records, Ints]:
    """Where few records repeat they stay in the rows' order, in which their matrix is much quicker to read."""
    distinct, index = records.distinct()
    return (records, np.arange(len(index))) if 2 * len(distinct.lower) > len(index) else (distinct, index)


def block_rows(atoms: Floats) -> int:
    return 1 + _BLOCK_ENTRIES // len(atoms)


def _of_rows(tilted: tilting.Tilts, rows: Ints | slice) -> tilting.Tilts:
    return tilting.Tilts(tilted.theta[rows], tilted.log_total[rows], tilted.variance[rows])


def _finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def check_means(kernel: Kernel, means: Floats) -> None:
    if not (np.isfinite(means) & (means >= kernel.lower) & (means <= kernel.upper)).all():
        raise ValueError("A DPGLM mean is outside the support. Use a link that keeps mu inside it.")


def draw_outcomes(baseline: Floats, kernel: Kernel, means: Floats, rng: np.random.Generator) -> Floats:
    """One outcome for each mean, from a (2, H) baseline in any order."""
    (atoms, log_weights), means = tilting.ascending(baseline), np.array(means, dtype=float)
    if not kernel.scale > 0:
        raise ValueError("The DPGLM kernel's scale is not positive. Give it a prior on positive numbers.")
    if not (np.isfinite(baseline).all() and kernel.domain.lower <= atoms[0] and atoms[-1] <= kernel.domain.upper):
        raise ValueError("The baseline is not finite or has atoms outside the support. Narrow its base.")
    check_means(kernel, means)
    tilted = tilting.tilts(atoms, log_weights, means)
    return kernel.draw(tilting.draw_latents(atoms, log_weights, means, tilted, rng.random(len(means))), rng)
