"""A kernel as plain numbers, which a file can hold."""

from typing import Any, NamedTuple

from pymc_dpglm.core import saved, validation
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.priors import SCALAR, Prior, Scalar, as_scalar, as_variable
from pymc_dpglm.kernels.base import Kernel


class KernelPrior(NamedTuple):
    """The name of a kernel's class, its scale or that scale's prior, and its other arguments."""

    family: str
    scale: Scalar
    constants: tuple[float, ...]

    @classmethod
    def of(cls, kernel: Kernel) -> "KernelPrior":
        return cls(type(kernel).__name__, as_scalar("The kernel's scale", kernel.scale), tuple(kernel.constants))

    def unregistered(self) -> Kernel:
        """The kernel as the user would pass it, with any random scale in no model."""
        scale = self.scale.dist() if isinstance(self.scale, Prior) else self.scale
        return Kernel.by_name[self.family].from_numbers(scale, self.constants)

    def build(self, name: str) -> Kernel:
        """The kernel of the term `name`. A random scale joins the current model."""
        return Kernel.by_name[self.family].from_numbers(as_variable(f"{name}_scale", self.scale), self.constants)


KERNEL = saved.record(KernelPrior, "family", scale=SCALAR, constants=saved.TUPLE)


def support_with(support: Any, kernel: Any) -> Domain:
    """The support of a DPGLM that was given these, either of which may be None."""
    if kernel is None:
        return validation.domain_from(support)
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must come from pymc_dpglm.kernels, such as kernels.Normal(0.1), but is {kernel!r}.")
    return kernel.on(None if support is None else validation.domain_from(support)).support
