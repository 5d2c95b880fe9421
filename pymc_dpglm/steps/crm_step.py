"""The PyMC step method for baselines."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from pymc_dpglm.baselines.crm import is_baseline
from pymc_dpglm.baselines.grid.prior import AlphaRV, PhiRV, is_grid
from pymc_dpglm.baselines.truncated import crm
from pymc_dpglm.checks.runs import of_hidden_terms
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.graphs import Point, PointFunction, depends_on
from pymc_dpglm.steps.adaptation import InitialWarmUp
from pymc_dpglm.steps.grid.reading import GridSweep
from pymc_dpglm.steps.reading import Sweep, log_factors
from pymc_dpglm.steps.target import Baseline, SweepResult
from pymc_dpglm.steps.truncated.reading import TruncatedSweep
from pymc_dpglm.variable.censoring import parameters_of, terms_of

_REPORTED_MOVES = (
    "hamiltonian",
    "conjugate",
    "fixed",
    "locations",
    "alpha",
    "smallest",
    "split_merge",
    "outermost",
    "pooled",
)


class _Progress(NamedTuple):
    """What one chain has learned about one baseline. Only the paper's sampler keeps u between sweeps."""

    warm_up: InitialWarmUp = InitialWarmUp()
    tuning: Any = None
    log_u: Floats = np.empty(0)
    counts: tuple[int, int] = (0, 0)


@dataclass_state
class CRMStepState(StepMethodState):
    tune: bool
    progress: list[_Progress]


class CRMStep(BlockedStep):
    """Sample the baselines of DPGLMs, and their concentrations. `pm.sample` assigns this step by itself.

    Parameters
    ----------
    vars : list of TiltedGammaCRM variables, optional
        By default all that the model has. A baseline's random `alpha`, and a default one's phi, are sampled with it.
    algorithm : {"exact", "paper"}, default "exact"
        "exact" runs the paper's u, baseline and z updates under the full Metropolis-Hastings ratio, and further
        moves that make the chain mix. "paper" runs its steps 2 to 4 as printed. It is for comparison only:
        its ratio is not exact, its atoms move slowly, and its posterior of the baseline is biased.

    Notes
    -----
    It adds to ``sample_stats`` the ``occupied_atoms``, the ``rows_beyond_atoms``, the ``dpglm_log_likelihood``
    and an ``accept_*`` probability for each main move, which is NaN where the move is not used. With several
    baselines the first three are sums, and the last are means. For a default baseline the first two are counted
    afresh only in the sweeps that draw z.

    References
    ----------
    Alam, Rathouz and Müller (2025). DPGLM: A Semiparametric Bayesian GLM with Inhomogeneous Normalized
    Random Measures. arXiv:2502.17827.
    """

    name = "crm"
    _state_class = CRMStepState
    stats_dtypes_shapes: dict[str, Any] = {
        "occupied_atoms": (np.int64, []),
        "rows_beyond_atoms": (np.int64, []),
        "dpglm_log_likelihood": (np.float64, []),
        **{f"accept_{move}": (np.float64, []) for move in _REPORTED_MOVES},
    }

    def __new__(cls, vars: Any = None, **kwargs: Any) -> "CRMStep":
        return super().__new__(cls, _chosen(vars, pm.modelcontext(kwargs.get("model"))), **kwargs)

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        algorithm: Literal["exact", "paper"] = "exact",
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        if algorithm not in ("exact", "paper"):
            raise ValueError(f'algorithm must be "exact" or "paper", but is {algorithm!r}.')
        model, compile_kwargs = pm.modelcontext(model), compile_kwargs or {}
        variables = [model.values_to_rvs[var] for var in get_value_vars_from_user_vars(_chosen(vars, model), model)]
        if strangers := [var.name for var in variables if not _is_ours(var, model)]:
            raise ValueError(f"CRMStep samples TiltedGammaCRM variables, but was given {', '.join(strangers)}.")

        self.algorithm, self.tune, self.rng = algorithm, True, get_random_generator(rng)
        self._sweeps: list[Sweep] = [
            (GridSweep if is_grid(var) else TruncatedSweep)(model, var, compile_kwargs)
            for var in variables
            if is_baseline(var)
        ]
        moved = [var for sweep in self._sweeps for var in sweep.moved]
        self.vars = list(dict.fromkeys([*moved, *(model.rvs_to_values[var] for var in variables)]))
        self._lone_hyperparameters = [
            (var.name, PointFunction(model, list(log_factors(model, [var]).values()), **compile_kwargs))
            for var in self.vars
            if var not in moved
        ]
        self.progress = [_Progress() for _ in self._sweeps]
        warn(of_hidden_terms(sweep.name for sweep in self._sweeps if sweep.has_hidden_terms))
        start = model.initial_point(0) if initial_point is None else initial_point
        for sweep in self._sweeps:
            self._check_uses(sweep)
            if not self._compile(sweep, start) and initial_point is not None:
                raise _zero_density(sweep)

    def _check_uses(self, sweep: Sweep) -> None:
        if self.algorithm == "paper" and not sweep.as_in_the_paper:
            raise ValueError(
                f'algorithm="paper" needs {sweep.name} to be used by plain DPGLM terms and by nothing else, '
                "with no fixed atoms, weights or censoring, since the printed sampler knows none of these. "
                'Use algorithm="exact".'
            )

    @np.errstate(all="ignore")
    def _compile(self, sweep: Sweep, point: Point) -> bool:
        """Run a throwaway sweep if the point allows, so that chains need not each compile the numerics."""
        baseline, target = sweep.read(point)
        if possible := math.isfinite(target.evaluate(baseline).log_likelihood):
            self._run(sweep, baseline, target, _Progress(), np.random.default_rng(0))
        return possible

    def _run(
        self, sweep: Sweep, baseline: Baseline, target: Any, progress: _Progress, rng: Any
    ) -> tuple[SweepResult, _Progress]:
        if self.algorithm == "paper":
            result, log_u = sweep.run_as_printed(baseline, target, progress.log_u, rng)
            return result, progress._replace(log_u=log_u)
        tuning = progress.tuning or sweep.initial_tuning(baseline, target)
        result = sweep.run(baseline, target, tuning, rng)
        return result, progress._replace(tuning=sweep.adapted(tuning, result, target) if self.tune else tuning)

    @np.errstate(all="ignore")  # A wild proposal overflows to a NaN, which is a rejection.
    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        results = []
        for index, (sweep, progress) in enumerate(zip(self._sweeps, self.progress, strict=True)):
            baseline, target = sweep.read(point)
            if progress.tuning is None and not math.isfinite((state := target.evaluate(baseline)).log_likelihood):
                raise _zero_density(sweep)
            if self.tune and progress.tuning is None and not progress.warm_up.over:
                progress = progress._replace(warm_up=progress.warm_up.after(state.log_likelihood))
                baseline = sweep.chain_start(baseline, target, self.rng) if progress.warm_up.over else baseline
                result = SweepResult(state._replace(baseline=baseline), {}, None)
            else:
                result, progress = self._run(sweep, baseline, target, progress, self.rng)
            results.append(result)
            self.progress[index] = progress._replace(counts=result.counts or progress.counts)
            point = sweep.write(point, result.state.baseline, target, self.rng)
        for name, factors in self._lone_hyperparameters:
            point = _random_walk(point, name, factors, self.rng)
        return point, [_statistics(results, self.progress)]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        model = pm.Model.get_context(error_if_none=False)
        ours = _is_ours(var, model) and not (model and _is_left_to_nuts(var, model))
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        column = TextColumn("{task.fields[occupied_atoms]}", table_column=Column("Atoms", ratio=1))
        return [column], {"occupied_atoms": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict[str, Any]], dict[str, Any]]]:
        return (lambda stats: {"occupied_atoms": stats["occupied_atoms"]},)


def _is_ours(variable: TensorVariable, model: pm.Model | None) -> bool:
    """Whether it is a baseline or one's hyperparameter. Only the model can say that of a user's own alpha."""
    if is_baseline(variable) or isinstance(variable.owner.op, AlphaRV | PhiRV):
        return True
    baselines = [var for var in (model.free_RVs if model else ()) if is_baseline(var) and not is_grid(var)]
    return any(crm.CRMInputs(*var.owner.inputs).alpha is variable for var in baselines)


def _is_left_to_nuts(variable: TensorVariable, model: pm.Model) -> bool:
    """The moves cannot steer by truncated rows, but NUTS can, if the atoms are fixed."""
    baselines = [parameters.baseline for parameters in map(parameters_of, terms_of(model)) if parameters.window]
    return any(is_grid(each) and (each is variable or depends_on([each], [variable])) for each in baselines)


def _chosen(variables: Any, model: pm.Model) -> list[TensorVariable]:
    if variables is not None:
        return list(variables) if isinstance(variables, list | tuple) else [variables]
    if baselines := [var for var in model.free_RVs if is_baseline(var)]:
        return baselines
    raise ValueError("CRMStep samples TiltedGammaCRM variables, but the model has none.")


def _zero_density(sweep: Sweep) -> Exception:
    return pm.exceptions.SamplingError(
        f"The chain starts where {', '.join([sweep.name, *sweep.term_names])} have zero density. Outcomes and "
        "starting means must lie inside the support and, under a compact or Exact kernel, the base. "
        "Use a link, or pass initvals."
    )


def _random_walk(point: Point, name: str, factors: PointFunction, rng: np.random.Generator) -> Point:
    """Metropolis steps for a hyperparameter that cannot move with its baseline, as when `pm.do` has fixed that."""
    log_density = sum(factors(point))
    for sd in (0.1, 0.3, 1.0, 3.0):
        proposal = {
            **point,
            name: np.asarray(point[name] + sd * rng.standard_normal(point[name].shape), point[name].dtype),
        }
        proposed = sum(factors(proposal))
        if -rng.standard_exponential() < proposed - log_density:
            point, log_density = proposal, proposed
    return point


def _statistics(results: list[SweepResult], progress: list[_Progress]) -> dict[str, Any]:
    stats: dict[str, Any] = {
        "occupied_atoms": sum(each.counts[0] for each in progress),
        "rows_beyond_atoms": sum(each.counts[1] for each in progress),
        "dpglm_log_likelihood": sum(result.state.log_likelihood for result in results),
    }
    for move in _REPORTED_MOVES:
        rates = [result.acceptances[move] for result in results if move in result.acceptances]
        stats[f"accept_{move}"] = sum(rates) / len(rates) if rates else math.nan
    return stats


pm.step_methods.STEP_METHODS.append(CRMStep)
