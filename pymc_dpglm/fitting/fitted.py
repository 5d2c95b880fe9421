"""The parts of a `Fit`, and the work that its methods, the plots and the studies share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpglm.convergence.mixing import mixing_table, scalars
from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.callers import warn
from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.diagnostics.diagnosis import Diagnosis, examine
from pymc_dpglm.fitting.formula_checks import coefficient_problems, regression_of
from pymc_dpglm.fitting.new_rows import Predicted, read_new_rows
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.posterior.covariates import for_tables
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.regression.specification import Specification, build, matrices_of


def _pooled(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Imputed copies have different posteriors, so R-hat is the worst within a copy, and ESS is the copies' total."""
    by_name = pd.concat(tables).groupby(level=0, sort=False)
    return pd.DataFrame({"r_hat": by_name["r_hat"].max(), "ess_bulk": by_name["ess_bulk"].sum(min_count=1)})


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
        for number, (data, idata) in enumerate(zip([spec.data, *spec.imputations], self.traces(), strict=True)):
            own = spec._replace(data=data, imputations=[])
            model = build(own, matrices_of(own.designs, data, self.namespace)) if number else self.model
            yield self._replace(specification=own, model=model, idata=idata)

    def traces(self) -> list[Any]:
        """That of each imputed copy."""
        if not self.specification.imputations:
            return [self.idata]
        drawn = {name: group for name, group in trace_groups(self.idata).items() if "chain" in group.dims}
        return [
            trace_from({name: group.isel(chain=chains) for name, group in drawn.items()}) for chains in self._chains()
        ]

    def _chains(self) -> list[slice]:
        """Those of each imputed copy."""
        total = self.posterior.sizes["chain"]
        size = total // (1 + len(self.specification.imputations))
        return [slice(start, start + size) for start in range(0, total, size)]

    def mixing(self, parameters: Mapping[str, Floats]) -> pd.DataFrame:
        return _pooled(
            mixing_table({name: values[chains] for name, values in parameters.items()}) for chains in self._chains()
        )

    def population(self) -> Callable[[int], Floats]:
        """From a draw of a survey's fit to the rows' weights in it. Each imputed copy went through the same ones."""
        survey, sizes = self.specification.survey, self.posterior.sizes
        assert survey is not None
        size = sizes["chain"] * sizes["draw"] // len(self._chains())
        return lambda draw: survey.weights_in(draw % size)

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
            self.population() if spec.survey else None,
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

    def diagnose(self) -> Diagnosis:
        """Each imputed copy is judged by itself. The advice is that on the first."""
        first, *others = reports = [each._diagnose_one() for each in self.by_imputation()]
        problems = [*(self.specification.approximation or ())]
        if not others:
            return Diagnosis(
                [*problems, *first.problems], lambda: first.mixing, first.rows_beyond, lambda: first.advice
            )
        if faulty := [number for number, report in enumerate(reports) if report.problems]:
            where = f"In {len(faulty)} of {len(reports)} imputed copies, such as copy {faulty[0]}"
            problems += [f"{where}: {problem}" for problem in reports[faulty[0]].problems]
        return Diagnosis(
            problems, lambda: _pooled(each.mixing for each in reports), first.rows_beyond, lambda: first.advice
        )

    def _diagnose_one(self) -> Diagnosis:
        spec, fitted = self.specification, self.predict()
        if spec.survey is not None:  # The checks of residuals take the rows as a simple random sample.
            return Diagnosis([], mixing_table({}), 0.0, [])
        hyperparameters = ("y_alpha", "y_phi", "y_scale", "y_theta", "y_center_scale")
        others = [var.name for var in self.model.free_RVs if var.name in hyperparameters]
        others += [name for predictor in spec.predictors for name in predictor.unsummarised]
        return examine(
            self.idata,
            self.model,
            fitted,
            self.summarised() | scalars(self.posterior, others),
            regression_of(spec, self.namespace),
            of_coefficients=lambda: coefficient_problems(spec, self.namespace, self.posterior, fitted.draws),
            independent=spec.approximation is not None,
        )
