"""Uses of a model besides `pm.sample`, and arguments that are seldom combined."""

import numpy as np
import pymc as pm
import pytest

import pymc_dpglm as dp
from tests.models import line, linear

X, Y = line(40)
pytestmark = pytest.mark.usefixtures("uncompiled")


def test_the_posterior_mode_is_near_least_squares():
    """The errors are Normal, and the standard errors are 0.08 and 0.14."""
    with pm.Model():
        dp.DPGLM("y", linear(X), observed=Y)
        mode = pm.find_MAP(progressbar=False)
    np.testing.assert_allclose(mode["beta"], np.polyfit(X, Y, 1)[::-1], atol=0.08)
    assert mode["y_alpha"] < 1e3


@pytest.mark.parametrize("support", [None, (0, None), "count"])
def test_a_term_with_intervals_refuses_other_outcomes(support):
    lower = np.floor(3 * np.exp(Y / 2)) - 1
    upper = np.where(X > 0.8, np.nan, lower + 1 + (X > 0))
    with pm.Model() as model:
        dp.DPGLM("y", pm.math.exp(linear(X)), support=support, intervals=(lower, upper), dispersion=0.5)
    assert np.isfinite(model.point_logps()["y"])
    with pytest.raises(ValueError, match="cannot take other outcomes"):
        pm.observe(model, {"y": (lower[::-1] + 1).astype(model["y"].dtype)}).logp()


def test_with_sigma_a_smaller_dispersion_makes_the_errors_reach_further():
    def n_atoms(dispersion):
        with pm.Model() as model:
            dp.DPGLM("y", linear(X), sigma=pm.HalfNormal("sigma"), dispersion=dispersion, observed=Y)
        return model["y_baseline"].shape.eval()[1]

    assert n_atoms(0.2) > n_atoms(1.0)


def test_a_baseline_with_no_kernel_is_told_so():
    baseline = np.array([[-1.0, 0.0, 1.0], [0.0, 0.0, 0.0]])
    for observed in (Y, None):
        with pm.Model(), pytest.raises(ValueError, match="Pass kernel="):
            dp.DPGLM("y", linear(X), sigma=1.0, baseline=baseline, observed=observed)


@pytest.mark.slow
def test_a_shifted_term_with_other_coefficients_does_not_change_the_laplace_step():
    def draws(with_other):
        with pm.Model() as model:
            dp.DPGLM("y", linear(X), observed=Y, dispersion=0.5)
            if with_other:
                dp.DPGLM("z", linear(X, "gamma"), sigma=1.0, observed=-Y, dispersion=0.5)
            step, point = dp.LaplaceStep([model["beta"]], rng=0), model.initial_point(0)
        return [(point := step.step(point)[0])["beta"] for _ in range(5)]

    alone = draws(False)
    assert np.ptp(alone, axis=0).all()
    np.testing.assert_allclose(draws(True), alone)
