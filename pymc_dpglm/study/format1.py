"""A pilot as version 0.1 laid it out, so that the stores which its `assurance` made still open.

That version knew a pilot by a digest of every field of its own classes, in order. A saved fit holds all those values,
and this file puts them back in that order. Nesting does not count, so tuples serve for most of the classes.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_dpglm.formula.descriptions import BaselineDescription
from pymc_dpglm.formula.design import Terms
from pymc_dpglm.formula.expressions import Expression
from pymc_dpglm.formula.specification import Specification
from pymc_dpglm.numerics.domains import Counts
from pymc_dpglm.study.future_data import Pilot

_SMOOTH = "of_outcome of_atom log_shape reach rate is_curved atom_gradient scores draw"
_COMPACT = "of_atom reach of_outcome log_shape scores draw"
_COUNT = "A binomial, Poisson or negative binomial, with about `scale ** 2` of the variance `linear z + quadratic z^2`."
_KERNELS = {
    "Normal": ("families", 31, "", "", _SMOOTH),
    "Gamma": ("families", 87, "", "", _SMOOTH),
    "Beta": ("families", 143, "", "", _SMOOTH),
    "Uniform": ("families", 199, "", "", _COMPACT),
    "Triangular": ("families", 223, "", "", _COMPACT),
    "Epanechnikov": ("families", 250, "", "", _COMPACT),
    "Exact": ("discrete", 15, "y is z.", "", ""),
    "Poisson": ("discrete", 23, "", "", ""),
    "Count": ("discrete", 29, _COUNT, "linear quadratic", "wanted_variance"),
}
"""Each kernel's class in version 0.1: its module, first line, docstring, further fields and methods."""


def _kernel_class(name: str) -> type:
    """An empty copy. The digest took in all that Python adds to such a class, which differs between its versions."""
    module, line, docstring, fields, methods = _KERNELS[name]
    body = [repr(docstring)] if docstring else []
    body += [f"{field}: float" for field in f"scale lower upper {fields}".split()]
    body += [f"def {method}(self): ..." for method in methods.split()]
    names: dict[str, Any] = {"__name__": f"pymc_dpglm.numerics.{module}", "NamedTuple": NamedTuple}
    exec("\n" * (line - 1) + "\n    ".join([f"class {name}(NamedTuple):", *body]), names)
    return names[name]


def _expression(part: Expression) -> tuple[Any, ...]:
    states = [each | {"rotation": np.array(each["rotation"])} if "rotation" in each else each for each in part.states]
    return part.text, part.code, part.columns, part.constants, states


def _terms(terms: Terms) -> list[Any]:
    return [
        (_expression(factor.expression), factor.levels, factor.width, reduced)
        for block in terms.blocks
        for factor, reduced in block
    ]


def specification(spec: Specification) -> tuple[Any, ...]:
    call, design, data = spec.choices, spec.design, spec.data
    return (
        (call.formula, call.link, call.support, call.priors, call.baseline, call.kernel),
        (call.dispersion, call.censoring, call.step, call.algorithm),
        (list(map(_expression, design.outcome.parts)), _terms(design.fixed), list(map(_expression, design.offsets))),
        [(_terms(each.terms), list(map(_expression, each.by)), each.correlated) for each in design.effects],
        (data.columns, data.y, data.weights, data.limits, data.positions),
        (spec.basis, spec.effects, spec.rough.working, spec.rough.precisions, spec.rough.spreads),
        (spec.baseline, spec.kernel),
    )


def identities(pilot: Pilot) -> list[tuple[Any, ...]]:
    """What version 0.1 knew the pilot by, or an empty list if it had no such model."""
    spec, support = pilot.specification, pilot.form.support
    if not (isinstance(spec.baseline, BaselineDescription) and spec.kernel and spec.kernel.family in _KERNELS):
        return []
    kernel = "KernelForm", _kernel_class(spec.kernel.family), support.lower, support.upper, isinstance(support, Counts)
    draws = pilot.coefficients.mean, pilot.coefficients.roots, pilot.baselines, pilot.scales
    return [(specification(spec), pilot.outside, kernel, spec.kernel.constants, pilot.form.points, draws)]
