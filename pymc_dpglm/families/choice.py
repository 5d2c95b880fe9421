"""The one place that knows every family."""

from collections.abc import Collection

from pymc_dpglm.families.protocol import Family
from pymc_dpglm.families.shifted.family import Shifted
from pymc_dpglm.families.tilted import Tilted
from pymc_dpglm.families.varying.family import Varying

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Tilted, Shifted, Varying)}


def family_for(parameters: Collection[str]) -> type[Family]:
    """The family that has just these parameters besides its mean."""
    for family in FAMILIES.values():
        if set(family.parameters) == set(parameters):
            return family
    raise ValueError(f"{'= and '.join(parameters)}= belong to different models. Leave one of them out.")
