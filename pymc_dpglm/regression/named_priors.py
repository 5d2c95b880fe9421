"""The `priors` of `fit`: which names they may have, and what each stands for."""

import difflib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_dpglm.core.priors import Prior
from pymc_dpglm.families.protocol import Family
from pymc_dpglm.formula.design import Design
from pymc_dpglm.regression import lack_of_fit
from pymc_dpglm.regression.predictor import prefix_of, slopes_label, smooth_labels
from pymc_dpglm.regression.terms import random_effects


def priors_by_name(
    priors: Mapping[str, Any] | None, designs: Mapping[str, Design], family: type[Family], *, has_lack_of_fit: bool
) -> dict[str, Prior | float]:
    """A term's name stands for all its columns, unless a column has a prior under its own."""
    if not isinstance(priors, Mapping | None):
        raise TypeError('priors must be a dict, such as {"age": pm.Normal.dist(0, 1)}.')
    priors, pairs, sds, shapes, shrunken = (
        dict(priors or {}),
        designs["mu"].fixed.names_by_term(),
        [],
        [],
        dict[str, str](),
    )
    for parameter in ("mu", *(scale.name for scale in family.scales)):
        design = designs[parameter]
        prefix = prefix_of(parameter)
        sds += [random_effects.sd_name(each, term, prefix) for each in design.effects for term in each.terms.names]
        if prefix:
            shrunken |= {prefix + name: parameter for name in design.fixed.names}
            sds += [slopes_label(prefix)] * (len(design.fixed.names) > 1)
        sds += smooth_labels(design, prefix)
        correlated = (each for each in design.effects if each.correlated and each.terms.names[1:])
        shapes += [random_effects.shape_name(each, prefix) for each in correlated]
    if has_lack_of_fit:
        sds.append(lack_of_fit.LABEL)
    known = list(dict.fromkeys([*(name for pair in pairs for name in pair), *sds, *shapes]))
    found: dict[str, Prior | float] = {}
    for name, value in priors.items():
        if name not in known and name in shrunken:
            raise ValueError(
                f"{name} cannot have a prior of its own. The slopes of {shrunken[name]} share one Normal prior, whose "
                f"standard deviation is {slopes_label(prefix_of(shrunken[name]))!r}: give that a prior, or write the "
                "model in PyMC."
            )
        if name not in known:
            near = "".join(f" Did you mean {word!r}?" for word in difflib.get_close_matches(str(name), known, 1))
            raise ValueError(f"priors names {name!r}, which the model lacks.{near} It has: {', '.join(known[:40])}.")
        if name in shapes:
            if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
                raise ValueError(
                    f"The prior of {name} is the shape of an LKJ prior, a positive number, but is {value!r}."
                )
            found[name] = float(value)
            continue
        prior = Prior.of(f"The prior of {name}", value)
        if name in sds and (prior.unbounded or prior.arguments.get("lower", 0) < 0):
            raise ValueError(f"The prior of {name} must be on positive numbers, such as pm.HalfNormal.dist(1).")
        columns = [column for term, column in pairs if name == column or (name == term and column not in priors)]
        found |= dict.fromkeys([name] if name in sds else columns, prior)
    return found
