"""The data that a planned study might give, under a pilot's posterior."""

from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.data.recording import limit_columns, limits_from
from pymc_dpglm.families.protocol import Family
from pymc_dpglm.fitting.result import Fit, formula_posterior
from pymc_dpglm.formula.columns import Columns, Frame, take
from pymc_dpglm.formula.expressions import Namespace, columns_of
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.formula.new_rows import read_new_rows
from pymc_dpglm.posterior.terms import find_term
from pymc_dpglm.regression.predictor import Coefficients
from pymc_dpglm.regression.specification import Specification
from pymc_dpglm.study.recording import record, recording_columns

_MOST_DRAWS = 1000
"""Of the pilot's, to send to each worker. A study has fewer replicates than that, each of which takes one."""


class Plan(NamedTuple):
    """The planned rows, with no outcomes yet, and the columns that say how those will be recorded."""

    rows: Data
    recording: Columns

    @property
    def trials(self) -> Floats | None:
        return np.asarray(self.recording["trials"]) if "trials" in self.recording else None


class Pilot(NamedTuple):
    """What a worker needs of a `Fit`. The arrays have one row for each posterior draw."""

    specification: Specification
    namespace: Namespace
    family: Family
    coefficients: dict[str, Coefficients]
    baselines: Floats
    scales: Floats

    @classmethod
    def of(cls, fit: Fit) -> "Pilot":
        fitted, term = formula_posterior(fit), find_term(fit.model, "y")
        spec, evaluator = fitted.specification, Evaluator(fit.model, fitted.posterior, {})
        if spec.data.observations.truncation:
            raise ValueError("A study cannot be planned from a truncated pilot, as its rows' entry is not modelled.")
        chosen = np.arange(0, evaluator.n_draws, -(-evaluator.n_draws // _MOST_DRAWS))
        baselines, scales = (
            np.array(list(map(evaluator.compile(part), chosen))) for part in (term.baseline, term.scale)
        )
        coefficients = {each.parameter: each.coefficients(fitted.posterior).thinned(chosen) for each in spec.predictors}
        return cls(spec, fitted.namespace, term.family, coefficients, baselines, scales)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a store knows the pilot by. It is all in a saved fit, and so the same in every later version."""
        return self.specification.choices.formula, self.namespace, self.coefficients["mu"].dense

    def rows(self, design: Any, n: int, rng: np.random.Generator) -> Plan:
        """A table's rows are taken in turn until there are n."""
        spec, table = self.specification, design(n, rng) if callable(design) else design
        frame, (columns, n_rows) = Frame(table), read_new_rows(spec, table)
        if absent := [name for name in columns_of(spec.groupings) if name not in columns]:
            raise ValueError(f"The design needs the grouping column {absent[0]!r}. Its labels stand for new groups.")
        if spec.groupings and not callable(design):
            raise TypeError("With random effects the design must be a function, which says how many groups n has.")
        chosen = np.arange(n_rows) if callable(design) else np.arange(n) % n_rows
        limits = take(frame.read(limit_columns(spec.choices.censoring), ()), chosen)
        unseen = Observations.of(np.zeros(len(chosen)), limits=limits_from(spec.choices.censoring, limits, len(chosen)))
        return Plan(Data(take(columns, chosen), unseen), take(recording_columns(spec.outcome, frame), chosen))

    def with_outcomes(self, plan: Plan, rng: np.random.Generator) -> Data:
        """One posterior draw is the truth, and every group gets new effects."""
        spec, rows, draw = self.specification, plan.rows, int(rng.integers(len(self.baselines)))
        parameters = {} if plan.trials is None else {"trials": plan.trials}
        for each in spec.predictors:
            matrices = Matrices.of(each.design, rows, self.namespace)
            parameters[each.parameter] = each.simulate(self.coefficients[each.parameter], draw, matrices, rng)
        y, limits = (
            self.family.draw(self.baselines[draw], float(self.scales[draw]), parameters, rng),
            rows.observations.limits,
        )
        seen = record(spec.outcome, np.asarray(y if limits is None else y.clip(*limits), float), plan.recording)
        return rows._replace(observations=seen.updated(support=spec.data.observations.support, limits=limits))
