"""A DPGLM term's distributions in each posterior draw."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dpglm import checks
from pymc_dpglm.distributions import shifted
from pymc_dpglm.distributions.likelihood import Recent, draw_outcomes
from pymc_dpglm.kernels.discrete import Exact
from pymc_dpglm.numerics import tilting
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.domains import interior
from pymc_dpglm.posterior.averages import averaged
from pymc_dpglm.posterior.components import Components
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.interface import Distributions
from pymc_dpglm.posterior.mixtures import Mixtures
from pymc_dpglm.posterior.shifted_mixtures import ShiftedMixtures
from pymc_dpglm.posterior.successes import Successes
from pymc_dpglm.posterior.terms import Term

ByRow: TypeAlias = Callable[[int, int, int], Floats]
"""From the index of a draw, and the start and stop of some rows, to a parameter's values there."""


class Draws:
    """Yields the `Distributions` of each draw, chain by chain.

    `form` is their kernel at scale 1. With trials they are those of the probability of a success, which is the latent
    value itself.
    """

    block_rows = 4096
    """The most rows to ask for at once."""

    def __init__(
        self, term: Term, evaluator: Evaluator, n_rows: int, means: ByRow, sigmas: ByRow | None = None
    ) -> None:
        self.term, self.n_draws, self.n_rows, self._stride = term, evaluator.n_draws, n_rows, 1
        self.form = term.form if term.trials is None else Exact().on(term.form.support)
        self._means, self._sigmas = means, sigmas
        self._baseline, self._scale = evaluator.stored(term.baseline), evaluator.stored(term.scale)
        self._components: Recent[Components] = Recent(1)

    def possible(self, means: Floats) -> np.ndarray:
        """A mean that has rounded onto a point mass is that point."""
        form = self.term.form
        domain = form.domain if self.term.sigma is None else form.support
        inside = interior(domain, means) & (means >= form.lower) & (means <= form.upper)
        return inside | np.isin(means, form.points) if form.points else inside

    def means(self, index: int, rows: slice) -> Floats:
        means = self._means(index * self._stride, rows.start, rows.stop)
        if not (possible := self.possible(means)).all():
            row = int(np.argmin(possible))
            raise ValueError(
                f"The mean of {self.term.name} is {means[row]:.12g} in row {rows.start + row}, which is not inside its "
                f"support {checks.describe(self.term.form.support)}. Ask for means, or covariates, that keep it inside."
            )
        return means

    def sigmas(self, index: int, rows: slice) -> Floats | None:
        """None if the baseline is tilted."""
        return None if self._sigmas is None else self._sigmas(index * self._stride, rows.start, rows.stop)

    def _baseline_and_scale(self, index: int) -> tuple[Floats, float]:
        return np.asarray(self._baseline(index * self._stride), dtype=float), float(self._scale(index * self._stride))

    def at_means(self, index: int, means: Floats, sigmas: Floats | None = None) -> Any:
        """`Mixtures`, or with `sigmas` `ShiftedMixtures`."""
        baseline, scale = self._baseline_and_scale(index)
        if sigmas is None:
            atoms, log_weights = tilting.ascending(baseline)
            components = self._components.get(scale, [atoms], lambda atoms: Components(self.form.at(scale), atoms))
            return Mixtures(components, log_weights, means)
        if not (valid := (sigmas > 0) & (sigmas < np.inf)).all():
            raise ValueError(
                f"The sigma of {self.term.name} is {sigmas[~valid][0]:.12g} in some row, but must be positive and "
                "finite. Ask for covariates that keep it so, or model its logarithm."
            )
        return ShiftedMixtures(baseline, scale, self.form.support, means, sigmas)

    def mixtures(self, index: int, rows: slice) -> Distributions:
        return self.at_means(index, self.means(index, rows), self.sigmas(index, rows))

    def outcomes(self, index: int, rng: np.random.Generator) -> Floats:
        """One random outcome for each row."""
        rows, (baseline, scale) = slice(0, self.n_rows), self._baseline_and_scale(index)
        means, sigmas = self.means(index, rows), self.sigmas(index, rows)
        if sigmas is None:
            return draw_outcomes(baseline, self.form.at(scale), means, rng)
        return shifted.draw(self.form.support, means, sigmas, baseline, scale, rng)

    def thinned(self, most: int) -> Self:
        """At most this many of the draws, evenly spaced."""
        thin, step = copy.copy(self), math.ceil(self.n_draws / most)
        thin.n_draws, thin._stride = math.ceil(self.n_draws / step), self._stride * step
        return thin

    def each(self, rows: slice | None = None) -> Iterator[Distributions]:
        return (self.mixtures(index, rows or slice(0, self.n_rows)) for index in range(self.n_draws))


class _Derived(Draws):
    """Draws whose distributions are made from those of a source."""

    def __init__(self, source: Draws, n_rows: int) -> None:
        self.term, self.form, self.n_draws, self.n_rows = source.term, source.form, source.n_draws, n_rows
        self._source, self._stride, self.block_rows = source, 1, source.block_rows

    def means(self, index: int, rows: slice) -> Floats:
        return self.mixtures(index, rows).means

    def at_means(self, index: int, means: Floats, sigmas: Floats | None = None) -> Any:
        return self._source.at_means(index * self._stride, means, sigmas)


class AveragedDraws(_Derived):
    """In each draw, row i is the average of the source's rows under `weights[i]`."""

    def __init__(self, source: Draws, weights: sparse.csr_array) -> None:
        super().__init__(source, weights.shape[0])
        self._weights = weights

    def mixtures(self, index: int, rows: slice) -> Distributions:
        weights = self._weights if rows == slice(0, self.n_rows) else self._weights[rows]
        return averaged(self._source.mixtures(index * self._stride, slice(0, self._source.n_rows)), weights)


class SuccessDraws(_Derived):
    """The successes in each row's trials, where the source has the probability of one."""

    def __init__(self, source: Draws, trials: Floats) -> None:
        super().__init__(source, source.n_rows)
        self.form, self.trials = source.term.form, trials
        self._tables: Recent[Floats] = Recent(3)  # Calibration asks each draw for two CDFs and a likelihood.

    def mixtures(self, index: int, rows: slice) -> Distributions:
        return self.of(self._source.mixtures(index * self._stride, rows), self.trials[rows])

    def of(self, probability: Distributions, trials: Floats) -> Successes:
        return Successes(probability, trials, self.form, self._tables)


def _by_row(evaluator: Evaluator, values: TensorVariable) -> tuple[Callable[[int], Floats], ByRow]:
    """The functions that give all of an expression's values in a draw, and some of them."""
    start, stop, flat = pt.lscalar(), pt.lscalar(), values if values.ndim == 1 else values.ravel()
    return evaluator.compile(flat), evaluator.compile(flat[start:stop], start, stop)


def draws_at(term: Term, evaluator: Evaluator, means: TensorVariable, sigmas: TensorVariable | None) -> Draws:
    """With the means, and any sigmas, that expressions in the model's variables give."""
    if sigmas is not None and means.type.broadcastable != sigmas.type.broadcastable:
        means, sigmas = means + pt.zeros_like(sigmas), sigmas + pt.zeros_like(means)
    all_means, some_means = _by_row(evaluator, means)
    all_sigmas, some_sigmas = (all_means, None) if sigmas is None else _by_row(evaluator, sigmas)
    try:
        n_rows = len(np.stack([all_means(0), all_sigmas(0)], axis=1))
    except (ValueError, IndexError, AssertionError) as error:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in evaluator.data_used(means, sigmas).items())
        raise ValueError(
            f"The mean{' or the sigma' * (sigmas is not None)} of {term.name} cannot be computed from this trace and "
            f"the data ({shapes or 'none'}). Give every pm.Data that has a value for each row, with as many rows, and "
            "only groups that were fitted."
        ) from error
    if n_rows == 0:
        raise ValueError("There are no rows to predict.")
    return Draws(term, evaluator, n_rows, some_means, some_sigmas)
