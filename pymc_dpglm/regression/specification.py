"""All that a fit's model is built from. A new fit and a loaded one take the same path from here."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.findings import Finding
from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.core.priors import Prior
from pymc_dpglm.core.shims import look_for_blas_quietly
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.data.people import People
from pymc_dpglm.data.recording import Limits
from pymc_dpglm.data.survey import Survey
from pymc_dpglm.families.choice import family_for
from pymc_dpglm.families.protocol import Family, FamilyPrior, Options
from pymc_dpglm.formula.design import Design
from pymc_dpglm.formula.expressions import Expression, Namespace, columns_of
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.regression.links import Link
from pymc_dpglm.regression.predictor import Predictor
from pymc_dpglm.regression.selection import Selection
from pymc_dpglm.variable.term import add_term


class Choices(NamedTuple):
    """What the user asked for.

    `formulas` holds the right side for each parameter but the mean. `priors` are by the full name of a coefficient or
    of a standard deviation.
    """

    formula: str
    formulas: dict[str, str]
    link: Link
    priors: dict[str, Prior | float]
    options: Options
    censoring: Limits | None
    weights: str | None
    step: str | None
    algorithm: str
    truncation: Limits | None = None
    lack_of_fit: bool | str = False

    @property
    def family(self) -> type[Family]:
        return family_for(self.formulas)


class Specification(NamedTuple):
    """The choices, the data, and every prior and coordinate that was set from them.

    The mean's predictor comes first. With imputed copies of the data, `data` is the first and `imputations` holds the
    others. Once there are draws, `engine` names what made them, and `findings` holds what it found of its own work.
    With a `bootstrap_seed`, averages over the fitted rows count the error of having sampled those rows.
    """

    choices: Choices
    data: Data
    predictors: list[Predictor]
    prior: FamilyPrior
    selection: Selection | None = None
    survey: Survey | None = None
    imputations: list[Data] = []
    engine: str | None = None
    findings: list[Finding] = []
    bootstrap_seed: int | None = None
    people: People | None = None

    @property
    def is_approximate(self) -> bool:
        """Whether the draws are independent ones from a Normal approximation."""
        return self.engine in ("normal", "sandwich", "sampled sandwich")

    @property
    def weighted_by(self) -> str | None:
        """The column of frequency weights, or else that of sampling weights."""
        return self.choices.weights or (self.survey.weighted_by if self.survey else None)

    @property
    def pooled(self) -> Data:
        """The rows of all imputed copies together."""
        return stacked([self.data, *self.imputations]) if self.imputations else self.data

    def of_copy(self, number: int) -> "Specification":
        """That of one imputed copy alone."""
        survey = self.survey and self.survey.of_copy(number)
        return self._replace(data=[self.data, *self.imputations][number], imputations=[], survey=survey)

    @property
    def averaging_weights(self) -> Floats:
        """How much each of the first copy's rows counts in an average."""
        shares = 1.0 if self.people is None else self.people.shares
        return self.data.observations.weights * shares * (1.0 if self.survey is None else self.survey.weights)

    @property
    def n_copies(self) -> int:
        return 1 + len(self.imputations)

    @property
    def designs(self) -> dict[str, Design]:
        return {predictor.parameter: predictor.design for predictor in self.predictors}

    @property
    def outcome(self) -> Outcome:
        return self.predictors[0].design.outcome

    @property
    def covariates(self) -> list[Expression]:
        return [part for design in self.designs.values() for part in design.covariates]

    @property
    def offsets(self) -> list[Expression]:
        return [part for design in self.designs.values() for part in design.offsets]

    @property
    def groupings(self) -> list[Expression]:
        return [part for design in self.designs.values() for part in design.groupings]

    @property
    def labelled_columns(self) -> set[str]:
        """Those that new rows may give as labels."""
        categorical = {name for name, column in self.data.columns.items() if isinstance(column, pd.Categorical)}
        return categorical.union(columns_of(self.groupings), *(part.as_factors() for part in self.covariates))

    def is_coded(self, column: str) -> bool:
        """Whether a column's values are labels to the formulas, even if they are numbers."""
        matrices = [
            terms for each in self.designs.values() for terms in (each.fixed, *(own.terms for own in each.effects))
        ]
        factors = [factor for terms in matrices for block in terms.blocks for factor, _ in block]
        bent = self.predictors[0].design.lack_of_fit
        factors += bent.variables if bent else []
        return column in columns_of([*self.groupings, *(factor.expression for factor in factors if factor.levels)])


class Problem(NamedTuple):
    """What an engine is given: a specification, the matrices of its rows, and the PyMC model built from the two."""

    spec: Specification
    matrices: Mapping[str, Matrices]
    model: pm.Model


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """A design matrix such as that of ``year + I(year^2)`` needs more digits than ``floatX="float32"`` keeps.

    PyTensor's flags are shared by all threads, so they are left alone unless they must change.
    """
    is_double = pytensor.config.floatX == "float64"
    with contextlib.nullcontext() if is_double else pytensor.config.change_flags(floatX="float64"):
        yield


def stacked(copies: list[Data]) -> Data:
    """The rows of each copy in turn. All have the same columns, with the same levels."""

    def joined(*parts: Any) -> Any:
        if isinstance(parts[0], pd.Categorical):
            return pd.Categorical.from_codes(np.concatenate([part.codes for part in parts]), dtype=parts[0].dtype)
        if isinstance(parts[0], tuple):
            return tuple(map(joined, *parts))
        return None if parts[0] is None else np.concatenate(parts)

    columns = {name: joined(*(each.columns[name] for each in copies)) for name in copies[0].columns}
    fields = map(joined, *(each.observations[1:] for each in copies))
    return Data(columns, Observations(copies[0].observations.support, *fields))


def matrices_of(designs: Mapping[str, Design], data: Data, namespace: Namespace) -> dict[str, Matrices]:
    return {parameter: Matrices.of(design, data, namespace) for parameter, design in designs.items()}


@double_precision()
def build(spec: Specification, matrices: Mapping[str, Matrices]) -> pm.Model:
    look_for_blas_quietly()
    observations = spec.data.observations
    with pm.Model(model=None) as model:
        rows = {each.parameter: each.build(matrices[each.parameter]) for each in spec.predictors}
        add_term("y", spec.prior, rows, observations, (observations.n_rows,), dims="row")
    return model


def problem_of(spec: Specification, namespace: Namespace) -> Problem:
    matrices = matrices_of(spec.designs, spec.data, namespace)
    return Problem(spec, matrices, build(spec, matrices))
