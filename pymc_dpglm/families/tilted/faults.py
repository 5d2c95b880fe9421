"""The faults that a fitted tilted baseline can have."""

from collections.abc import Iterable, Iterator

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.baselines import TYPICAL
from pymc_dpglm.families.protocol import Findings
from pymc_dpglm.families.tilted.mixtures import Mixtures
from pymc_dpglm.kernels.discrete import Count


def truncation_problems(name: str, sample: list[Mixtures], offsets: list[Floats]) -> Iterator[str]:
    """Small jumps may carry weight harmlessly, as they do under a large alpha, if the atoms are dense."""
    shares, densities = np.zeros((2, len(TYPICAL)))
    for mixtures, offset in zip(sample, offsets, strict=True):
        atoms, inside = mixtures.atoms, ~mixtures.beyond
        log_jumps = np.where(np.isin(atoms, mixtures.kernel.points), np.inf, mixtures.log_weights - offset)
        smallest = np.argsort(log_jumps)[: max(len(atoms) // 10, 1)]
        shares[inside] += mixtures.probabilities[:, smallest].sum(axis=1) / len(sample)
        reach = 2 * mixtures.std()
        near = (np.abs(atoms - mixtures.means[:, None]) < reach[:, None]).sum(axis=1)
        width = np.sqrt(mixtures.kernel.variance(mixtures.means))
        densities += near * width / (2 * reach) / len(sample)
    if (short := (shares > 0.005) & (densities < 1)).any():
        worst = int(np.argmax(shares * short))
        yield (
            f"The truncation is too short, as the smallest tenth of the jumps carries {shares[worst]:.1%} of the "
            f"weight at the {TYPICAL[worst]} fitted mean: raise n_atoms of {name} above {len(atoms)}, "
            "or widen the kernel."
        )


def edge_problems(sample: list[Mixtures]) -> Iterator[str]:
    """Weight on the last cell of a grid, unless the support ends there, shows a grid that is too short."""
    kernel, atoms = sample[0].kernel, sample[0].atoms
    cells = np.flatnonzero(kernel.smoothed(atoms))
    if kernel.discrete or len(cells) < 2:
        return
    for side, (last, before), bound in (("lower", cells[:2], kernel.lower), ("upper", cells[:-3:-1], kernel.upper)):
        # A mean between the last cell and a point mass is made of that point, and asks for no longer grid.
        if bound in kernel.points or abs(atoms[last] - bound) < abs(atoms[before] - atoms[last]):
            continue
        share = 0.0
        for mixtures in sample:
            weights = (np.sign(atoms[last] - atoms[before]) * (mixtures.means - atoms[last]) >= 0).astype(float)
            weights[~mixtures.beyond] = mixtures.probabilities[:, last]
            share += weights.max() / len(sample)
        if share > 0.05:
            yield (
                f"Atoms press on the {side} edge of the default base, with {share:.0%} of the weight at "
                f"{atoms[last]:.6g} for a fitted mean: rebuild the model on these outcomes, or pass a larger "
                "dispersion= or a wider base."
            )


def row_findings(outcomes: Observations, fitted: Iterable[Mixtures]) -> Findings:
    """A kernel that is wider than the residuals, and means that lie beyond the atoms."""
    beyond, squares, problems = [], [], []
    for mixtures in fitted:
        beyond.append(mixtures.beyond.sum())
        variances = mixtures.kernel.variance(mixtures.means).clip(min=1e-200)
        squares.append(np.average((outcomes.y - mixtures.means) ** 2 / variances, weights=outcomes.weights))
    # Censored residuals are too small, and a discrete kernel cannot be narrower than whole numbers allow.
    judged = not (
        outcomes.censored.any()
        or outcomes.truncation
        or outcomes.trials is not None
        or isinstance(mixtures.kernel, Count)
    )
    if judged and (ratio := np.mean(squares) ** -0.5) > 1.05:
        problems.append(
            f"The kernel is {ratio:.1f} times as wide as the residuals, so intervals are too wide: "
            "pass a narrower kernel, or a smaller dispersion=."
        )
    if (rows_beyond := float(np.mean(beyond))) > 0.01 * outcomes.n_rows:
        problems.append(
            f"On average {rows_beyond:.1f} of {outcomes.n_rows} rows have a mean beyond the atoms, where the outcome's "
            "distribution is the kernel alone: widen the base, raise n_atoms, or use a link that suits the support."
        )
    return Findings(problems, rows_beyond)
