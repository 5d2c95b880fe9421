"""The shifted model's part of the log posterior in NumPy, with gradients by hand. `equations.py` is the plain twin."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, HalfLine, Interval, interior
from pymc_dpglm.core.graphs import Point
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.shifted import equations, sums, table
from pymc_dpglm.families.shifted.crm import ErrorGrid
from pymc_dpglm.families.shifted.direct_prior import errors_at
from pymc_dpglm.families.shifted.equations import Errors, on_fresh_copies
from pymc_dpglm.numerics.differentiated import TermDensity

_Pullback: TypeAlias = Callable[[Floats], Any]


def _summed(function: Any, pullback: Any, *vectors: Floats) -> tuple[Floats, _Pullback]:
    """A sum over the atoms, and the function from its cotangent to those of its inputs."""
    result = on_fresh_copies(function)(*vectors)
    return result, lambda cotangent: on_fresh_copies(pullback)(*vectors, result, cotangent)


def _cumulant(t: Floats, atoms: Floats, log_weights: Floats) -> tuple[Floats, _Pullback]:
    if len(t) < table.MANY_ROWS:  # That spares compiling the table.
        return _summed(sums.summed_cumulant, sums.summed_cumulant_pullback, t, atoms, log_weights)
    return _summed(table.tabled_cumulant, table.tabled_cumulant_pullback, t, atoms, log_weights)


def _location(support: Domain, mu: Floats, sigma: Floats, errors: Errors) -> tuple[Floats, _Pullback]:
    """The m that gives each row its mean. The pullback gives the gradients in mu, in sigma and in the errors."""
    atoms, log_weights, c = errors
    if isinstance(support, HalfLine):
        side = support.direction
        cumulants, of_cumulants = _cumulant(side * sigma, atoms, log_weights)

        def on_a_half_line(in_m: Floats) -> tuple[Floats, Floats, Errors]:
            in_t, in_atoms, in_weights = of_cumulants(in_moments := -side * in_m)
            in_errors = Errors(in_atoms, in_weights, c * in_moments @ sigma**2)
            return in_m / support.spread(mu), side * in_t + c**2 * in_moments * sigma, in_errors

        return support.stabilise(mu) - side * (cumulants + (sigma * c) ** 2 / 2), on_a_half_line
    if not isinstance(support, Interval):
        return mu, lambda in_m: (in_m, 0.0, Errors(0.0, 0.0, 0.0))
    width, widening = support.upper - support.lower, np.sqrt(1 + (sigma * c) ** 2)
    inputs = (mu - support.lower) / width, sigma / widening, atoms, log_weights
    offsets, of_offsets = _summed(sums.probit_offset, sums.probit_offset_pullback, *inputs)

    def on_an_interval(in_m: Floats) -> tuple[Floats, Floats, Errors]:
        in_shares, in_stretch, in_atoms, in_weights = of_offsets(in_m * widening)
        in_product = (in_m * offsets - in_stretch * sigma / widening**2) * sigma * c / widening
        return (
            in_shares / width,
            in_stretch / widening + c * in_product,
            Errors(in_atoms, in_weights, in_product @ sigma),
        )

    return widening * offsets, on_an_interval


class DirectShifted:
    """The `DirectTerm` of the default errors. An exact outcome's log likelihood leaves out a constant."""

    def __init__(self, name: str, grid: ErrorGrid, observations: Observations) -> None:
        self._name, self._grid, self._support = f"{name}_jumps", grid, (support := observations.support)
        ends, is_exact = np.array([observations.lower, observations.upper]), observations.records.exact
        self._exact, self._wide = np.flatnonzero(is_exact), np.flatnonzero(~is_exact)
        self._inner, self._inside = equations.inner_point(support), interior(support, ends)
        self._positions = equations.to_line(support, np.where(self._inside, ends, self._inner))
        self._open_ends = np.where(ends > support.lower, sums.OPEN_END, -sums.OPEN_END)

    def _given_location(
        self, m: Floats, widths: Floats, atoms: Floats, log_weights: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The log likelihood, and its gradients in m, in the log of the kernels' `widths`, the atoms and their weights.

        The atoms are in kernel widths.
        """
        logp, in_m, in_log_widths = np.empty((3, len(m)))
        in_atoms, in_weights = np.zeros((2, len(atoms)))
        if len(rows := self._exact):
            x, own = (self._positions[0, rows] - m[rows]) / widths[rows], weights[rows]
            cumulants, pullback = _cumulant(x, atoms, log_weights - atoms**2 / 2)
            in_x, in_atoms, in_weights = pullback(own)
            in_x, in_atoms = in_x - own * x, in_atoms - in_weights * atoms
            logp[rows] = cumulants - x**2 / 2 - np.log(widths[rows])
            in_m[rows], in_log_widths[rows] = -in_x / widths[rows], -in_x * x - own
        if len(rows := self._wide):
            x, inside = (self._positions[:, rows] - m[rows]) / widths[rows], self._inside[:, rows]
            ends = np.where(inside, x, self._open_ends[:, rows])
            logp[rows], pullback = _summed(sums.log_between, sums.log_between_pullback, *ends, atoms, log_weights)
            *in_ends, more_in_atoms, more_in_weights = pullback(weights[rows])
            in_x, in_atoms, in_weights = (
                inside * np.array(in_ends),
                in_atoms + more_in_atoms,
                in_weights + more_in_weights,
            )
            in_m[rows], in_log_widths[rows] = -in_x.sum(axis=0) / widths[rows], -(in_x * x).sum(axis=0)
        return logp, in_m, in_log_widths, in_atoms, in_weights

    def __call__(self, point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        errors, log_prior, of_errors = errors_at(self._grid, point[self._name])
        mu, sigma, c = rows["mu"], rows["sigma"], errors.scale
        if not (valid := interior(self._support, mu) & (sigma > 0)).all():
            mu, sigma, weights = np.where(valid, mu, self._inner), np.where(valid, sigma, 1.0), weights * valid
        (m, of_location), atoms = _location(self._support, mu, sigma, errors), errors.atoms / c
        logp, in_m, in_log_widths, in_atoms, in_weights = self._given_location(
            m, sigma * c, atoms, errors.log_weights, weights
        )
        in_mu, in_sigma, through_m = of_location(in_m)
        in_c = (in_log_widths.sum() - in_atoms @ atoms) / c
        in_errors = Errors(through_m.atoms + in_atoms / c, through_m.log_weights + in_weights, through_m.scale + in_c)
        gradients = {self._name: of_errors(in_errors), "mu": in_mu, "sigma": in_sigma + in_log_widths / sigma}
        return TermDensity(np.where(valid, logp, -np.inf), log_prior, gradients)
