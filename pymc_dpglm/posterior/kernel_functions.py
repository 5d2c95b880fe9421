"""A kernel's tails and variance on NumPy arrays."""

from typing import cast

import numpy as np
from scipy import special

from pymc_dpglm import kernels
from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.compiling import Floats
from pymc_dpglm.numerics.families import Family

_COMPACT_VARIANCES: dict[type, float] = {
    families.Uniform: 1 / 3,
    families.Triangular: 1 / 6,
    families.Epanechnikov: 1 / 5,
}


def tail(kernel: Family, y: Floats, z: Floats, *, upper: bool = False) -> Floats:
    """P(Y <= y | z), or P(Y > y | z). Each is computed directly, and so is accurate where it is tiny."""
    precision = kernel.scale**-2
    if isinstance(kernel, families.Beta):
        near, far = (kernel.upper, kernel.lower) if upper else (kernel.lower, kernel.upper)
        first, second = precision * (z - near) / (far - near), precision * (far - z) / (far - near)
        return special.betainc(first, second, np.clip((y - near) / (far - near), 0, 1))
    if isinstance(kernel, families.Gamma):
        domain = families.domain_of(kernel)
        towards_bound = upper == (kernel.upper < np.inf)
        reduced = precision * np.maximum(domain.spread(y), 0) / domain.spread(z)
        return (special.gammainc if towards_bound else special.gammaincc)(precision, reduced)
    standard = (z - y if upper else y - z) / kernel.scale
    if isinstance(kernel, families.Normal):
        return special.ndtr(standard)
    compact = cast(type[kernels._CompactKernel], kernels._BY_FAMILY[type(kernel)])
    return compact._mass(np.clip(standard + 1, 0, 2), np)


def variance(kernel: Family, z: Floats) -> Floats:
    """Var(Y | z)."""
    factor = (
        1 / (1 + kernel.scale**2) if isinstance(kernel, families.Beta) else _COMPACT_VARIANCES.get(type(kernel), 1.0)
    )
    return factor * (kernel.scale * families.domain_of(kernel).spread(z)) ** 2
