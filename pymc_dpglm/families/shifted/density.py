"""The likelihood and the random draws of a DPGLM that is given `sigma`. `equations.py` has the equations."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_dpglm.core.arrays import Floats
from pymc_dpglm.core.domains import Domain, interior
from pymc_dpglm.families.shifted import equations, table
from pymc_dpglm.families.shifted.ops import SumOverAtoms


def _cumulant(t: TensorVariable, atoms: TensorVariable, log_weights: TensorVariable) -> TensorVariable:
    """A model that is known to have few rows is spared compiling the table."""
    few = (t.type.shape[0] or math.inf) < table.MANY_ROWS
    return SumOverAtoms("summed_cumulant" if few else "tabled_cumulant")(t, atoms, log_weights)


_PYTENSOR = SimpleNamespace(
    log=pt.log,
    sqrt=pt.sqrt,
    where=pt.switch,
    probit=lambda p: -np.float64(math.sqrt(2)) * pt.erfcinv(2 * p),
    cumulant=_cumulant,
    log_between=SumOverAtoms("log_between"),
    probit_offset=SumOverAtoms("probit_offset"),
)


def standardised(baseline: Any, scale: Any) -> tuple[TensorVariable, TensorVariable]:
    """Any (2, H) baseline and Normal kernel's scale, with the weights normalised and the mixture of Normals moved to
    mean 0 and variance 1, as `log_probability` and `draw` take them."""
    return standardised_parts(baseline[0], baseline[1] - pt.max(baseline[1]), scale)


def standardised_parts(atoms: Any, log_weights: Any, scale: Any) -> tuple[TensorVariable, TensorVariable]:
    """The same from the baseline's two rows, whose largest log weight is near 0."""
    weights = pt.exp(log_weights)
    total = weights.sum()
    mean = (weights * atoms).sum() / total
    sd = pt.sqrt((weights * (atoms - mean) ** 2).sum() / total + scale**2)
    return pt.stack([(atoms - mean) / sd, log_weights - pt.log(total)]), scale / sd


def log_probability(
    support: Domain, lower: Any, upper: Any | None, mu: Any, sigma: Any, baseline: Any, scale: Any
) -> TensorVariable:
    """Each row's log density where its ends are equal, and elsewhere log P(lower < y <= upper).

    `lower` is a vector, and `upper=None` says that all rows are exact. `baseline` and `scale` are standardised.
    The result is -inf where mu is outside the support, or sigma is not positive.
    """
    lower, mu, sigma, baseline, scale = (
        pt.as_tensor(value).astype("float64") for value in (lower, mu, sigma, baseline, scale)
    )
    errors, valid = equations.Errors(baseline[0], baseline[1], scale), interior(support, mu) & (sigma > 0)
    zeros = pt.zeros_like(lower)
    mu, sigma = (
        pt.switch(valid, mu, np.float64(equations.inner_point(support))) + zeros,
        pt.switch(valid, sigma, 1) + zeros,
    )
    m = equations.location(support, mu, sigma, errors, _PYTENSOR)
    if upper is None:
        return pt.switch(valid, equations.log_density(support, lower, m, sigma, errors, _PYTENSOR), -np.inf)

    upper = pt.as_tensor(upper).astype("float64") + zeros
    (exact,), (wide,) = pt.eq(lower, upper).nonzero(), pt.neq(lower, upper).nonzero()
    densities = equations.log_density(support, lower[exact], m[exact], sigma[exact], errors, _PYTENSOR)
    probabilities = equations.log_between(support, lower[wide], upper[wide], m[wide], sigma[wide], errors, _PYTENSOR)
    return pt.switch(valid, zeros[exact].set(densities)[wide].set(probabilities), -np.inf)


def draw(support: Domain, mu: Any, sigma: Any, baseline: Floats, scale: float, rng: np.random.Generator) -> Floats:
    """One outcome for each mean and sigma."""
    mu, sigma = np.broadcast_arrays(np.asarray(mu, dtype=float), np.asarray(sigma, dtype=float))
    if (outside := ~interior(support, mu)).any():
        raise ValueError(
            f"Cannot draw an outcome whose mean is {mu[outside][0]:.12g}, which is not inside the support "
            f"({support.lower:g}, {support.upper:g}). Use a link that keeps mu inside it."
        )
    if (invalid := ~((sigma > 0) & (sigma < np.inf))).any():
        raise ValueError(f"sigma must be positive and finite, but is {sigma[invalid][0]:.12g}. Model its logarithm.")
    errors = equations.Errors(baseline[0], baseline[1], float(scale))
    m = equations.location(support, mu.ravel(), sigma.ravel(), errors).reshape(mu.shape)
    e = rng.normal(rng.choice(errors.atoms, mu.shape, p=special.softmax(errors.log_weights)), errors.scale)
    # An outcome closer to a bound than floats can tell would round onto it, where there is no density.
    nearest = np.nextafter(support.lower, np.inf), np.nextafter(support.upper, -np.inf)
    return np.asarray(np.clip(equations.from_line(support, m + sigma * e), *nearest))
