"""A `Specification` as the JSON of a saved fit, and back. Each part's keys are declared beside its class."""

import pandas as pd

from pymc_dpglm.baselines.descriptions import BASELINE
from pymc_dpglm.baselines.grid.prior import GRID
from pymc_dpglm.baselines.ties import TIES
from pymc_dpglm.core import saved
from pymc_dpglm.core.arrays import Ints
from pymc_dpglm.core.findings import DataWarning, Finding, ModelWarning, SamplingWarning
from pymc_dpglm.core.observations import Data, Observations
from pymc_dpglm.core.priors import SCALAR
from pymc_dpglm.core.saved import Json
from pymc_dpglm.data.people import PEOPLE
from pymc_dpglm.data.survey import SURVEY
from pymc_dpglm.families.protocol import Options
from pymc_dpglm.families.shifted.family import DefaultErrors
from pymc_dpglm.families.shifted.prior import ShiftedPrior
from pymc_dpglm.families.tilted import TiltedPrior
from pymc_dpglm.families.varying.center import CENTER
from pymc_dpglm.families.varying.family import VaryingPrior
from pymc_dpglm.families.varying.regressions import REGRESSIONS
from pymc_dpglm.kernels.priors import KERNEL
from pymc_dpglm.regression.links import LINK
from pymc_dpglm.regression.predictor import saved_predictor
from pymc_dpglm.regression.selection import SELECTION
from pymc_dpglm.regression.specification import Choices, Specification


def _categorical(codes: Ints, categories: list[str], ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(categories, dtype=object), ordered)


_LABELS = saved.record(_categorical, "codes", "ordered", categories=("levels", saved.Codec(list, list)))
_OBSERVATIONS = saved.record(
    Observations.of,
    "weights",
    "positions",
    "trials",
    recorded="y",
    support=saved.DOMAIN,
    limits=("censoring", saved.TUPLE),
    intervals=saved.TUPLE,
    truncation=saved.TUPLE,
)
_CALL = saved.record(
    Choices,
    "formula",
    "weights",
    "step",
    "algorithm",
    "lack_of_fit",
    formulas=saved.named("terms"),
    link=LINK,
    priors=saved.named("prior", SCALAR),
    options=saved.record(Options, "dispersion", baseline=BASELINE, kernel=KERNEL, ties=TIES),
    censoring=saved.TUPLE,
    truncation=saved.TUPLE,
)
_DATA = saved.record(
    Data,
    columns=saved.named("values", saved.either(pd.Categorical, _LABELS, "levels", saved.PLAIN)),
    observations=_OBSERVATIONS,
)


_PRIORS = {
    "tilted": saved.record(TiltedPrior, baseline=BASELINE, kernel=KERNEL),
    "varying": saved.record(VaryingPrior, grid=("jumps", GRID), kernel=KERNEL, center=CENTER),
    "shifted": saved.record(DefaultErrors, errors=saved.record(ShiftedPrior, *ShiftedPrior._fields)),
}
"""By the family's name."""
_WARNINGS = {category.__name__: category for category in (DataWarning, ModelWarning, SamplingWarning)}
_FINDING = saved.record(
    Finding, "cause", "way_out", category=saved.Codec(lambda category: category.__name__, _WARNINGS.__getitem__)
)


def _specification(choices: Choices) -> saved.Codec:
    return saved.record(
        Specification,
        "engine",
        "bootstrap_seed",
        findings=saved.many(_FINDING),
        survey=SURVEY,
        people=PEOPLE,
        imputations=saved.many(_DATA),
        choices=("call", _CALL),
        data=("rows", _DATA),
        predictors=saved.many(saved_predictor(REGRESSIONS)),
        prior=("family", _PRIORS[choices.family.name]),
        selection=SELECTION,
    )


def to_json(spec: Specification) -> Json:
    return _specification(spec.choices).write(spec)


def from_json(entries: Json) -> Specification:
    return _specification(_CALL.read(entries["call"])).read(entries)
