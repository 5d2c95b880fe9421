"""Kernels K(y | z), which smooth the baseline's atoms into a density. Each has mean z."""

from typing import Any, ClassVar

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dpglm import checks
from pymc_dpglm.graphs import known_value
from pymc_dpglm.numerics import families
from pymc_dpglm.numerics.domains import Domain, HalfLine, Interval, Line, same_domain

__all__ = ["Beta", "Epanechnikov", "Gamma", "Normal", "Triangular", "Uniform"]


class _Kernel:
    """A family with a scale, which may be a random variable."""

    _family: ClassVar[type[families.Family]]

    def __init__(self, scale: Any) -> None:
        self.scale = checks.scalar(f"The {type(self).__name__} kernel's scale", scale, positive=True)

    def __repr__(self) -> str:
        known = known_value(self.scale)
        return f"{type(self).__name__}({self.scale if known is None else f'{known:.4g}'})"

    def _domain(self, support: Domain | None) -> Domain:
        """The support of a DPGLM with this kernel, given the one that the user named."""
        return support or Line()

    @staticmethod
    def _log_tail(y: Any, z: Any, scale: Any, domain: Domain, upper: bool) -> TensorVariable:
        """log P(Y <= y | z), or log P(Y > y | z) for the upper tail."""
        raise NotImplementedError


class _BoundedKernel(_Kernel):
    """A kernel that keeps to a support."""

    _standard: ClassVar[Domain]
    _needs: ClassVar[str]

    def __init__(self, scale: Any, *, support: checks.Support | None = None) -> None:
        super().__init__(scale)
        self._own_domain = None if support is None else self._fitting(checks.domain_from(support))

    def _fitting(self, domain: Domain) -> Domain:
        if type(domain) is not type(self._standard):
            raise ValueError(
                f"The {type(self).__name__} kernel needs a support with {self._needs}, "
                f"but support is {checks.describe(domain)}. Change the support or the kernel."
            )
        return domain

    def _domain(self, support: Domain | None) -> Domain:
        if support and self._own_domain and not same_domain(support, self._own_domain):
            raise ValueError(
                f"The kernel's support is {checks.describe(self._own_domain)}, but the DPGLM's is "
                f"{checks.describe(support)}. Give only one of them."
            )
        return self._fitting(support or self._own_domain or self._standard)


class Normal(_Kernel):
    """The Normal kernel, the default on the real line.

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The standard deviation.
    """

    _family = families.Normal

    @staticmethod
    def _log_tail(y: Any, z: Any, scale: Any, domain: Domain, upper: bool) -> TensorVariable:
        return pm.logcdf(pm.Normal.dist(0.0, scale), z - y if upper else y - z, warn_rvs=False)


class Gamma(_BoundedKernel):
    """The gamma kernel, the default on a half-line.

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The coefficient of variation of the distance from the bound.
    support : (float, None) or (None, float), optional
        Needed only for a `center` on another half-line than (0, None). As a kernel it takes the DPGLM's.
    """

    _family = families.Gamma
    _standard = HalfLine(0.0, 1.0)
    _needs = "one bound, such as (0, None)"

    @staticmethod
    def _log_tail(y: Any, z: Any, scale: Any, domain: Any, upper: bool) -> TensorVariable:
        shape = scale**-2
        reduced = shape * pt.maximum(domain.spread(y), 0.0) / domain.spread(z)
        towards_bound = upper == (domain.direction < 0)
        return pt.log((pt.gammainc if towards_bound else pt.gammaincc)(shape, reduced))


class Beta(_BoundedKernel):
    """The Beta kernel, the default on an interval.

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The precision to the power -1/2.
    support : (float, float), optional
        Needed only for a `center` on another interval than (0, 1). As a kernel it takes the DPGLM's.
    """

    _family = families.Beta
    _standard = Interval(0.0, 1.0)
    _needs = "two bounds, such as (0, 1)"

    @staticmethod
    def _log_tail(y: Any, z: Any, scale: Any, domain: Domain, upper: bool) -> TensorVariable:
        near, far = (domain.upper, domain.lower) if upper else (domain.lower, domain.upper)
        share, mean = (y - near) / (far - near), (z - near) / (far - near)
        return pt.log(pt.betainc(mean / scale**2, (1 - mean) / scale**2, pt.clip(share, 0.0, 1.0)))


class _CompactKernel(_Kernel):
    """A symmetric kernel that is zero further than `scale` from z."""

    @staticmethod
    def _mass(covered: Any, xp: Any = pt) -> Any:
        """The mass within `covered` half-widths of one end, for `covered` from 0 to 2."""
        raise NotImplementedError

    @classmethod
    def _log_tail(cls, y: Any, z: Any, scale: Any, domain: Domain, upper: bool) -> TensorVariable:
        covered = 1 + (z - y if upper else y - z) / scale
        # The inner switch keeps the gradient finite where the mass is zero.
        log_mass = pt.log(cls._mass(pt.switch(covered > 0, pt.minimum(covered, 2.0), 1.0)))
        return pt.switch(covered > 0, log_mass, -float("inf"))


class Uniform(_CompactKernel):
    """The paper's kernel, uniform on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _family = families.Uniform

    @staticmethod
    def _mass(covered: Any, xp: Any = pt) -> Any:
        return covered / 2


class Triangular(_CompactKernel):
    """The triangular kernel on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _family = families.Triangular

    @staticmethod
    def _mass(covered: Any, xp: Any = pt) -> Any:
        return xp.where(covered < 1, covered**2 / 2, 1 - (2 - covered) ** 2 / 2)


class Epanechnikov(_CompactKernel):
    """The parabolic kernel on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _family = families.Epanechnikov

    @staticmethod
    def _mass(covered: Any, xp: Any = pt) -> Any:
        return covered**2 * (3 - covered) / 4


_BY_FAMILY: dict[type[families.Family], type[_Kernel]] = {
    kernel._family: kernel for kernel in (Normal, Gamma, Beta, Uniform, Triangular, Epanechnikov)
}
