"""Kernels K(y | z), which smooth the baseline's atoms. Each has mean z."""

from typing import Any, ClassVar

from pymc_dpglm import checks
from pymc_dpglm.graphs import known_value
from pymc_dpglm.numerics import discrete, families
from pymc_dpglm.numerics.domains import Counts, Domain, HalfLine, Interval, Line, same_domain
from pymc_dpglm.numerics.kernel_functions import Kernel

__all__ = ["Beta", "Epanechnikov", "Exact", "Gamma", "Normal", "Poisson", "Triangular", "Uniform"]


class _Kernel:
    """A family with a scale, which may be a random variable."""

    _family: ClassVar[type[Kernel]]
    _constants: tuple[float, ...] = ()

    def __init__(self, scale: Any) -> None:
        self.scale = checks.scalar(f"The {type(self).__name__} kernel's scale", scale, positive=True)

    def __repr__(self) -> str:
        known = known_value(self.scale)
        return f"{type(self).__name__}({self.scale if known is None else f'{known:.4g}'})"

    def _domain(self, support: Domain | None) -> Domain:
        """The support of a DPGLM with this kernel, given the one that the user named."""
        if isinstance(support, Counts):
            raise ValueError(
                f'The {type(self).__name__} kernel is continuous, but support is "count". Leave out the kernel, '
                "or use kernels.Poisson or kernels.Exact."
            )
        return support or Line()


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


class _CompactKernel(_Kernel):
    """A symmetric kernel that is zero further than `scale` from z."""


class Uniform(_CompactKernel):
    """The paper's kernel, uniform on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _family = families.Uniform


class Triangular(_CompactKernel):
    """The triangular kernel on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _family = families.Triangular


class Epanechnikov(_CompactKernel):
    """The parabolic kernel on (z - scale, z + scale).

    Parameters
    ----------
    scale : float or scalar PyMC variable
        The half-width.
    """

    _family = families.Epanechnikov


class _DiscreteKernel(_Kernel):
    """A kernel that gives probabilities, not densities."""

    def __init__(self) -> None:
        super().__init__(1.0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Exact(_DiscreteKernel):
    """No smoothing: the outcome is z itself. For a finite scale, such as a score from 0 to 10 or a binary outcome.

    Every outcome must be a fixed atom of the baseline: a value of its discrete `base`, or a point mass.
    """

    _family = discrete.Exact

    def _domain(self, support: Domain | None) -> Domain:
        return support or Line()


class Poisson(_DiscreteKernel):
    """The Poisson kernel, for counts that vary at least as much as a Poisson's. The support is "count"."""

    _family: ClassVar[type[Kernel]] = discrete.Poisson

    def _domain(self, support: Domain | None) -> Domain:
        if support is not None and (support.lower, support.upper) != Counts():
            raise ValueError(f'The Poisson kernel needs support="count", but support is {checks.describe(support)}.')
        return Counts()


class _Count(_Kernel):
    """The default kernel of counts, which may be narrower or wider than a Poisson."""

    _family = discrete.Count

    def __init__(self, scale: float, linear: float, quadratic: float) -> None:
        super().__init__(scale)
        self._constants = float(linear), float(quadratic)

    def _domain(self, support: Domain | None) -> Domain:
        return Counts()
