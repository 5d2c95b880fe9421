"""The parts of a `Fit`, and the work that its methods, the plots and the studies share."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.shims import trace_group
from pymc_dpglm.diagnostics.diagnosis import Diagnosis, examine
from pymc_dpglm.diagnostics.mixing import scalars
from pymc_dpglm.fitting.formula_checks import coefficient_problems, regression_of
from pymc_dpglm.fitting.new_rows import Predicted, read_new_rows
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.posterior.covariates import for_tables
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.regression.specification import Specification


class Fitted(NamedTuple):
    """`namespace` holds those of the caller's names that the formulas use."""

    specification: Specification
    model: pm.Model
    idata: Any
    namespace: Namespace

    @property
    def posterior(self) -> xr.Dataset:
        return trace_group(self.idata, "posterior")

    def summarised(self) -> dict[str, Floats]:
        """The (chain, draw) values of each row of the summary."""
        parts = (predictor.summarised(self.posterior) for predictor in self.specification.predictors)
        return {name: values for part in parts for name, values in part.items()}

    def at(self, columns: Columns, positions: Ints, *, fitted: bool = False) -> Prediction:
        """At the rows that have these columns, which are labelled by their positions."""
        spec, posterior, term = self.specification, self.posterior, find_term(self.model, "y")
        # A Boolean that was fitted as a number has values between its labels.
        labels = spec.outcome.labels if isinstance(term.kernel, Exact) else None
        term, evaluator = term._replace(name=spec.outcome.name, labels=labels), Evaluator(self.model, posterior, {})
        draws = Predicted(term, evaluator, spec, columns, len(positions), self.namespace)
        draws.mixtures(0, slice(0, min(draws.n_rows, draws.block_rows)))  # Bad means are refused now.
        coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "obs": positions}
        return Prediction(
            draws, coords, for_tables(columns), spec.data._replace(columns=for_tables(spec.data.columns)), fitted
        )

    def predict(self, new_data: Any = None, *, new_groups: bool = False) -> Prediction:
        """At the rows of a user's table, or at the fitted ones."""
        if new_data is None:
            columns, observations = self.specification.data
            return self.at(columns, observations.positions, fitted=True)
        columns, n_rows = read_new_rows(self.specification, new_data)
        found = self.at(columns, np.arange(n_rows))
        if (unseen := getattr(found.draws, "new_groups", ())) and not new_groups:
            warn(
                f"{len(unseen)} group(s), such as {unseen[0]}, were not fitted, and are predicted as new groups. "
                "If that is meant, pass new_groups=True."
            )
        return found

    def diagnose(self, *, independent: bool = False) -> Diagnosis:
        """Draws that are `independent` are spared the checks of mixing."""
        spec, fitted = self.specification, self.predict()
        hyperparameters = ("y_alpha", "y_phi", "y_scale", "y_theta", "y_center_scale")
        others = [var.name for var in self.model.free_RVs if var.name in hyperparameters]
        others += [name for predictor in spec.predictors for name in predictor.unsummarised]
        return examine(
            self.idata,
            self.model,
            fitted,
            {} if independent else self.summarised() | scalars(self.posterior, others),
            regression_of(spec, self.namespace),
            of_coefficients=lambda: coefficient_problems(spec, self.namespace, self.posterior, fitted.draws),
            independent=independent,
        )
