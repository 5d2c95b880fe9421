"""The one rough fit of a formula's mean, lent to the defaults of `DPGLM` so that they need no fit of their own."""

import numpy as np

from pymc_dpglm.baselines.first_fit import QuasiFit, quasi_fit_by
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.domains import Domain, domain_between
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.regression.links import Link
from pymc_dpglm.regression.rough_fit import Level, Response, RoughFit, rough_fit

_SOFTER = 5.0
"""A first fit's means keep this much further from a bound, near which their Pearson residuals would be huge."""


class FormulaFit:
    """A `FirstFit`. `rough` is the fit to `response`. The rows of any `Observations` given are known by their
    `positions`.

    The defaults may ask for a fit to only some rows, such as those off the bounds, or with censored outcomes imputed.
    A fit to all rows with imputed outcomes is better than the first, and takes its place.
    """

    def __init__(
        self, response: Response, link: Link, support: Domain, level: Level, matrices: Matrices, positions: Ints
    ) -> None:
        self._positions, self._link = positions, link
        if link.bend is not None:
            # The fit is of the formula itself, under the variance function of the link's own range.
            support = domain_between(*link.unbent.ends)
            self._link = link._replace(bend=link.bend._replace(softness=_SOFTER * link.bend.softness))
        self._model = link.unbent, support, level, matrices
        self.response, self.rough = response, rough_fit(response, *self._model)

    def __call__(self, name: str, outcomes: Observations) -> QuasiFit:
        return quasi_fit_by(self._means, name, outcomes)

    def weighted(self, precisions: Floats) -> RoughFit:
        return rough_fit(self.response._replace(precisions=precisions), *self._model)

    def _means(self, outcomes: Observations) -> tuple[Floats, float]:
        (y, weights, precisions), rows = self.response, np.searchsorted(self._positions, outcomes.positions)
        repeats = np.bincount(rows, minlength=len(y))
        has_all_rows, rough = ((repeats > 0) == (weights > 0)).all(), self.rough
        if not (has_all_rows and np.array_equal(y[rows], outcomes.y)):
            averages = np.where(repeats > 0, np.bincount(rows, outcomes.y, len(y)) / np.maximum(repeats, 1), y)
            response = Response(averages, weights, precisions * (repeats > 0))
            rough = rough_fit(response, *self._model)
            if has_all_rows:
                self.response, self.rough = response, rough
        return self._link.bent(rough.means[rows])[0], 1 - rough.degrees_of_freedom / outcomes.size
