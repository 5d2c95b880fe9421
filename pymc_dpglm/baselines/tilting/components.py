"""The kernel at each atom, and the tables of it that predictions need.

A grid's atoms and kernel are the same in every posterior draw, so one `Components` then serves them all, and each table
is computed once.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_dpglm.baselines.tilting.likelihood import Likelihood
from pymc_dpglm.core.arrays import Floats, Recent
from pymc_dpglm.core.domains import Interval, interior
from pymc_dpglm.core.records import Records
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics import panels

_TABLES_KEPT = 4
"""One draw is asked for at most three, by `diagnose`."""
_MOST_COUNT_ENTRIES = 10_000_000
_NEGLIGIBLE_LOG_TAIL = -60.0
_PANEL_WIDTH = 1.5
"""In standard deviations of a smooth kernel."""


def _gauss_rule(n_nodes: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes, and the matrix that turns values there into Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    polynomials = np.polynomial.legendre.legvander(nodes, n_nodes - 1).T
    return nodes, np.ascontiguousarray((np.arange(n_nodes)[:, None] + 0.5) * polynomials * weights)


_SMOOTH_RULE, _COMPACT_RULE = _gauss_rule(14), _gauss_rule(5)
"""Enough nodes for nine digits of a smooth density on one panel, and for a compact kernel's parabola exactly."""


class Panelled(NamedTuple):
    """Panels' `edges` on the stabilised scale, each atom's CDF there, (edges, atoms), and its density within."""

    edges: Floats
    cdfs: Floats
    densities: panels.Panels


class Components:
    """The distributions K(y | a_h), for ascending atoms. Tables have one row a y and one column an atom."""

    def __init__(self, kernel: Kernel, atoms: Floats) -> None:
        self.kernel, self.atoms = kernel, atoms
        self._tables: Recent[Floats] = Recent(_TABLES_KEPT)
        self._likelihood: Recent[Likelihood] = Recent(1)
        self._count_cdfs: dict[float, Floats] = {}

    def densities(self, y: Floats) -> Floats:
        return self._tables.get("density", [y], lambda y: np.exp(self.kernel.log_density(y[:, None], self.atoms)))

    def tails(self, y: Floats, upper: bool) -> Floats:
        """The CDFs or the exceedance probabilities, each to full relative accuracy."""
        return self._tables.get(upper, [y], lambda y: self.kernel.tail(y[:, None], self.atoms, upper=upper))

    def cdfs(self, y: Floats) -> Floats:
        """The CDFs to 20 decimal places, for many y, which may repeat."""

        def of_distinct(y: Floats) -> Floats:
            distinct, index = np.unique(y, return_inverse=True)
            return (self.count_cdfs if self.kernel.counts else self._banded_cdfs)(distinct)[index]

        return self._tables.get("cdf", [y], of_distinct)

    def _banded_cdfs(self, y: Floats) -> Floats:
        """The costly functions are called only where the CDF is not 0 or 1."""
        kernel, atoms = self.kernel, self.atoms
        domain, table = kernel.domain, (atoms <= y[:, None]).astype(float)
        possible, smoothed = np.flatnonzero(interior(domain, y)), np.flatnonzero(kernel.smoothed(atoms))
        log_densities = kernel.on(kernel.support).log_density(y[possible, None], atoms[smoothed])
        # A log-concave tail is at most the density times a length. For Beta and Gamma that holds on the log scale.
        lengths = np.log(np.minimum(y[possible] - domain.lower, domain.upper - y[possible]))
        lengths[lengths == np.inf] = np.log(kernel.scale)
        rows, columns = np.nonzero(log_densities + lengths[:, None] > _NEGLIGIBLE_LOG_TAIL)
        rows, columns = possible[rows], smoothed[columns]
        table[rows, columns] = kernel.tail(y[rows], atoms[columns])
        return table

    def count_cdfs(self, counts: Floats) -> Floats:
        """The CDFs at distinct counts. Each count's row is kept, as a search for quantiles meets it in every draw."""
        if len(self._count_cdfs) * len(self.atoms) > _MOST_COUNT_ENTRIES:
            self._count_cdfs = {}
        rows, wanted = self._count_cdfs, counts.tolist()
        if new := list(set(wanted) - rows.keys()):
            rows.update(zip(new, self.kernel.tail(np.array(new)[:, None], self.atoms), strict=True))
        return np.array([rows[count] for count in wanted])

    def likelihood(self, lower: Floats, upper: Floats) -> Likelihood:
        return self._likelihood.get(None, [lower, upper], lambda *ends: Likelihood(self.kernel, Records(*ends)))

    @cached_property
    def continuous(self) -> "Components":
        """Without the atoms that the kernel leaves as point masses."""
        return Components(self.kernel.on(self.kernel.support), self.atoms[self.kernel.smoothed(self.atoms)])

    def _edges(self) -> Floats:
        """Between a compact kernel's knots the density is a polynomial. A smooth one is cut into even panels."""
        kernel, atoms = self.kernel, self.atoms
        if kernel.compact:
            return np.unique(atoms + kernel.scale * np.array([[-1], [0], [1]]))
        width, places = _PANEL_WIDTH * kernel.scale, kernel.domain.stabilise(atoms)
        edges = places[0] + width * np.unique(np.round((places - places[0]) / width) + np.arange(-5, 6)[:, None])
        if not isinstance(kernel.domain, Interval):
            return edges
        # The density may be singular at a bound, so panels shrink towards it.
        near = np.geomspace(1e-4, min(2 * width, 1.5), 16)
        return np.concatenate([near, edges[(edges > near[-1]) & (edges < math.pi - near[-1])], math.pi - near[::-1]])

    @cached_property
    def panelled(self) -> Panelled:
        """For the quantiles of mixtures of `continuous` components."""
        domain, edges = self.kernel.domain, self._edges()
        nodes, to_series = _COMPACT_RULE if self.kernel.compact else _SMOOTH_RULE
        half_widths = np.diff(edges)[:, None] / 2
        y = domain.unstabilise(edges[:-1, None] + half_widths * (nodes + 1))
        densities = (
            np.exp(self.kernel.log_density(y[..., None], self.atoms)) * (domain.spread(y) * half_widths)[..., None]
        )
        return Panelled(edges, self._banded_cdfs(domain.unstabilise(edges)), panels.Panels(densities, to_series))
