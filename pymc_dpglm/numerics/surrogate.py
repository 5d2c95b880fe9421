"""A binned surrogate of the log likelihood in the baseline's log weights, and its gradient.

The baseline is tilted to a few means only, the nodes. A row's latent distribution is interpolated linearly between
those at the nodes on either side, which keeps its mean. Rows between the same nodes with nearly the same outcome form
one bin, so the cost hardly grows with the data. The surrogate only makes proposals, which the real rows then judge.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics import tilting, vector_math
from pymc_dpglm.numerics.compiling import compiled, inlined

NEGLIGIBLE = 1e-9
"""A share of the kernel's peak that the surrogate may ignore."""


class Bins(NamedTuple):
    """Bin b has `sizes[b]` rows with the record `records[b]`, whose means lie on average a share `shares[b]` of the
    way from node `nodes[b]` to the next."""

    nodes: Ints
    records: Ints
    shares: Floats
    sizes: Floats


class Surrogate(NamedTuple):
    """`kernel[r, h]` is proportional to K at record r, and negligible outside the columns `first[r]:last[r]`.

    `thetas` holds the last tilt found at each of the `nodes`, where the next search starts.
    """

    atoms: Floats
    kernel: Floats
    first: Ints
    last: Ints
    nodes: Floats
    bins: Bins
    thetas: Floats


def bin_rows(nodes: Floats, means: Floats, records: Ints, weights: Floats, n_records: int) -> Bins:
    """Gather the rows into bins. Those whose means are outside the ascending nodes are left out."""
    places = np.full((len(nodes) - 1, n_records), -1, np.intp)
    most = min(len(means), places.size)
    bins = Bins(np.empty(most, np.intp), np.empty(most, np.intp), np.empty(most), np.empty(most))
    count = _fill_bins(nodes, means, records, weights, places, bins)
    return Bins(bins.nodes[:count], bins.records[:count], bins.shares[:count], bins.sizes[:count])


@compiled
def _fill_bins(nodes: Floats, means: Floats, records: Ints, weights: Floats, places: Ints, bins: Bins) -> int:
    """`places` has the bin of each node and record, or -1. Returns the number of bins."""
    bin_nodes, bin_records, shares, sizes = bins
    count = 0
    for i in range(len(means)):
        if nodes[0] <= means[i] <= nodes[len(nodes) - 1]:
            node = max(tilting.count_below(nodes, len(nodes), means[i]) - 1, 0)
            if places[node, records[i]] < 0:
                places[node, records[i]] = count
                bin_nodes[count], bin_records[count], shares[count], sizes[count] = node, records[i], 0.0, 0.0
                count += 1
            b, width = places[node, records[i]], nodes[node + 1] - nodes[node]
            sizes[b] += weights[i]
            shares[b] += weights[i] * (means[i] - nodes[node]) / width if width > 0 else 0.0
    for b in range(count):
        shares[b] /= sizes[b]
    return count


class SurrogateValue(NamedTuple):
    """The surrogate's value up to a constant, and its gradients in the log weights and, with K held, in the atoms.

    `probabilities` are the atoms' at each node, and `densities` the likelihood of one row of each bin.
    """

    value: float
    in_weights: Floats
    in_atoms: Floats
    probabilities: Floats
    densities: Floats


@inlined
def log_likelihood(log_weights: Floats, surrogate: Surrogate) -> SurrogateValue:
    """A node that the atoms have left beyond them puts all its weight on the nearest."""
    atoms, kernel, first, last, nodes, (bin_nodes, records, shares, sizes), thetas = surrogate
    n_nodes, n_atoms = len(nodes), len(atoms)
    probabilities, pulls = np.zeros((n_nodes, n_atoms)), np.zeros((n_nodes, n_atoms))
    variances, densities, windows = np.zeros(n_nodes), np.empty(len(sizes)), np.zeros((n_nodes, 2), np.uintp)
    in_weights, in_atoms, heights = np.zeros(n_atoms), np.zeros(n_atoms), tilting.majorant(atoms, log_weights)
    change = 0.0  # Since the last call, theta has changed by about as much as at the node before.
    for g in range(n_nodes):
        if not tilting.inside(atoms, nodes[g]):
            probabilities[g, 0 if nodes[g] <= atoms[0] else n_atoms - 1] = 1.0
            continue
        tilt, windows[g, 0], windows[g, 1] = tilting.solve_nearby(
            atoms, log_weights, heights, nodes[g], thetas[g] + change
        )
        theta, log_total, variances[g] = tilt
        thetas[g], change = theta, theta - thetas[g]
        for h in range(windows[g, 0], windows[g, 1]):
            probabilities[g, h] = vector_math.exp(log_weights[h] + theta * (atoms[h] - nodes[g]) - log_total)

    # pulls[g, h] collects the derivative in probabilities[g, h].
    total = 0.0
    for b in range(len(sizes)):
        below, r, share = np.uintp(bin_nodes[b]), np.uintp(records[b]), shares[b]
        above, columns = below + np.uintp(1), range(np.uintp(first[r]), np.uintp(last[r]))
        density = 1e-300
        for h in columns:
            density += kernel[r, h] * ((1 - share) * probabilities[below, h] + share * probabilities[above, h])
        total += sizes[b] * math.log(density)
        factor, densities[b] = sizes[b] / density, density
        for h in columns:
            pulls[below, h] += factor * (1 - share) * kernel[r, h]
        for h in columns:
            pulls[above, h] += factor * share * kernel[r, h]

    # The total and the mean at a node stay as they are, so only the part of its pulls that is not linear in z acts.
    for g in range(n_nodes):
        level = covariance = 0.0
        for h in range(windows[g, 0], windows[g, 1]):
            level += probabilities[g, h] * pulls[g, h]
            covariance += probabilities[g, h] * pulls[g, h] * (atoms[h] - nodes[g])
        slope = covariance / variances[g] if variances[g] > 0 else 0.0
        for h in range(windows[g, 0], windows[g, 1]):
            force = probabilities[g, h] * (pulls[g, h] - level - slope * (atoms[h] - nodes[g]))
            in_weights[h] += force
            in_atoms[h] += thetas[g] * force - slope * probabilities[g, h]
    return SurrogateValue(total, in_weights, in_atoms, probabilities, densities)
