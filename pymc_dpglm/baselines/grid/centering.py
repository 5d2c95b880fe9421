"""From a grid's atoms and its classical center to the whole default prior. docs/choosing.md gives the reasons."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_dpglm.baselines.grid.prior import Grid
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.numerics import tilting

_SHAPE_PER_SD = 2.0
"""The gamma shape of a cell one residual standard deviation wide, when alpha is at its prior's scale."""
_NARROWEST, _WIDEST = 0.25, 1.0
"""A cell counts as no narrower or wider than this. Much smaller shapes make the baseline lumpy and slow to sample."""
POINT_MASS_SHAPE = 0.25
"""The prior of a point mass's log odds is as weak as a quarter of one observation."""
_POINT_MASS_ROOM = 100.0
"""That prior is nearly flat up to this many times the odds that were seen."""
_FURTHEST_PLACE = 2.5
"""Past this many standard deviations of the outcomes, phi changes the variance function by a constant factor."""


class Cells(NamedTuple):
    """The atoms that are no point masses. `log_center` holds the center's log probabilities of their cells, up to a
    tilt, `widths` their sizes in residual standard deviations, and `variances` the center's variance function."""

    atoms: Floats
    log_center: Floats
    widths: Floats
    variances: Floats


def standardised_places(places: Floats, outcomes: Floats) -> Floats:
    """The u of the variance function, from values and outcomes on the variance-stabilising scale."""
    return _FURTHEST_PLACE * np.tanh((places - outcomes.mean()) / (outcomes.std() or 1.0) / _FURTHEST_PLACE)


def centered_grid(
    cells: Cells,
    points: Floats,
    outcomes: Observations,
    stabilise: Callable[[Floats], Floats],
    mean: float | None = None,
) -> Grid:
    """The grid of these cells, and of point masses at `points`.

    The center is tilted to `mean`, by default that of the outcomes off the points, and the points are set against it.
    """
    on_points = (outcomes.y[:, None] == points).T @ outcomes.weights
    others = outcomes.take(~np.isin(outcomes.y, points))
    y = (others.y if len(others.y) else cells.atoms).clip(cells.atoms[0], cells.atoms[-1])
    middle, log_center = float(y.mean() if mean is None else mean), cells.log_center - cells.log_center.max()
    theta = tilting.tilts(cells.atoms, log_center, np.array([middle])).theta
    shapes = _SHAPE_PER_SD * cells.widths.clip(_NARROWEST, _WIDEST)
    nearest = ((cells.atoms[1:] + cells.atoms[:-1]) / 2).searchsorted(others.y)
    of_cells = {
        "atoms": cells.atoms,
        "shares": shapes / shapes.sum(),
        "log_center": special.log_softmax(log_center + theta * (cells.atoms - middle)),
        "curvatures": np.gradient(cells.atoms) / cells.variances if len(cells.atoms) > 1 else np.zeros(1),
        "places": standardised_places(stabilise(cells.atoms), stabilise(y)),
        "rows": np.bincount(nearest, others.weights, len(cells.atoms)),
    }
    of_points = {
        "atoms": points,
        "masses": np.full(len(points), POINT_MASS_SHAPE),
        "log_center": np.log(POINT_MASS_SHAPE * _POINT_MASS_ROOM * on_points / max(others.size, 1.0)),
        "rows": on_points,
    }
    order = np.append(cells.atoms, points).argsort()
    columns = {
        name: np.append(of_cells.get(name, 0 * cells.atoms), of_points.get(name, 0 * points))[order]
        for name in of_cells | of_points
    }
    return Grid(**columns, middle=middle, alpha_scale=float(shapes.sum()))
