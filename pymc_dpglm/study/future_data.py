"""The data that a planned study might give, under a pilot's posterior."""

from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.distributions import shifted
from pymc_dpglm.distributions.likelihood import draw_outcomes
from pymc_dpglm.formula import prediction
from pymc_dpglm.formula.columns import Columns, Frame, take
from pymc_dpglm.formula.expressions import Outside, columns_of
from pymc_dpglm.formula.outcome import Recorded
from pymc_dpglm.formula.result import Fit
from pymc_dpglm.formula.rows import Data, limit_columns, rows_from
from pymc_dpglm.formula.specification import Specification
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.terms import find_term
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
    outside: Outside
    form: Kernel
    coefficients: prediction.Coefficients
    baselines: Floats
    scales: Floats

    @classmethod
    def of(cls, fit: Fit) -> "Pilot":
        posterior, term = fit._posterior, find_term(fit.model, "y")
        evaluator = Evaluator(fit.model, posterior, {})
        chosen = np.arange(0, evaluator.n_draws, -(-evaluator.n_draws // _MOST_DRAWS))
        baselines, scales = (
            np.array(list(map(evaluator.compile(part), chosen))) for part in (term.baseline, term.scale)
        )
        coefficients = prediction.Coefficients.of(fit._specification, posterior).thinned(chosen)
        return cls(fit._specification, fit._outside, term.form, coefficients, baselines, scales)

    @property
    def identity(self) -> tuple[Any, ...]:
        """What a store knows the pilot by. It is all in a saved fit, and so the same in every later version."""
        return self.specification.choices.formula, self.outside, self.coefficients.mean

    def rows(self, design: Any, n: int, rng: np.random.Generator) -> Plan:
        """A table's rows are taken in turn until there are n."""
        spec, table = self.specification, design(n, rng) if callable(design) else design
        frame, (columns, n_rows) = Frame(table), prediction.read_new_rows(spec, table)
        if absent := [name for name in columns_of(spec.design.groupings) if name not in columns]:
            raise ValueError(f"The design needs the grouping column {absent[0]!r}. Its labels stand for new groups.")
        if spec.design.effects and not callable(design):
            raise TypeError("With random effects the design must be a function, which says how many groups n has.")
        chosen = np.arange(n_rows) if callable(design) else np.arange(n) % n_rows
        limits = take(frame.read(limit_columns(spec.choices.censoring), ()), chosen)
        rows = rows_from(Recorded(np.zeros(len(chosen))), spec.choices.censoring, None, limits)
        recording = take(recording_columns(spec.design.outcome, frame), chosen)
        return Plan(rows._replace(columns=take(columns, chosen)), recording)

    def with_outcomes(self, plan: Plan, rng: np.random.Generator) -> Data:
        """One posterior draw is the truth, and every group gets new effects."""
        spec, rows, draw = self.specification, plan.rows, int(rng.integers(len(self.baselines)))
        means, sigmas = self.coefficients.simulate(draw, spec, rows, self.outside, rng)
        baseline, scale = self.baselines[draw], float(self.scales[draw])
        if sigmas is None:
            y = draw_outcomes(baseline, self.form.at(scale).with_trials(plan.trials), means, rng)
        else:
            y = shifted.draw(self.form.support, means, sigmas, baseline, scale, rng)
        y, trials, intervals = record(spec.design.outcome, np.asarray(y, float), plan.recording)
        return rows._replace(y=y if rows.limits is None else y.clip(*rows.limits), trials=trials, intervals=intervals)
