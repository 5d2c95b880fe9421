"""How a fit's mean departs from its formula: by which curves and products, and with what effect on a coefficient."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.formula.columns import Columns, as_labels, take
from pymc_dpglm.formula.curves import residuals_of
from pymc_dpglm.formula.design import Terms
from pymc_dpglm.formula.expressions import columns_of
from pymc_dpglm.posterior.formula.from_formula import FormulaPosterior
from pymc_dpglm.posterior.formula.new_rows import usual_values
from pymc_dpglm.regression.predictor import flat
from pymc_dpglm.regression.specification import Specification

_MOST_ROWS, _MOST_DRAWS = 500, 400
"""More would not change a sentence or a picture."""
_MOST_VALUES = 12
"""Of a factor's levels."""
_CLEAR, _SMALLEST_SHARE = 2.5, 0.02
"""A part is named if it is this many posterior standard deviations from zero, and this share of the departure."""


class Effect(NamedTuple):
    """A coefficient, and its variable's effect between two `values`, averaged over the rows. Both are draws, on the
    link's scale and for a unit of the coefficient's column.
    """

    name: str
    variable: str
    values: list[Any]
    coefficient: Floats
    effect: Floats

    @property
    def differs(self) -> bool:
        """Clearly, and by more than the coefficient's own uncertainty."""
        gaps = self.effect - self.coefficient
        return bool(abs(gaps.mean()) > max(_CLEAR * gaps.std(), self.coefficient.std()))


def _sampled(spec: Specification, weights: Floats) -> tuple[Columns, Floats]:
    """Some of the rows that have weight, and their weights."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(weights))[:_MOST_ROWS]
    return take(spec.data.columns, rows), weights[rows]


class MeanDeparture:
    """At a sample of the fitted rows, and in a sample of the draws."""

    def __init__(self, fitted: FormulaPosterior) -> None:
        spec, mean = fitted.specification, fitted.specification.predictors[0]
        if mean.design.lack_of_fit is None:
            raise ValueError(
                "This fit has no lack of fit: it was turned off, or the formula already has every curve and "
                "interaction that it could add."
            )
        self._spec, self._design, self._term = spec, mean.design, mean.design.lack_of_fit
        self._namespace = fitted.namespace
        self._columns, self._weights = _sampled(spec, spec.averaging_weights)
        step = math.ceil(len(beta := flat(fitted.posterior, "beta")) / _MOST_DRAWS)
        dense = mean.coefficients(fitted.posterior).dense[::step]
        self._beta, self._gamma = beta[::step], dense[:, -self._term.basis.width :]
        self._unreported = dense[:, : beta.shape[1]] - self._beta

    def _averages(self, changes: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """With some variables set in all rows: the average fixed columns, and the draws of the average departure."""
        size = len(self._weights)
        columns = self._columns | {
            name: as_labels(np.full(size, value, object)) if isinstance(value, str) else np.full(size, value)
            for name, value in changes.items()
        }
        X = np.average(self._design.fixed.matrix(columns, size, self._namespace), 0, self._weights)
        D = np.average(self._term.matrix(self._design.fixed, columns, size, self._namespace), 0, self._weights)
        return X, self._unreported @ X + self._gamma @ D

    def at(self, changes: Mapping[str, Any]) -> Floats:
        """The mean less the formula's, on the link's scale, averaged over the rows with these variables set."""
        return self._averages(changes)[1]

    def clear_parts(self) -> list[tuple[str, ...]]:
        """The covariates whose curves, and the pairs whose products, are clearly there. The largest comes first.

        Every episode counts here, since a covariate may change only after a person's first.
        """
        rows, weights = _sampled(self._spec, self._spec._replace(people=None).averaging_weights)
        basis, names = self._term.basis, [each.expression.text for each in self._term.variables]
        X = self._design.fixed.matrix(rows, len(weights), self._namespace)[:, self._term.free]
        raw = basis.raw(self._term.values(rows, self._namespace))
        coefficients = np.split(basis.rotation @ self._gamma.T, np.cumsum([each.shape[1] for each in raw]))
        curves: dict[tuple[str, ...], Any] = {}
        for (i, _, j, k), columns, own in zip(basis.terms, raw, coefficients, strict=False):
            key: tuple[str, ...] = (names[i], names[j]) if k else (names[i],)
            curves[key] = curves.get(key, 0.0) + columns @ own
        sizes, total = {}, 0.0
        for key, curve in curves.items():
            # A product also holds some of each covariate's own curve, which is no interaction.
            main = [
                columns
                for (i, _, _, k), columns in zip(basis.terms, raw, strict=True)
                if len(key) > 1 and not k and names[i] in key
            ]
            left = residuals_of(curve, np.hstack([X, *main]), weights)
            along_mean = (weights * left.mean(axis=1)) @ left
            total += along_mean.mean()
            if along_mean.mean() > _CLEAR * along_mean.std():
                sizes[key] = along_mean.mean()
        return sorted((key for key in sizes if sizes[key] > _SMALLEST_SHARE * total), key=lambda key: -sizes[key])

    def effects(self) -> Iterator[Effect]:
        """Of each coefficient whose column is the only one that changes with its variable."""
        others = columns_of(
            [*self._design.offsets, *(part for each in self._design.smooths for part in each.expressions)]
        )
        names = self._design.fixed.names
        for variable in columns_of(self._design.fixed.expressions):
            blocks = [
                block for block in self._design.fixed.blocks if variable in columns_of(Terms([block]).expressions)
            ]
            if variable in others or len(blocks) > 1 or columns_of(Terms(blocks).expressions) != [variable]:
                continue
            first, *later = usual_values(self._spec, variable)[:_MOST_VALUES]
            X, departure = self._averages({variable: first})
            for value in later:
                other_X, other_departure = self._averages({variable: value})
                if len(changed := np.flatnonzero(~np.isclose(other_X, X, rtol=1e-12, atol=0))) == 1:
                    beta, step = self._beta[:, changed[0]], (other_X - X)[changed[0]]
                    yield Effect(
                        names[changed[0]], variable, [first, value], beta, beta + (other_departure - departure) / step
                    )
