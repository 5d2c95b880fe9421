"""The distributions at a formula's own rows, which may be a survey's or lie in several imputed copies."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_dpglm.data.survey import Survey
from pymc_dpglm.posterior.covariates import table_name
from pymc_dpglm.posterior.populations import Population
from pymc_dpglm.posterior.prediction import Prediction


@dataclasses.dataclass(frozen=True, eq=False)
class AtFittedRows(Prediction):
    """`survey` is the first copy's. With imputed copies, `pooled` has every draw at the rows of them all."""

    survey: Survey | None = None
    pooled: Prediction | None = None

    def average(self, by: Any, population: Population) -> Prediction:
        """A row whose covariate was imputed belongs, in each draw, to the group that the draw's own copy gives it."""
        if self.pooled and self.pooled.population and self.at_fitted_rows and self._differs_by_copy(by):
            return self.pooled.average(by, self.pooled.population())
        return super().average(by, population)

    def _differs_by_copy(self, by: Any) -> bool:
        names = [table_name(str(name)) for name in (by if isinstance(by, list | tuple) else [by])]
        if self.pooled is None or not self.covariates.keys() >= set(names):
            return False
        by_copy = (np.asarray(self.pooled.covariates[name]).reshape(self.n_copies, -1) for name in names)
        return any((values != values[0]).any() for values in by_copy)

    def with_trials(self, trials: ArrayLike | None) -> Prediction:
        found = super().with_trials(trials)
        if trials is None or self.pooled is None:
            return found
        pooled = self.pooled.with_trials(np.resize(trials, self.pooled.draws.n_rows))
        return dataclasses.replace(self, draws=found.draws, pooled=pooled)


def survey_of(prediction: Prediction) -> Survey | None:
    """The design of the fitted rows, if the prediction is at those."""
    return prediction.survey if isinstance(prediction, AtFittedRows) and prediction.at_fitted_rows else None
