"""`approximate=True`: the Normal at the mode, its check, and the fit that it gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_dpglm as dp
from pymc_dpglm.checks import approximation
from pymc_dpglm.density import subsampling
from pymc_dpglm.density.laplace import Approximation, laplace, shifted, with_shift
from pymc_dpglm.density.log_posterior import Evaluation, LogPosterior, PointLayout
from pymc_dpglm.engines import normal
from tests.frames import children, short_fit
from tests.kinds import KINDS, outcomes

pytestmark = pytest.mark.usefixtures("uncompiled")


class Gammas:
    """The logs of independent Gamma variables, whose modes are log(shape) and whose skew grows as the shape falls."""

    def __init__(self, *shapes):
        self.shapes, self.start, self.layout = np.array(shapes), np.zeros(2), PointLayout({"beta": 0.0, "other": 0.0})
        self.divisible = None

    def __call__(self, x):
        return Evaluation(self.shapes @ x - np.exp(x).sum(), self.shapes - np.exp(x), np.zeros(1))

    def at_each(self, vectors):
        return vectors @ self.shapes - np.exp(vectors).sum(axis=1), self.shapes - np.exp(vectors)


def test_it_has_the_mode_and_the_curvature():
    normal = laplace(Gammas(400.0, 3.0))
    assert normal.converged
    np.testing.assert_allclose(normal.mean, np.log([400, 3]), atol=0.01)
    np.testing.assert_allclose(normal.root @ normal.root.T, np.diag([1 / 400, 1 / 3]), rtol=0.02, atol=1e-6)


def test_the_shift_points_from_the_mode_to_the_mean():
    """The log of a gamma variable has the mean digamma(k). The median of its squared draws gives 0.45 of that shift."""
    posterior = Gammas(20.0, 3.0)
    normal = with_shift(posterior, laplace(posterior))
    shares = normal.root @ normal.shift / (special.digamma(posterior.shapes) - normal.mean)
    assert ((shares > 0.2) & (shares < 1)).all()
    assert (shifted(posterior, normal).mean < normal.mean).all()
    np.testing.assert_array_equal(shifted(posterior, normal._replace(shift=20 * normal.shift)).mean, normal.mean)


def test_the_check_fails_for_a_skewed_coefficient_but_not_for_another_skewed_variable():
    def problems(posterior, n_rows=100):
        posterior.weights = np.array([n_rows])
        found = approximation.of_approximation(
            posterior, with_shift(posterior, laplace(posterior)), np.random.default_rng(0)
        )
        return list(map(str, found))

    assert "not to be trusted" in problems(Gammas(0.07, 100.0))[0]
    assert not problems(Gammas(100.0, 0.07))
    assert "understates the spread" in problems(Gammas(100.0, 100.0), n_rows=4)[0]


@pytest.mark.parametrize(("bend", "is_trusted"), [(0.0, True), (4.0, False)])
def test_the_check_fails_where_draws_would_leave_a_curved_ridge(bend, is_trusted):
    """The rows fix the mean of Normal outcomes, which is x[0] + bend x[1]^2, and say nothing else of x[1]."""
    y = stats.norm.ppf((np.arange(400) + 0.5) / 400)

    def posterior(x):
        return Evaluation(0.0, np.zeros(2), stats.norm.logpdf(y, x[0] + bend * x[1] ** 2))

    posterior.weights = np.ones(400)
    at_mode = Approximation(np.zeros(2), np.diag([1 / 20, 1.0]), True)
    loss = approximation.likelihood_loss(posterior, at_mode, np.random.default_rng(0))
    assert (loss < approximation._LARGEST_LOSS) == is_trusted


@pytest.mark.statistical(false_alarms=0.005)
def test_a_share_of_counts_is_about_as_uncertain_as_a_binomial_proportion():
    """With most rows on a few values, the jumps and the center trade off along a curved ridge."""
    rng = np.random.default_rng(0)
    y = (rng.random(800) < 0.5) * rng.negative_binomial(1, 0.2, 800)
    fit = short_fit("y ~ x", {"x": rng.normal(size=800), "y": y}, 300, link="log", support="count", approximate=True)
    shares, seen = fit.conditional().average().cdf([0, 2]).values[0, :, 0], (y[:, None] <= [0, 2]).mean(axis=0)
    np.testing.assert_allclose(shares.std(axis=0), np.sqrt(seen * (1 - seen) / 800), rtol=0.35)


@pytest.mark.statistical(false_alarms=0.002)
@pytest.mark.parametrize("side", [-1, 1])
def test_heavy_censoring_leaves_the_coefficients_near_those_of_a_tobit_model(side):
    rng = np.random.default_rng(0)
    y = 0.5 * (x := rng.normal(size=1000)) + rng.normal(size=1000)
    limit = np.quantile(y, 0.95)
    data = pd.DataFrame({"x": side * x, "y": side * np.maximum(y, limit)})

    def loss(values):
        means, sd = values[0] + values[1] * x, np.exp(values[2])
        return -np.where(y > limit, stats.norm.logpdf(y, means, sd), stats.norm.logcdf(limit, means, sd)).sum()

    tobit = optimize.minimize(loss, [0.0, 0.0, 0.0])
    with pytest.warns(UserWarning) as caught:
        fit = dp.fit(
            "y ~ x", data, censoring=(limit, None) if side == 1 else (None, -limit), approximate=True, random_seed=0
        )
        found = fit.summary()[:2]
    assert "censored in 95%" in str(caught[0].message)
    errors = np.sqrt(np.diag(tobit.hess_inv))[:2]
    assert (np.abs(found["mean"] * [side, 1] - tobit.x[:2]) < 1.5 * errors).all()
    assert (found["sd"] > 0.7 * errors).all()


@pytest.mark.parametrize("varying", [None, True])
@pytest.mark.parametrize(
    "kind", [kind if kind in ("line", "censored") else pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS]
)
def test_every_kind_of_outcome_gives_a_fit_that_says_what_it_is(kind, varying, tmp_path):
    formula, options = KINDS[kind]
    fit = short_fit(formula, outcomes(), 10, approximate=True, varying=varying, **options)
    fit.save(tmp_path / "fit.nc")
    loaded = dp.load(tmp_path / "fit.nc")
    assert "10 draws from a Normal approximation" in " ".join(repr(loaded).split())
    np.testing.assert_array_equal(loaded.conditional().quantile(0.5), fit.conditional().quantile(0.5))
    assert np.isfinite(fit.compute_log_likelihood().log_likelihood["y"]).all()


@pytest.mark.statistical(false_alarms=0.001)
@pytest.mark.parametrize("varying", [None, True])
def test_under_normal_errors_it_is_near_least_squares(varying):
    data = outcomes(500)
    found, line = (
        short_fit("real ~ x", data, 2000, approximate=True, varying=varying),
        stats.linregress(data.x, data.real),
    )
    slope = found.summary().loc["x"]
    assert slope["mean"] == pytest.approx(line.slope, abs=line.stderr)
    assert slope["sd"] == pytest.approx(line.stderr, rel=0.15)


@pytest.mark.statistical(false_alarms=0.01)
def test_random_intercepts_of_balanced_groups_are_those_of_the_analysis_of_variance():
    rng, g = np.random.default_rng(0), np.arange(30).repeat(8)
    data = pd.DataFrame({"y": rng.normal(0, 1, 30)[g] + rng.normal(0, 1, 240), "g": g})
    summary, groups = short_fit("y ~ (1 | g)", data, 2000, approximate=True).summary(), data.groupby("g").y
    assert summary["sd"].iloc[0] == pytest.approx(groups.mean().sem(), rel=0.15)
    assert summary["mean"].iloc[1] == pytest.approx(np.sqrt(groups.mean().var() - groups.var().mean() / 8), rel=0.1)


@pytest.mark.parametrize(
    ("varying", "options"),
    [(False, {"weights": "w"}), pytest.param("x", {"censoring": (None, 3.0)}, marks=pytest.mark.slow)],
)
def test_the_mode_and_the_curvature_from_a_subsample_are_those_of_all_the_rows(varying, options, monkeypatch):
    """A level has ten rows, of which an even subsample would keep two."""
    rng, n, sizes = np.random.default_rng(0), 24_000, []
    data = pd.DataFrame({"x": rng.uniform(-2, 2, n), "rare": np.arange(n) < 10, "w": rng.integers(0, 3, n)})
    data["y"] = np.minimum(0.5 * data.x + rng.normal(size=n), 3.0 if varying else np.inf)

    def recorded(posterior, rows, *others, of_rows=LogPosterior.of_rows):
        sizes.append(len(rows))
        return of_rows(posterior, rows, *others)

    def both(posterior):

        found = laplace(posterior)
        assert found.subsample is not None
        posterior.start, posterior.divisible = found.mean, None
        plain = laplace(posterior)
        assert np.linalg.norm(np.linalg.solve(plain.root, found.mean - plain.mean)) < 0.5
        np.testing.assert_allclose(*(np.linalg.norm(each.root, axis=1) for each in (found, plain)), rtol=0.1)
        return found

    monkeypatch.setattr(LogPosterior, "of_rows", recorded)
    monkeypatch.setattr(normal, "laplace", both)
    short_fit("y ~ x + rare", data, 10, approximate=True, varying=varying, **options)
    assert 0 < max(sizes) < n / 3


def test_chances_follow_the_shares_but_stop_at_one():
    np.testing.assert_allclose(subsampling.chances(np.array([100.0, 10, 3, 1, 0]), 3), [1, 1, 0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("score ~ age", {"sigma": "age"}, "not sigma="),
        ("score ~ age", {"target_accept": 0.9}, "target_accept= is for a sampler"),
        ("score ~ (1 + age | child)", {}, "5 rows for each effect"),
        ("I(score > 4) ~ (1 | child)", {"link": "logit"}, "discrete or censored"),
    ],
)
def test_what_it_would_get_wrong_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        short_fit(formula, children(), approximate=True, **options)


def test_means_that_come_near_a_bound_under_the_identity_link_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": (x := rng.random(200)), "near": rng.poisson(3 * x**2), "far": rng.poisson(5 + x)})
    options = {"link": "identity", "support": "count", "approximate": True, "varying": False}
    with pytest.raises(ValueError, match="under the identity link it gives some rows means outside the support"):
        short_fit("near ~ x", data, 1000, **options)
    assert short_fit("far ~ x", data, 1000, **options).summary()["mean"].iloc[0] == pytest.approx(5, abs=1)


def test_a_poor_approximation_warns_in_the_fit_and_again_in_the_first_answer_from_its_file(monkeypatch, tmp_path):
    monkeypatch.setattr(approximation, "largest_shift", lambda *_: 2.0)
    with pytest.warns(dp.SamplingWarning, match="not to be trusted"):
        dp.fit("score ~ age", children(), approximate=True, draws=5, random_seed=0).save(tmp_path / "fit.nc")
    with pytest.warns(dp.SamplingWarning, match="by about 2.0 standard deviations"):
        dp.load(tmp_path / "fit.nc").contrast("age")
