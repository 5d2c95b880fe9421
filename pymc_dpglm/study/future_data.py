"""The data that a planned study might give, under a pilot's posterior."""

from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.distributions.likelihood import draw_outcomes
from pymc_dpglm.formula import prediction
from pymc_dpglm.formula.columns import Columns, Frame, complete_rows
from pymc_dpglm.formula.design import columns_of
from pymc_dpglm.formula.expressions import Outside
from pymc_dpglm.formula.result import Fit
from pymc_dpglm.formula.rows import Data, limits_from, without_unused_levels
from pymc_dpglm.formula.specification import Specification
from pymc_dpglm.kernels.base import Kernel
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.terms import find_term

_MOST_DRAWS = 1000


class Pilot(NamedTuple):
    """What a worker needs of a `Fit`. The arrays have one row for each posterior draw."""

    recipe: Specification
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

    def rows(self, design: Any, n: int, rng: np.random.Generator) -> Data:
        """The planned rows, with no outcomes yet. A table's rows are taken in turn until there are n."""
        table = design(n, rng) if callable(design) else design
        frame, censoring = Frame(table), self.recipe.choices.censoring
        columns, n_rows = prediction.read_new_rows(self.recipe, table)
        if absent := [name for name in columns_of(self.recipe.design.groupings) if name not in columns]:
            raise ValueError(f"The design needs the grouping column {absent[0]!r}. Its labels stand for new groups.")
        limits: Columns = frame.read([name for name in censoring or () if isinstance(name, str)], ())
        complete_rows(limits, n_rows, drop=False, advice="For no limit use -inf or inf.")
        if not callable(design):
            if self.recipe.design.effects:
                raise TypeError("With random effects the design must be a function, which says how many groups n has.")
            columns, limits = (
                {name: column[np.arange(n) % n_rows] for name, column in part.items()} for part in (columns, limits)
            )
            n_rows = n
        limited = limits_from(censoring, limits, n_rows)
        return Data(without_unused_levels(columns), np.zeros(n_rows), None, limited, np.arange(n_rows))

    def with_outcomes(self, rows: Data, rng: np.random.Generator) -> Data:
        """One posterior draw is the truth, and every group gets new effects."""
        draw = int(rng.integers(len(self.baselines)))
        means, _ = self.coefficients.simulate(draw, self.recipe, rows, self.outside, rng)
        kernel = self.form.at(self.scales[draw])
        y = draw_outcomes(self.baselines[draw], kernel, means, rng)
        return rows._replace(y=y if rows.limits is None else y.clip(*rows.limits))
