"""One sweep over a default baseline, and how it adapts during tuning."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.numerics.hamiltonian import robbins_monro
from pymc_dpglm.steps.binning import adapted_coarseness, build_surrogate, choose_nodes
from pymc_dpglm.steps.conjugate import Groups, conjugate_fixed
from pymc_dpglm.steps.grid.hamiltonian import hamiltonian_on_grid
from pymc_dpglm.steps.grid.target import GridTarget, Metric, TaylorExpansion
from pymc_dpglm.steps.integrator import Integrator
from pymc_dpglm.steps.labels import draw_labels
from pymc_dpglm.steps.target import Baseline, SweepResult

_DURATION, _MOST_STEPS = 2.8, 64
"""Of a trajectory. A quarter turn would give an independent draw if the posterior were Normal, but alpha needs more."""
_LABELLED_SHARE, _LABELLED_ROWS = 0.25, 5000
"""The moves given z cost more than they gain. They run in this share of the sweeps, or in 5000 / n if that is less."""
_LEAPFROG_ACCEPTANCE, _CONJUGATE_ACCEPTANCE = 0.87, 0.35
_WINDOW_GROWTH, _EXPANSIONS_A_WINDOW = 1.5, 12
"""The metric is renewed after windows of sweeps that grow by this factor, from about this many expansions in each."""
_FEWEST_TRAJECTORIES, _MOST_TRAJECTORIES = 2, 6
"""A sweep. With one, alpha's R-hat is over 1.01 on one real data set in ten. A lumpy baseline needs more than two."""
_AUTOCORRELATION, _SHORTEST_HISTORY = 0.65, 60
"""This autocorrelation gives over 0.2 effective draws a sweep. It is not judged from fewer sweeps than these."""


class GridTuning(NamedTuple):
    """What a chain has learned. `share` is that of the atoms in the conjugate move's window.

    `expansions` of the likelihood have been gathered for the metric that is due when `sweeps` reaches `window_end`.
    `history` holds log alpha, phi and the log likelihood after each sweep of this window.
    """

    nodes: Floats
    metric: Metric
    step_size: float = 0.3
    share: float = 0.4
    coarseness: float = 1.0
    trajectories: int = _FEWEST_TRAJECTORIES
    sweeps: int = 0
    window_end: int = 4
    expansions: tuple[TaylorExpansion, ...] = ()
    history: tuple[tuple[float, ...], ...] = ()


def initial_tuning(baseline: Baseline, target: GridTarget) -> GridTuning:
    nodes = choose_nodes(target.terms, *target.measure(baseline), 1.0)
    return GridTuning(nodes, target.metric(_expansion(baseline, target, nodes), baseline.alpha))


def _expansion(baseline: Baseline, target: GridTarget, inner_nodes: Floats) -> TaylorExpansion:
    return target.quadratic(baseline, build_surrogate(target.terms, target.grid.atoms, inner_nodes).nodes)


def sweep(baseline: Baseline, target: GridTarget, tuning: GridTuning, rng: np.random.Generator) -> SweepResult:
    """The paper's updates of z, u and the jumps, and then one of all the jumps, phi and alpha with z summed out."""
    surrogate = build_surrogate(target.terms, target.grid.atoms, tuning.nodes)
    acceptances, counts = {}, None
    n_rows = sum(len(rows.means) for rows in target.terms)
    if not tuning.sweeps or rng.random() < min(_LABELLED_SHARE, _LABELLED_ROWS / max(n_rows, 1)):
        labelling, groups = draw_labels(baseline, target, rng), Groups.of(surrogate.nodes, surrogate.bins)
        window = rng.random(len(baseline.fixed)) < tuning.share * rng.uniform(0.3, 1.7)
        given_z, acceptance = conjugate_fixed(labelling.evaluate(baseline), target, labelling, groups, window, rng)
        baseline, counts = given_z.baseline, labelling.summary
        acceptances = {"conjugate": acceptance, "fixed": acceptance}

    integrators = [
        Integrator.jittered(tuning.step_size, _DURATION, _MOST_STEPS, rng) for _ in range(tuning.trajectories)
    ]
    state = target.evaluate(baseline)
    (state, acceptance), info = hamiltonian_on_grid(state, target, tuning.metric, surrogate, integrators, rng)
    acceptances |= {"hamiltonian": acceptance, "leapfrog": info.on_surrogate, "pooled": info.on_real_rows}
    return SweepResult(state, acceptances, counts)


def _trajectories_needed(history: Floats, trajectories: int) -> int:
    """Enough to bring the autocorrelation of the slowest quantity down to that wanted.

    It is taken at a lag of two sweeps as well as of one, where a chain that sticks now and then shows more.
    """
    varying = history[:, history.std(axis=0) > 1e-9]
    if len(history) < _SHORTEST_HISTORY or not varying.size:
        return trajectories
    correlation = max(
        np.clip(
            1 - np.mean((varying[lag:] - varying[:-lag]) ** 2, axis=0) / (2 * varying.var(axis=0)), 0.01, 0.99
        ).max()
        ** (1 / lag)
        for lag in (1, 2)
    )
    needed = math.ceil(trajectories * math.log(_AUTOCORRELATION) / math.log(correlation))
    return min(max(needed, _FEWEST_TRAJECTORIES), _MOST_TRAJECTORIES)


def adapted(tuning: GridTuning, result: SweepResult, target: GridTarget) -> GridTuning:
    """The tuning after one more sweep."""
    baseline, rates, sweeps = result.state.baseline, result.acceptances, tuning.sweeps + 1
    tuning = tuning._replace(
        step_size=robbins_monro(tuning.step_size, rates["leapfrog"], _LEAPFROG_ACCEPTANCE, sweeps, 1.0),
        share=robbins_monro(
            tuning.share, rates.get("fixed", _CONJUGATE_ACCEPTANCE), _CONJUGATE_ACCEPTANCE, sweeps, 1.0
        ),
        coarseness=adapted_coarseness(tuning.coarseness, rates["pooled"], sweeps),
        sweeps=sweeps,
        history=(*tuning.history, (np.log(baseline.alpha), *baseline.phi, result.state.log_likelihood)),
    )
    if (tuning.window_end - sweeps) % (
        2 + int(tuning.window_end * (1 - 1 / _WINDOW_GROWTH) / _EXPANSIONS_A_WINDOW)
    ) == 0:
        nodes = choose_nodes(target.terms, *target.measure(baseline), tuning.coarseness)
        tuning = tuning._replace(nodes=nodes, expansions=(*tuning.expansions, _expansion(baseline, target, nodes)))
    if sweeps < tuning.window_end:
        return tuning
    average = TaylorExpansion(*(np.mean(parts, axis=0) for parts in zip(*tuning.expansions, strict=True)))
    return tuning._replace(
        metric=target.metric(average, baseline.alpha),
        window_end=int(_WINDOW_GROWTH * sweeps),
        trajectories=_trajectories_needed(np.array(tuning.history), tuning.trajectories),
        expansions=(),
        history=(),
    )
