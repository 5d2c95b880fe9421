"""Data and short fits that the tests of formulas share."""

import contextlib
import json
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import pymc_dpglm as dp
from pymc_dpglm.data.matrices import Matrices
from pymc_dpglm.data.reading import Recording
from pymc_dpglm.engines import running
from pymc_dpglm.fitting.specifying import ModelArguments, read_study
from pymc_dpglm.regression.saved_design import DESIGN
from pymc_dpglm.regression.specification import matrices_of

SHALLOW = {"nuts": {"max_treedepth": 3}}
"""For a fit with NUTS whose chain need not mix."""


def children(n=96, seed=0):
    """score = 1 + 0.05 age + 0.5 (if male) + the child's own N(0, 1) + N(0, 0.3)."""
    rng = np.random.default_rng(seed)
    child, age, sex = np.arange(n) % 12, rng.uniform(30, 90, n), rng.choice(["f", "m"], n)
    score = 1 + 0.05 * age + 0.5 * (sex == "m") + rng.normal(0, 1, 12)[child] + rng.normal(0, 0.3, n)
    site, hours = np.array(["north", "east", "west"])[np.arange(n) // 12 % 3], rng.uniform(1, 3, n)
    return pd.DataFrame({"score": score, "age": age, "sex": sex, "child": child, "site": site, "hours": hours})


def design_of(formula, data, *, dropna=False, **outside):
    """The design, the rows and their matrices, checked as `fit` checks them."""
    study = read_study(
        formula,
        data,
        ModelArguments(*[None] * len(ModelArguments._fields))._replace(varying=False),
        Recording(dropna=dropna),
        outside,
    )
    design, rows = study.designs["mu"], study.copies[0]
    matrices = Matrices.of(design, rows, outside)
    matrices.check(design, rows)
    return design, rows, matrices


def short_fit(formula, data, draws=20, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.SamplingWarning)
        defaults = {"tune": min(draws + 10, 120), "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
        return dp.fit(formula, data, draws=draws, **defaults | options)


class _Unsampled(Exception):
    pass


def unsampled(formula, data, **options):
    """The specification and the matrices, from which `fit` would build its model."""
    with mock.patch.object(running, "run", side_effect=_Unsampled) as run, contextlib.suppress(_Unsampled):
        dp.fit(formula, data, **options)
    spec, namespace, _ = run.call_args.args
    return spec, matrices_of(spec.designs, spec.data, namespace)


def warnings_before_sampling(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        unsampled(formula, data, **options)
    return [str(warning.message) for warning in caught]


def saved_and_loaded(design):
    return DESIGN.read(json.loads(json.dumps(DESIGN.write(design))))
