"""The saved keys of a design."""

from pymc_dpglm.core import saved
from pymc_dpglm.formula.curves import CurveBasis, Levels, Number
from pymc_dpglm.formula.design import Design, Effects, LackOfFitTerm, Terms
from pymc_dpglm.formula.expressions import Expression
from pymc_dpglm.formula.factors import Factor
from pymc_dpglm.formula.outcome import Outcome
from pymc_dpglm.formula.smooths import Smooth

_EXPRESSION = saved.record(Expression, "text", "code", "columns", "constants", states="learned")
_EXPRESSIONS = saved.many(_EXPRESSION)
_VARIABLE = saved.record(
    Factor,
    "levels",
    "width",
    expression=_EXPRESSION,
    boolean=saved.Codec(bool, bool),
    contrasts=saved.named("values"),
)
_FACTOR = saved.Codec(
    lambda pair: {"variable": _VARIABLE.write(pair[0]), "reduced": bool(pair[1])},
    lambda entry: (_VARIABLE.read(entry["variable"]), entry["reduced"]),
)
_BLOCKS = saved.many(saved.many(_FACTOR))
_MATRIX = saved.Codec(lambda terms: _BLOCKS.write(terms.blocks), lambda blocks: Terms(_BLOCKS.read(blocks)))

_RANGES = saved.named("ends")
_CURVE_BASIS = saved.record(
    CurveBasis,
    "terms",
    "rotation",
    "projection",
    "ends",
    covariates=saved.many(
        saved.either(Levels, saved.record(Levels, *Levels._fields), "scores", saved.record(Number, *Number._fields))
    ),
)

DESIGN = saved.record(
    Design,
    lack_of_fit=saved.record(
        LackOfFitTerm, "free", variables=saved.many(_VARIABLE), ranges=_RANGES, basis=_CURVE_BASIS
    ),
    ranges=_RANGES,
    outcome=saved.record(Outcome, "text", "kind", "labels", "event", "censored", parts=_EXPRESSIONS),
    fixed=_MATRIX,
    offsets=_EXPRESSIONS,
    effects=("random_effects", saved.many(saved.record(Effects, "correlated", terms=_MATRIX, by=_EXPRESSIONS))),
    smooths=saved.many(
        saved.record(Smooth, "term", "level", x=_EXPRESSION, by=_VARIABLE, knots=saved.AS_LIST, heights=saved.AS_LIST)
    ),
)
