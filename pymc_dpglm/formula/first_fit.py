"""The one rough fit of a formula's mean, lent to the defaults of `DPGLM` so that they need no fit of their own."""

import numpy as np

from pymc_dpglm.distributions.dispersion import QuasiFit, quasi_fit_by
from pymc_dpglm.distributions.outcomes import Outcomes
from pymc_dpglm.formula.links import Link
from pymc_dpglm.formula.rough_fit import Level, Response, RoughFit, rough_fit
from pymc_dpglm.formula.rows import Matrices
from pymc_dpglm.numerics.compiling import Floats, Ints
from pymc_dpglm.numerics.domains import Domain


class FirstFit:
    """`rough` is the fit to `response`. The rows of any `Outcomes` given are known by their `positions`.

    The defaults may ask for a fit to only some rows, such as those off the bounds, or with censored outcomes imputed.
    A fit to all rows with imputed outcomes is better than the first, and takes its place.
    """

    def __init__(
        self, response: Response, link: Link, support: Domain, level: Level, matrices: Matrices, positions: Ints
    ) -> None:
        self._model, self._positions = (link, support, level, matrices), positions
        self.response, self.rough = response, rough_fit(response, *self._model)

    def __call__(self, name: str, outcomes: Outcomes, support: Domain) -> QuasiFit:
        return quasi_fit_by(self._means, name, outcomes, support)

    def weighted(self, precisions: Floats) -> RoughFit:
        return rough_fit(self.response._replace(precisions=precisions), *self._model)

    def _means(self, outcomes: Outcomes) -> tuple[Floats, float]:
        (y, copies, precisions), rows = self.response, np.searchsorted(self._positions, outcomes.rows)
        repeats = np.bincount(rows, minlength=len(y))
        has_all_rows, rough = ((repeats > 0) == (copies > 0)).all(), self.rough
        if not (has_all_rows and np.array_equal(y[rows], outcomes.y)):
            averages = np.where(repeats > 0, np.bincount(rows, outcomes.y, len(y)) / np.maximum(repeats, 1), y)
            response = Response(averages, copies, precisions * (repeats > 0))
            rough = rough_fit(response, *self._model)
            if has_all_rows:
                self.response, self.rough = response, rough
        return rough.means[rows], 1 - rough.degrees_of_freedom / outcomes.size
