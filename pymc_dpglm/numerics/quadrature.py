"""Integrals of exceedance curves up to any point, by adaptive Clenshaw-Curtis quadrature (Trefethen 2008, SIAM Review
50). All the curves share their nodes, and so do successive posterior draws, so a table of the kernel there is reused.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from pymc_dpglm.core.arrays import Floats, Recent

_NODES = 8
"""On each panel. They include its ends, so no step of a monotone curve goes unseen."""
_PLACES = (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
_PANEL_TOLERANCE, _TAIL_TOLERANCE = 1e-4, 1e-7
"""As shares of a curve's spread. The first is of the interpolant's last terms, which far exceed an integral's error."""
_ROUNDING = 1e-12
_EULER_MACLAURIN = {1: -1 / 24, 3: 7 / 5760, 5: -31 / 967680}
"""By the order of the derivative, the terms that turn a polynomial's integral into its sum over cells' midpoints."""


class Rule:
    """Panels between ascending `edges`, on each of which a curve is the polynomial through its values at the nodes.

    A curve of `counts` is constant between whole numbers. The edges are then multiples of 8, and the polynomial is
    summed, which is exact on the narrowest panels.
    """

    def __init__(self, edges: Floats, counts: bool) -> None:
        self.edges, self.counts, self.widths = edges, counts, np.diff(edges)
        widths = self.widths[:, None]
        offsets = np.arange(_NODES) + 0.5 + np.round((widths - _NODES) * _PLACES) if counts else widths * _PLACES
        self._to_series = np.linalg.inv(legendre.legvander(2 * offsets / widths - 1, _NODES - 1))
        # A step at an edge belongs to the next panel.
        self.nodes = np.minimum(edges[:-1, None] + offsets, np.nextafter(edges[1:, None], -np.inf)).ravel()
        self._weights: Recent[Floats] = Recent(3)

    def _within(self, panels: np.ndarray, points: Floats) -> Floats:
        """The weights on each panel's own nodes, for the integral from its start to the point."""
        widths, identity = self.widths[panels, None], np.eye(_NODES)
        ends = np.stack([np.full(len(points), -1.0), 2 * (points - self.edges[panels]) / widths[:, 0] - 1])

        def change(series: np.ndarray) -> np.ndarray:
            return np.diff(legendre.legval(ends, series), axis=1)[:, 0].T

        of_terms = change(legendre.legint(identity))
        for order, factor in _EULER_MACLAURIN.items() if self.counts else ():
            of_terms += factor * np.power(2 / widths, order + 1) * change(legendre.legder(identity, order))
        return np.einsum("pk,pkj->pj", of_terms * widths / 2, self._to_series[panels])

    @cached_property
    def weights(self) -> Floats:
        """For the integral over all the panels."""
        return self._within(np.arange(len(self.widths)), self.edges[1:]).ravel()

    def _up_to(self, points: Floats) -> Floats:
        points = points.clip(self.edges[0], self.edges[-1])
        panels = np.searchsorted(self.edges[1:], points)
        if self.counts:
            whole, fractions = np.floor(points), points[:, None] % 1
            partial = (1 - fractions) * self._within(panels, whole) + fractions * self._within(panels, whole + 1)
        else:
            partial = self._within(panels, points)
        weights = (np.arange(len(self.widths)) < panels[:, None])[..., None] * self.weights.reshape(-1, _NODES)
        weights[np.arange(len(points)), panels] = partial
        return weights.reshape(len(points), -1)

    def up_to(self, points: Floats) -> Floats:
        """(points, nodes): the weights for the integral over what the panels cover below each point."""
        return self._weights.get(None, [points], self._up_to)

    def refined(self, curves: Floats, lowest: float, highest: float) -> "Rule":
        """With each panel halved that does not resolve the (rows, nodes) `curves`, and with one more at an end where
        they have not yet reached 1 or 0, as far as `lowest` and `highest`. It is this rule if that is good enough.
        """
        edges, spreads = self.edges, np.abs((curves * (1 - curves)) @ self.weights)[:, None]
        by_panel = curves.reshape(len(curves), -1, _NODES).swapaxes(0, 1)
        last_terms = np.abs(by_panel @ self._to_series[:, -2:].swapaxes(1, 2)).sum(axis=2).T
        rough = ((last_terms - _ROUNDING) * self.widths > _PANEL_TOLERANCE * spreads).any(axis=0)
        rough &= self.widths > _ROUNDING * np.abs(edges[1:])
        middles = (edges[:-1] + self.widths / 2)[rough]
        span, tails = edges[-1] - edges[0], np.column_stack([1 - curves[:, 0], curves[:, -1]])
        short = ((tails - _ROUNDING) * span > _TAIL_TOLERANCE * spreads).any(axis=0)
        short &= [edges[0] > lowest, edges[-1] < highest]
        further = np.array([max(edges[0] - span, lowest), min(edges[-1] + span, highest)])[short]
        if not (len(middles) or len(further)):
            return self
        more = _usable(np.concatenate([edges, middles, further]), self.counts)
        return Rule(more, self.counts) if len(more) > len(edges) else self


def _usable(edges: Floats, counts: bool) -> Floats:
    edges = edges[np.abs(edges) < 1e300]
    return np.unique(_NODES * np.ceil(edges / _NODES) if counts else edges)


class Quadrature:
    """A `Rule` that adapts to the curves of one draw after another.

    They need to be known from `lowest` to `highest`, and the first rule runs through the `edges`.
    """

    def __init__(self, edges: Floats, lowest: float, highest: float, *, counts: bool) -> None:
        self._first = self._rule = Rule(_usable(edges, counts), counts)
        self._reach, self._most_panels = (lowest, highest), 0

    def resolve(self, exceedance: Callable[[Floats], Floats]) -> tuple[Rule, Floats]:
        """A rule that is accurate for the curves that `exceedance(nodes)` gives, and their values at its nodes."""
        if len(self._rule.widths) > self._most_panels:  # Where steps move from draw to draw, old panels only pile up.
            self._rule, self._most_panels = self._first, 0
        while True:
            rule, curves = self._rule, exceedance(self._rule.nodes)
            self._rule = rule.refined(curves, *self._reach)
            if self._rule is rule:
                self._most_panels = self._most_panels or 3 * len(rule.widths) + 10
                return rule, curves
