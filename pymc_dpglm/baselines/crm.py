"""What the random baselines that `CRMStep` samples have in common, and the checks of any baseline."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.tensor import TensorVariable

from pymc_dpglm import kernels
from pymc_dpglm.baselines.fixed_atoms import FixedAtoms
from pymc_dpglm.core import validation
from pymc_dpglm.core.domains import Counts, Domain, interior
from pymc_dpglm.core.graphs import known_value
from pymc_dpglm.kernels.base import Kernel

ONE_BASELINE = "A TiltedGammaCRM is one baseline, of shape (2, n_atoms). For several, make one variable each."


class CRMRV(SymbolicRandomVariable):
    """A gamma CRM with some `fixed` atoms, and `n_free` others whose places are random."""

    name = "TiltedGammaCRM"
    _print_name = ("TiltedGammaCRM", "\\operatorname{TiltedGammaCRM}")

    def __init__(self, *args: Any, fixed: FixedAtoms, n_free: int, **kwargs: Any) -> None:
        self.fixed, self.n_free = fixed, n_free
        super().__init__(*args, **kwargs)

    def check_atoms_within(self, inputs: list[TensorVariable], domain: Domain, requirement: str) -> None:
        """Refuse a baseline that is known to put atoms outside a domain. Only a point mass may lie on its bounds."""
        values, points = self.fixed.values, self.fixed.points | isinstance(domain, Counts)
        allowed = np.where(points, (values >= domain.lower) & (values <= domain.upper), interior(domain, values))
        if not allowed.all():
            raise ValueError(
                f"The baseline has a fixed atom at {values[~allowed][0]:.6g}, but {requirement}. An atom on a bound "
                "must be one of the point_masses, and none may lie outside."
            )


def is_baseline(variable: Any) -> bool:
    """Whether this is a `TiltedGammaCRM` variable, or a default baseline."""
    return isinstance(getattr(getattr(variable, "owner", None), "op", None), CRMRV)


def check_baseline(baseline: TensorVariable, kernel: Kernel) -> None:
    """Refuse a baseline of the wrong shape, or one that is known to have atoms that the kernel cannot take."""
    if baseline.ndim != 2 or baseline.type.shape[0] not in (2, None) or baseline.type.shape[1] == 0:
        raise ValueError(
            f"baseline must have shape (2, n_atoms), atoms and then log weights, but has shape {baseline.type.shape}."
        )
    domain = kernel.domain
    requirement = f"the kernel's support is {validation.describe(domain)}"
    if is_baseline(baseline):
        (op := baseline.owner.op).check_atoms_within(baseline.owner.inputs, domain, requirement)
        unsmoothed = op.fixed.values[~kernel.smoothed(op.fixed.values)]
        if kernel.counts and ((op.n_free and isinstance(kernel, kernels.Exact)) or (unsmoothed % 1).any()):
            raise ValueError('With support="count", every atom that the kernel does not smooth must be a whole number.')
    elif (value := known_value(baseline)) is not None:
        if not np.isfinite(value).all():
            raise ValueError("baseline must have finite atoms and log weights. Leave out atoms of no weight.")
        if not (interior(domain, value[0]) | (kernel.counts & np.isin(value[0], [domain.lower, domain.upper]))).all():
            raise ValueError(
                f"baseline has atoms from {value[0].min():.6g} to {value[0].max():.6g}, but {requirement}."
            )
