"""The parts of a `Fit`, and the work that its methods, the plots and the studies share."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.diagnostics.diagnosis import Diagnosis, examine
from pymc_dpglm.diagnostics.mixing import mixing_table, scalars
from pymc_dpglm.fitting.new_rows import Predicted, read_new_rows
from pymc_dpglm.formula.columns import Columns, as_labels
from pymc_dpglm.formula.expressions import Namespace, columns_of
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.posterior.covariates import for_tables
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.regression.specification import Specification, build, matrices_of


class Fitted(NamedTuple):
    """`namespace` holds those of the caller's names that the formulas use. Work done `quietly` shows no bar."""

    specification: Specification
    model: pm.Model
    idata: Any
    namespace: Namespace
    quietly: bool = False

    @property
    def posterior(self) -> xr.Dataset:
        return trace_group(self.idata, "posterior")

    def by_imputation(self) -> Iterator["Fitted"]:
        """The fit to each imputed copy of the data alone, or else this one."""
        spec = self.specification
        if not spec.imputations:
            yield self
            return
        for number, data in enumerate([spec.data, *spec.imputations]):
            own = spec._replace(data=data, imputations=[])
            model = build(own, matrices_of(own.designs, data, self.namespace)) if number else self.model
            groups, chains = trace_groups(self.idata), self._chains(number)
            drawn = {name: group.isel(chain=chains) for name, group in groups.items() if "chain" in group.dims}
            yield self._replace(specification=own, model=model, idata=trace_from(drawn))

    def _chains(self, imputation: int) -> slice:
        size = self.posterior.sizes["chain"] // (1 + len(self.specification.imputations))
        return slice(imputation * size, (imputation + 1) * size)

    def mixing(self, parameters: Mapping[str, Floats]) -> pd.DataFrame:
        """Imputed copies have different posteriors, so this is the worst R-hat within a copy, and the copies' total
        ESS."""
        tables = [
            mixing_table({name: values[self._chains(number)] for name, values in parameters.items()})
            for number in range(1 + len(self.specification.imputations))
        ]
        return pd.concat(tables).groupby(level=0, sort=False).agg({"r_hat": "max", "ess_bulk": "sum"})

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
            draws,
            coords,
            for_tables(columns),
            spec.data._replace(columns=for_tables(spec.data.columns)),
            fitted,
            self.quietly,
            spec.survey.weights_in if spec.survey else None,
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

    def as_terms(self) -> Columns:
        """Each covariate, under the term that a formula would have for it."""
        spec, terms = self.specification, {}
        for name in columns_of(spec.covariates):
            column, text = spec.data.columns[name], name if name.isidentifier() else f"`{name}`"
            is_code = spec.is_coded(name) and not isinstance(column, pd.Categorical)
            terms[f"C({text})" if is_code else text] = as_labels(column) if is_code else column
        return terms

    def diagnose(self) -> Diagnosis:
        hyperparameters = ("y_alpha", "y_phi", "y_scale", "y_theta", "y_center_scale")
        others = [var.name for var in self.model.free_RVs if var.name in hyperparameters]
        others += [name for predictor in self.specification.predictors for name in predictor.unsummarised]
        parameters = self.summarised() | scalars(self.posterior, others)
        return examine(self.idata, self.model, self.predict(), parameters, self.as_terms())
