"""Chains that advance together, and share what they learn in the warm-up (Hoffman, Radul and Sountsov 2021).

The warm-up measures how long paths go before they turn back. Each path then lasts a random share of one of those times
(Wu, Stoehr and Robert 2018), which takes half the steps of NUTS. After the warm-up that choice does not depend on the
position, so the posterior is kept.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.engines.hamiltonian.metric import SplitMetric
from pymc_dpglm.engines.hamiltonian.transition import (
    Density,
    PathInfo,
    Positions,
    second_stage,
    time_to_turn,
    transition,
)
from pymc_dpglm.numerics.hamiltonian import robbins_monro

_RENEWALS = (0.15, 0.35, 0.7)
"""The shares of the warm-up after which the metric is renewed. The step size needs the rest to settle."""
_FEWEST_FOR_A_METRIC = 20
_SHARES_OF_A_TURN = 0.3, 0.95
"""Half the time to turn would give an independent draw from a Normal. The slower directions need more."""
_JITTER = 0.6, 1.2
"""Of the step size. A short step now and then lets a chain leave a place where the usual one is too long."""
_TURNS_EVERY, _TURNS_KEPT = 3, 10
"""In the warm-up, one of the chains measures a time to turn every so many iterations, and the last few are kept."""
_SECOND_STAGES, _LEAST_SECOND_RATE = 40, 0.6
"""A cheaper density is given up if the exact one accepts under this share of the moves in so many iterations."""


class PathLimits(NamedTuple):
    """The acceptance rate that the warm-up aims at, and the most steps of a path."""

    target_accept: float
    most_steps: int


class Chains:
    """They share the length and the steps of each path, so that the `density` takes all their positions at once.

    Paths follow a `cheaper` density if there is one, unless the warm-up finds that the exact one rejects too many.
    """

    def __init__(
        self,
        density: Density,
        starts: Floats,
        metric: SplitMetric,
        limits: PathLimits,
        rng: np.random.Generator,
        cheaper: Density | None = None,
    ) -> None:
        self._exact, self.density = density, cheaper or density
        self._first_metric, self._limits, self._rng = metric, limits, rng
        self.positions, self._exact_positions = Positions.at(self.density, starts), Positions.at(density, starts)
        self._second_rates = deque[Floats](maxlen=_SECOND_STAGES)
        self.metric, self.step_size = metric, 0.7 * len(metric.sds) ** -0.25
        self.turns = deque([math.pi], _TURNS_KEPT)  # That of a standard Normal.

    def advance(self) -> PathInfo:
        """One transition of every chain."""
        duration = self.turns[self._rng.integers(len(self.turns))] * self._rng.uniform(*_SHARES_OF_A_TURN)
        step_size = self.step_size * self._rng.uniform(*_JITTER)
        n_steps = min(max(round(duration / step_size), 1), self._limits.most_steps)
        start, sizes = self.positions, dict[str, Any](step_size=step_size, n_steps=n_steps)
        self.positions, info = transition(start, self._rng, density=self.density, metric=self.metric, **sizes)
        if self.density is self._exact:
            return info
        self.positions, exact, rates = second_stage(
            start, self.positions, self._exact_positions, self._exact, self._rng
        )
        self._exact_positions = exact
        self._second_rates.append(rates)
        return info._replace(lp=exact.log_densities, log_likelihood_of_some_rows=exact.log_likelihoods)

    def _measure_a_turn(self) -> None:
        chosen = self._rng.integers(len(self.positions.vectors), size=1)
        start = Positions(*(each[chosen] for each in self.positions))
        sizes: dict[str, Any] = {"step_size": self.step_size, "most_steps": self._limits.most_steps}
        if math.isfinite(time := time_to_turn(start, self._rng, density=self.density, metric=self.metric, **sizes)):
            self.turns.append(time)

    def warm_up(self, iterations: int) -> Iterator[None]:
        """It yields after each iteration."""
        renewals, history = {round(share * iterations) for share in _RENEWALS}, list[Positions]()
        settling: list[float] = []
        for count in range(1, iterations + 1):
            acceptance = float(self.advance().acceptance_rate.mean())
            self.step_size = robbins_monro(
                self.step_size, acceptance, self._limits.target_accept, len(settling), 2.0, gain=2.0
            )
            if len(self._second_rates) == _SECOND_STAGES and np.mean(self._second_rates) < _LEAST_SECOND_RATE:
                self.density, self.positions = self._exact, self._exact_positions
                self._second_rates.clear()
            settling.append(self.step_size)
            history.append(self.positions)
            if count % _TURNS_EVERY == 0:
                self._measure_a_turn()
            recent = history[count // 4 :]
            if count in renewals and len(recent) * len(self.positions.vectors) >= _FEWEST_FOR_A_METRIC:
                draws, _, gradients, _ = map(np.concatenate, zip(*recent, strict=True))
                self.metric, settling = self._first_metric.corrected(draws, gradients), [self.step_size]
            yield
        if settling:
            self.step_size = float(np.exp(np.log(settling[len(settling) // 3 :]).mean()))
