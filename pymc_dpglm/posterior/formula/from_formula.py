"""From a formula's specification and its trace to the outcome's distributions at any rows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pymc as pm
import xarray as xr

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.shims import trace_from, trace_group, trace_groups
from pymc_dpglm.formula.columns import Columns
from pymc_dpglm.formula.expressions import Namespace
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.posterior.covariates import for_tables
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.formula.new_rows import Predicted
from pymc_dpglm.posterior.prediction import Prediction
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.regression.resampling import row_weights
from pymc_dpglm.regression.specification import Specification, problem_of


class FormulaPosterior(NamedTuple):
    """A formula's model with its draws.

    `namespace` holds those of the caller's names that the formulas use. Work done `quietly` shows no progress bar.
    """

    specification: Specification
    model: pm.Model
    idata: Any
    namespace: Namespace
    quietly: bool = False

    @property
    def posterior(self) -> xr.Dataset:
        return trace_group(self.idata, "posterior")

    def by_imputation(self) -> Iterator["FormulaPosterior"]:
        """The fit to each imputed copy of the data alone, or else this one."""
        spec = self.specification
        for number, (data, idata) in enumerate(zip([spec.data, *spec.imputations], self.traces(), strict=True)):
            own = spec._replace(data=data, imputations=[])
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
        size = total // (1 + len(self.specification.imputations))
        return [slice(start, start + size) for start in range(0, total, size)]

    def population(self) -> Callable[[int], Floats] | None:
        """From a draw to what multiplies each fitted row's frequency. Each imputed copy went through the same ones."""
        weights, sizes = row_weights(self.specification, self.namespace), self.posterior.sizes
        size = sizes["chain"] * sizes["draw"] // len(self.chains_by_copy())
        return None if weights is None else lambda draw: weights(draw % size)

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
        draws = Predicted(term, evaluator, spec, columns, len(positions), self.namespace, are_fitted=fitted)
        draws.mixtures(0, slice(0, min(draws.n_rows, draws.block_rows)))  # Bad means are refused now.
        coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, "obs": positions}
        return Prediction(
            draws,
            coords,
            for_tables(columns),
            spec.data._replace(columns=for_tables(spec.data.columns)),
            fitted,
            self.quietly,
            self.population() if fitted else None,
            spec.choices.options.ties,
        )

    def at_fitted_rows(self) -> Prediction:
        columns, observations = self.specification.data
        return self.at(columns, observations.positions, fitted=True)
