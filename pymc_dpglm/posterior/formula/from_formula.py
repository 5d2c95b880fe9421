"""From a formula's specification and its trace to the outcome's distributions at any rows."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.posterior.covariates import for_tables
from pymc_dpglm.posterior.draws import OwnCopyDraws
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.formula.fitted_rows import AtFittedRows
from pymc_dpglm.posterior.formula.new_rows import Predicted
from pymc_dpglm.posterior.populations import Population
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.regression.resampling import row_weights
from pymc_dpglm.regression.specification import Specification, problem_of


class FormulaPosterior(NamedTuple):
    """A formula's model with its draws.

    `namespace` holds those of the caller's names that the formulas use. Work done `quietly` shows no progress bar.
    `has_mixed` says that the chains have just passed the checks of mixing, which need not be repeated.
    `matrices` are those of the fitted rows, if they are at hand and there is one copy of them.
    """

    specification: Specification
    model: pm.Model
    idata: Any
    namespace: Namespace
    quietly: bool = False
    has_mixed: bool = False
    matrices: Mapping[str, Matrices] | None = None

    @property
    def posterior(self) -> xr.Dataset:
        return trace_group(self.idata, "posterior")

    def by_imputation(self) -> Iterator["FormulaPosterior"]:
        """The fit to each imputed copy of the data alone, or else this one."""
        spec = self.specification
        for number, idata in enumerate(self.traces()):
            own = spec.of_copy(number)
            model = problem_of(own, self.namespace).model if number else self.model
            yield self._replace(specification=own, model=model, idata=idata)

    def traces(self) -> list[Any]:
        """That of each imputed copy."""
        if not self.specification.imputations:
            return [self.idata]
        drawn = {name: group for name, group in trace_groups(self.idata).items() if "chain" in group.dims}
        return [
            trace_from({name: group.isel(chain=chains) for name, group in drawn.items()})
            for chains in self.chains_by_copy()
        ]

    def chains_by_copy(self) -> list[slice]:
        """Those of each imputed copy."""
        total = self.posterior.sizes["chain"]
        size = total // self.specification.n_copies
        return [slice(start, start + size) for start in range(0, total, size)]

    def population(self) -> Population:
        """The fitted rows of all imputed copies. Each copy went through the same replicates."""
        spec, sizes = self.specification, self.posterior.sizes
        weights = np.array([spec.of_copy(number).averaging_weights for number in range(spec.n_copies)])
        resampled, size = row_weights(spec, self.namespace), sizes["chain"] * sizes["draw"] // spec.n_copies

        def factors(draw: int) -> Floats:
            own = np.where(np.arange(spec.n_copies) == draw // size, spec.n_copies, 1e-9)
            return np.outer(
                own, resampled.factors(draw % size)[resampled.units] if resampled else np.ones(weights.shape[1])
            ).ravel()

        if spec.imputations or not resampled:
            return Population(weights.ravel(), factors if spec.imputations else None)
        are_independent = resampled.variances is not None and len(resampled.variances) == len(resampled.units)
        variances = resampled.variances[resampled.units] if are_independent else None  # type: ignore[index]
        return Population(weights.ravel(), lambda draw: resampled.factors(draw)[resampled.units], variances)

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
        draws = Predicted(
            term,
            evaluator,
            spec,
            columns,
            len(positions),
            self.namespace,
            are_fitted=fitted,
            matrices=self.matrices if fitted else None,
        )
        draws.mixtures(0, slice(0, min(draws.n_rows, draws.block_rows)))  # Bad means are refused now.
        coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "obs": positions}
        data = spec.data._replace(columns=for_tables(spec.data.columns))
        return Prediction(
            draws,
            coords,
            for_tables(columns),
            data,
            fitted,
            self.quietly,
            ties=spec.choices.options.ties,
            n_copies=spec.n_copies,
            labelled=spec.labelled_columns,
            sampling_weights=None if spec.survey is None else spec.survey.weights,
        )

    def at_fitted_rows(self) -> Prediction:
        """Each draw is at the rows of its own imputed copy, which the first copy's covariates label."""
        spec, population = self.specification, self.population()
        weights, factors, _ = population
        rows = spec.pooled
        pooled = self.at(rows.columns, rows.observations.positions, fitted=True)
        pooled = dataclasses.replace(pooled, population=lambda: population)
        found = AtFittedRows(**vars(pooled), survey=spec.survey)
        if factors is None or not spec.imputations:
            return found
        first = weights[: spec.data.observations.n_rows]

        def of_own_copy(draw: int) -> Floats:
            return (weights * factors(draw)).reshape(spec.n_copies, -1).mean(axis=0) / np.where(first > 0, first, 1.0)

        return dataclasses.replace(
            found,
            draws=OwnCopyDraws(found.draws, spec.n_copies),
            coords=found.coords | {"obs": spec.data.observations.positions},
            covariates=for_tables(spec.data.columns),
            population=lambda: Population(first, of_own_copy),
            pooled=pooled,
        )
