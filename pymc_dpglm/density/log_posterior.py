"""A fit's log posterior and its gradient, as a function of one vector that holds all the model's value variables."""

import copy
import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_dpglm.core.arrays import Floats, Ints
from pymc_dpglm.core.graphs import UNCOMPILED, Point, PointFunction
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.density import predictors
from pymc_dpglm.density.start import initial_point, rough_start
from pymc_dpglm.numerics.differentiated import Expandable, point_by_point, truncated_term
from pymc_dpglm.regression.specification import Problem, Specification

MANY_ROWS, _AT_ONCE = 2000, 8
"""With fewer rows most of the time is NumPy's own, which so many points share. With more, threads share the sums."""


class Evaluation(NamedTuple):
    """The log posterior up to a constant, its gradient, and the log likelihood of one copy of each row."""

    value: float
    gradient: Floats
    log_likelihood: Floats


class PointLayout:
    """Where each of a point's variables lies in the vector."""

    def __init__(self, point: Point) -> None:
        ends = np.cumsum([0, *(np.size(value) for value in point.values())]).tolist()
        self.places = {name: slice(*ends[k : k + 2]) for k, name in enumerate(point)}
        self._shapes = {name: np.shape(value) for name, value in point.items()}

    def elements_of(self, names: Container[str]) -> np.ndarray:
        """Whether each element of the vector belongs to one of these variables."""
        sizes = [place.stop - place.start for place in self.places.values()]
        return np.repeat([name in names for name in self.places], sizes)

    @property
    def of_coefficients(self) -> np.ndarray:
        """Whether each element belongs to the mean's fixed coefficients."""
        return self.elements_of([name for name in self.places if name.startswith("beta")])

    def vector(self, point: Point, batch: tuple[int, ...] = ()) -> Floats:
        return np.concatenate([np.asarray(point[name]).reshape(*batch, -1) for name in self.places], axis=-1)

    def point(self, vector: Floats) -> Point:
        """The last axis is split, so that a matrix of draws gives each variable's draws."""
        batch = vector.shape[:-1]
        return {name: vector[..., place].reshape(batch + self._shapes[name]) for name, place in self.places.items()}


Evaluate: TypeAlias = Callable[[Point], tuple[Any, Point, Floats]]


class Divisible(NamedTuple):
    """What a subsample needs: the mean's fixed columns, and the way to evaluate some rows under other weights.

    That takes last any point that its result need only be good near.
    """

    X: Floats
    evaluator: Callable[[Ints, Floats, Point | None], Evaluate | None]


class LogPosterior:
    """`evaluate` takes a point. `start` is the rough fit, and the vector has the model's value variables in order.

    `evaluate` also takes up to `at_once` points, along a leading axis. The rows count by their `weights`.
    """

    def __init__(
        self,
        model: pm.Model,
        start: dict[str, Any],
        evaluate: Evaluate,
        weights: Floats,
        divisible: Divisible | None = None,
        at_once: int = 1,
    ) -> None:
        self.weights, self.divisible, self.at_once = weights, divisible, at_once
        point = initial_point(model, start)
        self.layout = PointLayout({var.name: point[var.name] for var in model.value_vars})
        self.start, self._evaluate = self.layout.vector(point), evaluate

    def of_rows(self, rows: Ints, weights: Floats, near: Floats | None = None) -> "LogPosterior":
        """In the same coordinates, with these rows alone. `near` a position it may be a cheap expansion."""
        assert self.divisible is not None
        evaluate = self.divisible.evaluator(rows, weights, None if near is None else self.layout.point(near))
        other = copy.copy(self)
        assert evaluate is not None
        other._evaluate, other.weights, other.divisible = evaluate, weights, None
        other.at_once = self.at_once if near is None else _AT_ONCE
        return other

    def with_gradient(self, position: Floats, gradient: Floats) -> "LogPosterior":
        """With the linear term added that gives it this gradient at the position."""
        slopes, other = self.layout.point(gap := gradient - self(position).gradient), copy.copy(self)

        def evaluate(point: Point) -> tuple[Any, Point, Floats]:
            value, gradients, by_row = self._evaluate(point)
            value = value + (self.layout.vector(point, by_row.shape[:-1]) - position) @ gap
            return value, {name: gradients[name] + each for name, each in slopes.items()}, by_row

        other._evaluate = evaluate
        return other

    def holding(self, names: Container[str]) -> "LogPosterior":
        """As a function of the other variables, with these at their start."""
        start, other = self.layout.point(self.start), copy.copy(self)
        other.layout = PointLayout({name: value for name, value in start.items() if name not in names})
        held = {name: value for name, value in start.items() if name in names}

        def evaluate(point: Point) -> tuple[Any, Point, Floats]:
            name, values = next(iter(point.items()))
            batch = values.shape[: values.ndim - start[name].ndim]
            return self._evaluate(
                {name: np.broadcast_to(each, batch + each.shape) for name, each in held.items()} | point
            )

        other.start, other._evaluate = other.layout.vector(start), evaluate if held else self._evaluate
        other.divisible = self.divisible if other.layout.places == self.layout.places else None
        return other

    @np.errstate(all="ignore")
    def __call__(self, vector: Floats) -> Evaluation:
        value, gradients, by_row = self._evaluate(self.layout.point(vector))
        return Evaluation(float(value) if value < math.inf else -math.inf, self.layout.vector(gradients), by_row)

    @np.errstate(all="ignore")
    def _at_several(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        if len(vectors) == 1:
            value, gradient, by_row = self(vectors[0])
            return np.array([value]), gradient[None], by_row[None]
        values, gradients, by_row = self._evaluate(self.layout.point(vectors))
        return np.where(values < math.inf, values, -math.inf), self.layout.vector(gradients, values.shape), by_row

    def in_parts(self, vectors: Floats, mapped: Callable[..., Any] = map) -> Iterable[tuple[Floats, Floats, Floats]]:
        """The fields of an `Evaluation`, for a few of the vectors at a time. `mapped` may be a thread pool's map."""
        parts = [vectors[start : start + self.at_once] for start in range(0, len(vectors), self.at_once)]
        return (mapped if len(parts) > 1 else map)(self._at_several, parts)

    @np.errstate(invalid="ignore")
    def at_each(
        self, vectors: Floats, mapped: Callable[..., Any] = map, rows: Ints | slice = slice(None)
    ) -> tuple[Floats, ...]:
        """The value, the gradient and the log likelihood of these `rows`, at each of the vectors."""
        parts = [(*part, by_row[:, rows] @ self.weights[rows]) for *part, by_row in self.in_parts(vectors, mapped)]
        return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))


def _in_numpy(
    spec: Specification, matrices: Mapping[str, Matrices], rows: Observations, counts: Floats, near: Point | None = None
) -> Evaluate | None:
    found = {each.parameter: predictors.in_numpy(each, matrices[each.parameter]) for each in spec.predictors}
    regressions = {name: each for name, each in found.items() if each is not None}
    term = spec.choices.family.in_numpy("y", spec.prior, rows.with_windows() if rows.truncation else rows)
    if len(regressions) < len(found) or term is None:
        return None
    if near is not None and isinstance(term, Expandable) and not rows.truncation:
        term = term.near(near, {name: regression(near).values for name, regression in regressions.items()})
    of_rows = truncated_term(term) if rows.truncation else term
    of_rows = of_rows if spec.choices.family.takes_several_points and not rows.truncation else point_by_point(of_rows)
    uncounted = np.flatnonzero(counts == 0)

    def evaluate(point: Point) -> tuple[Any, Point, Floats]:
        parts = {name: regression(point) for name, regression in regressions.items()}
        by_row, total, gradients = of_rows(point, {name: part.values for name, part in parts.items()}, counts)
        by_row[..., uncounted] = 0.0
        for name, part in parts.items():
            total = total + part.log_prior
            gradients |= part.pullback(gradients[name])
        return total + by_row @ counts, gradients, by_row

    return evaluate


def has_numpy_form(problem: Problem) -> bool:
    """Whether there is a `direct_posterior`. The rarer priors and baselines are left to PyTensor."""
    observations = problem.spec.data.observations
    return _in_numpy(problem.spec, problem.matrices, observations, observations.weights) is not None


def direct_posterior(problem: Problem, weights: Floats | None = None) -> LogPosterior | None:
    """In NumPy alone, if every part of the model has such a form. Rows count by their own weights, or by these."""
    spec, matrices, model = problem
    observations = spec.data.observations
    counts = observations.weights if weights is None else weights
    if (evaluate := _in_numpy(spec, matrices, observations, counts)) is None:
        return None

    def of_some(rows: Ints, weights: Floats, near: Point | None) -> Evaluate | None:
        taken = {
            name: Matrices(each.X[rows], each.offset[rows], [], [smooth[rows] for smooth in each.smooths])
            for name, each in matrices.items()
        }
        return _in_numpy(spec, taken, observations.take(rows), weights, near)

    has_groups = any(each.grouped for each in matrices.values())  # Their coordinates depend on all the rows.
    divisible = None if has_groups else Divisible(matrices["mu"].X, of_some)
    at_once = _AT_ONCE if len(counts) < MANY_ROWS else 1
    return LogPosterior(model, rough_start(spec, model), evaluate, counts, divisible, at_once)


def graph_posterior(problem: Problem, weights: Floats | None = None) -> LogPosterior:
    """The same from the PyMC model itself, uncompiled. It serves any model, and is several times slower."""
    spec, model = problem.spec, problem.model
    frequencies, names = spec.data.observations.weights, [var.name for var in model.value_vars]
    by_row, *priors = model.logp([model["y"], *model.free_RVs], sum=False)
    by_row = by_row / np.maximum(frequencies, 1.0)
    weights = frequencies if weights is None else weights
    total = pt.dot(by_row, weights) + pt.sum([prior.sum() for prior in priors])
    function = PointFunction(model, [total, by_row, *pytensor.grad(total, model.value_vars)], mode=UNCOMPILED)

    def evaluate(point: Point) -> tuple[Any, Point, Floats]:
        value, rows, *gradients = function(point)
        return value, dict(zip(names, gradients, strict=True)), np.array(rows)

    return LogPosterior(model, rough_start(spec, model), evaluate, weights)
