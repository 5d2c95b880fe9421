"""Pieces of a model's log posterior in NumPy, with their gradients by hand.

They spare `dp.fit` all compiling by PyTensor. Each has the PyMC model itself as its plain twin, to within a constant.
A point may have a leading axis, as for several chains. With few rows, four points cost NumPy little more than one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point


class Differentiated(NamedTuple):
    """Some values at a point, and the log prior of the variables that they come from.

    `pullback(cotangent)` gives the gradient of `(cotangent * values).sum() + log_prior`, by value variable.
    """

    values: Floats
    log_prior: Any
    pullback: Callable[[Floats], Point]


class TermDensity(NamedTuple):
    """A term's log likelihood in each row, and the log prior of its own variables.

    `gradients` are those of the log prior plus the weighted log likelihood, by value variable and by row parameter.
    """

    log_likelihood: Floats
    log_prior: Any
    gradients: Point


DirectTerm: TypeAlias = Callable[[Point, dict[str, Floats], Floats], TermDensity]
"""From a point, the rows' parameters and the rows' weights. It takes several points only if its family says so."""


@runtime_checkable
class GivenBaseline(Protocol):
    """A `DirectTerm` whose baseline has a step of its own."""

    def given_baseline(self, point: Point) -> Callable[[Floats], tuple[Floats, Floats]]:
        """The function from the means to each row's log likelihood and its slope, at this point's baseline."""


@runtime_checkable
class Expandable(Protocol):
    """A `DirectTerm` with a cheap expansion."""

    def near(self, point: Point, rows: dict[str, Floats]) -> DirectTerm:
        """A term that has the same value and gradient at this one point, and about the same curvature."""


def point_by_point(term: DirectTerm) -> DirectTerm:
    """For a term that takes no leading axis."""

    def at(point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        if rows["mu"].ndim == 1:
            return term(point, rows, weights)
        found = [
            term(
                {name: each[k] for name, each in point.items()}, {name: each[k] for name, each in rows.items()}, weights
            )
            for k in range(len(rows["mu"]))
        ]
        logps, log_priors, gradients = zip(*found, strict=True)
        stacked = {name: np.array([each[name] for each in gradients]) for name in gradients[0]}
        return TermDensity(np.array(logps), np.array(log_priors), stacked)

    return at


def truncated_term(term: DirectTerm) -> DirectTerm:
    """`term` is of `Observations.with_windows`, whose second half counts negatively."""

    def at(point: Point, rows: dict[str, Floats], weights: Floats) -> TermDensity:
        n, twice = len(weights), {name: np.concatenate([values, values]) for name, values in rows.items()}
        logp, log_prior, gradients = term(point, twice, np.append(weights, -weights))
        summed = {name: gradients[name][:n] + gradients[name][n:] for name in rows}
        return TermDensity(logp[:n] - logp[n:], log_prior, gradients | summed)

    return at
