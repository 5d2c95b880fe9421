"""Coefficients that quasi-likelihood contradicts are a problem, and an answer carries its own warning."""

import pickle
import re
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dpglm as dp
from pymc_dpglm.answers.leave_one_out import leave_one_out
from pymc_dpglm.checks.chains import identified
from pymc_dpglm.checks.formula_fit import diagnosis_of
from pymc_dpglm.checks.residuals.contrasts import of_contrast
from pymc_dpglm.checks.warning import warn
from pymc_dpglm.fitting.result import formula_posterior
from tests.checks.written import normal_fit
from tests.models import trace_of


def two_groups(sds, sizes=(300, 300)):
    g = np.repeat([0, 1], sizes)
    return pd.DataFrame({"y": np.random.default_rng(0).normal(0.5 * g, np.array(sds)[g]), "g": g})


def of_coefficients(fit):
    return [problem for problem in fit.diagnose().problems if "quasi-likelihood" in problem]


def welch(data):
    groups = data.groupby("g").y
    return groups.mean().diff()[1], np.sqrt((groups.var(ddof=0) / groups.size()).sum())


def numbers(sentence):
    return [float(each) for each in re.findall(r"-?\d+\.\d+", sentence)]


def test_a_coefficient_far_from_least_squares_is_a_problem_unless_its_prior_put_it_there():
    data, shift = two_groups((1, 1)), np.array([0, 4])
    (problem,) = of_coefficients(normal_fit("y ~ g", data, shift=shift))
    assert "coefficient g" in problem
    assert "varying=True" in problem
    np.testing.assert_allclose(numbers(problem)[1:], welch(data), atol=0.02)
    assert not of_coefficients(normal_fit("y ~ g", data))
    assert of_coefficients(normal_fit("y ~ g", data, shift=shift, priors={"g": pm.Normal.dist(0, 10)}))
    strong = {"priors": {"g": pm.Normal.dist(1, 0.05)}, "shift": np.array([-2.8, 4])}  # The overall mean is kept.
    assert not of_coefficients(normal_fit("y ~ g", data, **strong))


def test_an_average_mean_far_from_the_average_outcome_is_a_problem_though_no_coefficient_is():
    """Each of 30 levels is too high by 1.2 of its own standard errors, and so their average by 6.6 of its own."""
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=600), "g": np.arange(600) % 30})
    found = [normal_fit("y ~ 0 + C(g)", data, shift=shift).diagnose().problems for shift in (0, 1.2)]
    assert not any("average" in problem for problem in found[0])
    (problem,) = (problem for problem in found[1] if "far from" in problem)
    np.testing.assert_allclose(numbers(problem), [data.y.mean() + 1.2 / 20**0.5, data.y.mean(), 600**-0.5], atol=0.02)


def test_a_fit_that_is_too_sure_is_a_problem_and_one_that_is_more_efficient_is_not():
    data = two_groups((1, 4), (540, 60))
    (problem,) = of_coefficients(normal_fit("y ~ g", data))
    assert "interval is too short" in problem
    assert numbers(problem)[1] == pytest.approx(welch(data)[1], abs=0.01)
    assert not of_coefficients(normal_fit("y ~ g", two_groups((1, 1)), narrowing=0.3, shift=1.0))


@pytest.mark.statistical(false_alarms=0.005)
def test_a_row_of_high_leverage_is_a_problem_only_if_the_other_rows_disagree_with_it():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=199), 50)
    data = pd.DataFrame({"x": x, "y": 0.5 * x + rng.normal(size=200)})
    assert not of_coefficients(normal_fit("y ~ x", data))
    data.loc[199, "y"] = 0.0
    (problem,) = of_coefficients(normal_fit("y ~ x", data))
    assert "one row of high leverage, at position 199" in problem
    assert numbers(problem)[1] == pytest.approx(np.polyfit(x[:-1], data.y[:-1], 1)[0], abs=0.01)


def test_independent_draws_get_no_check_of_mixing():
    fitted = formula_posterior(normal_fit("y ~ g", two_groups((1, 1)), shape=(1, 100)))
    with mock.patch.object(identified, "_Derived", side_effect=AssertionError):
        report = diagnosis_of(fitted._replace(specification=fitted.specification._replace(engine="normal")))
    assert report.ok
    assert report.mixing.empty
    assert repr(report).startswith("No problems found.")
    assert not diagnosis_of(fitted).ok


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize(("kind", "at"), [("exceedance", [-1, 1]), ("cdf", 2), ("quantile", 0.9), ("std", None)])
def test_a_contrast_that_the_model_cannot_follow_warns_once_at_the_users_line(kind, at):
    with pytest.warns(dp.ModelWarning, match='levels of g .* cannot follow.*varying="g"') as caught:
        warn(of_contrast(formula_posterior(normal_fit("y ~ g", two_groups((1, 1.6)))), "g", kind, at))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.statistical(false_alarms=0.02)
def test_a_contrast_of_means_or_from_a_true_model_does_not_warn():
    with warnings.catch_warnings(action="error"):
        warn(of_contrast(formula_posterior(normal_fit("y ~ g", two_groups((1, 1.6)))), "g", "mean", None))
        warn(of_contrast(formula_posterior(normal_fit("y ~ g", two_groups((1, 1)))), "g", "exceedance", [-1, 0, 1, 99]))


def test_a_stuck_chain_is_not_told_to_run_longer_and_its_tables_warn():
    fit = normal_fit("y ~ g", two_groups((1, 1)))
    with warnings.catch_warnings(action="error"):
        fit.summary()
    fit.idata.posterior["beta"].values[1] = [0.1, 0.9]
    (problem,) = fit.diagnose().problems
    assert "Chain 1 is stuck" in problem
    assert "draws" not in problem
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.warns(dp.SamplingWarning, match="cannot be trusted.*Chain 1 is stuck"):
            each.summary()


def test_a_table_from_the_users_own_model_warns_of_a_stuck_chain_too():
    with pm.Model():
        dp.DPGLM("y", pm.Normal("level"), observed=np.random.default_rng(0).normal(size=30))
        prior = pm.sample_prior_predictive(100, var_names=["level", "y_baseline"], random_seed=0).prior
        levels, baselines = (prior[name].values for name in ("level", "y_baseline"))
        with warnings.catch_warnings(action="error", category=UserWarning):
            dp.conditional(trace_of(level=levels, y_baseline=baselines), mu=0.0)
        with pytest.warns(dp.SamplingWarning, match="cannot be trusted.*stuck: level"):
            dp.conditional(trace_of(level=0 * levels, y_baseline=baselines), mu=0.0)


def test_a_high_pareto_k_is_reported():
    data = two_groups((1, 1), (20, 20))
    data.loc[7, "y"] = 15.0
    fitted = formula_posterior(normal_fit("y ~ g", data, shape=(2, 500)))
    with pytest.warns(dp.SamplingWarning, match=r"Pareto k is above 0.7 for 1 row\(s\) .* row 7"):
        leave_one_out(fitted.at_fitted_rows().draws, fitted.specification.data.observations)
