"""The default prior of the shifted model: a grid that suits the residuals, and the variables that it adds."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, HalfLine, Interval, interior
from pymc_dpglm.families.shifted import crm, equations
from pymc_dpglm.families.shifted.density import standardised_parts

# Lengths are in standard deviations of the residuals, as read from their deciles.
_BANDWIDTH, _NARROWEST_KERNEL = 0.45, 0.09
"""The kernel's scale is 0.45 n^(-1/5), half of Silverman's (1986) rule of thumb, and at least 0.09."""
_ATOM_SPACING = 1.5
"""In kernel scales. Equal weights then give a density that is flat to 0.03%."""
_LEAST_REACH, _MARGIN, _MOST_REACH = 4.0, 1.0, 50.0
"""The CRM reaches 4 each way, or 1 past the furthest residual, but never past 50, which takes up to 370 atoms."""
_TAIL_LENGTH, _TAIL_POWER = 40.0, 6
"""Further atoms give a new outlier a density. It falls as the sixth power, so that they add little to the variance."""
_SMOOTH_TAIL, _TAIL_SPACING = 1.25, 4.0
"""A tail keeps the even spacing for 1.25 times the edge's distance from 0, and then has 4 kernel scales between atoms.
The density dips between those by a factor of 4. Deeper dips trap a chain in its warm-up."""
_LOG_TAIL, _PROBIT_TAIL = 2.0, 4.0
"""The most that a tail may add to h(y). On a half-line a longer one would come to decide E(y)."""
_DAMPING = 1.5
"""On a half-line, weights past the furthest residual fall by a further factor y^-1.5. Otherwise a little weight out
there can carry E(y), and with a regression for sigma that makes a second mode, whose coefficients mean nothing."""
_CELL_ATOMS, _EVEN_CELLS = 2.5, 2.5
"""Cells are 2.5 atoms wide near the middle. From about 2.5 out, where rows are few, they widen in proportion."""
_INFORMATION_A_ROW = 0.5
"""A row tells less than a count would about its cell, because neighbouring cells overlap."""


def _on_the_line(support: Domain, dispersion: float, mean: float) -> float:
    """The standard deviation of h(y) for outcomes with this mean and dispersion, by the delta method."""
    if not isinstance(support, Interval):
        return dispersion
    share = (mean - support.lower) / (support.upper - support.lower)
    return dispersion * math.sqrt(2 * math.pi * share * (1 - share)) * math.exp(special.ndtri(share) ** 2 / 2)


def kernel_scale(n_rows: float) -> float:
    """In standard deviations of the residuals."""
    return max(_BANDWIDTH * n_rows**-0.2, _NARROWEST_KERNEL)


class ShiftedPrior(NamedTuple):
    """The grid of the errors' atoms: even from `lowest` to `highest`, with a tail of a given length on each side.

    Past `furthest`, the log weights fall at the further rate `damping`. It is negative if that is towards the left.
    """

    spacing: float
    lowest: float
    highest: float
    tail_below: float
    tail_above: float
    n_rows: float
    furthest: float = 0.0
    damping: float = 0.0

    @classmethod
    def choose(
        cls, support: Domain, y: Floats, means: Floats, weights: Floats | None = None, dispersion: float | None = None
    ) -> "ShiftedPrior":
        """From one value a row and a first fit of its mean. Rows that are not inside the support are skipped.

        A `dispersion`, as `DPGLM` takes it, is the unit of length in place of the residuals' own spread.
        """
        y, means, weights = np.broadcast_arrays(y, means, 1.0 if weights is None else weights)
        usable = interior(support, y) & interior(support, means) & (weights > 0)
        if not usable.any():
            raise ValueError("A model with sigma needs some outcomes, or censoring limits, inside the support.")
        y, weights = y[usable], weights[usable].astype(float)
        residuals = equations.to_line(support, y) - equations.to_line(support, means[usable])
        low, middle, high = np.quantile(residuals, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
        unit = (high - low) / (2 * special.ndtri(0.9)) or residuals.std() or 1.0
        z = (residuals - middle) / unit
        if dispersion is not None:
            unit = _on_the_line(support, dispersion, float(means[usable].mean()))
        tails = [_PROBIT_TAIL / unit] * 2 if isinstance(support, Interval) else [_TAIL_LENGTH] * 2
        furthest = damping = 0.0
        if isinstance(support, HalfLine):
            tails[int(support.direction > 0)] = _LOG_TAIL / unit
            furthest, damping = z[np.argmax(support.direction * z)], support.direction * _DAMPING * unit
        reach = np.array([middle - residuals.min(), residuals.max() - middle]) / unit
        below, above = np.clip(reach + _MARGIN, _LEAST_REACH, _MOST_REACH)
        spacing = _ATOM_SPACING * kernel_scale(weights.sum())
        lengths = spacing, -below, above, *np.minimum(tails, _TAIL_LENGTH)
        return cls(*map(float, (*lengths, weights.sum(), furthest, damping)))

    def _tail(self, edge: float, length: float) -> Floats:
        """The atoms past an edge of the even ones, from the nearest out."""
        # The furthest rows move into the tail when their sigma shrinks, and dips there would make NUTS diverge.
        smooth = _SMOOTH_TAIL * abs(edge)
        near = np.arange(self.spacing, min(smooth, length), self.spacing)
        far = np.arange(self.spacing * (len(near) + 2), length, self.spacing * _TAIL_SPACING / _ATOM_SPACING)
        return edge + math.copysign(1, edge) * np.concatenate([near, far])

    def grid(self) -> crm.ErrorGrid:
        spacing = self.spacing
        even = spacing * np.arange(math.floor(self.lowest / spacing), math.ceil(self.highest / spacing) + 1)
        below, above = self._tail(even[0], self.tail_below)[::-1], self._tail(even[-1], self.tail_above)
        atoms: Floats = np.concatenate([below, even, above])
        center_at = atoms.clip(even[0], even[-1])
        taper = np.concatenate([even[0] / below, np.ones(len(even)), even[-1] / above]) ** _TAIL_POWER

        # Cells are numbered along an inverse hyperbolic sine, and an atom is shared between the two nearest.
        step = _CELL_ATOMS * spacing / _EVEN_CELLS
        places = np.arcsinh(center_at / _EVEN_CELLS) / step
        numbers = np.arange(round(places[0]), round(places[-1]) + 1)
        shares = np.maximum(1 - np.abs(places.clip(numbers[0], numbers[-1])[:, None] - numbers), 0)
        expected_rows = self.n_rows * special.softmax(-(atoms**2) / 2) @ shares
        return crm.ErrorGrid(
            atoms=atoms,
            center_at=center_at,
            log_widths=np.log(np.gradient(atoms) * taper) - np.maximum(self.damping * (atoms - self.furthest), 0),
            shares=shares,
            cells=_EVEN_CELLS * np.sinh(numbers * step),
            information=_INFORMATION_A_ROW * expected_rows,
            kernel_scale=np.float64(spacing / _ATOM_SPACING),
        )

    def variables(self, name: str) -> tuple[TensorVariable, TensorVariable]:
        """Add the prior's variables to the current model, and return the standardised baseline and kernel scale."""
        grid = self.grid()
        parameters = crm.parameters_variable(f"{name}_jumps", grid)
        pm.Deterministic(f"{name}_alpha", len(grid.cells) * crm.gamma_shape(parameters))
        baseline, scale = standardised_parts(grid.atoms, crm.log_weights(grid, parameters), grid.kernel_scale)
        return pm.Deterministic(f"{name}_baseline", baseline), pm.Deterministic(f"{name}_kernel_scale", scale)
