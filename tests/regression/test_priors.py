"""The sampler's coordinates leave the priors as they are stated."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_dpglm.core.priors import PRIOR_FAMILIES, Prior
from pymc_dpglm.regression.specification import build
from tests.frames import children, unsampled

DATA = children()
pytestmark = pytest.mark.usefixtures("uncompiled")


def model_of(formula, data=DATA, **options):
    return build(*unsampled(formula, data, **options if "sigma" in options else {"dispersion": 0.3} | options))


def assert_follows(draws, cdf):
    assert stats.kstest(draws, cdf).pvalue > 1e-3


@pytest.mark.parametrize("family", PRIOR_FAMILIES)
def test_a_prior_keeps_its_density_through_its_description(family):
    arguments = {"TruncatedNormal": {"mu": 0.3, "sigma": 2.0, "lower": 0.1}, "StudentT": {"nu": 3, "mu": 1, "sigma": 2}}
    values = [0.3] if family in ("HalfNormal", "HalfCauchy", "Exponential") else [0.3, 1.7]
    dist = getattr(pm, family).dist(*[] if family in arguments else values, **arguments.get(family, {}))
    points = np.array([0.05, 0.4, 0.9])
    np.testing.assert_allclose(*(pm.logp(each, points).eval() for each in (Prior.of("it", dist).dist(), dist)), 1e-6)


@pytest.mark.statistical(false_alarms=0.003)
def test_given_priors_hold_in_the_users_basis():
    given = {"age": pm.StudentT.dist(3, mu=0.1, sigma=0.02), "site": pm.Normal.dist(1, 2)}
    model = model_of("score ~ age + site + hours + sex", priors=given | {"hours": pm.HalfNormal.dist(3)})
    beta = pm.draw(model["beta"], 1000, random_seed=0)
    for column, expected in {1: stats.t(3, 0.1, 0.02), 2: stats.norm(1, 2), 4: stats.halfnorm(0, 3)}.items():
        assert_follows(beta[:, column], expected.cdf)
    density = model.compile_logp([model["beta_given"]], jacobian=False)
    point = model.initial_point(0)
    value = model.compile_fn(
        model.replace_rvs_by_values([model["beta"]]), inputs=model.value_vars, on_unused_input="ignore"
    )
    point["beta_given_whitened__"] = point["beta_given_whitened__"] + 0.7
    [[_, age, *sites, _, _]] = value(point)
    assert density(point) == pytest.approx(stats.t(3, 0.1, 0.02).logpdf(age) + stats.norm(1, 2).logpdf(sites).sum())


def test_the_default_prior_of_the_means_is_the_same_in_any_units():
    covariances = []
    for data in (DATA, DATA.assign(age=2000 + DATA.age / 12, hours=1e7 * DATA.hours)):
        model = model_of("score ~ age * hours", data)
        rotated = model["beta_rotated"]
        columns = [model["X"].get_value() @ model["beta"].eval({rotated: unit}) for unit in np.eye(4)]
        root = np.transpose(columns) * rotated.owner.inputs[-1].eval()
        covariances.append(root @ root.T)
    np.testing.assert_allclose(*covariances, atol=1e-5)
    assert np.diag(covariances[0]).mean() == pytest.approx(4 * 2.5**2 * DATA.score.var(ddof=0))


@pytest.mark.statistical(false_alarms=0.006)
def test_random_effects_are_normal_with_an_lkj_correlation():
    priors = {"cor(child)": 1.5, "sd(age | child)": pm.HalfNormal.dist(0.1)}
    model = model_of("score ~ age + (1 + age + hours | child) + (1 | site)", priors=priors)
    effects, sd, cor = pm.draw([model[f"child_{name}"] for name in ("effects", "sd", "cor")], 500, random_seed=0)
    assert_follows(sd[:, 1], stats.halfnorm(0, 0.1).cdf)
    for j, k in [(0, 1), (0, 2), (1, 2)]:
        assert_follows(cor[:, j, k], stats.beta(2, 2, -1, 2).cdf)
    standard = np.linalg.solve(np.linalg.cholesky(cor), (effects / sd[:, None]).swapaxes(1, 2))
    assert_follows(standard.ravel(), "norm")
    assert_follows((standard**2).sum(axis=(1, 2)), stats.chi2(36).cdf)


@pytest.mark.statistical(false_alarms=0.006)
def test_smooths_have_independent_normal_coefficients_whatever_their_coordinates():
    priors = {"sd(s(hours))": pm.Gamma.dist(3, 10)}
    model = model_of("score ~ s(age, k=6) + s(hours, k=5) + (1 | child)", priors=priors)
    t = stats.t(3, scale=DATA.score.std(ddof=0))
    for k, cdf in enumerate([lambda tau: 2 * t.cdf(tau) - 1, stats.gamma(3, scale=0.1).cdf]):
        tau, coefficients = pm.draw(
            [model[f"smooth_{k}_{name}"] for name in ("tau", "coefficients")], 400, random_seed=k
        )
        assert_follows(tau, cdf)
        assert_follows((coefficients / tau[:, None]).ravel(), "norm")
        assert_follows((coefficients**2).sum(axis=1) / tau**2, stats.chi2(4 - k).cdf)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"agee": pm.Normal.dist()}, "Did you mean 'age'"),
        ({"age": 3.0}, "must be one distribution"),
        ({"age": pm.Normal.dist(pm.Normal.dist())}, "fixed parameters"),
        ({"sd(age | child)": pm.Normal.dist()}, "on positive numbers"),
        ({"cor(child)": -1}, "shape of an LKJ prior"),
    ],
)
def test_a_bad_prior_is_named(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of("score ~ age + (age | child)", priors=priors)
