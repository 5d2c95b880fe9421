"""A DPGLM term's distributions in each posterior draw."""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from pymc_dpglm.baselines.distributions import Distributions
from pymc_dpglm.core import validation
from pymc_dpglm.core.arrays import Floats, Ints, Recent
from pymc_dpglm.core.domains import interior
from pymc_dpglm.families.protocol import ByRow
from pymc_dpglm.kernels.discrete import latent_kernel
from pymc_dpglm.posterior.averages import averaged
from pymc_dpglm.posterior.evaluator import Evaluator
from pymc_dpglm.posterior.successes import Successes
from pymc_dpglm.posterior.terms import ModelTerm


class Draws:
    """Yields the `Distributions` of each draw, chain by chain.

    `parameters(index, rows)` gives mu and the family's parameters in one draw. `kernel` is that of the distributions,
    at scale 1. With trials they are those of the probability of a success, which is the latent value itself.
    """

    block_rows = 4096
    """The most rows to ask for at once."""

    def __init__(
        self, term: ModelTerm, evaluator: Evaluator, n_rows: int, parameters: Callable[[int, slice], ByRow]
    ) -> None:
        self.term, self.n_draws, self.n_rows, self._stride = term, evaluator.n_draws, n_rows, 1
        self.kernel, self._parameters = latent_kernel(term.kernel), parameters
        self._baseline, self._scale = evaluator.stored(term.baseline), evaluator.stored(term.scale)
        self._distributions = term.family.distributions(term.name)

    def possible(self, means: Floats) -> np.ndarray:
        """A mean that has rounded onto a point mass is that point."""
        kernel = self.term.kernel
        inside = interior(self.term.family.domain, means) & (means >= kernel.lower) & (means <= kernel.upper)
        return inside | np.isin(means, kernel.points) if kernel.points else inside

    def parameters(self, index: int, rows: slice) -> ByRow:
        found = self._parameters(index * self._stride, rows)
        if not (possible := self.possible(means := found["mu"])).all():
            row = int(np.argmin(possible))
            raise ValueError(
                f"The mean of {self.term.name} is {means[row]:.12g} in row {rows.start + row}, which is not inside "
                f"its support {validation.describe(self.term.kernel.support)}. Fit with a link that keeps it inside, "
                "or ask for other means or covariates."
            )
        return found

    def baseline_and_scale(self, index: int) -> tuple[Floats, float]:
        return np.asarray(self._baseline(index * self._stride), dtype=float), float(self._scale(index * self._stride))

    def at(self, index: int, parameters: ByRow) -> Distributions:
        """In one draw, at any values of the rows' parameters."""
        return self._distributions(*self.baseline_and_scale(index), parameters)

    def mixtures(self, index: int, rows: slice) -> Distributions:
        return self.at(index, self.parameters(index, rows))

    def outcomes(self, index: int, rng: np.random.Generator) -> Floats:
        """One random outcome for each row."""
        return self.term.family.draw(
            *self.baseline_and_scale(index), self.parameters(index, slice(0, self.n_rows)), rng
        )

    def thinned(self, most: int) -> Self:
        """At most this many of the draws, evenly spaced."""
        thin, step = copy.copy(self), math.ceil(self.n_draws / most)
        thin.n_draws, thin._stride = math.ceil(self.n_draws / step), self._stride * step
        return thin

    def of_rows(self, rows: Ints) -> "Draws":
        """At some of the rows alone."""
        return _SomeRows(self, rows)

    def each(self, rows: slice | None = None) -> Iterator[Distributions]:
        return (self.mixtures(index, rows or slice(0, self.n_rows)) for index in range(self.n_draws))


class _Derived(Draws):
    """Draws whose distributions are made from those of a source."""

    def __init__(self, source: Draws, n_rows: int) -> None:
        self.term, self.kernel, self.n_draws, self.n_rows = source.term, source.kernel, source.n_draws, n_rows
        self._source, self._stride, self.block_rows = source, 1, source.block_rows

    def baseline_and_scale(self, index: int) -> tuple[Floats, float]:
        return self._source.baseline_and_scale(index * self._stride)


class _SomeRows(_Derived):
    def __init__(self, source: Draws, rows: Ints) -> None:
        super().__init__(source, len(rows))
        self._rows = rows

    def mixtures(self, index: int, rows: slice) -> Distributions:
        return self._source.mixtures(index * self._stride, slice(0, self._source.n_rows)).take(self._rows[rows])


class AveragedDraws(_Derived):
    """In each draw, row i is the average of the source's rows under `weights(draw)[i]`."""

    def __init__(self, source: Draws, weights: Callable[[int], sparse.csr_array]) -> None:
        super().__init__(source, weights(0).shape[0])
        self._weights = weights

    def mixtures(self, index: int, rows: slice) -> Distributions:
        weights = self._weights(draw := index * self._stride)
        weights = weights if rows == slice(0, self.n_rows) else weights[rows]
        return averaged(self._source.mixtures(draw, slice(0, self._source.n_rows)), weights)


class OwnCopyDraws(_Derived):
    """The source has the draws of each imputed copy in turn, at the rows of each in turn. A draw keeps its own."""

    def __init__(self, source: Draws, n_copies: int) -> None:
        super().__init__(source, source.n_rows // n_copies)
        self._draws_a_copy = source.n_draws // n_copies

    def _place(self, index: int, rows: slice) -> tuple[int, slice]:
        start = (draw := index * self._stride) // self._draws_a_copy * self.n_rows
        return draw, slice(start + rows.start, start + rows.stop)

    def parameters(self, index: int, rows: slice) -> ByRow:
        return self._source.parameters(*self._place(index, rows))

    def at(self, index: int, parameters: ByRow) -> Distributions:
        return self._source.at(index * self._stride, parameters)


class PopulationDraws(_Derived):
    """Each row is the plain average of `size` consecutive rows of the source."""

    def __init__(self, source: Draws, size: int) -> None:
        super().__init__(source, source.n_rows // size)
        self._size, self.block_rows = size, max(source.block_rows // size, 1)

    def mixtures(self, index: int, rows: slice) -> Distributions:
        parts = self._source.mixtures(index * self._stride, slice(rows.start * self._size, rows.stop * self._size))
        places = np.arange(len(parts.means))
        return averaged(parts, sparse.csr_array((np.full(len(places), 1 / self._size), (places // self._size, places))))


class SuccessDraws(_Derived):
    """The successes in each row's trials, where the source has the probability of one."""

    def __init__(self, source: Draws, trials: Floats) -> None:
        super().__init__(source, source.n_rows)
        self.kernel, self.trials = source.term.kernel, trials
        self._tables: Recent[Floats] = Recent(3)  # Calibration asks each draw for two CDFs and a likelihood.

    def mixtures(self, index: int, rows: slice) -> Distributions:
        return self.of(self._source.mixtures(index * self._stride, rows), self.trials[rows])

    def of(self, probability: Distributions, trials: Floats) -> Successes:
        return Successes(probability, trials, self.kernel, self._tables)


def draws_at(term: ModelTerm, evaluator: Evaluator, rows: ByRow) -> Draws:
    """With the parameters that expressions in the model's variables give. One value may serve all rows."""
    cores, start, stop = {"mu": 0} | term.family.parameters, pt.lscalar(), pt.lscalar()
    batches = [values[..., 0] if cores[name] else values for name, values in rows.items()]
    if len({batch.type.broadcastable for batch in batches}) > 1:
        zeros = functools.reduce(pt.add, map(pt.zeros_like, batches))
        rows = {name: values + (zeros[..., None] if cores[name] else zeros) for name, values in rows.items()}
    flat = {
        name: values if values.ndim == 1 + cores[name] else values.reshape((-1, *[values.shape[-1]] * cores[name]))
        for name, values in rows.items()
    }
    whole = [evaluator.compile(values) for values in flat.values()]
    try:
        [n_rows] = {len(function(0)) for function in whole}
    except (ValueError, IndexError, AssertionError) as error:
        shapes = ", ".join(f"{name} {value.shape}" for name, value in evaluator.data_used(*rows.values()).items())
        raise ValueError(
            f"The {' or the '.join(['mean', *term.own])} of {term.name} cannot be computed from this trace and "
            f"the data ({shapes or 'none'}). Give every pm.Data or variable that has a value for each row, with as "
            "many rows, and only groups that were fitted. With redraw=, any fitted group stands for a new one."
        ) from error
    if n_rows == 0:
        raise ValueError("There are no rows to predict.")
    some = {name: evaluator.compile(values[start:stop], start, stop) for name, values in flat.items()}

    def parameters(index: int, chosen: slice) -> ByRow:
        return {name: function(index, chosen.start, chosen.stop) for name, function in some.items()}

    return Draws(term, evaluator, n_rows, parameters)
