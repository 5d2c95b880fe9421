"""Quantiles of many mixtures of the same components, from each component's density on shared panels."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.numerics.compiling import filling, inlined
from pymc_dpglm.numerics.tilting import count_below


class Panels(NamedTuple):
    """`densities[e, k, h]` is component h's density at Gauss node k of panel e, which is mapped to (-1, 1).

    `to_series` turns the values at the nodes into Legendre coefficients.
    """

    densities: Floats
    to_series: Floats


@inlined
def _density_and_mass(series: Floats, place: float) -> tuple[float, float]:
    """A Legendre series at a place, and its integral from -1 to there."""
    before, current = 1.0, place
    density, mass = series[0], series[0] * (place + 1)
    for k in range(1, len(series)):
        following = ((2 * k + 1) * place * current - k * before) / (k + 1)
        density += series[k] * current
        mass += series[k] * (following - before) / (2 * k + 1)
        before, current = current, following
    return density, mass


@inlined
def _place_of(series: Floats, mass: float) -> float:
    """Where the series' integral reaches this mass: Newton's method inside a bracket."""
    low, high, place = -1.0, 1.0, mass / series[0] - 1
    for _ in range(100):
        if not low <= place <= high:
            place = (low + high) / 2
        density, reached = _density_and_mass(series, place)
        if abs(reached - mass) <= 1e-13 * series[0]:
            break
        low, high = (low, place) if reached > mass else (place, high)
        place -= (reached - mass) / density
    return min(max(place, low), high)


@filling(lambda probabilities, edge_cdfs, panels, levels: (np.zeros(levels.shape, np.intp), np.empty(levels.shape)))
def locate(probabilities: Floats, edge_cdfs: Floats, panels: Panels, levels: Floats, out: tuple[Ints, Floats]) -> None:
    """For each mixture and level, the panel of the quantile and its place there.

    `levels[i]` are mixture i's levels, and `edge_cdfs[i]` its exact CDF at the panels' edges. The place is NaN
    unless the series has converged and has the panel's exact mass, both to within 1e-9 and a millionth of
    the level's tail.
    """
    n_panels, n_nodes, n_atoms = panels.densities.shape
    found, places = out
    values, series = np.empty(n_nodes), np.empty(n_nodes)
    for i in range(len(probabilities)):
        for j in range(levels.shape[1]):
            places[i, j] = math.nan
            panel = count_below(edge_cdfs[i], n_panels + 1, levels[i, j]) - 1
            if not 0 <= panel < n_panels:
                continue
            for k in range(n_nodes):
                total = 0.0
                for h in range(n_atoms):
                    total += probabilities[i, h] * panels.densities[panel, k, h]
                values[k] = total
            for m in range(n_nodes):
                total = 0.0
                for k in range(n_nodes):
                    total += panels.to_series[m, k] * values[k]
                series[m] = total
            error = (abs(series[n_nodes - 1]) + abs(series[n_nodes - 2])) / n_nodes
            error += abs(2 * series[0] - (edge_cdfs[i, panel + 1] - edge_cdfs[i, panel]))
            if error <= min(1e-9, 1e-6 * min(levels[i, j], 1 - levels[i, j])):
                found[i, j], places[i, j] = panel, _place_of(series, levels[i, j] - edge_cdfs[i, panel])
