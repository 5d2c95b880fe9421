"""The kernels that give probabilities, not densities. They meet few distinct outcomes, so SciPy serves them."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_dpglm.numerics.compiling import Floats

_POISSON_SHARE = 1e-4
"""A binomial kernel is mixed with this much of a Poisson, so that every count is possible."""
_NARROWEST = 0.5
"""The variance that is taken off a `Count` kernel. Where none is left the counts are few, and need no smoothing."""


class Exact(NamedTuple):
    """y is z."""

    scale: float
    lower: float
    upper: float


class Poisson(NamedTuple):
    scale: float
    lower: float
    upper: float


class Count(NamedTuple):
    """A binomial, Poisson or negative binomial, with about `scale ** 2` of the variance `linear z + quadratic z^2`."""

    scale: float
    lower: float
    upper: float
    linear: float
    quadratic: float

    def wanted_variance(self, z: Any) -> Any:
        return np.maximum(self.scale**2 * z * (self.linear + self.quadratic * z) - _NARROWEST, 0.0)


Counting: TypeAlias = Poisson | Count
Discrete: TypeAlias = Exact | Counting


class _Shapes(NamedTuple):
    """For each mean, whether it takes a negative binomial or a binomial, and that one's size.

    A binomial has one more trial with probability `longer`, so that its variance changes smoothly with the mean.
    """

    over: np.ndarray
    under: np.ndarray
    size: Floats
    longer: Floats


def _shapes(kernel: Counting, z: Floats) -> _Shapes:
    excess = kernel.wanted_variance(z) / z - 1 if isinstance(kernel, Count) else np.zeros_like(z)
    size = z / np.maximum(np.abs(excess), 0.02)
    trials = np.maximum(np.ceil(z), np.floor(size))
    longer = ((1 - trials / size) * (trials + 1)).clip(0, 1)
    return _Shapes(excess > 0.02, excess < -0.02, np.where(excess < 0, trials, size), longer)


def log_of(function: str, kernel: Counting, y: Floats, z: Floats) -> Floats:
    """The log of SciPy's "pmf", "cdf" or "sf", for vectors of whole outcomes and of positive means."""
    from scipy import stats  # It is slow to import, and PyMC 6 puts that off.

    over, under, size, longer = _shapes(kernel, z)

    def call(family: Any, chosen: np.ndarray, *parameters: Floats) -> Floats:
        arguments = y[chosen], *(values[chosen] for values in parameters)
        return family.logpmf(*arguments) if function == "pmf" else np.log(getattr(family, function)(*arguments))

    result = np.empty(len(z))
    with np.errstate(divide="ignore"):
        if not over.all():
            result[~over] = call(stats.poisson, ~over, z)
        if over.any():
            result[over] = call(stats.nbinom, over, size, size / (size + z))
        if under.any():
            result[under] += np.log(_POISSON_SHARE)
            for trials, share in ((size, 1 - longer), (size + 1, longer)):
                binomial = call(stats.binom, under, trials, z / trials) + np.log((1 - _POISSON_SHARE) * share[under])
                result[under] = np.logaddexp(binomial, result[under])
    return result


def variance(kernel: Counting, z: Floats) -> Floats:
    """Var(Y | z), for positive means."""
    over, under, size, longer = _shapes(kernel, z)
    return z + (over - (1 - _POISSON_SHARE) * under * (1 - longer / (size + 1))) * z**2 / size


def draw(kernel: Counting, z: Floats, rng: np.random.Generator) -> Floats:
    """One count for each positive mean."""
    over, under, size, longer = _shapes(kernel, z)
    under = under & (rng.random(len(z)) >= _POISSON_SHARE)
    counts = rng.poisson(np.where(over, rng.gamma(size, z / size), z))
    trials = (size + (rng.random(len(z)) < longer))[under].astype(np.int64)
    counts[under] = rng.binomial(trials, z[under] / trials)
    return counts.astype(float)
