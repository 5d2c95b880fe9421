"""Which covariates of a formula the lack of fit bends, and the ranges at which it and the shape are held."""

import re
from collections.abc import Container, Iterable

import numpy as np
import pandas as pd

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.observations import Data
from pymc_dpglm.core.priors import Prior
from pymc_dpglm.formula.curves import CovariateValues, CurveBasis
from pymc_dpglm.formula.design import Design, LackOfFitTerm, Ranges, Terms
from pymc_dpglm.formula.expressions import Expression, Namespace, columns_of
from pymc_dpglm.formula.factors import Factor
from pymc_dpglm.formula.standardising import constant_in

LABEL, PREFIX = "sd(lack_of_fit)", "lack_of_fit"
"""The name of tau in the summary, and the start of the term's names in the trace."""
_TAU_DF, _TAU_SHARE = 3.0, 0.2
_SPLINE = re.compile(r"\b(ns|bs)\(")


def tau_prior(residual_size: float) -> Prior:
    """Tau is the departure's root mean square. It is mostly a fraction of the residuals', but can be nearly all."""
    return Prior("HalfStudentT", {"nu": _TAU_DF, "sigma": _TAU_SHARE * residual_size})


def _ranges(factors: Iterable[Factor], data: Data) -> Ranges:
    """Of the columns that these use as numbers alone."""
    factors, counted = list(factors), data.observations.weights > 0
    labelled = columns_of(factor.expression for factor in factors if factor.levels)
    names = [name for name in columns_of(factor.expression for factor in factors) if name not in labelled]
    numbers = {name: data.columns[name][counted] for name in names if isinstance(data.columns[name], np.ndarray)}
    return {name: [float(values.min()), float(values.max())] for name, values in numbers.items()}


def _factors(design: Design) -> list[Factor]:
    return [factor for block in design.fixed.blocks for factor, _ in block]


def held_at_the_edge(design: Design, data: Data) -> Design:
    """For the regressions of the shape, which would otherwise grow without end past the fitted rows."""
    return design._replace(ranges=_ranges(_factors(design), data))


def _variables(factors: list[Factor], data: Data, namespace: Namespace) -> list[Factor]:
    """One for each covariate that varies: a matrix gives way to its columns, and x + I(x^2) counts once."""
    found: dict[tuple[str, ...], tuple[int, Factor]] = {}
    for factor in factors:
        names = [name for name in factor.expression.columns if isinstance(data.columns[name], np.ndarray)]
        parts = (
            [Factor(Expression(name, "_0", [name], {}, []), None, 0) for name in names] if factor.width else [factor]
        )
        for part in parts:
            key = tuple(part.expression.columns) if len(part.expression.columns) == 1 else part.expression.identity
            count = len(pd.unique(part.numbers(data.columns, namespace)[data.observations.weights > 0]))
            if count > found.get(key, (1,))[0]:
                found[key] = count, part
    return [factor for _, factor in found.values()]


def _with_priors(design: Design, priors: Container[str]) -> np.ndarray:
    """Whether each fixed column has a prior of the user's."""
    return np.array([name in priors for name in design.fixed.names])


def _unbound(design: Design, priors: Container[str], X: Floats) -> list[Factor]:
    """The factors that may bend by default. The user's priors must still bind, and so must a line through zero."""
    if constant_in(X) is None:
        return []
    terms = {term for term, name in design.fixed.names_by_term() if name in priors}
    bound = [Terms([block]) for block in design.fixed.blocks if Terms([block]).names_by_term()[0][0] in terms]
    columns = set(columns_of(part for each in bound for part in each.expressions))
    return [factor for factor in _factors(design) if columns.isdisjoint(factor.expression.columns)]


def with_lack_of_fit(
    design: Design, named: list[Factor] | None, priors: Container[str], data: Data, namespace: Namespace
) -> Design:
    """With the term built on these rows, for the factors that were `named` or else for those of the fixed terms."""
    counted = data.observations.weights > 0
    X = design.fixed.matrix(data.columns, data.observations.n_rows, namespace)[counted]
    variables = _variables(_unbound(design, priors, X) if named is None else named, data, namespace)
    splines = [part for part in design.fixed.expressions if _SPLINE.search(part.code)]
    bent = set(columns_of([*splines, *(smooth.x for smooth in design.smooths)]))
    covariates = [
        CovariateValues(
            each.numbers(data.columns, namespace)[counted], bool(each.levels), bent.isdisjoint(each.expression.columns)
        )
        for each in variables
    ]
    free = np.flatnonzero(~_with_priors(design, priors))
    basis = CurveBasis.of(covariates, X[:, free], data.observations.weights[counted])
    ranges = _ranges([*_factors(design), *variables], data)
    return design._replace(lack_of_fit=basis and LackOfFitTerm(variables, free, ranges, basis))


def named_factors(design: Design) -> list[Factor]:
    """Those of the right side that was passed as `lack_of_fit`."""
    if design.offsets or design.effects or design.smooths:
        raise ValueError('lack_of_fit names covariates, as in "age + dose", and takes no smooths, offsets or groups.')
    return _factors(design)
