"""A `TiltedGammaCRM` as plain numbers, from which `dp.fit` builds it and which a file can hold."""

from typing import Any, NamedTuple

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_dpglm.baselines.fixed_atoms import FixedAtoms
from pymc_dpglm.baselines.truncated import base_measure, crm
from pymc_dpglm.baselines.truncated.base_measure import Plateau, PlateauRV
from pymc_dpglm.core import saved
from pymc_dpglm.core.domains import Domain
from pymc_dpglm.core.graphs import UNCOMPILED
from pymc_dpglm.core.priors import PRIOR, SCALAR, Prior, Scalar, as_scalar, as_variable


class TruncatedPrior(NamedTuple):
    base: Plateau | Prior
    alpha: Scalar
    theta: Scalar
    center: Domain | None
    center_scale: Scalar
    center_mean: float
    n_atoms: int
    fixed: FixedAtoms

    @classmethod
    def of(cls, baseline: Any) -> "TruncatedPrior":
        if not isinstance(op := getattr(getattr(baseline, "owner", None), "op", None), crm.TiltedGammaCRMRV):
            raise TypeError(f"baseline must be made with TiltedGammaCRM.dist(...), but is {baseline!r}.")
        inputs = crm.CRMInputs(*baseline.owner.inputs)
        is_plateau = isinstance(inputs.base.owner.op, PlateauRV)
        return cls(
            base=inputs.base.owner.op.plateau if is_plateau else Prior.of("base", inputs.base, repeated=True),
            alpha=as_scalar("alpha", inputs.alpha),
            theta=as_scalar("theta", inputs.theta),
            center_scale=as_scalar("The center's scale", inputs.center_scale),
            center_mean=float(inputs.center_mean.eval(mode=UNCOMPILED)),
            **op.layout._asdict(),
        )

    @property
    def n_free(self) -> int:
        return self.n_atoms - len(self.fixed.values)

    def build(self, name: str) -> TensorVariable:
        base = base_measure.plateau_dist(self.base) if isinstance(self.base, Plateau) else self.base.dist()
        parts = ("alpha", "theta", "center_scale", "center_mean")
        scalars = [as_variable(f"{name}_{part}", getattr(self, part)) for part in parts]
        baseline = crm.TiltedGammaCRMRV.build(base, *scalars, layout=crm.Layout(self.n_atoms, self.center, self.fixed))
        return pm.modelcontext(None).register_rv(baseline, f"{name}_baseline")


_PLATEAU = saved.record(
    Plateau,
    "start",
    "stop",
    domain=("support", saved.DOMAIN),
    decay="decay_length",
    decays="decay_lengths",
    middle="initial_value",
)
_FIXED_ATOMS = saved.record(
    FixedAtoms, "values", "masses", "log_scales", shares="base_probabilities", points="is_point_mass"
)
TRUNCATED = saved.record(
    TruncatedPrior,
    "n_atoms",
    base=saved.either(Plateau, _PLATEAU, "decay_length", PRIOR),
    alpha=SCALAR,
    theta=SCALAR,
    center=("center.support", saved.DOMAIN),
    center_mean="center.mean",
    center_scale=("center.scale", SCALAR),
    fixed=("fixed_atoms", _FIXED_ATOMS),
)
