"""Building a DPGLM: what it accepts, and what it says about the rest."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpglm as dp
from tests.models import line, linear, shares

X, Y = shares(20)


def with_value(value):
    return np.append(Y[:-1], value)


def unit_baseline(n_atoms=50):
    return dp.TiltedGammaCRM("baseline", 1.0, base=pm.Uniform.dist(0, 1), n_atoms=n_atoms)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"observed": 100 * Y}, r"20 values above 1 .* For percentages pass support=\(0, 100\)"),
        (lambda: {"observed": with_value(-0.2)}, r"1 value below 0 \(the smallest is -0.2\)"),
        (lambda: {"observed": with_value(1.0), "baseline": unit_baseline()}, r"on the bound 1, .*point_masses=\[1.0\]"),
        (lambda: {"observed": np.append(Y[:-2], [0, np.nan])}, "missing values, which PyMC cannot impute"),
        (lambda: {"observed": np.arange(20) - 1, "support": "count"}, 'below 0 .* support is "count"'),
        (lambda: {"observed": np.arange(20) / 2, "support": "count"}, r"10 values with a fraction \(such as 0.5\)"),
        (lambda: {"support": "count", "kernel": dp.kernels.Normal(1)}, "kernel is continuous"),
        (lambda: {"kernel": dp.kernels.Poisson()}, 'needs support="count"'),
        (lambda: {"kernel": dp.kernels.Exact(), "baseline": unit_baseline()}, "no fixed atom of its baseline"),
        (lambda: {"weights": np.arange(20) - 1}, r"whole numbers from 0 up, but 1 are not \(such as -1\)"),
        (lambda: {"weights": np.full(20, 1.5)}, "whole numbers"),
        (lambda: {"weights": np.full(20, np.nan)}, "whole numbers"),
        (lambda: {"weights": np.ones(19)}, r"weights have shape \(19,\)"),
        (lambda: {"weights": np.zeros(20)}, "at least 3 rows"),
        (lambda: {"censoring": 0.5}, "must be a pair"),
        (lambda: {"censoring": (0.9, 0.1)}, "lower below upper"),
        (lambda: {"censoring": (np.nan, None)}, "not NaN"),
        (lambda: {"censoring": (None, 0.5)}, "beyond its censoring limits"),
        (lambda: {"censoring": (None, np.ones(3))}, r"limits have shape \(3,\)"),
        (lambda: {"censoring": (None, Y)}, "0 values observed and not censored"),
        (lambda: {"censoring": (None, 2), "observed": with_value(np.nan)}, "cannot impute under censoring"),
        (lambda: {"observed": with_value(np.inf), "support": None}, "infinite"),
        (lambda: {"observed": np.full(20, 0.3)}, "y is constant"),
        (lambda: {"observed": Y[:2], "mu": 0.5}, "at least 3 rows"),
        (lambda: {"observed": np.append(Y[:2], [np.nan] * 18)}, "at least 3 rows"),
        (lambda: {"observed": Y[:15]}, r"mu has shape \(20,\), but y is observed with shape \(15,\)"),
        (lambda: {"observed": Y[:, None]}, r"observed with shape \(20, 1\)"),
        (lambda: {"mu": np.full((20, 1), 0.5)}, r"mu has shape \(20, 1\)"),
        (lambda: {"shape": 19}, r"shape or dims of y give \(19,\)"),
        (lambda: {"mu": np.where(X[3] == X, np.nan, 0.5)}, "mu is NaN"),
        (lambda: {"observed": ["0,5"] * 20}, "must be numbers"),
        (lambda: {"observed": pm.Data("outcome", 100 * Y)}, "For percentages"),
        (lambda: {"support": (1, 0)}, "lower below upper"),
        (lambda: {"support": "unit"}, "support must be .count., or a pair"),
        (lambda: {"kernel": dp.kernels.Beta(0)}, "scale must be positive"),
        (lambda: {"kernel": dp.kernels.Normal(-1)}, "scale must be positive"),
        (lambda: {"kernel": dp.kernels.Normal(np.ones(20))}, "must be a scalar"),
        (lambda: {"kernel": "normal"}, "kernel must come from"),
        (lambda: {"kernel": dp.kernels.Gamma(0.1)}, "Gamma kernel needs a support with one bound"),
        (lambda: {"kernel": dp.kernels.Beta(0.1, support=(0, 2))}, "Give only one"),
        (lambda: {"dispersion": 0}, "dispersion must be positive"),
        (lambda: {"observed": None}, "Pass baseline= and kernel="),
        (lambda: {"baseline": np.zeros(5)}, r"shape \(2, n_atoms\)"),
        (lambda: {"baseline": np.array([[0.5, 1.5], [0, 0]])}, "atoms from 0.5 to 1.5"),
        (lambda: {"baseline": dp.TiltedGammaCRM("b", 1, base=pm.Normal.dist(), n_atoms=9)}, "Narrow the base"),
        (lambda: {"baseline": unit_baseline(5), "kernel": dp.kernels.Uniform(0.001)}, "needs at least .* atoms"),
        (
            lambda: {
                "baseline": unit_baseline(),
                "kernel": dp.kernels.Uniform(0.01),
                "observed": Y + 0.5,
                "support": None,
            },
            "Widen the base or the kernel",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pm.Model() as model:
        mu = pm.math.invlogit(linear(X))
        with pytest.raises((TypeError, ValueError), match=message):
            dp.DPGLM("y", **{"mu": mu, "support": (0, 1), "observed": Y} | arguments())
    assert not [name for name in model.named_vars if name.startswith("y")]


def test_integer_float32_list_and_pandas_outcomes_give_the_same_model():
    x, y = line(20)
    y = np.round(10 * y)
    forms = [y, y.astype(int), y.astype("float32"), y.tolist(), pd.Series(y, index=y), pd.Series(y).astype("Int64")]
    logps = []
    for observed in forms:
        with pm.Model() as model:
            dp.DPGLM("y", 10 * linear(x.astype("float32")), observed=observed)
        logps.append(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    assert np.isfinite(logps[0])
    np.testing.assert_array_equal(logps, logps[0])


def test_only_what_is_not_given_is_added_to_the_model():
    with pm.Model() as model:
        dp.DPGLM("y", 0.5, support=(0, 1), observed=Y)
        dp.DPGLM("z", 0.5, support=(0, 1), baseline=model["y_baseline"], observed=Y)
    assert [var.name for var in model.free_RVs] == ["y_alpha", "y_phi", "y_baseline"]


def test_a_compact_kernel_starts_with_every_outcome_covered():
    clumped = np.concatenate([np.linspace(0.1, 0.13, 10), np.linspace(0.8, 0.83, 10)])
    with pm.Model() as model:
        baseline = unit_baseline(12)
        dp.DPGLM("y", 0.5, baseline=baseline, kernel=dp.kernels.Uniform(0.004), observed=clumped)
        dp.DPGLM("z", 0.5, baseline=baseline, kernel=dp.kernels.Triangular(0.002), observed=[0.3, 0.4, 0.6])
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
