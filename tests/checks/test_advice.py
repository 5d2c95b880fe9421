"""The advice names what the model misses, and is silent where it is right."""

import pickle
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from pymc_dpglm.checks import diagnosis
from pymc_dpglm.checks.residuals.advice import Regression, remedy
from pymc_dpglm.checks.residuals.covariates import Covariate
from pymc_dpglm.checks.residuals.mean import missing_terms
from pymc_dpglm.checks.residuals.pit import Residuals
from pymc_dpglm.checks.residuals.shape import departures, spread_and_shape
from pymc_dpglm.core.observations import Observations
from pymc_dpglm.families.choice import family_for
from tests.checks.written import covariates, normal_fit
from tests.frames import short_fit

FORMULA = "y ~ x + age + g + site"


def advised(outcome, n=800, formula=FORMULA):
    data = covariates(n, rng := np.random.default_rng(0))
    return normal_fit(formula, data.assign(y=outcome(data, rng))).diagnose().advice


def normal_residuals(y, X, rng):
    """In 20 draws from the Normal linear model's posterior."""
    Q = np.linalg.qr(X)[0]
    sds = np.sqrt(np.sum((y - Q @ (Q.T @ y)) ** 2) / rng.chisquare(len(y) - X.shape[1], (20, 1)))
    means = (Q.T @ y + sds * rng.normal(size=(20, X.shape[1]))) @ Q.T
    pit = special.ndtr((y - means) / sds)
    return Residuals(np.arange(len(y)), Observations.of(y), means, np.full(len(y), sds.mean()), pit, pit)


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("n", [40, 300])
def test_the_tests_keep_their_levels(n):
    """The bounds are the 99.9% points of binomials with the nominal 2% and 2.5%. The true rates are lower."""
    rng = np.random.default_rng(n)
    data, ones, alarms = covariates(n, rng), np.ones(n), np.zeros(2)
    X, given = pd.get_dummies(data).to_numpy(float), [Covariate.of(name, data[name], ones) for name in data]
    for _ in range(200):
        residuals = normal_residuals(rng.normal(data.x), X, rng)
        changes = departures(spread_and_shape(residuals, (0.015, 0.01)), given, ones)
        alarms += [bool(missing_terms(residuals, given)), any(changes)]
    assert (alarms <= stats.binom.ppf(0.999, 200, [0.02, 0.025])).all()


@pytest.mark.statistical(false_alarms=0.02)
def test_a_changing_spread_is_not_taken_for_a_wrong_mean():
    """The sandwich keeps the nominal 2%. The bound is that binomial's 99% point."""
    rng = np.random.default_rng(0)
    x, ones = rng.normal(size=300), np.ones(300)
    given, X = [Covariate.of("x", x, ones)], np.column_stack([ones, x])
    assert sum(bool(missing_terms(normal_residuals(rng.normal(x, x**2), X, rng), given)) for _ in range(200)) <= 9


@pytest.mark.statistical(false_alarms=0.04)
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (lambda data: data.x**2, "write s(x) for x"),
        (lambda data: 2.5 * np.log(data.age), "write s(age) for age"),
        (lambda data: data.x * data.g, "add x:g to the formula"),
        (lambda data: 1.5 * data.g * (data.site == "b"), "add g:site to the formula"),
    ],
)
def test_the_term_that_the_mean_lacks_is_named(extra, words):
    """Each is nearly sure to be found. The false alarm is other advice besides."""
    (sentence,) = advised(lambda data, rng: rng.normal(data.x + extra(data)))
    assert words in sentence


@pytest.mark.statistical(false_alarms=0.04)
def test_an_interaction_that_the_formula_has_is_not_advised():
    assert advised(lambda data, rng: rng.normal(3 * data.x * data.g), formula="y ~ x * g") == []


@pytest.mark.statistical(false_alarms=0.03)
@pytest.mark.parametrize(
    ("outcome", "name", "words"),
    [
        (lambda data, rng: rng.normal(0, np.exp(0.6 * data.g)), "g", "the spread"),
        (lambda data, rng: rng.normal(0, np.exp(0.7 * (data.site == "c"))), "site", "most clearly at 'c'"),
        (lambda data, rng: rng.normal(0, np.exp(np.abs(data.x))), "x", "along x"),
        (lambda data, rng: np.where(data.g, 1, -1) * (rng.exponential(size=len(data)) - 1), "g", "the shape"),
    ],
)
def test_the_covariate_that_the_distribution_follows_is_named(outcome, name, words):
    (sentence,) = advised(outcome)
    assert words in sentence
    assert f'varying="{name}"' in sentence


@pytest.mark.statistical(false_alarms=0.04)
def test_heavy_tails_fitted_as_normal_are_missed_in_all_rows():
    """The false alarm is that a covariate is named instead."""
    (sentence,) = advised(lambda data, rng: data.x + rng.laplace(size=len(data)))
    assert "in all rows" in sentence
    assert "varying=True" in sentence


def test_a_clear_but_trifling_misfit_gets_no_advice():
    rng, n = np.random.default_rng(0), 50_000
    x, ones = rng.uniform(-1, 1, n), np.ones(n)
    y = rng.normal(0.2 * x**2, np.exp(0.04 * x))
    assert stats.pearsonr(x**2, y).pvalue < 1e-6
    residuals, given = normal_residuals(y, np.column_stack([ones, x]), rng), [Covariate.of("x", x, ones)]
    features = spread_and_shape(residuals, (0.015, 0.01))
    assert any(departures(features, given, ones, smallest_share=0))
    assert not any(departures(features, given, ones))
    assert not missing_terms(residuals, given)


def test_a_weight_counts_as_that_many_rows():
    data = covariates(60, rng := np.random.default_rng(0))
    data = data.assign(y=rng.normal(data.x**2), n=rng.integers(5, 15, 60))
    weighted = normal_fit("y ~ x + g", data, weights="n").diagnose().advice
    assert weighted
    assert weighted == normal_fit("y ~ x + g", data.loc[data.index.repeat(data.n)]).diagnose().advice


def test_a_range_of_centiles_has_the_average_of_each_polynomial():
    found = Residuals(None, None, None, None, np.array([[0.1]]), np.array([[0.7]])).smooth([1, 2, 3, 4])[0, 0]
    for degree, value in enumerate(found, 1):
        integral = integrate.quad(lambda u, k=degree: special.eval_sh_legendre(k, u), 0.1, 0.7)[0]
        assert value == pytest.approx(np.sqrt(2 * degree + 1) * integral / 0.6)


def test_the_remedy_is_in_the_users_own_words():
    tilted, shifted = family_for({}), family_for({"sigma": "1"})
    varying = SimpleNamespace(parameters={"center": 1}, scales=())

    def typed(interface, family, names=("x", "g"), has=()):
        return remedy(list(names), Regression(interface, {"x": 0, "g": 0}, varying=has), family)

    assert typed("formula", shifted) == 'fit with varying="x + g" in place of sigma'
    assert typed("formula", tilted, ()) == "fit with varying=True"
    assert typed("bambi", tilted) == 'use dp.bambi_family(..., varying="x + g")'
    assert typed("pymc", tilted).endswith("a matrix with the columns x and g")
    assert typed("formula", varying, ["x", "g"], ("x",)) == "add g to varying="
    own = Regression("pymc", {"x": 0}, in_the_way="baseline=")
    assert remedy(["x"], own, tilted).endswith("leave out baseline= and pass varying=")
    assert "has that already" in typed("formula", varying, ["x"], ("x",))


def test_advice_is_computed_once_and_only_when_read_or_pickled():
    data = covariates(50, rng := np.random.default_rng(0))
    with mock.patch.object(diagnosis, "advice", return_value=["Try this."]) as advice:
        report = normal_fit("y ~ x", data.assign(y=rng.normal(size=50))).diagnose()
        assert not advice.called
        assert pickle.loads(pickle.dumps(report)).advice == report.advice == ["Try this."]
    assert advice.call_count == 1


@pytest.mark.slow
@pytest.mark.statistical(false_alarms=0.005)
@pytest.mark.parametrize("support", ["count", (0, None)])
def test_the_arm_with_more_zeros_is_named(uncompiled, support):
    rng, arm = np.random.default_rng(0), np.arange(600) % 2
    kept = np.where(arm, 0.6, 0.86)
    amounts = rng.poisson(4 / kept) if support == "count" else rng.gamma(4, 1 / kept)
    data = {"y": amounts * (rng.random(600) < kept), "arm": np.array(["control", "treated"])[arm]}
    (sentence,) = short_fit("y ~ arm", data, 60, link="log", support=support, step="laplace").diagnose().advice
    for words in ("share of zeros", "arm ('control' and 'treated')", 'varying="arm"'):
        assert words in sentence
