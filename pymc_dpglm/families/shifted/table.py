"""The cumulant generating function of the atoms at many rows, interpolated from a table wherever that is accurate."""

import math

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.families.shifted.sums import summed_cumulant, summed_cumulant_pullback
from pymc_dpglm.numerics.compiling import compiled, inlined

MANY_ROWS = 4000
"""From about here the table is faster than the sum."""

_TABLE_NODES, _TABLE_REACH = 1024, 4.0
"""The table reaches this many standard deviations of t each way, with over ten nodes to a default kernel's width."""
_TABLE_ERROR = 2e-8
"""In a row's log likelihood. It changes sign from row to row, so even a million rows are off by under 0.001."""
_LEAST_VARIANCE = 1e-6
"""Keeps the nodes apart where all rows have the same t."""


@inlined
def _table_nodes(t: Floats) -> Floats:
    """Even nodes over the bulk of the rows. The few rows outside them are summed directly."""
    total, squares = 0.0, 0.0
    for i in range(len(t)):
        total += t[i]
        squares += t[i] * t[i]
    mean = total / len(t)
    reach = _TABLE_REACH * math.sqrt(max(squares / len(t) - mean * mean, _LEAST_VARIANCE))
    nodes = np.zeros(_TABLE_NODES)
    for j in range(_TABLE_NODES):
        nodes[j] = mean + reach * (2 * j / (_TABLE_NODES - 1) - 1)
    return nodes


@inlined
def _place_rows(t: Floats, nodes: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each row's place among the nodes, or -1 where the table will not do; and the t of those rows.

    Interpolation from six nodes errs by at most 1/200 of the sixth difference of their values.
    """
    accurate = np.zeros(_TABLE_NODES)
    for j in range(3, _TABLE_NODES - 3):
        sixth = values[j - 3] + values[j + 3] - 6 * (values[j - 2] + values[j + 2])
        sixth += 15 * (values[j - 1] + values[j + 1]) - 20 * values[j]
        accurate[j] = abs(sixth) < 200 * _TABLE_ERROR
    places, others, n_others = np.empty(len(t)), np.empty(len(t)), 0
    per_unit = (_TABLE_NODES - 1) / (nodes[-1] - nodes[0])
    for i in range(len(t)):
        place = (t[i] - nodes[0]) * per_unit
        if 0 < place < _TABLE_NODES - 1 and accurate[int(place)] and accurate[int(place) + 1]:
            places[i] = place
        else:
            places[i], others[n_others] = -1.0, t[i]
            n_others += 1
    return places, others[:n_others]


@inlined
def _lagrange(place: float) -> tuple[int, tuple[float, float, float, float, float, float]]:
    """The first of the six nodes around a place, and their weights in Lagrange's interpolating polynomial."""
    u = place - int(place)
    outer, middle, inner = (u + 2) * (u - 3), (u + 1) * (u - 2), u * (u - 1)
    far, near, next_to = middle * inner / 120, outer * inner / 24, outer * middle / 12
    weights = far * (3 - u), near * (u - 2), next_to * (1 - u), next_to * u, -near * (u + 1), far * (u + 2)
    return int(place) - 2, weights


@inlined
def _interpolate(place: float, values: Floats) -> float:
    j, w = _lagrange(place)
    left = w[0] * values[j] + w[1] * values[j + 1] + w[2] * values[j + 2]
    return left + w[3] * values[j + 3] + w[4] * values[j + 4] + w[5] * values[j + 5]


@inlined
def _summed(t: Floats, atoms: Floats, log_weights: Floats) -> Floats:
    values = np.zeros(len(t))
    summed_cumulant(t, atoms, log_weights, values)
    return values


@inlined
def _pulled_back(
    t: Floats, atoms: Floats, log_weights: Floats, result: Floats, cotangent: Floats
) -> tuple[Floats, ...]:
    out = np.zeros(len(t)), np.zeros(len(atoms)), np.zeros(len(atoms))
    summed_cumulant_pullback(t, atoms, log_weights, result, cotangent, out)
    return out


@compiled
def tabled_cumulant(t: Floats, atoms: Floats, log_weights: Floats, result: Floats) -> None:
    """`summed_cumulant` for many rows, at a cost a row that does not depend on the number of atoms."""
    if len(t) < MANY_ROWS:
        summed_cumulant(t, atoms, log_weights, result)
        return
    nodes = _table_nodes(t)
    values = _summed(nodes, atoms, log_weights)
    places, others = _place_rows(t, nodes, values)
    summed, k = _summed(others, atoms, log_weights), 0
    for i in range(len(t)):
        if places[i] < 0:
            result[i], k = summed[k], k + 1
        else:
            result[i] = _interpolate(places[i], values)


@compiled
def tabled_cumulant_pullback(
    t: Floats, atoms: Floats, log_weights: Floats, result: Floats, cotangent: Floats, out: tuple[Floats, ...]
) -> None:
    """Each row hands its cotangent to the nodes that it was interpolated from."""
    if len(t) < MANY_ROWS:
        summed_cumulant_pullback(t, atoms, log_weights, result, cotangent, out)
        return
    in_t, in_atoms, in_log_weights = out
    nodes = _table_nodes(t)
    values = _summed(nodes, atoms, log_weights)
    slopes = _pulled_back(nodes, atoms, log_weights, values, np.ones(_TABLE_NODES))[0]
    places, others = _place_rows(t, nodes, values)
    in_values = np.zeros(_TABLE_NODES)
    other_results, other_cotangents, k = np.zeros(len(others)), np.zeros(len(others)), 0
    for i in range(len(t)):
        if places[i] < 0:
            other_results[k], other_cotangents[k] = result[i], cotangent[i]
            k += 1
        else:
            in_t[i] = cotangent[i] * _interpolate(places[i], slopes)
            first, weights = _lagrange(places[i])
            for j in range(6):
                in_values[first + j] += cotangent[i] * weights[j]
    of_nodes = _pulled_back(nodes, atoms, log_weights, values, in_values)
    of_others, k = _pulled_back(others, atoms, log_weights, other_results, other_cotangents), 0
    for i in range(len(t)):
        if places[i] < 0:
            in_t[i], k = of_others[0][k], k + 1
    for h in range(len(atoms)):
        in_atoms[h] = of_nodes[1][h] + of_others[1][h]
        in_log_weights[h] = of_nodes[2][h] + of_others[2][h]
