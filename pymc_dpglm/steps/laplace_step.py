"""The paper's update of beta: an independence proposal from the mode and the inverse Fisher information."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import UNCOMPILED, Point, PointFunction, depends_on
from pymc_dpglm.numerics.hamiltonian import acceptance_probability
from pymc_dpglm.steps.reading import log_factors, term_inputs
from pymc_dpglm.variable.censoring import family_of, parameters_of, terms_of

_DEGREES_OF_FREEDOM = 12
"""Of the Student t proposal. With Normal tails, a chain that starts far from the mode never leaves."""
_MOST_ITERATIONS = 50
_SEARCHES = 20
"""The first tuning draws always search for the mode, and so does one in this many of the later ones."""
_WORTH_KEEPING = 0.55
"""Below this acceptance, the moves under a kept information save less time than they lose in mixing."""
_STALE = 0.25
"""A kept information is passed over when the rows' log variances have since moved by this much on average."""
_STEADY_ROWS = 2000
"""With more rows the baseline's spread hardly moves, and looking at it would cost a pass over them."""
_OVERSHOOT = 0.3
"""A Newton move passes the mode by this share of its length, which offsets the correlation that rejections leave."""


LogDensity = Callable[[Floats], tuple[float, Floats]]


class Proposal(NamedTuple):
    """A multivariate t about `mode`, whose scale matrix is `root @ root.T`."""

    mode: Floats
    root: Floats
    degrees: float = _DEGREES_OF_FREEDOM

    def draw(self, rng: np.random.Generator) -> Floats:
        stretch = math.sqrt(self.degrees / rng.chisquare(self.degrees))
        return self.mode + stretch * self.root @ rng.standard_normal(len(self.mode))

    def log_density(self, value: Floats) -> float:
        standard = np.linalg.solve(self.root, value - self.mode)
        return -(self.degrees + len(value)) / 2 * math.log1p(standard @ standard / self.degrees)


def _inverse_root(information: Floats) -> Floats:
    """A square root of the inverse. A prior that is not concave here counts by the size of its curvature."""
    scales = np.sqrt(np.abs(np.diag(information)))
    scales[scales == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return vectors / np.sqrt(np.abs(values).clip(min=1e-12)) / scales[:, None]


def fisher_scoring(start: Floats, log_density: LogDensity, information: Callable[[Floats], Floats]) -> Proposal | None:
    """The mode to a tenth of a standard deviation, with the information there. None where that is not finite."""
    mode, (value, gradient) = start, log_density(start)
    for _ in range(_MOST_ITERATIONS):
        matrix = information(mode)
        if not (math.isfinite(value) and np.isfinite(matrix).all() and np.isfinite(gradient).all()):
            return None
        root = _inverse_root(matrix)
        standard = root.T @ gradient
        if standard @ standard < 0.01:
            break
        for length in 0.5 ** np.arange(30):
            candidate = mode + length * root @ standard
            candidate_value, candidate_gradient = log_density(candidate)
            if candidate_value > value:
                break
        else:
            break
        mode, value, gradient = candidate, candidate_value, candidate_gradient
    return Proposal(mode, root)


def newton_move(
    current: Floats, log_density: LogDensity, root: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A proposal about one Newton step from the current value, under a kept information. With its acceptance."""

    def from_(value: Floats) -> tuple[float, Proposal]:
        density, gradient = log_density(value)
        middle = value + (1 + _OVERSHOOT) * root @ (root.T @ gradient)
        return density, Proposal(middle, math.sqrt(1 - _OVERSHOOT**2) * root, 50 * len(value))

    before, forward = from_(current)
    after, reverse = from_(value := forward.draw(rng))
    return value, acceptance_probability(after - before + reverse.log_density(current) - forward.log_density(value))


@dataclass_state
class LaplaceStepState(StepMethodState):
    tune: bool
    origin: Floats
    root: Floats
    log_variances: Floats
    tuned: int
    kept_acceptance: float


class LaplaceStep(BlockedStep):
    """Update the parents of a DPGLM's mean all at once, from their mode and inverse Fisher information.

    This is the paper's step 1, with z summed out, the prior's curvature added to the information, and the tails of
    a Student t. It suits a few coefficients with a nearly Normal posterior. Leave random effects to NUTS.

    Where tuning finds that it is accepted often enough, and while the baseline's spread stays as it was, most draws
    keep the information, and take the mode as one Newton step from the current value. Such a draw costs two passes
    over the rows.

    Parameters
    ----------
    vars : list of variables
        Continuous variables on which the `mu` of some DPGLM depends.

    References
    ----------
    Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
    Random Measures. arXiv:2502.17827.
    """

    name = "laplace"
    _state_class = LaplaceStepState
    stats_dtypes_shapes: dict[str, Any] = {"accept_laplace": (np.float64, [])}

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model, compile_kwargs = pm.modelcontext(model), compile_kwargs or {}
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.tune, self.rng, self.origin = True, get_random_generator(rng), np.empty(0)
        terms = terms_of(model)
        _check_parents(model, self.vars, terms)
        self.root, self.log_variances, self.tuned, self.kept_acceptance = np.empty((0, 0)), np.empty(0), 0, 1.0

        factors = log_factors(model, self.vars)
        log_density = pt.sum(list(factors.values()))
        parents = [model.values_to_rvs[value] for value in self.vars]
        children = [term for term in terms if depends_on([parameters_of(term).mu], parents)]
        moments = [moment for term in children for moment in _moments(model, term)]
        held = [pt.dvector() for _ in moments]
        # At the held means, this has the prior's Hessian less the Fisher information, with no second derivative of mu.
        quadratic = pt.sum([factor for var, factor in factors.items() if var not in terms]) - sum(
            ((mu - held_mu) ** 2 / held_variance).sum() / 2
            for mu, held_mu, held_variance in zip(moments[::2], held[::2], held[1::2], strict=True)
        )
        direction = pt.dvector()
        try:
            gradient = self._gradient(log_density)
            product = -self._gradient(self._gradient(quadratic) @ direction)
        except (NullTypeGradError, NotImplementedError) as error:
            raise ValueError("LaplaceStep needs two derivatives of mu and of the priors. Use NUTS instead.") from error
        self._log_density = PointFunction(model, [log_density, gradient], **compile_kwargs)
        # These two are called too seldom, or for too little work a row, to repay compiling.
        self._moments = PointFunction(model, moments, mode=UNCOMPILED)
        self._information_times = PointFunction(model, [product], [*held, direction], mode=UNCOMPILED)

    def _gradient(self, cost: TensorVariable) -> TensorVariable:
        parts = pytensor.grad(cost, self.vars, disconnected_inputs="ignore")
        return pt.concatenate([part.ravel() for part in parts])

    def _log_variances_at(self, point: Point) -> Floats:
        return np.log(np.concatenate([np.ravel(variance) for variance in self._moments(point)[1::2]]))

    def _is_fresh(self, at_origin: Point) -> bool:
        """Judged at the origin, since the choice between the moves must not depend on the value that they update."""
        if len(self.log_variances) > _STEADY_ROWS:
            return True
        return bool(np.abs(self._log_variances_at(at_origin) - self.log_variances).mean() < _STALE)

    @np.errstate(all="ignore")
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        current, layout = DictToArrayBijection.map({var.name: point[var.name] for var in self.vars})

        def at(value: Floats) -> Point:
            return DictToArrayBijection.rmap(RaveledVars(value, layout), point)

        def log_density(value: Floats) -> tuple[float, Floats]:
            density, gradient = self._log_density(at(value))
            return float(density), np.array(gradient)

        def information(value: Floats) -> Floats:
            there = at(value)
            moments = self._moments(there)
            return np.array(
                [np.array(self._information_times(there, *moments, unit)[0]) for unit in np.eye(len(value))]
            )

        self.tuned += self.tune
        # A step that has given up the kept information tries it again now and then, while tuning lasts.
        share = 1 - 1 / _SEARCHES if self.kept_acceptance > _WORTH_KEEPING else 0.25 * self.tune
        if len(self.root) and self.rng.random() < share and self._is_fresh(at(self.origin)):
            value, acceptance = newton_move(current, log_density, self.root, self.rng)
            self.kept_acceptance += self.tune * (acceptance - self.kept_acceptance) / _SEARCHES
            return at(value) if self.rng.random() < acceptance else point, [{"accept_laplace": acceptance}]

        # The search starts from a point that is fixed after tuning, so the proposal does not depend on the
        # current value even where the search stops early.
        if not len(self.origin):
            self.origin = current
        proposal = fisher_scoring(self.origin, log_density, information)
        if self.tune:
            self.origin = current if proposal is None else proposal.mode
            if proposal is not None and self.tuned >= _SEARCHES:
                self.root, self.log_variances = proposal.root, self._log_variances_at(at(self.origin))
        if proposal is None:
            return point, [{"accept_laplace": 0.0}]
        value = proposal.draw(self.rng)
        log_ratio = (
            log_density(value)[0]
            - log_density(current)[0]
            + proposal.log_density(current)
            - proposal.log_density(value)
        )
        acceptance = acceptance_probability(log_ratio)
        return at(value) if self.rng.random() < acceptance else point, [{"accept_laplace": acceptance}]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        column = TextColumn("{task.fields[accept_laplace]:0.2f}", table_column=Column("Accept", ratio=1))
        return [column], {"accept_laplace": [0.0] * n_chains}


def _check_parents(model: pm.Model, values: list[TensorVariable], terms: list[TensorVariable]) -> None:
    means = [parameters_of(term).mu for term in terms]
    for variable in (model.values_to_rvs[value] for value in values):
        if not (variable.dtype.startswith("float") and depends_on(means, [variable])):
            raise ValueError(
                f"LaplaceStep samples continuous parents of a DPGLM's mu, and {variable.name} is not one. "
                "Leave it out, and pm.sample will give it a step."
            )


def _moments(model: pm.Model, term: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """The rows' means, and roughly their variances over their weights."""
    rows, [baseline] = term_inputs(model, term), model.replace_rvs_by_values([parameters_of(term).baseline])
    return rows["mu"], family_of(term).variance(baseline, rows["scale"], rows) / rows.get("weights", 1.0)
